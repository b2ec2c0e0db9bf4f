"""Products and filters of lagged signals, without ever forming their Hankel matrix."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from netsid.arrays import Bools, Floats, Ints


class Window:
    """A few signals at lags 0 to `depth` - 1. Column c * depth + l stands for s_c(k - l).

    Time is cut into frames of `depth` samples. One matrix product of the frames with themselves and
    one with their successors then hold every lagged product, at the speed of BLAS.
    """

    def __init__(self, signals: Sequence[Floats], depth: int) -> None:
        self.depth, self.channels, self.samples = depth, len(signals), len(signals[0])
        whole, rest = divmod(self.samples, depth)
        frames = np.empty((whole + 3, self.channels, depth))
        frames[0] = frames[whole + 1 :] = 0.0  # zeros before and after the record
        for c, signal in enumerate(signals):
            frames[1 : whole + 1, c] = signal[: whole * depth].reshape(whole, depth)
            frames[whole + 1, c, :rest] = signal[whole * depth :]
        self._frames = frames.reshape(whole + 3, -1)

    def covariance(self, rows: Bools) -> Floats:
        """Of all columns, over the samples k marked in `rows`."""
        count = int(np.count_nonzero(rows))
        if count > self.samples / 2:
            # Over all k the products are block Toeplitz; take away the rows that are not wanted.
            gram = self._toeplitz()
            total = np.repeat(self._frames.sum(axis=0).reshape(-1, self.depth).sum(axis=1), self.depth)
            listed = np.concatenate([np.flatnonzero(~rows), self.samples + np.arange(self.depth - 1)])
            sign = -1.0
        else:
            size = self.channels * self.depth
            gram, total, listed, sign = np.zeros((size, size)), np.zeros(size), np.flatnonzero(rows), 1.0
        for start in range(0, len(listed), 2048):
            hankel = self.rows(listed[start : start + 2048])
            gram += sign * (hankel.T @ hankel)
            total += sign * hankel.sum(axis=0)
        total /= max(count, 1)
        return np.asarray(gram / max(count, 1) - np.outer(total, total))

    def rows(self, samples: Ints) -> Floats:
        """The Hankel rows of a few samples."""
        frame, phase = np.divmod(samples[:, None] + self.depth - np.arange(self.depth), self.depth)
        at = frame * self._frames.shape[1] + phase
        picked = self._frames.ravel()[at[:, None, :] + self.depth * np.arange(self.channels)[:, None]]
        return np.reshape(picked, (len(samples), self.channels * self.depth))

    def _toeplitz(self) -> Floats:
        c, depth, frames = self.channels, self.depth, self._frames
        pairs = np.empty((c, depth, c, 2 * depth))
        pairs[..., :depth] = (frames.T @ frames).reshape(c, depth, c, depth)
        pairs[..., depth:] = (frames[:-1].T @ frames[1:]).reshape(c, depth, c, depth)
        a, p, b, q = pairs.strides
        # ahead[a, b, d] = sum over k of s_a(k) s_b(k + d)
        ahead = as_strided(pairs, (depth, c, c, depth), (p + q, a, b, q)).sum(axis=0)
        both = np.concatenate([ahead.swapaxes(0, 1)[..., :0:-1], ahead], axis=2)
        a, b, q = both.strides
        blocks = as_strided(both[..., depth - 1 :], (c, depth, c, depth), (a, q, b, -q))
        return np.array(blocks).reshape(c * depth, c * depth)

    def filter(self, weights: Floats, out: Floats) -> None:
        """Write `weights` (rows by columns) times the window of each sample into `out` (rows by samples)."""
        depth = self.depth
        padded = np.zeros((len(weights), self.channels, depth + 1))
        padded[..., :depth] = weights.reshape(len(weights), self.channels, depth)
        earlier, current = (
            padded[:, :, lags].reshape(len(weights), -1, depth) for lags in _phase_lags(depth)
        )
        result = self._frames[:-1] @ earlier
        result += self._frames[1:] @ current
        out[:] = result.reshape(len(weights), -1)[:, : self.samples]


@lru_cache(maxsize=64)
def _phase_lags(depth: int) -> tuple[Ints, Ints]:
    """The lag from phase p of the earlier and of the current frame to phase q; `depth` where none."""
    lag = np.arange(depth) - np.arange(depth)[:, None]
    return np.where(lag < 0, lag + depth, depth), np.where(lag >= 0, lag, depth)


def batches(keys: Sequence[Any], size: int) -> Iterator[list[int]]:
    """The positions of equal keys, at most `size` at a time, for stacked linear algebra."""
    groups: dict[Any, list[int]] = {}
    for position, key in enumerate(keys):
        groups.setdefault(key, []).append(position)
    for positions in groups.values():
        for start in range(0, len(positions), size):
            yield positions[start : start + size]


def ridge_solve(gram: Floats, right: Floats, ridge: float | Floats = 0.0) -> Floats:
    """Stacked (gram + ridge I)^-1 right. A trace of ridge always stays, so constant channels get zero."""
    size = gram.shape[-1]
    floor = 1e-12 * np.einsum("...ii->...", gram)[..., None] / max(size, 1) + 1e-30
    padded = gram.copy()
    np.einsum("...ii->...i", padded)[...] += ridge + floor
    return np.asarray(np.linalg.solve(padded, right), dtype=float)


def least_squares(targets: Floats, terms: Floats) -> Floats:
    """The weights by which the rows of `terms` come closest to each row of `targets`."""
    return ridge_solve(terms @ terms.T, terms @ targets.T).T


def unexplained(targets: Floats, terms: Floats) -> Floats:
    """What `least_squares` leaves of `targets`."""
    return np.asarray(targets - least_squares(targets, terms) @ terms)
