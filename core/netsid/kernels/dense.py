"""The predictor of a small, dense model: its run, its adjoint and its sensitivities.

    e(k) = s(k) (y(k) - C x(k)),    x(k+1) = A x(k) + K e(k) + d(k)

s is 1 where an output was seen and 0 elsewhere. Arrays are samples by channels and C-contiguous.
A free run is the case of no outputs at all.
"""

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.kernels.compiling import compiled

_TINY = 1e-200  # keeps a fading response out of the subnormal numbers, which are slow on some processors


@compiled
def run_forward(A: Floats, K: Floats, C: Floats, x0: Floats, d: Floats, y: Floats, seen: Bools) -> None:
    """Overwrite d(k) with x(k), and y(k) with e(k)."""
    r, n = C.shape
    step = np.empty((n, n + r))
    step[:, :n], step[:, n:] = A, K
    z = np.empty(n + r)
    z[:n] = x0
    for k in range(len(d)):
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


@compiled
def run_backward(A: Floats, K: Floats, C: Floats, d: Floats, p: Floats, seen: Bools) -> Floats:
    """l(k) = A' l(k+1) - C' m(k) + d(k), where m(k) = s(k) (p(k) + K' l(k+1)) and l ends at zero.

    Overwrites d(k) with l(k+1), and p(k) with m(k). Returns l(0).
    """
    r, n = C.shape
    step = np.empty((n, n + r))
    step[:, :n], step[:, n:] = A.T, -C.T
    gain = K.T.copy()
    z = np.zeros(n + r)
    for k in range(len(d) - 1, -1, -1):
        for o in range(r):
            total = p[k, o]
            for b in range(n):
                total += gain[o, b] * z[b]
            p[k, o] = z[n + o] = total if seen[k, o] else 0.0
        row = d[k]
        for a in range(n):
            total = _TINY
            for b in range(n + r):
                total += step[a, b] * z[b]
            row[a] += total
        for a in range(n):
            row[a], z[a] = z[a], row[a]
    return z[:n].copy()


@compiled
def sensitivities(
    powers: Floats, pushes: Floats, C: Floats, z: Floats, bounds: Ints, columns: Ints, at: Ints, out: Floats
) -> None:
    """C dx(k)/dp at the samples `at`, into `out` (those samples, outputs, unknowns).

    The unknowns p are entries of a matrix, then the initial states. Row a of the matrix has the entries
    from `bounds[a]` to `bounds[a + 1]`. One in column b adds the sum over q of v_aq z[b, k, q] to x(k+1).
    `powers[j]` is the transpose of A^j, and `pushes[a, -1 - j, q]` is A^j v_aq. So the samples between
    two of `at` are crossed in one step.
    """
    n, entries, terms = C.shape[1], len(columns), z.shape[2]
    S = np.zeros((entries + n, n))
    S[entries:] = np.eye(n)
    flat = z.reshape(len(z), -1)
    pushed = pushes.reshape(len(pushes), -1, n)
    before = 0
    for t in range(len(at)):
        span = (at[t] - before) * terms
        if span > 0:
            S = S @ powers[at[t] - before]
            recent = np.empty((entries, span))
            for e in range(entries):
                source = flat[columns[e], before * terms :]
                for j in range(span):
                    recent[e, j] = source[j]
            for a in range(len(bounds) - 1):
                if bounds[a + 1] > bounds[a]:
                    S[bounds[a] : bounds[a + 1]] += recent[bounds[a] : bounds[a + 1]] @ pushed[a, -span:]
        before = at[t]
        np.dot(C, S.T, out[t])
