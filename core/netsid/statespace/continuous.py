"""A sampled model in continuous time."""

import warnings

import numpy as np

from netsid.arrays import Floats
from netsid.errors import InputError
from netsid.statespace.matrices import StateSpace

_INSTANT = 1e-8  # a mode that falls below this within a sample is slowed to it, as zero has no logarithm
_REAL = 1e-6  # radians from the negative real axis
_EXACT = 1e-6  # of the largest entry of A: how closely sampling again must give it back


def unsampled(model: StateSpace, A: Floats, B: Floats) -> tuple[Floats, Floats]:
    """Ac and Bc with exp(Ac T) = A and (the integral of exp(Ac t) from 0 to T) Bc = B.

    So under inputs that are held between samples, dx/dt = Ac x + Bc u passes through the model's states.
    """
    from scipy.linalg import expm, logm, matrix_balance

    if model.sample_time is None:
        raise _refusal("its sample time is unknown. Read the log with sample_time, and identify it again")
    network = model.network
    for inputs, delays in zip(network.inputs, model.delays, strict=True):
        if any(delays):
            name, delay = network.input_names[inputs[np.argmax(delays)]], max(delays) * model.sample_time
            raise _refusal(
                f"input {name!r} has a dead time of {delay:g} s, which no finite number of states can hold. "
                "Identify it with the option delay=0, or stay in discrete time"
            )
    poles, shapes = np.linalg.eig(A)
    if abs(poles).min() < _INSTANT:  # this leaves integrators and steady gains as they are
        poles, B = poles + _INSTANT * (1 - poles), (1 - _INSTANT) * B
        A = A + _INSTANT * (np.eye(len(A)) - A)
    if len(odd := np.flatnonzero(abs(np.angle(poles)) > np.pi - _REAL)):
        owner = np.searchsorted(model.state_offsets, np.argmax(abs(shapes[:, odd[0]])), "right") - 1
        raise _refusal(
            f"its pole at {poles[odd[0]].real:.3g}, mostly in subsystem {network.names[owner]!r}, changes "
            "sign at each sample. Identify it with the option coupling='continuous' or a lower order, or "
            "from a faster log"
        )
    balanced, (scale, _) = matrix_balance(A, permute=False, separate=True)  # states may be in any units
    with warnings.catch_warnings(action="ignore"):  # of its accuracy, which is tested next
        log, n = np.real(logm(balanced)), len(A)
    sampled = expm(np.block([[log, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n]
    if not abs(sampled[:, :n] - balanced).max() <= _EXACT * abs(balanced).max():
        raise _refusal("some of its poles are too fast for its sample time. Identify it from a faster log")
    held = np.linalg.solve(sampled[:, n:], B / scale[:, None])
    return scale[:, None] * log / scale / model.sample_time, scale[:, None] * held / model.sample_time


def _refusal(reason: str) -> InputError:
    return InputError("no-continuous-form", f"The model has no form in continuous time: {reason}.")
