"""The recursion x(k+1) = A x(k) + d(k), which every simulation, prediction and gradient runs.

A Python loop over samples would dominate for all but large networks, so time is folded into
stretches that advance side by side, and the state that each one inherits is added afterwards.
"""

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import scipy.sparse as sp

from netsid.arrays import Floats, Sparse

DENSE_STATES = 100  # up to here dense products beat sparse ones
_NEGLIGIBLE = 1e-12


class Fold:
    """Runs of samples cut into stretches of one length. Folded arrays are (rows, step, stretch)."""

    def __init__(self, lengths: Sequence[int], states: int) -> None:
        total = sum(lengths)
        if states <= DENSE_STATES:
            steps = math.isqrt(total) + 1
        else:  # long enough for most free responses to die out within one stretch
            steps = -(-total // min(max(total // 250, 1), 32, max(20_000 // states, 1)))
        self.steps = min(steps, -(-total // len(lengths))) | 1  # rows a power of two apart collide in the cache
        self.lengths = list(lengths)
        counts = [-(-length // self.steps) for length in lengths]
        self.first = np.array([0, *accumulate(counts)][:-1])  # the stretch at which each run starts
        self.stretches = sum(counts)
        self.continues = np.ones(self.stretches, dtype=bool)
        self.continues[self.first] = False

    def fold(self, signals: Floats) -> Floats:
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
        self._run(A, drive, start, backward=False)

    def backward(self, A: Sparse, drive: Floats) -> Floats:
        """Overwrite d(k) with l(k+1), where l(k) = A' l(k+1) + d(k) and l is zero after each run.

        Returns l at the start of each run, states by runs.
        """
        start = np.zeros((len(drive), self.stretches))
        return self._run(A.T, drive[:, ::-1], start, backward=True)[:, self.first]

    def _run(self, A: Sparse, drive: Floats, start: Floats, *, backward: bool) -> Floats:
        """Returns the state after the last step of each stretch."""
        links = np.flatnonzero(self.continues)
        source, target = (links[::-1], links[::-1] - 1) if backward else (links - 1, links)
        if len(drive) <= DENSE_STATES:
            A = A.toarray() if sp.issparse(A) else A
            end = np.zeros_like(start)
            for step in range(self.steps):
                end = A @ end
                end += drive[:, step]
            across = np.linalg.matrix_power(A, self.steps)
            for a, b in zip(source.tolist(), target.tolist(), strict=True):
                start[:, b] = across @ start[:, a] + end[:, a]
            return _sweep(A, drive, start)

        A = sp.csr_array(A)
        end = _sweep(A, drive, start)
        floor = _NEGLIGIBLE * np.abs(end).max(axis=1, keepdims=True)
        carried = end
        for _ in range(self.stretches - 1):
            free = np.zeros_like(end)
            free[:, target] = carried[:, source]
            for step in range(self.steps):
                if step % 16 == 0 and not (np.abs(free) > floor).any():
                    return end
                drive[:, step] += free
                free = A @ free
            carried = free
            end = end + free
        return end


def _sweep(A: Sparse, drive: Floats, x: Floats) -> Floats:
    for step in range(drive.shape[1]):
        following = A @ x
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
    for k, incomplete in enumerate(missing.any(axis=1).tolist()):
        following = closed @ x + drive[k]
        if incomplete:
            following += K @ (missing[k] * (C @ x))
        drive[k] = x
        x = following
    return drive
