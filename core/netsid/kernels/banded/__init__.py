"""The kernels of a large model: its `table` in bands, the `sweeps` through time, and their `adjoint`."""
