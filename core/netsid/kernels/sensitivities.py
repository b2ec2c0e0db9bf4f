"""How the outputs of a small, dense model move with its entries and its initial state."""

import numpy as np
from numpy.typing import NDArray

from netsid.arrays import Floats, Ints, Singles
from netsid.kernels.compiling import compiled
from netsid.kernels.vectors import LANES, aligned, blank, load, store


class Sensitivities:
    """C dx(k)/dp, for x(k+1) = A x(k) + ... The unknowns p are entries of a matrix, then the initial states.

    Row a of the matrix has `counts[a]` entries, in these `columns`. One in column b adds the sum over q of
    `drives[a, q]` z[b, q, k] to x(k+1). Up to `longest` samples are crossed in one step. What they add is
    summed in single precision, which does for a Hessian.
    """

    def __init__(
        self, A: Floats, C: Floats, drives: Floats, counts: Ints, columns: Ints, longest: int
    ) -> None:
        (rows, terms, n), vectors = drives.shape, -(-len(A) // LANES)
        self._C, self._bounds, self._columns = (
            np.array(C, order="C"),
            np.append(0, np.cumsum(counts)),
            columns,
        )
        self._powers = powers = np.empty((longest + 1, n, n))  # transposed
        powers[0] = np.eye(n)
        for j in range(longest):
            np.matmul(powers[j], A.T, out=powers[j + 1])
        pushes = (drives.reshape(-1, n) @ powers[longest - 1 :: -1]).reshape(longest, rows, terms, n)
        padded = aligned((rows, vectors, terms, longest, LANES), np.float32)
        for v, part in enumerate(np.split(pushes.transpose(1, 2, 0, 3), range(LANES, n, LANES), axis=3)):
            padded[:, v, ..., : part.shape[3]], padded[:, v, ..., part.shape[3] :] = part, 0.0
        self._pushes = padded.reshape(-1, longest, LANES)
        self._added = aligned((len(columns), vectors * LANES), np.float32)

    def run(self, z: Floats, steps: Ints, rows: Ints, places: Ints, out: Singles) -> None:
        """Goes through the samples `steps`, and adds those numbered `rows` to `out`.

        That is rows by outputs by columns, and `places` has the column of each unknown.
        """
        _, terms, samples = z.shape
        starts, flat = self._columns * terms * samples, z.astype(np.float32, order="C").reshape(-1)
        model = self._powers, self._pushes, self._C, self._bounds
        _run(*model, flat, starts, terms, samples, steps, rows, places.astype(np.uint64), self._added, out)


@compiled
def _run(
    powers: Floats,
    pushes: Singles,
    C: Floats,
    bounds: Ints,
    z: Singles,
    starts: Ints,
    terms: int,
    samples: int,
    steps: Ints,
    rows: Ints,
    places: NDArray[np.uint64],
    added: Singles,
    out: Singles,
) -> None:
    n, entries, vectors = C.shape[1], len(starts), added.shape[1] // LANES
    S, spare = np.zeros((entries + n, n)), np.empty((entries + n, n))
    for s in range(n):
        S[entries + s, s] = 1.0
    before = kept = 0
    for t in range(len(steps)):
        span = steps[t] - before
        first = pushes.shape[1] - span
        for row in range((len(bounds) - 1) * (span > 0)):
            last = bounds[row + 1] - 1
            for a in range(bounds[row], last + 1, 4):  # four entries share each load of the pushes
                b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
                for v in range(vectors):
                    sa = sb = sc = sd = blank(pushes)
                    for q in range(terms):
                        done, line = before + q * samples, (row * vectors + v) * terms + q
                        za, zb, zc, zd = (
                            starts[a] + done,
                            starts[b] + done,
                            starts[c] + done,
                            starts[d] + done,
                        )
                        for j in range(span):
                            push = load(pushes, line, first + j)
                            sa, sb = sa + z[np.uint64(za + j)] * push, sb + z[np.uint64(zb + j)] * push
                            sc, sd = sc + z[np.uint64(zc + j)] * push, sd + z[np.uint64(zd + j)] * push
                    store(sa, added, a, v * LANES)
                    store(sb, added, b, v * LANES)
                    store(sc, added, c, v * LANES)
                    store(sd, added, d, v * LANES)
        if span > 0:
            np.dot(S, powers[span], spare)
            S, spare = spare, S
            for e in range(entries):
                for s in range(n):
                    S[e, s] += added[e, s]
        before = steps[t]
        if kept < len(rows) and rows[kept] == t:
            for o in range(len(C)):  # an output reads only its own subsystem's states
                for s in range(n):
                    for e in range(len(S) * (C[o, s] != 0)):
                        out[kept, o, places[e]] += C[o, s] * S[e, s]
            kept += 1
