"""The sparse observer, which every simulation, prediction and gradient of a large model runs.

    e(k) = s(k) (y(k) - T_y z(k)),    x(k+1) = T_x z(k),    z = (x, known signals, e)

The table T has a row for each state and then for each output, and s is 1 where an output feeds the observer.
The transposed table, run backward in time, is the adjoint.

Each lane first starts from rest. It is then run again from where the lane before it ended, until it has
joined its earlier run. That takes few steps, unless the plant's memory outlasts a lane. Then what each lane
hands on is followed through the whole record, one sample at a time.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from netsid.arrays import Bools, Floats, Ints, Sparse
from netsid.kernels.compiling import compiled
from netsid.kernels.dense import run_forward
from netsid.kernels.lanes import Lanes
from netsid.kernels.vectors import LANES, aligned, blank, load, only, store

DENSE_STATES = 80  # up to here dense products beat scipy's sparse ones
_JOINED = {4: (2e-7, 1e-30), 8: (1e-13, 1e-180)}  # relative and absolute, by the bytes of a stored number
_SWEEPS = 4  # further ones, at most; more would cost as much as `_hand_on`
_TINY = 1e-200  # keeps a fading response out of the subnormal numbers, which are slow on some processors


@dataclass(frozen=True, eq=False)
class Table:
    """Where the entries lie, row by row."""

    bounds: NDArray[np.uint64]
    columns: Ints
    entries: Ints  # the place of each among the caller's values

    @classmethod
    def of(cls, rows: Ints, columns: Ints, used: Bools, height: int) -> "Table":
        entries = np.flatnonzero(used)
        entries = entries[np.argsort(rows[entries], kind="stable")]
        bounds = np.searchsorted(rows[entries], np.arange(height + 1))
        return cls(bounds.astype(np.uint64), columns[entries].astype(np.int64), entries)


@dataclass(frozen=True, eq=False)
class Observer:
    """All arrays are folded. A run writes x and e into `z`, between which the caller puts what is known."""

    lanes: Lanes
    table: Table
    z: NDArray[Any]
    y: NDArray[Any]
    feeds: Bools  # s
    errors: NDArray[Any]  # y - T_y z where `kept`, and else zero. Without rows, it is not written
    kept: Bools

    def run(
        self, values: Floats, x0: Floats, scales: Floats | None = None, *, backward: bool = False
    ) -> Floats:
        """From `x0`, states by runs, with each y times its scale. Returns the states after each run."""
        lanes, table, z = self.lanes, self.table, self.z
        rows = table.bounds, table.columns, values[table.entries]
        marks = (lanes.lasts, lanes.firsts) if backward else (lanes.firsts, lanes.lasts)
        x0, after = np.array(x0, dtype=float, order="C"), np.empty(x0.shape)
        weights = np.ones(self.y.shape[1]) if scales is None else scales
        scratch, (tolerance, smallest) = aligned((2, z.shape[1], LANES)), _JOINED[z.itemsize]
        taker, giver = (slice(-1), slice(1, None)) if backward else (slice(1, None), slice(-1))

        def sweep(starts: Floats, ends: Floats, again: bool) -> bool:
            signals = z, self.y, weights, self.feeds, self.errors, self.kept
            arrays = (*rows, *signals, after, starts, ends, x0, *marks)
            return _sweep(*arrays, backward, again, tolerance, smallest, scratch)

        starts, ends = np.zeros((2, len(x0), LANES))
        sweep(starts, ends, False)
        for again in range(_SWEEPS):
            starts[:, taker], before = ends[:, giver], ends.copy()
            if sweep(starts, ends, True):
                return after
            with np.errstate(all="ignore"):
                left = np.abs(ends - before).sum() / np.abs(ends).sum()
            if not left < tolerance ** (
                (again + 1) / _SWEEPS
            ):  # too slow to join in the sweeps that are left
                break
        _hand_on(*rows, z.shape[1], self.feeds, marks[0], backward, starts, ends)
        sweep(starts, ends, False)
        return after


@compiled
def _hand_on(
    bounds: NDArray[np.uint64],
    columns: Ints,
    values: Floats,
    width: int,
    feeds: Bools,
    firsts: Ints,
    backward: bool,
    starts: Floats,
    ends: Floats,
) -> None:
    """Make `starts` exact, from the `ends` that they led to and the free response to their errors."""
    n, (steps, r, _), turn = len(starts), feeds.shape, -1 if backward else 1
    now, following = np.zeros(width), np.zeros(width)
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
            for row in range(-r, n):  # the outputs first
                total, at = _TINY, row + n + r if row < 0 else row
                if row >= 0 or feeds[k, row + r, lane]:
                    for j in range(bounds[at], bounds[at + 1]):
                        total += values[j] * now[np.uint64(columns[j])]
                if row < 0:
                    now[width + row] = -total
                else:
                    following[row] = total
            now, following = following, now


@compiled
def _sweep(
    bounds: NDArray[np.uint64],
    columns: Ints,
    values: Floats,
    z: NDArray[Any],
    y: NDArray[Any],
    scales: Floats,
    feeds: Bools,
    errors: NDArray[Any],
    kept: Bools,
    after: Floats,
    starts: Floats,
    ends: Floats,
    x0: Floats,
    firsts: Ints,
    lasts: Ints,
    backward: bool,
    again: bool,
    tolerance: float,
    smallest: float,
    scratch: Floats,
) -> bool:
    """From `starts` to `ends`. A sweep that is made `again` stops, and says so, once it joins the last.

    `scratch` holds z(k) and z(k+1) in double precision, whatever that of the stored ones.
    """
    steps, n, r = len(z), len(x0), y.shape[1]
    top, now, following = z.shape[1] - r, scratch[0], scratch[1]
    for a in range(n):
        store(load(starts, a), now, a)
    for step in range(steps):
        k, marked = steps - 1 - step if backward else step, False
        for lane in range(LANES):
            marked |= max(firsts[np.uint64(k), lane], lasts[np.uint64(k), lane]) >= 0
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
                return True
        for a in range(n):
            store(load(now, a), z, k, a)
        for a in range(n, top):
            store(load(z, k, a), now, a)
        for o in range(r):
            error = scales[o] * load(y, k, o)
            for j in range(bounds[n + o], bounds[n + o + 1]):
                error = error - values[j] * load(now, columns[j])
            fed = only(load(feeds, k, o), error)
            store(fed, now, top + o)
            store(fed, z, k, top + o)
            if errors.shape[1]:
                store(only(load(kept, k, o), error), errors, k, o)
        for a in range(n):
            state = blank(now) + _TINY
            for j in range(bounds[a], bounds[a + 1]):
                state = state + values[j] * load(now, columns[j])
            store(state, following, a)
        now, following = following, now
        for lane in range(LANES * marked):
            if lasts[k, lane] >= 0:
                for a in range(n):
                    after[a, lasts[k, lane]] = now[a, lane]
    for a in range(n):
        store(load(now, a), ends, a)
    return False


def respond(A: Sparse, drive: Floats, x0: Floats | None = None) -> Floats:
    """The states x(0), ..., x(T-1) of x(k+1) = A x + d, samples by states, for `drive` of the same shape."""
    samples, states = drive.shape
    return observe(A, np.empty((states, 0)), np.empty((0, states)), drive, np.empty((samples, 0)), x0)


def observe(A: Sparse, K: Sparse, C: Sparse, drive: Floats, y: Floats, x0: Floats | None = None) -> Floats:
    """The states of the predictor x(k+1) = A x + d + K (y - C x), samples by states.

    Where `y` is NaN the predictor runs free. Offsets and feedthrough are the caller's to remove from `y`.
    """
    (samples, n), r = drive.shape, y.shape[1]
    x0 = np.zeros(n) if x0 is None else x0
    if not drive.size:
        return np.empty(drive.shape)
    if n <= LANES or 4 * (A.nnz if sp.issparse(A) else np.count_nonzero(A)) > n * n:
        dense = (M.toarray() if sp.issparse(M) else M for M in (A, K, C))
        A, K, C, x0, x, e = (np.array(M, dtype=float, order="C") for M in (*dense, x0, drive, y))
        run_forward(A, K, C, x0, x, e, ~np.isnan(e))
        return np.asarray(x)
    states, (A, K, C) = np.arange(n), map(sp.coo_array, (A, K, C))
    rows = np.concatenate([A.row, states, K.row, n + C.row])
    columns = np.concatenate([A.col, n + states, 2 * n + K.col, C.col])
    values = np.concatenate([A.data, np.ones(n), K.data, C.data])
    lanes = Lanes([samples])
    z, feeds = lanes.fold(drive.T, lanes.empty(2 * n + r), n), lanes.fold(~np.isnan(y).T)
    table = Table.of(rows, columns, values != 0, n + r)
    Observer(lanes, table, z, lanes.fold(y.T), feeds, lanes.empty(0), feeds).run(values, x0[:, None])
    return lanes.unfold(z, n).T
