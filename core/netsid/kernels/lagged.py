"""Products and filters of lagged signals, without ever forming their Hankel matrix."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.linalg.lapack import dposv

from netsid.arrays import Bools, Floats, Ints
from netsid.kernels.compiling import compiled
from netsid.kernels.series import Series

_WORTH_A_CALL = 32  # unknowns, from which Cholesky's method one by one beats numpy's stacked solver
_ALTERNATING = np.resize([1.0, -1.0], (2048, 1))


class Window:
    """A few signals at lags 0 to `depth` - 1. Column c * depth + l stands for s_c(k - l).

    They are the `rows` of a Series whose margin is at least `depth`, or else all of `signals`.
    """

    def __init__(self, signals: Series | Sequence[Floats], depth: int, rows: Sequence[int] = ()) -> None:
        self._series = series = signals if isinstance(signals, Series) else Series(signals, depth)
        self.depth, self.samples = depth, series.samples
        chosen = np.array(rows or range(len(series.rows)))
        self._places = series.places(chosen[:, None], np.arange(depth)).ravel()

    def covariance(self, rows: Bools) -> Floats:
        """Of all columns, over the samples k marked in `rows`.

        Only the products with lag 0 touch every sample. One more lag on both sides shifts each stretch of
        `rows` by a sample, which adds the Hankel row before the stretch and takes away its last.
        """
        series, places = self._series, self._places
        size = len(places)
        first = series.products(places[:: self.depth].copy(), places, rows)
        gram, totals = np.zeros((size, size)), np.zeros(size)
        rows = np.array(rows)
        edges = _edges(rows)
        for start in range(0, len(edges), 2048):
            hankel = series.flat[edges[start : start + 2048, None] + places]
            signed = hankel * _ALTERNATING[: len(hankel)]
            gram += hankel.T @ signed
            totals += signed.sum(axis=0)
        _along_diagonals(
            gram, totals, first.copy(), series.flat, places, rows, int(np.count_nonzero(rows)) or 1
        )
        return gram

    def filter(self, weights: Floats, out: Floats) -> None:
        """Write `weights` (rows by columns) times the window of each sample into `out` (rows by samples)."""
        self._series.sums(self._places, weights, out)


@compiled
def _edges(rows: Bools) -> Ints:
    """By turns, the sample before a stretch and its last."""
    edges, count, inside = np.empty(len(rows) + 1, np.int64), 0, False
    for k in range(len(rows)):
        if rows[k] != inside:
            edges[count], count, inside = k - 1, count + 1, not inside
    edges[count] = len(rows) - 1
    return edges[: count + inside]


@compiled
def _along_diagonals(
    gram: Floats, totals: Floats, first: Floats, flat: Floats, places: Ints, rows: Bools, count: int
) -> None:
    """Overwrite what each further lag adds to the products with their covariance."""
    channels, size = first.shape
    depth = size // channels
    means, added, before = np.empty(size), gram.copy(), np.empty(size)
    for c in range(channels):
        signal, running = flat[places[c * depth] :], 0.0
        for k in range(len(rows)):
            running += signal[k] if rows[k] else 0.0
        for a in range(c * depth, (c + 1) * depth):
            means[a] = running / count
            running += totals[a]
    for a in range(size):
        row = gram[a]
        if a % depth:
            step = added[a - 1]
            for b in range(size - 1):
                row[b + 1] = before[b] + step[b]
            for c in range(channels):
                row[c * depth] = first[c, a]
        else:
            for b in range(size):
                row[b] = first[a // depth, b]
        for b in range(size):
            before[b] = row[b]
            row[b] = row[b] / count - means[a] * means[b]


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
    size, padded = gram.shape[-1], gram.copy()
    diagonal = padded.reshape(*gram.shape[:-2], size * size)[..., :: size + 1]
    diagonal += ridge + (1e-12 / max(size, 1) * diagonal.sum(axis=-1, keepdims=True) + 1e-30)
    # Rounding can make a Gram matrix indefinite, and then Cholesky's method fails.
    if gram.ndim == right.ndim == 2 and right.size:
        _, solution, failed = dposv(padded.T, right, lower=True)
        if not failed:
            return np.asarray(solution)
    elif size >= _WORTH_A_CALL and gram.shape[:-2] == right.shape[:-2] and right.ndim == gram.ndim:
        sides = right.reshape(padded[..., 0, 0].size, size, -1)
        pairs = zip(padded.reshape(-1, size, size), sides, strict=True)
        solved = [dposv(own.T, side, lower=True)[1:] for own, side in pairs]
        if not any(failed for _, failed in solved):
            return np.reshape([solution for solution, _ in solved], right.shape)
    return np.asarray(np.linalg.solve(padded, right), dtype=float)


def least_squares(targets: Floats, terms: Floats) -> Floats:
    """The weights by which the rows of `terms` come closest to each row of `targets`."""
    return ridge_solve(terms @ terms.T, terms @ targets.T).T


def unexplained(targets: Floats, terms: Floats) -> Floats:
    """What `least_squares` leaves of `targets`."""
    return np.asarray(targets - least_squares(targets, terms) @ terms)
