"""The sparse observer, which every simulation and prediction of a large model runs. `banded` has its step.

Each lane first starts from rest. It is then run again from where the lane before it ended, until it has
joined its earlier run. That takes few steps, unless the plant's memory outlasts a lane. Then what each lane
hands on is followed through the whole record, one sample at a time.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from netsid.arrays import Bools, Floats, Sparse
from netsid.kernels.banded.sweeps import JOINED, Sweeps
from netsid.kernels.banded.table import Table
from netsid.kernels.dense import run_forward
from netsid.kernels.lanes import Lanes
from netsid.kernels.vectors import LANES

DENSE_STATES = 80  # up to here dense products beat scipy's sparse ones
_SWEEPS = 4  # further ones, at most; more would cost as much as going one sample at a time


@dataclass(frozen=True, eq=False)
class Observer:
    """All arrays are folded. A run writes x and e into `z`, between which the caller puts what is known."""

    lanes: Lanes
    table: Table
    z: NDArray[Any]
    y: NDArray[Any]
    feeds: Bools  # s. Without rows the run is free, and `z` has no e
    errors: NDArray[Any]  # y - T_y z where `kept`, and else zero. Without rows, it is not written
    kept: Bools

    def run(self, values: Floats, x0: Floats) -> int:
        """From `x0`, states by runs. Returns the steps that the lanes took to join, or 0 if too many."""
        sweeps = Sweeps(self.lanes, self.table, values, x0, np.ones(self.y.shape[1]), backward=False)
        signals, tolerance = (self.y, self.feeds, self.errors, self.kept), JOINED[self.z.itemsize][0]
        steps = sweeps.sweep(self.z, signals)
        for again in range(_SWEEPS):
            sweeps.starts, before = sweeps.handed(), sweeps.ends.copy()
            if (taken := sweeps.sweep(self.z, signals, again=True)) < steps:
                return again * steps + taken
            with np.errstate(all="ignore"):
                left = np.abs(sweeps.ends - before).sum() / np.abs(sweeps.ends).sum()
            if not left < tolerance ** ((again + 1) / _SWEEPS):  # too slow for the sweeps that are left
                break
        sweeps.make_exact(self.z.shape[1], self.feeds)
        sweeps.sweep(self.z, signals)
        return 0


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
    table = Table.of(rows, columns, values != 0, n, r)
    Observer(lanes, table, z, lanes.fold(y.T), feeds, lanes.empty(0), feeds).run(values, x0[:, None])
    return lanes.unfold(z, n).T
