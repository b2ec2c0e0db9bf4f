"""The predictor of a small, dense model: its run, its adjoint and its sensitivities.

    e(k) = s(k) (y(k) - C x(k)),    x(k+1) = A x(k) + K e(k) + d(k)

s is 1 where an output was seen and 0 elsewhere. Arrays are samples by channels and C-contiguous.
A free run is the case of no outputs at all.
"""

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.kernels.compiling import compiled
from netsid.kernels.vectors import LANES, aligned, blank, load, store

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


def sensitivities(
    powers: Floats, pushes: Floats, C: Floats, z: Floats, bounds: Ints, columns: Ints, at: Ints, out: Floats
) -> None:
    """C dx(k)/dp at the samples `at`, into `out` (those samples, outputs, unknowns).

    The unknowns p are entries of a matrix, then the initial states. Row a of the matrix has the entries
    from `bounds[a]` to `bounds[a + 1]`. One in column b adds the sum over q of v_aq z[b, k, q] to x(k+1).
    `powers[j]` is the transpose of A^j, and `pushes[a, -1 - j, q]` is A^j v_aq. So the samples between
    two of `at` are crossed in one step.
    """
    n, (rows, lags, terms, _) = C.shape[1], pushes.shape
    vectors = -(-n // LANES)
    padded = aligned((rows * vectors, lags * terms, LANES))
    for v, part in enumerate(np.split(pushes.reshape(rows, lags * terms, n), range(LANES, n, LANES), axis=2)):
        padded[v::vectors, :, : part.shape[2]], padded[v::vectors, :, part.shape[2] :] = part, 0.0
    added = aligned((len(columns), vectors * LANES))
    _sensitivities(powers, padded, C, z.reshape(-1), terms, bounds, columns * z[:1].size, at, added, out)


@compiled
def _sensitivities(
    powers: Floats,
    pushes: Floats,
    C: Floats,
    z: Floats,
    terms: int,
    bounds: Ints,
    starts: Ints,
    at: Ints,
    added: Floats,
    out: Floats,
) -> None:
    n, entries, vectors = C.shape[1], len(starts), added.shape[1] // LANES
    S, spare = np.zeros((entries + n, n)), np.empty((entries + n, n))
    for s in range(n):
        S[entries + s, s] = 1.0
    before = 0
    for t in range(len(at)):
        done, span = before * terms, (at[t] - before) * terms
        first = pushes.shape[1] - span
        for row in range((len(bounds) - 1) * (span > 0)):
            last = bounds[row + 1] - 1
            for a in range(bounds[row], last + 1, 4):  # four entries share each load of the pushes
                b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
                za, zb, zc, zd = starts[a] + done, starts[b] + done, starts[c] + done, starts[d] + done
                for v in range(vectors):
                    sa = sb = sc = sd = blank(pushes)
                    for j in range(span):
                        push = load(pushes, row * vectors + v, first + j)
                        sa, sb = sa + z[np.uint64(za + j)] * push, sb + z[np.uint64(zb + j)] * push
                        sc, sd = sc + z[np.uint64(zc + j)] * push, sd + z[np.uint64(zd + j)] * push
                    store(sa, added, a, v * LANES)
                    store(sb, added, b, v * LANES)
                    store(sc, added, c, v * LANES)
                    store(sd, added, d, v * LANES)
        if span > 0:
            np.dot(S, powers[at[t] - before], spare)
            S, spare = spare, S
            for e in range(entries):
                for s in range(n):
                    S[e, s] += added[e, s]
        before = at[t]
        np.dot(C, S.T, out[t])
