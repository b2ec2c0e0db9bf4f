"""A sparse table in bands: a few successive rows with the same columns, as those of a subsystem have.

A kernel loads each column once for the whole band, and the band's sums hide each other's latency.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from netsid.arrays import Bools, Floats, Ints
from netsid.kernels.compiling import compiled
from netsid.kernels.vectors import Vector, blank, load, store

HEIGHT = 4  # rows of a band, at most

_Four = tuple[Vector, Vector, Vector, Vector]


@dataclass(frozen=True, eq=False)
class Table:
    bands: Ints  # of each: its first row, its height, and where its columns and its entries begin
    columns: Ints  # those of each band end in -1, since a compiler unrolls a counted loop however short it is
    entries: Ints  # the place of each among the caller's values; within a band, column by column

    @classmethod
    def of(cls, rows: Ints, columns: Ints, used: Bools, states: int, outputs: int) -> "Table":
        """The rows of the `outputs` follow those of the `states`, but their bands come first."""
        entries = np.flatnonzero(used)
        entries = entries[np.lexsort((columns[entries], rows[entries]))]
        bounds = np.searchsorted(rows[entries], np.arange(states + outputs + 1))
        bands, kept, order = _banded(bounds, columns[entries].astype(np.int64), states)
        return cls(bands, kept, entries[order])

    def arrays(self, values: Floats, dtype: DTypeLike) -> tuple[Ints, Ints, NDArray[Any]]:
        """For a kernel, which may read the last band as if it had the full height."""
        with np.errstate(over="ignore"):
            return self.bands, self.columns, np.append(values[self.entries], [0.0] * HEIGHT).astype(dtype)

    def add_products(self, left: NDArray[Any], right: NDArray[Any], sums: NDArray[Any]) -> None:
        """Of each entry's row of `left` and its column of `right`, to `sums` (entries by lanes).

        Both are folded, and should be few enough steps to stay in the cache.
        """
        _products(self.bands, self.columns, left, right, sums)


@compiled
def _banded(bounds: Ints, columns: Ints, states: int) -> tuple[Ints, Ints, Ints]:
    """From compressed rows: the bands, their columns, and the entries in their order."""
    rows = len(bounds) - 1
    bands, order = np.empty((rows, 4), np.int64), np.empty(len(columns), np.int64)
    kept = np.empty(len(columns) + rows, np.int64)
    count = taken = 0
    for row, end in ((states, rows), (0, states)):
        while row < end:
            first, width, height = bounds[row], bounds[row + 1] - bounds[row], 1
            while height < HEIGHT and row + height < end:
                alike = bounds[row + height + 1] - bounds[row + height] == width
                for j in range(first, first + width * alike):
                    alike &= columns[j] == columns[j + height * width]
                if not alike:
                    break
                height += 1
            for j in range(width):
                kept[taken + j] = columns[first + j]
                for a in range(height):
                    order[first + j * height + a] = first + a * width + j
            kept[taken + width] = -1
            bands[count, 0], bands[count, 1], bands[count, 2], bands[count, 3] = row, height, taken, first
            count, row, taken = count + 1, row + height, taken + width + 1
    return bands[:count], kept[:taken], order


@compiled
def _products(
    bands: Ints, columns: Ints, left: NDArray[Any], right: NDArray[Any], sums: NDArray[Any]
) -> None:
    """A band by four columns at a time."""

    def added(four: _Four, factor: Vector, by: _Four) -> _Four:
        return (
            four[0] + factor * by[0],
            four[1] + factor * by[1],
            four[2] + factor * by[2],
            four[3] + factor * by[3],
        )

    for band in range(len(bands)):
        row, height, j, at = bands[band, 0], bands[band, 1], bands[band, 2], bands[band, 3]
        while columns[j] >= 0:
            width = 1
            while width < 4 and columns[j + width] >= 0:
                width += 1
            p, q, r, s = columns[j], columns[j + 1 % width], columns[j + 2 % width], columns[j + width - 1]
            first = second = third = fourth = (blank(left), blank(left), blank(left), blank(left))
            for k in range(len(left)):
                sources = load(right, k, p), load(right, k, q), load(right, k, r), load(right, k, s)
                first = added(first, load(left, k, row), sources)
                if height > 1:
                    second = added(second, load(left, k, row + 1), sources)
                if height > 2:
                    third = added(third, load(left, k, row + 2), sources)
                if height > 3:
                    fourth = added(fourth, load(left, k, row + 3), sources)
            for a in range(at, at + height):
                store(load(sums, a) + first[0], sums, a)
                if width > 1:
                    store(load(sums, a + height) + first[1], sums, a + height)
                if width > 2:
                    store(load(sums, a + 2 * height) + first[2], sums, a + 2 * height)
                if width > 3:
                    store(load(sums, a + 3 * height) + first[3], sums, a + 3 * height)
                first, second, third = second, third, fourth
            j, at = j + width, at + width * height
