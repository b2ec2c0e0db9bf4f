"""One subsystem's outputs, regressed on their own past and on the signals of a few others.

    y_i(k) = a(q) y_i + b(q) u_i + sum over sources j of (c_j(q) y_j + d_j(q) u_j) + e(k)

Each filter is a few lags and then a few slow means, which follow a slow plant at the cost of few terms.
Sources enter up to the present sample, since a plant in continuous time is coupled within one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from netsid.arrays import Bools, Floats, Ints, Singles
from netsid.identification.screening.signals import after, longer_than
from netsid.kernels.filters import lowpass
from netsid.kernels.lagged import Window, ridge_solve

LAGS = 5  # from the present sample on
_MEMORIES = (1.5, 6.0, 24.0)  # time constants of the slow means, in samples
TERMS = LAGS + len(_MEMORIES)  # of one channel
_SETTLING = 72  # samples: three times the longest memory
_OUTAGE = 20  # samples without the outputs, after which the slow means must settle again
MOST_TERMS = 2000  # of one regression, whose cost grows with their cube
FOLDS = 4
_LONG, _LONG_SAMPLES = 40, 10  # the lags of a long regression, and its fewest samples for each term
_AS_CLOSE = 1.1  # times the variance of an error
_RESOLUTION = 1e-4  # of the variance of a channel's steps: the noise that even an exact record is given


@dataclass(frozen=True, eq=False)
class Excerpt:
    """One subsystem's outputs and inputs, channels by samples, with every gap filled."""

    y: Singles
    u: Singles  # as they arrive, after their dead times
    seen: Bools  # by sample: its outputs were measured
    controlled: bool  # its inputs react to its outputs
    distinct: bool = False  # it has an input of its own, which moves unlike all others
    driven: bool = False  # that input is a large part of what moves it

    @property
    def terms(self) -> int:
        return TERMS * (len(self.y) + len(self.u))


