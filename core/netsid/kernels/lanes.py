"""Time folded into `LANES` stretches that advance side by side. Folded arrays are steps by rows by lanes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import DTypeLike, NDArray

from netsid.arrays import Floats
from netsid.kernels.compiling import compiled
from netsid.kernels.vectors import LANES, aligned, load, store

_ROWS, _BLOCK = 4, 16  # rows and steps that are unfolded together, while they are in the cache


class Lanes:
    """Runs of these `lengths`, one after another. A run may begin anywhere in a lane."""

    def __init__(self, lengths: Sequence[int], dtype: DTypeLike = float) -> None:
        self.samples, self.runs, self.dtype = sum(lengths), len(lengths), np.dtype(dtype)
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
    inside = max(samples - (LANES - 1) * steps, 0)  # steps at which every lane has a sample
    apart, lane_apart = np.uint64(along), np.uint64(steps * along)
    for row in range(rows):
        target, first = np.uint64(top + row), np.uint64(row * across)
        for k in range(np.uint64(inside)):
            for lane in range(LANES):
                into[k, target, lane] = flat[first + k * apart + np.uint64(lane) * lane_apart]
        for k in range(inside, steps):
            for lane in range(LANES):
                at = lane * steps + k
                into[k, target, lane] = flat[row * across + at * along] if at < samples else 0


@compiled
def _unfold(folded: NDArray[Any], series: Floats) -> None:
    steps, (rows, samples) = len(folded), series.shape
    for top in range(0, rows, _ROWS):
        for first in range(0, steps, _BLOCK):
            for row in range(np.uint64(top), np.uint64(min(top + _ROWS, rows))):
                for lane in range(LANES):
                    start = lane * steps + first
                    for k in range(min(_BLOCK, steps - first, samples - start)):
                        series[row, np.uint64(start + k)] = folded[np.uint64(first + k), row, lane]


def dots(left: NDArray[Any], right: NDArray[Any]) -> Floats:
    """Of each row of one folded array and the same of another."""
    sums = aligned((left.shape[1], LANES))
    sums[:] = 0.0
    _dots(left, right, sums)
    return np.asarray(sums @ np.ones(LANES))


@compiled
def _dots(left: NDArray[Any], right: NDArray[Any], sums: Floats) -> None:
    for k in range(len(left)):
        for row in range(len(sums)):
            store(load(sums, row) + load(left, k, row) * load(right, k, row), sums, row)
