"""The sparse observer's step, taken in all lanes at once, and what the lanes hand on to each other.

    e(k) = s(k) (w y(k) - T_y z(k)),    x(k+1) = T_x z(k),    z = (x, known signals, e)

The table T has a row for each state and each output, s is 1 where an output feeds the observer, and w scales
each output. The transposed table, run backward in time, is the adjoint.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from netsid.arrays import Bools, Floats, Ints
from netsid.kernels.banded.table import HEIGHT, Table
from netsid.kernels.compiling import compiled
from netsid.kernels.lanes import Lanes
from netsid.kernels.vectors import LANES, aligned, blank, load, only, store

# By the bytes of a number. A state is joined within a relative and an absolute tolerance.
JOINED = {4: (1e-5, 1e-20), 8: (1e-13, 1e-180)}
_TINY = {4: 1e-27, 8: 1e-200}  # keeps a fading response out of the subnormal numbers, which can be slow


class Sweeps:
    """Of one table from `x0`, states by runs, in the precision of the `lanes`.

    Each sweep goes from `starts` to `ends`, both states by lanes. `after` gets the states after each run.
    """

    def __init__(
        self, lanes: Lanes, table: Table, values: Floats, x0: Floats, scales: Floats, *, backward: bool
    ) -> None:
        self._rows, self._backward = table.arrays(values, lanes.dtype), backward
        self._marks = (lanes.lasts, lanes.firsts) if backward else (lanes.firsts, lanes.lasts)
        self._x0, self._scales = np.array(x0, dtype=float, order="C"), scales.astype(lanes.dtype)
        self._now = aligned((len(x0) + HEIGHT, LANES), lanes.dtype)
        self._small = (np.array(_TINY[lanes.dtype.itemsize], lanes.dtype)[()], *JOINED[lanes.dtype.itemsize])
        self.starts, self.ends = np.zeros((2, len(x0), LANES))
        self.after = np.empty(x0.shape)

    def sweep(
        self,
        z: NDArray[Any],
        signals: tuple[NDArray[Any], Bools, NDArray[Any], Bools],
        steps: slice = slice(None),
        *,
        again: bool = False,
        onward: bool = False,
    ) -> int:
        """`z` has only these `steps`; the `signals` y, s, the errors and where those are kept have all.

        Returns the steps taken: a sweep that is made `again` stops once it has joined the last.
        One that goes `onward` begins at `ends`.
        """
        y, feeds, errors, kept, firsts, lasts = (series[steps] for series in (*signals, *self._marks))
        states = self.ends if onward else self.starts, self.ends, self._x0, self.after, self._now
        arrays: tuple[Any, ...] = *self._rows, z, y, self._scales, feeds, errors, kept, *states, firsts, lasts
        arrays += (self._backward, again, *self._small)
        return _sweep(*arrays)

    def handed(self) -> Floats:
        """The `starts` that follow from the `ends`."""
        starts = np.zeros(self.starts.shape)
        if self._backward:
            starts[:, :-1] = self.ends[:, 1:]
        else:
            starts[:, 1:] = self.ends[:, :-1]
        return starts

    def make_exact(self, width: int, feeds: Bools) -> None:
        """Correct the `starts` of a whole sweep, one sample at a time. `width` is that of z."""
        bands, columns, values = self._rows
        arrays = feeds, self._marks[0], self.starts, self.ends
        _hand_on(bands, columns, values.astype(float), *arrays, width, self._backward)


@compiled
def _hand_on(
    bands: Ints,
    columns: Ints,
    values: Floats,
    feeds: Bools,
    firsts: Ints,
    starts: Floats,
    ends: Floats,
    width: int,
    backward: bool,
) -> None:
    """From the `ends` that the `starts` led to, and the free response to their errors."""
    n, (steps, r, _), turn = len(starts), feeds.shape, -1 if backward else 1
    now, following = np.zeros(width + HEIGHT), np.zeros(width + HEIGHT)
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for count in range(1, LANES):
        lane = LANES - 1 - count if backward else count
        for a in range(n):
            exact = ends[a, lane - turn] + now[a]
            now[a], starts[a, lane] = exact - starts[a, lane], exact
        for step in range(steps):
            k = steps - 1 - step if backward else step
            if firsts[k, lane] >= 0:
                for a in range(n):
                    now[a] = 0.0
                break
            for band in range(len(bands)):
                row, height = bands[band, 0], np.uint64(bands[band, 1])
                if row >= n and not r:
                    continue
                j, at = np.uint64(bands[band, 2]), np.uint64(bands[band, 3])
                first = second = third = fourth = 1e-200
                while columns[j] >= 0:
                    source = now[np.uint64(columns[j])]
                    first, second = first + values[at] * source, second + values[at + one] * source
                    third, fourth = third + values[at + two] * source, fourth + values[at + three] * source
                    j, at = j + one, at + height
                for a in range(row, row + bands[band, 1]):
                    if a < n:
                        following[np.uint64(a)] = first
                    else:
                        now[np.uint64(width - r + a - n)] = (
                            -first if feeds[k, np.uint64(a - n), lane] else 0.0
                        )
                    first, second, third = second, third, fourth
            now, following = following, now


@compiled
def _sweep(
    bands: Ints,
    columns: Ints,
    values: NDArray[Any],
    z: NDArray[Any],
    y: NDArray[Any],
    scales: NDArray[Any],
    feeds: Bools,
    errors: NDArray[Any],
    kept: Bools,
    starts: Floats,
    ends: Floats,
    x0: Floats,
    after: Floats,
    now: NDArray[Any],
    firsts: Ints,
    lasts: Ints,
    backward: bool,
    again: bool,
    tiny: Any,
    tolerance: float,
    smallest: float,
) -> int:
    steps, n, top = len(z), len(x0), z.shape[1] - feeds.shape[1]
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for a in range(n):
        store(load(starts, a), now, a)
    for step in range(steps):
        k, marked = np.uint64(steps - 1 - step if backward else step), False
        for lane in range(LANES):
            marked |= max(firsts[k, lane], lasts[k, lane]) >= 0
        for lane in range(LANES * marked):
            if firsts[k, lane] >= 0:
                for a in range(n):
                    now[a, lane] = x0[a, firsts[k, lane]]
        if again and step % 8 == 0:
            for a in range(n):
                off = size = 0.0
                for lane in range(LANES):
                    off += abs(now[a, lane] - z[k, a, lane])
                    size += abs(now[a, lane])
                if not off <= tolerance * size + smallest < np.inf:
                    break
            else:
                return step
        for a in range(n):
            store(load(now, a), z, k, a)
        for band in range(len(bands)):
            row, height = bands[band, 0], bands[band, 1]
            j, at = np.uint64(bands[band, 2]), np.uint64(bands[band, 3])
            first = second = third = fourth = blank(z) + tiny
            while height <= 2 and columns[j] >= 0:
                source = load(z, k, columns[j])
                first, second = first + values[at] * source, second + values[at + one] * source
                j, at = j + one, at + np.uint64(height)
            while columns[j] >= 0:
                source = load(z, k, columns[j])
                first, second = first + values[at] * source, second + values[at + one] * source
                third, fourth = third + values[at + two] * source, fourth + values[at + three] * source
                j, at = j + one, at + np.uint64(height)
            if row < n:  # the next band overwrites the rows that are not this one's
                store(first, now, row)
                store(second, now, row + 1)
                store(third, now, row + 2)
                store(fourth, now, row + 3)
                continue
            for o in range(row - n, row - n + height):
                error = scales[np.uint64(o)] * load(y, k, o) - first
                if feeds.shape[1]:
                    store(only(load(feeds, k, o), error), z, k, top + o)
                if errors.shape[1]:
                    store(only(load(kept, k, o), error), errors, k, o)
                first, second, third = second, third, fourth
        for lane in range(LANES * marked):
            if lasts[k, lane] >= 0:
                for a in range(n):
                    after[a, lasts[k, lane]] = now[a, lane]
    for a in range(n):
        store(load(now, a), ends, a)
    return steps