class Regression:
    """Channels are numbered as in `series`: the outputs of `own`, its inputs, and then the `others`."""

    def __init__(self, own: Excerpt, others: Sequence[Singles], starts: Ints) -> None:
        series = np.vstack([own.y, own.u, *others], dtype=float)
        r, samples = own.y.shape
        # The slow means start from a guess, and so they do after an outage.
        fresh = np.isin(np.arange(samples), starts) | longer_than(~own.seen, _OUTAGE)
        settling = min(max(samples // (10 * len(starts)), LAGS), _SETTLING)
        self.rows = ~after(~own.seen, 2) & ~after(fresh, settling)
        self.samples = int(np.count_nonzero(self.rows))
        self._terms = _terms(series, starts, self.rows)
        edges = np.searchsorted(np.cumsum(self.rows), np.linspace(0, self.samples, FOLDS + 1), side="right")
        self._folds = np.array([self._terms[:, a:b] @ self._terms[:, a:b].T for a, b in pairwise(edges)])
        noise = np.append(np.repeat(_RESOLUTION * np.diff(series).var(axis=1) + 1e-10, TERMS), 1e-10)
        self._folds += np.diag(noise * max(self.samples, 1) / FOLDS)
        self.gram: Floats = self._folds.sum(axis=0)
        self.targets = terms(range(r), 0, 1)
        # A controller's present answer would give away the very output that is to be explained.
        inputs = terms(range(r, r + len(own.u)), int(own.controlled))
        self.own = [*terms(range(r), 1), *inputs, len(noise) - 1]

    def given(self, columns: list[int]) -> "Remainder":
        """With the subsystem's own terms and `columns` taken out."""
        return Remainder(self.gram, self.targets, self.samples).without([*self.own, *columns])

    def errors(self, columns: list[int]) -> Floats:
        """Outputs by samples, zero where a sample is not used."""
        used = [*self.own, *columns]
        weights = np.linalg.solve(_part(self.gram, used), self.gram[used][:, self.targets])
        return np.asarray(self._terms[self.targets] - weights.T @ self._terms[used])

    def effects(self, groups: Sequence[list[int]]) -> list[float]:
        """The mean square of what each group contributes to the fit on all of them."""
        used = [*self.own, *(column for group in groups for column in group)]
        weights = np.zeros((len(self.gram), len(self.targets)))
        weights[used] = np.linalg.solve(_part(self.gram, used), self.gram[used][:, self.targets])
        return [float(np.sum(weights[g] * (_part(self.gram, g) @ weights[g]))) / self.samples for g in groups]

    def held_out_gains(self, groups: Sequence[list[int]]) -> Floats:
        """Folds by groups: how far each in turn lowers the log of the errors on a fold, fitted without it."""
        used = [*self.own, *(column for group in groups for column in group), *self.targets]
        ends, size = np.cumsum([len(self.own), *map(len, groups)]), len(used) - len(self.targets)
        whole, errors = _part(self.gram, used), []
        for fold in (_part(fold, used) for fold in self._folds):
            factor = _cholesky(whole - fold)
            nested = factor[size:, :size].T[:, :, None] * (np.arange(size)[:, None, None] < ends)
            weights = dtrtrs(factor[:size, :size], nested.reshape(size, -1), lower=1, trans=1)[0]
            weights = np.vstack([weights, -np.repeat(np.eye(len(self.targets)), len(ends), axis=1)])
            errors.append(np.vecdot(weights.T, weights.T @ fold).reshape(-1, len(ends)))
        return np.asarray((-np.diff(errors) / np.mean(errors, axis=0)[:, 1:]).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Remainder:
    """The products of all terms, less what some of them explain."""

    gram: Floats
    targets: list[int]
    freedom: int

    def without(self, columns: list[int]) -> "Remainder":
        if not columns:
            return self
        explained = dtrtrs(_cholesky(_part(self.gram, columns)), self.gram[columns], lower=1)[0]
        return Remainder(self.gram - explained.T @ explained, self.targets, self.freedom - len(columns))

    def gains(self, *groups: list[int]) -> list[float]:
        """The chi-square by which each group in turn improves the fit of the targets."""
        columns = [column for group in groups for column in group]
        shares = _cholesky(_part(self.gram, columns + self.targets))[len(columns) :] ** 2
        left = np.cumsum(shares[:, ::-1], axis=1)[:, ::-1][:, np.cumsum([0, *map(len, groups)])]
        ratios = (left[:, :-1] / left[:, 1:] - 1).sum(axis=0)
        return list((max(self.freedom - len(columns), 0) * ratios).tolist())

    def losses(self, groups: Sequence[list[int]]) -> Floats:
        """The chi-square by which the fit on all `groups` worsens without each."""
        columns = [column for group in groups for column in group]
        inverse, cross = np.linalg.inv(_part(self.gram, columns)), self.gram[columns][:, self.targets]
        weights = inverse @ cross
        noise = np.maximum(self.gram[self.targets, self.targets] - np.vecdot(weights.T, cross.T), 1e-300)
        spans = [slice(a, b) for a, b in pairwise(np.cumsum([0, *map(len, groups)]))]
        lost = [np.vecdot(weights[s].T, np.linalg.solve(inverse[s, s], weights[s]).T) for s in spans]
        return np.asarray(max(self.freedom - len(columns), 0) * (lost / noise).sum(axis=1))


def terms(channels: Sequence[int], first: int = 0, end: int = TERMS) -> list[int]:
    """The columns of `channels` from lag `first` on, up to but without `end`."""
    return [TERMS * channel + lag for channel in channels for lag in range(first, end)]


def _terms(series: Floats, starts: Ints, rows: Bools) -> Floats:
    """With a last row of ones, and zero outside `rows`."""
    count, samples = series.shape
    table = np.empty((count * TERMS + 1, samples))
    bank = table[:-1].reshape(count, TERMS, samples)
    for lag in range(LAGS):
        bank[:, lag, lag:] = series[:, : max(samples - lag, 0)]
    for place, tau in enumerate(_MEMORIES, LAGS):
        bank[:, place, LAGS:] = lowpass(series, tau, starts)[:, :-LAGS]
    table[-1] = 1.0
    table[:, ~rows] = 0.0
    return table


def _part(gram: Floats, columns: list[int]) -> Floats:
    at = np.array(columns, dtype=np.intp)
    return gram.take(at, axis=0).take(at, axis=1)


def _cholesky(gram: Floats) -> Floats:
    """With as much added to the diagonal as rounding has taken from signals that copy each other."""
    factor, failed = dpotrf(gram, lower=1)
    if failed:
        deficit = 1e-12 * np.abs(gram).max() + 1e-100 - 2 * min(np.linalg.eigvalsh(gram)[0], 0.0)
        factor = np.linalg.cholesky(gram + deficit * np.eye(len(gram)))
    return np.asarray(factor)


def is_self_explained(own: Excerpt) -> bool:
    """Whether its outputs are a response to its own inputs, and white noise.

    A free run of a long regression is then as close as its one-step prediction. Others that follow the same
    inputs still help a short regression, as second sensors, but that says nothing of any coupling.
    """
    samples, inputs = own.y.shape[1], own.u.astype(float)
    lags = min(_LONG, samples // (_LONG_SAMPLES * (1 + len(inputs))))
    rows = ~after(~own.seen, 2) & (np.arange(samples) > 4 * lags)
    if not (inputs.any() and lags >= LAGS and rows.any()) or own.controlled:
        return False
    for y in own.y.astype(float):
        window = Window([y, *inputs], lags + 1)
        covariance = window.covariance(rows)
        weights = np.append(0.0, ridge_solve(covariance[1:, 1:], covariance[1:, :1], 1e-9))
        predicted = np.empty((1, samples))
        window.filter(weights[None], predicted)
        errors = (y - predicted[0] - (y - predicted[0])[rows].mean()) * own.seen
        # The errors of a free run are those of one step, passed through the regression's own poles.
        poles = np.fft.rfft(np.append(1.0, -weights[1 : lags + 1]), samples)
        free = np.fft.irfft(np.fft.rfft(errors * (np.arange(samples) > lags)) / poles, samples)
        if not free[rows].var() <= _AS_CLOSE * errors[rows].var():
            return False
    return True
