"""Linear filters that set each sensor against its witnesses: the outputs and inputs around it.

A model stores them as terms. A term is an output, a channel that it reads, `TAPS` weights of the filter for
`jumps`, and `TAPS` of that for `shifts`. Channels count the model's outputs and then its inputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view

from netsid.arrays import Floats, Ints, Sparse

TAPS = 6
JUMP_WEIGHTS, SHIFT_WEIGHTS = slice(2, 2 + TAPS), slice(2 + TAPS, 2 + 2 * TAPS)
TERM = SHIFT_WEIGHTS.stop

_FOLDS = 4
_FEWEST_ROWS, _FEWEST_ROWS_PER_WEIGHT = 60, 2
_CELLS_AT_ONCE = 2**18  # so that the work stays in the processor's cache


@dataclass(frozen=True, eq=False)
class Filters:
    """One for each of `outputs`, which come first among the `channels` that they read."""

    outputs: Ints
    channels: Ints
    weights: Sparse  # (tap, output) by channel
    offset: Floats  # NaN for an output without a filter

    @classmethod
    def of(cls, terms: Floats, taps: slice, offset: Floats, outputs: Ints) -> Self:
        """From the columns `taps` of `terms`."""
        terms = terms[np.isin(terms[:, 0], outputs[np.isfinite(offset)]) & terms[:, taps].any(axis=1)]
        owner, read = terms[:, :2].T.astype(np.int64)
        channels = np.concatenate([outputs, np.setdiff1d(read, outputs)])
        place = np.zeros(channels.max() + 1, dtype=np.int64)
        place[channels] = np.arange(len(channels))
        rows = place[owner, None] + len(outputs) * np.arange(TAPS)
        weights = sp.csr_array(
            (terms[:, taps].ravel(), (rows.ravel(), place[read].repeat(TAPS))),
            shape=(TAPS * len(outputs), len(channels)),
        )
        return cls(outputs, channels, weights, np.where(np.isin(outputs, owner), offset, np.nan))

    def __bool__(self) -> bool:
        return bool(self.weights.nnz)

    @cached_property
    def own(self) -> Floats:
        """Taps by outputs: the weights of each on itself."""
        count = len(self.outputs)
        return np.array([self.weights.diagonal(-count * tap)[:count] for tap in range(TAPS)])

    def readers(self, k: int) -> list[int]:
        """The places of the outputs whose filters read the channel at place k."""
        return sorted({int(row) % len(self.outputs) for row in self.weights[:, [k]].tocoo().row})

    def residuals(self, z: Floats, tap: int) -> Floats:
        """Rows by outputs, from rows by `channels`, each at the row of `tap`. NaN for lack of a value."""
        count, inner = len(self.outputs), max(len(z) - TAPS + 1, 0)
        products = (self.weights @ z.T).reshape(TAPS, count, len(z))
        r = np.full((len(z), count), np.nan)
        r[tap : tap + inner] = self.offset + sum(products[j, :, j : j + inner].T for j in range(TAPS))
        return r


@dataclass(frozen=True, eq=False)
class Fitted:
    """Filters in the units of their channels. What belongs to one that could not be fitted is NaN."""

    weights: list[Floats]  # channels by taps
    offset: Floats
    spread: Floats  # of each one's output
    errors: Floats  # rows by filters, each from a fit that has not seen that stretch

    @property
    def own(self) -> Floats:
        return np.array([weights[0] for weights in self.weights]).T


def fit(z: Floats, reads: Sequence[Sequence[int]], tap: int, ridges: Sequence[float]) -> Fitted:
    """A filter for each list of rows of `z` (channels by samples), which estimates a step in the first one.

    The regression is of that channel's change at `tap`, on what a step there leaves as it is: its other
    changes, its level before, and the witnesses. `ridges` are relative to each regressor's power.
    """
    count, rows = len(reads), max(z.shape[1] - TAPS + 1, 0) // _FOLDS * _FOLDS
    weights = [np.full((len(read), TAPS), np.nan) for read in reads]
    offset, errors = np.full(count, np.nan), np.full((z.shape[1], count), np.nan)
    if rows < _FEWEST_ROWS:
        return Fitted(weights, offset, offset, errors)
    seen = np.isfinite(z)
    known = seen.sum(axis=1).clip(1)
    center = np.where(seen, z, 0.0).sum(axis=1) / known
    level = np.where(seen, z - center[:, None], 0.0)
    spread = np.sqrt(np.einsum("ck,ck->c", level, level) / known)
    level /= np.where(spread > 0, spread, np.inf)[:, None]
    # Rows follow each other closely, so the ridge must treat a level and its changes apart. At the last tap
    # the level itself will do, and leaves the filter less blind to what lasts.
    basis = np.eye(TAPS) - (tap < TAPS - 1) * np.eye(TAPS, k=-1)
    regressors = basis @ sliding_window_view(level, rows, axis=1)[:, :TAPS]
    whole = np.asarray(sliding_window_view(seen, rows, axis=1)[:, :TAPS].all(axis=1))
    for width in set(map(len, reads)):
        alike = [at for at, read in enumerate(reads) if len(read) == width]
        step = max(_CELLS_AT_ONCE // (width * TAPS * rows), 1)
        for group in (np.array(alike[a : a + step]) for a in range(0, len(alike), step)):
            read = np.array([reads[at] for at in group])
            used, size = whole[read].all(axis=1), spread[read[:, :1]]
            w, e = _regress(regressors[read].reshape(len(group), -1, rows), used, tap, np.array(ridges))
            enough = used.sum(axis=1) >= max(_FEWEST_ROWS_PER_WEIGHT * width * TAPS, _FEWEST_ROWS)
            size = np.where(enough[:, None] & (size > 0), size, np.nan)
            constant, w[:, tap] = w[:, tap].copy(), 1.0
            units = size / np.where(spread[read] > 0, spread[read], np.inf)
            w = w.reshape(len(group), width, TAPS) @ basis * units[:, :, None]
            offset[group] = constant * size[:, 0] - np.einsum("gct,gc->g", w, center[read])
            errors[tap : tap + rows, group] = np.where(used, e * size, np.nan).T
            for at, own in zip(group, w, strict=True):
                weights[at] = own
    return Fitted(weights, offset, spread[[read[0] for read in reads]], errors)


def _regress(X: Floats, used: Floats, tap: int, ridges: Floats) -> tuple[Floats, Floats]:
    """Minus the weights, with the constant's at `tap`, and the errors. X is filters by regressors by rows."""
    count, size, rows = X.shape
    if not used.all():
        X *= used[:, None]
    target = X[:, tap].reshape(count, _FOLDS, -1, 1).copy()
    X[:, tap] = used
    folds = X.reshape(count, size, _FOLDS, -1).swapaxes(1, 2)
    grams, moments = folds @ folds.swapaxes(2, 3), folds @ target
    gram, moment = grams.sum(axis=1), moments.sum(axis=1)
    penalty = ridges[:, None, None] * ((np.einsum("gii->gi", gram) + 1e-9)[:, None, None] * np.eye(size))
    others = (gram[:, None] - grams)[:, :, None] + penalty[:, None]
    tried = np.linalg.solve(others, (moment[:, None] - moments)[:, :, None])[..., 0]
    errors = (target.swapaxes(2, 3) - tried @ folds).swapaxes(1, 2).reshape(count, len(ridges), rows)
    best = np.arange(count), np.abs(errors).sum(axis=2).argmin(axis=1)
    return -np.linalg.solve(gram + penalty[best], moment)[..., 0], errors[best]
