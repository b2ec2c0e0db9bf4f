"""The recursion x(k+1) = A x(k) + d(k), which every simulation, prediction and gradient runs.

A Python loop over samples would dominate for all but large networks, so time is folded into
stretches that advance side by side, and the state that each one inherits is added afterwards.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from netsid.arrays import Floats, Sparse

DENSE_STATES = 80  # up to here dense products beat sparse ones
_POWER_STATES = 400
_PANEL = 8  # rows
_NEGLIGIBLE = 1e-11


class Fold:
    """Runs of samples cut into stretches of one length. Folded arrays are (rows, step, stretch)."""

    def __init__(self, lengths: Sequence[int], states: int) -> None:
        total = sum(lengths)
        # Where a dense power of A costs less than a pass over the record, it links the stretches.
        self._by_power = states <= DENSE_STATES or states**2 <= min(50 * total, _POWER_STATES**2)
        if self._by_power:
            steps = 2 ** round(math.log2(total / 2 + 1) / 2)  # a power that takes few products
        else:  # long enough for most free responses to die out within one stretch
            steps = -(-total // min(max(total // 200, 1), 64, max(40_000 // states, 1)))
        # Odd, because rows that lie a power of two apart collide in the cache.
        self.steps = min(steps, -(-total // len(lengths))) | 1
        self.lengths = list(lengths)
        counts = [-(-length // self.steps) for length in lengths]
        self.first = np.array([0, *accumulate(counts)][:-1])  # the stretch at which each run starts
        self.stretches = sum(counts)
        self.continues = np.ones(self.stretches, dtype=bool)
        self.continues[self.first] = False

    def fold(self, signals: NDArray[Any]) -> NDArray[Any]:
        """From (rows, samples), padded with zeros."""
        padded = np.zeros((len(signals), self.stretches * self.steps), signals.dtype)
        for at, start, length in zip(self.first * self.steps, self._starts, self.lengths, strict=True):
            padded[:, at : at + length] = signals[:, start : start + length]
        return np.ascontiguousarray(padded.reshape(len(signals), self.stretches, self.steps).swapaxes(1, 2))

    def unfold(self, folded: Floats) -> Floats:
        """Back to (rows, samples)."""
        padded = folded.swapaxes(1, 2).reshape(len(folded), self.stretches * self.steps)
        runs = [padded[:, at : at + n] for at, n in zip(self.first * self.steps, self.lengths, strict=True)]
        return runs[0] if len(runs) == 1 else np.concatenate(runs, axis=1)

    @property
    def _starts(self) -> list[int]:
        return [0, *accumulate(self.lengths)][:-1]

    def forward(self, A: Sparse, drive: Floats, x0: Floats) -> None:
        """Overwrite the folded d(k) with x(k); `x0` is states by runs."""
        start = np.zeros((len(drive), self.stretches))
        start[:, self.first] = x0
        self._A = A
        self._across = _power(A, self.steps) if self._by_power else None
        self._run(drive, start, backward=False)

    def backward(self, drive: Floats) -> Floats:
        """Overwrite d(k) with l(k+1), where l(k) = A' l(k+1) + d(k) and l is zero after each run.

        A is that of the last `forward`. Returns l at the start of each run, states by runs.
        """
        start = np.zeros((len(drive), self.stretches))
        return self._run(drive[:, ::-1], start, backward=True)[:, self.first]

    def _run(self, drive: Floats, start: Floats, *, backward: bool) -> Floats:
        """Returns the state after the last step of each stretch."""
        links = np.flatnonzero(self.continues)
        source, target = (links[::-1], links[::-1] - 1) if backward else (links - 1, links)
        advance = _multiplier(self._A.T if backward else self._A, self.stretches)
        if self._across is not None:
            end = np.zeros_like(start)
            for step in range(self.steps):
                end = advance(end)
                end += drive[:, step]
            across, starts, ends = self._across.T if backward else self._across, start.T.copy(), end.T.copy()
            for a, b in zip(source.tolist(), target.tolist(), strict=True):
                starts[b] = across @ starts[a] + ends[a]
            return _sweep(advance, drive, starts.T.copy())

        end = _sweep(advance, drive, start)
        floor = _NEGLIGIBLE * np.abs(end).max(axis=1, keepdims=True)
        carried = end
        for _ in range(self.stretches - 1):
            free = np.zeros_like(end)
            free[:, target] = carried[:, source]
            for step in range(self.steps):
                if step % 16 == 0 and not (np.abs(free) > floor).any():
                    return end
                drive[:, step] += free
                free = advance(free)
            carried = free
            end = end + free
        return end


def _multiplier(A: Sparse, columns: int) -> Callable[[Floats], Floats]:
    """The fastest way to apply A to many arrays of states by `columns`.

    A few neighboring rows read few states, so they can be one small dense product. BLAS does those
    several times faster than scipy does the same entries one by one.
    """
    n = A.shape[0]
    if n <= 5 * _PANEL:
        return partial(np.matmul, A.toarray() if sp.issparse(A) else np.ascontiguousarray(A))
    entries = sp.coo_array(A)
    panel, row = np.divmod(entries.row.astype(np.int64), _PANEL)
    pairs, pair = np.unique(panel * n + entries.col, return_inverse=True)
    slot = np.arange(len(pairs)) - np.searchsorted(pairs, pairs // n * n)
    shape = (-(-n // _PANEL), int(slot.max(initial=0)) + 1)
    if columns < 6 or shape[0] * shape[1] > entries.nnz:
        return entries.tocsr().__matmul__  # type: ignore[no-any-return]
    read, blocks = np.zeros(shape, dtype=np.intp), np.zeros((shape[0], _PANEL, shape[1]))
    read[pairs // n, slot] = pairs % n
    np.add.at(blocks, (panel, row, slot[pair]), entries.data)
    return lambda x: (blocks @ x.take(read, axis=0)).reshape(-1, columns)[:n]


def _power(A: Sparse, exponent: int) -> Floats:
    base = A.toarray() if sp.issparse(A) else A
    result = base
    for bit in bin(exponent)[3:]:
        result = result @ result @ base if bit == "1" else result @ result
        result[np.abs(result) < 1e-150] = 0.0  # subnormal numbers are very slow on some processors
    return np.asarray(result)


def _sweep(advance: Callable[[Floats], Floats], drive: Floats, x: Floats) -> Floats:
    for step in range(drive.shape[1]):
        following = advance(x)
        following += drive[:, step]
        drive[:, step] = x
        x = following
    return x


def respond(A: Sparse, drive: Floats, x0: Floats | None = None) -> Floats:
    """The states x(0), ..., x(T-1), samples by states, for `drive` of the same shape."""
    samples, states = drive.shape
    if samples == 0:
        return np.empty((0, states))
    fold = Fold([samples], states)
    folded = fold.fold(np.asarray(drive, dtype=float).T)
    fold.forward(A, folded, np.zeros((states, 1)) if x0 is None else x0[:, None])
    return fold.unfold(folded).T


def observe(A: Sparse, K: Sparse, C: Sparse, drive: Floats, y: Floats, x0: Floats | None = None) -> Floats:
    """The states of the predictor x(k+1) = A x + d + K (y - C x), samples by states.

    Where `y` is NaN the predictor runs free. Offsets and feedthrough are the caller's to remove from `y`.
    """
    missing = np.isnan(y)
    if not abs(K).sum():
        return respond(A, drive, x0)
    closed = A - K @ C
    drive = drive + np.where(missing, 0.0, y) @ K.T
    if not missing.any():
        return respond(closed, drive, x0)
    if len(drive.T) <= DENSE_STATES and sp.issparse(closed):
        closed, K, C = closed.toarray(), K.toarray(), C.toarray()
    drive = np.ascontiguousarray(drive)
    x = np.zeros(drive.shape[1]) if x0 is None else x0
    for k, incomplete in enumerate(np.asarray(missing.any(axis=1)).tolist()):
        following = closed @ x + drive[k]
        if incomplete:
            following += K @ (missing[k] * (C @ x))
        drive[k] = x
        x = following
    return drive
