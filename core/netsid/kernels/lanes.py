"""Time folded into `LANES` stretches that advance side by side. Folded arrays are steps by rows by lanes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import DTypeLike, NDArray

from netsid.arrays import Floats, Ints
from netsid.kernels.compiling import compiled
from netsid.kernels.vectors import LANES, aligned, blank, load, store

_BLOCK = 64  # steps that are moved or multiplied together, while they are in the cache


class Lanes:
    """Runs of these `lengths`, one after another. A run may begin anywhere in a lane."""

    def __init__(self, lengths: Sequence[int], dtype: DTypeLike = float) -> None:
        self.samples, self.dtype = sum(lengths), np.dtype(dtype)
        self.steps = -(-self.samples // LANES)
        ends = np.cumsum(lengths)
        # Steps by lanes: the run whose first or last sample this is, or else -1.
        self.firsts, self.lasts = np.full((2, self.steps, LANES), -1)
        for marks, samples in ((self.firsts, ends - lengths), (self.lasts, ends - 1)):
            marks[samples % self.steps, samples // self.steps] = np.arange(len(lengths))

    def empty(self, rows: int, dtype: DTypeLike | None = None) -> NDArray[Any]:
        return aligned((self.steps, rows, LANES), self.dtype if dtype is None else dtype)

    def fold(self, series: NDArray[Any], into: NDArray[Any] | None = None, top: int = 0) -> NDArray[Any]:
        """Rows by samples, padded with zeros: into a new array, or `into` one from its row `top` on."""
        if series.dtype != bool:
            series = series.astype(float, copy=False)
        if into is None:
            into = self.empty(len(series), bool if series.dtype == bool else None)
        if series.dtype == bool and len(series) > 1 and (series == series[0]).all():
            into[:] = self.fold(series[:1])
            return into
        if not series.flags.writeable or min(series.strides) < 0:
            series = series.copy()
        across, along = (stride // series.itemsize for stride in series.strides)
        span = (len(series) - 1) * across + (self.samples - 1) * along + 1
        if len(series):
            flat = as_strided(series, (span,), (series.itemsize,))
            _fold(flat, across, along, len(series), self.samples, into, top)
        return into

    def unfold(self, folded: NDArray[Any], rows: int) -> Floats:
        """The first `rows`, by samples."""
        series = np.empty((rows, self.samples))
        _unfold(folded, series)
        return series


@compiled
def _fold(
    flat: NDArray[Any], across: int, along: int, rows: int, samples: int, into: NDArray[Any], top: int
) -> None:
    steps = len(into)
    for first in range(0, steps, _BLOCK):
        block = into[first : first + _BLOCK]
        for row in range(rows):
            target = np.uint64(top + row)
            for lane in range(LANES):
                start = lane * steps + first
                there = max(min(len(block), samples - start), 0)
                for k in range(there):
                    block[k, target, lane] = flat[np.uint64(row * across + (start + k) * along)]
                for k in range(there, len(block)):
                    block[k, target, lane] = 0


@compiled
def _unfold(folded: NDArray[Any], series: Floats) -> None:
    steps = len(folded)
    for first in range(0, steps, _BLOCK):
        block = folded[first : first + _BLOCK]
        for row in range(len(series)):
            for lane in range(LANES):
                start = lane * steps + first
                for k in range(min(len(block), series.shape[1] - start)):
                    series[row, np.uint64(start + k)] = block[k, row, lane]


def products(
    left: NDArray[Any], right: NDArray[Any], rows: Ints, columns: Ints, span: int | None = None
) -> Floats:
    """For each pair of a row of `left` and one of `right`, their product summed over time.

    With a `span`, over about so many steps of one lane at a time: the result is then those parts by pairs.
    """
    parts = max(len(left) // span, 1) if span else 1
    sums = aligned((parts, len(rows), LANES))
    sums[:] = 0.0
    _products(left, right, rows, columns, sums)
    if span:
        return np.asarray(sums.swapaxes(1, 2).reshape(parts * LANES, len(rows)))
    return np.asarray(sums[0] @ np.ones(LANES))


@compiled
def _products(left: NDArray[Any], right: NDArray[Any], rows: Ints, columns: Ints, sums: Floats) -> None:
    """Blocks are summed in the arrays' precision, and added up in double."""
    steps, parts, last = len(left), len(sums), len(rows) - 1
    for part in range(parts):
        end = (part + 1) * steps // parts
        for first in range(part * steps // parts, end, _BLOCK):
            for a in range(0, len(rows), 4):  # four sums at once hide the latency of each
                b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
                ra, rb, rc, rd = rows[a], rows[b], rows[c], rows[d]
                ca, cb, cc, cd = columns[a], columns[b], columns[c], columns[d]
                sa = sb = sc = sd = blank(left)
                for k in range(first, min(first + _BLOCK, end)):
                    sa = sa + load(left, k, ra) * load(right, k, ca)
                    sb = sb + load(left, k, rb) * load(right, k, cb)
                    sc = sc + load(left, k, rc) * load(right, k, cc)
                    sd = sd + load(left, k, rd) * load(right, k, cd)
                ta, tb = load(sums, part, a) + sa, load(sums, part, b) + sb
                tc, td = load(sums, part, c) + sc, load(sums, part, d) + sd
                store(ta, sums, part, a)
                store(tb, sums, part, b)
                store(tc, sums, part, c)
                store(td, sums, part, d)
