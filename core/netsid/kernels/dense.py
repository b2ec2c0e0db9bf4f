"""The predictor of a small, dense model: its run and its adjoint.

    e(k) = s(k) (y(k) - C x(k)),    x(k+1) = A x(k) + K e(k) + d(k)

s is 1 where an output was seen and 0 elsewhere. Arrays are samples by channels and C-contiguous.
A free run is the case of no outputs at all.
"""

import numpy as np

from netsid.arrays import Bools, Floats
from netsid.kernels.compiling import compiled

_TINY = 1e-200  # keeps a fading response out of the subnormal numbers, which are slow on some processors


def run_forward(A: Floats, K: Floats, C: Floats, x0: Floats, d: Floats, y: Floats, seen: Bools) -> None:
    """Overwrite d(k) with x(k), and y(k) with e(k)."""
    _run(_beside(A, K), np.array(C, order="C"), np.append(x0, np.empty(len(C))), d, y, seen, False)


def run_backward(A: Floats, K: Floats, C: Floats, d: Floats, p: Floats, seen: Bools) -> Floats:
    """l(k) = A' l(k+1) - C' m(k) + d(k), where m(k) = s(k) (p(k) + K' l(k+1)) and l ends at zero.

    Overwrites d(k) with l(k+1), and p(k) with m(k). Returns l(0).
    """
    z = np.zeros(sum(C.shape))
    _run(_beside(A.T, -C.T), np.array(-K.T, order="C"), z, d, p, seen, True)
    return z[: len(A)]


def _beside(left: Floats, right: Floats) -> Floats:
    return np.ascontiguousarray(np.concatenate([left, right], axis=1))


@compiled
def _run(step: Floats, C: Floats, z: Floats, d: Floats, y: Floats, seen: Bools, backward: bool) -> None:
    """`step` is [A K], and `z` holds (x, e)."""
    r, n = C.shape
    for sample in range(len(d)):
        k = np.uint64(len(d) - 1 - sample if backward else sample)
        for o in range(r):
            total = y[k, o]
            for b in range(n):
                total -= C[o, b] * z[b]
            y[k, o] = z[n + o] = total if seen[k, o] else 0.0
        row = d[k]
        for a in range(n):
            total = _TINY
            for b in range(n + r):
                total += step[a, b] * z[b]
            row[a] += total
        for a in range(n):
            row[a], z[a] = z[a], row[a]
