"""Products and weighted sums of signals that are shifted in time."""

from collections.abc import Sequence

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.kernels.compiling import compiled
from netsid.kernels.vectors import LANES, aligned, blank, load, only, store, total

_CHUNK = 512  # samples; those of a few signals stay in the first cache
_LINE = 8  # samples in a line of the cache
_STRIDE = 2 * LANES  # samples that `_sums` takes at once


class Series:
    """Signals of one length in one buffer, each between `margin` zeros. A place names a shifted one."""

    def __init__(self, signals: Sequence[Floats] | Floats, margin: int = 0) -> None:
        self.samples, self._before = len(signals[0]), -(-margin // _LINE) * _LINE
        # An odd number of cache lines, since rows that lie a power of two apart collide in the cache.
        self._width = _LINE * (-(-(self._before + self.samples + margin + _STRIDE) // _LINE) | 1)
        padded = aligned((len(signals), self._width))
        padded[:, : self._before] = padded[:, self._before + self.samples :] = 0.0
        self.rows = padded[:, self._before : self._before + self.samples]
        for row, signal in zip(self.rows, signals, strict=True):
            row[:] = signal
        self.flat = padded.reshape(-1)

    def places(self, rows: Ints | Sequence[int], lags: Ints | int = 0) -> Ints:
        """Of each signal s(k - lag)."""
        return np.asarray(rows, dtype=np.int64) * self._width + (self._before - lags)

    def products(self, left: Ints, right: Ints, counted: Bools, *, symmetric: bool = False) -> Floats:
        """Left by right, summed over the `counted` samples. If `symmetric`, `right` begins with `left`."""
        padded = np.zeros(self.samples + LANES, dtype=bool)
        padded[: len(counted)] = counted
        sums = np.zeros((len(left) + 3, len(right) + 3))
        _products(self.flat, left, right, padded, symmetric, sums)
        return sums[: len(left), : len(right)]

    def sums(self, places: Ints, weights: Floats, out: Floats) -> None:
        """Write `weights` (rows by places) times the signals into `out` (rows by samples)."""
        used = weights.any(axis=0)
        _sums(self.flat, places[used], np.ascontiguousarray(weights[:, used]), out)


@compiled
def _products(flat: Floats, left: Ints, right: Ints, counted: Bools, symmetric: bool, sums: Floats) -> None:
    """Four by two, so that six loads feed eight multiplications."""
    samples, rows, columns = len(counted) - LANES, len(left) - 1, len(right) - 1
    for first in range(0, samples, _CHUNK):
        for i in range(0, rows + 1, 4):
            a, b, c, d = left[i], left[min(i + 1, rows)], left[min(i + 2, rows)], left[min(i + 3, rows)]
            for j in range(i if symmetric else 0, columns + 1, 2):
                p, q = right[j], right[min(j + 1, columns)]
                ap = aq = bp = bq = cp = cq = dp = dq = blank(flat)
                for k in range(first, min(first + _CHUNK, samples), LANES):
                    kept = load(counted, k)
                    P, Q = only(kept, load(flat, p + k)), only(kept, load(flat, q + k))
                    A, B, C, D = load(flat, a + k), load(flat, b + k), load(flat, c + k), load(flat, d + k)
                    ap, aq, bp, bq = ap + A * P, aq + A * Q, bp + B * P, bq + B * Q
                    cp, cq, dp, dq = cp + C * P, cq + C * Q, dp + D * P, dq + D * Q
                block = (ap, aq, bp, bq, cp, cq, dp, dq)
                for at in range(8):
                    sums[i + at // 2, j + at % 2] += total(block[at])
    for i in range(rows + 1 if symmetric else 0):
        for j in range(i):
            sums[i, j] = sums[j, i]


@compiled
def _sums(flat: Floats, places: Ints, weights: Floats, out: Floats) -> None:
    """Two rows and two vectors at a time."""
    last, samples = len(out) - 1, out.shape[1]
    rest = np.empty((2, _STRIDE))
    for a in range(0, len(out), 2):
        b = min(a + 1, last)
        for k in range(0, samples, _STRIDE):
            ap = aq = bp = bq = blank(flat)
            for term in range(len(places)):
                P, Q = load(flat, places[term] + k), load(flat, places[term] + k + LANES)
                A, B = weights[a, term], weights[b, term]
                ap, aq, bp, bq = ap + A * P, aq + A * Q, bp + B * P, bq + B * Q
            into, first, second, at = (out, a, b, k) if k + _STRIDE <= samples else (rest, 0, 1, 0)
            store(ap, into, first, at)
            store(aq, into, first, at + LANES)
            store(bp, into, second, at)
            store(bq, into, second, at + LANES)
        for k in range(samples - samples % _STRIDE, samples):
            out[a, k], out[b, k] = rest[0, k % _STRIDE], rest[1, k % _STRIDE]
