"""The errors of a System, and how much memory they have."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from netsid.arrays import Bools, Floats
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.system import Part, Structure, System
from netsid.kernels.banded.table import Table
from netsid.kernels.lagged import ridge_solve
from netsid.kernels.lanes import Lanes
from netsid.kernels.recursion import Observer, observe, respond
from netsid.kernels.summaries import centered

_LAGS, _COLOR_LAGS, _WHITENING_LAGS = 20, 10, 8
EXACT = 1e-4  # of the variance: a free run closer than this is not worth another state
_WILDEST = 1e10  # what the errors of a diverging run are cut to


def run(system: System, signals: Signals, *, predict: bool) -> tuple[Floats, Floats]:
    """The states and output errors of a free run or of the predictor, from the system's initial states."""
    return _run(system, signals, predict, states=True)


def errors_of(system: System, signals: Signals, *, predict: bool) -> "Errors":
    """The errors of `run` alone, where they were seen, and to single precision."""
    return Errors(_run(system, signals, predict, states=False)[1], signals.seen)


def observer(structure: Structure, signals: Signals, used: Bools, lanes: Lanes, kept: Bools) -> Observer:
    """Of a model in discrete time, with the `used` entries. It keeps the errors where `kept`."""
    n, m, r = structure.n, structure.m, structure.r
    feeds = signals.feeds if (used & structure.select(Part.K)).any() else signals.seen[:0]
    z = lanes.fold(signals.u, lanes.empty(n + m + 1 + len(feeds)), n)
    z[:, n + m] = 1.0
    table = Table.of(structure.rows, structure.columns, used, n, r)
    return Observer(
        lanes, table, z, lanes.fold(signals.y), lanes.fold(feeds), lanes.empty(r), lanes.fold(kept)
    )


def _run(system: System, signals: Signals, predict: bool, *, states: bool) -> tuple[Floats, Floats]:
    structure = system.structure
    with np.errstate(all="ignore"):
        if structure.continuous:
            x, errors = _run_dense(system, signals, predict and system.has(Part.K))
            errors = errors if states else Errors.of(errors, signals.seen).values
        else:
            used = (system.theta != 0) & (predict | (structure.parts != Part.K))
            lanes = Lanes(signals.lengths, float if states else np.float32)
            kept = np.ones(signals.y.shape, dtype=bool) if states else signals.seen
            made = observer(structure, signals, used, lanes, kept)
            made.run(system.theta, system.x0)
            x, errors = lanes.unfold(made.z, structure.n * states), lanes.unfold(made.errors, structure.r)
        if not np.vdot(errors, errors) < _WILDEST**2:
            errors = np.nan_to_num(errors, copy=False, nan=_WILDEST).clip(-_WILDEST, _WILDEST)
    return x, errors


def _run_dense(system: System, signals: Signals, predict: bool) -> tuple[Floats, Floats]:
    A, B, K, C, D = system.dense
    known = signals.known(system.structure.ramps)
    x, errors = known.T @ B.T, signals.y - D @ known
    fed = np.where(signals.feeds, errors, np.nan).T
    for start, length, x0 in zip(signals.starts, signals.lengths, system.x0.T, strict=True):
        span = slice(start, start + length)
        x[span] = observe(A, K, C, x[span], fed[span], x0) if predict else respond(A, x[span], x0)
    return np.ascontiguousarray(x.T), errors - C @ x.T


def imputed(system: System, signals: Signals) -> Signals:
    """With the predictor's own outputs in place of the filled ones, so that it runs free across them."""
    if signals.complete.all():
        return signals
    errors = run(system, signals, predict=True)[1]
    return replace(
        signals,
        y=np.where(signals.seen | (signals.age == 0), signals.y, (signals.y - errors).clip(-100, 100)),
    )


@dataclass(frozen=True, eq=False)
class Errors:
    """Outputs by samples, zero where `seen` is false."""

    values: Floats
    seen: Bools

    @classmethod
    def of(cls, values: Floats, seen: Bools) -> "Errors":
        if not seen.all():
            np.copyto(values := values.copy(), 0.0, where=~seen)
        return cls(values, seen)

    @cached_property
    def counts(self) -> Floats:
        return np.array([np.count_nonzero(row) for row in self.seen], dtype=float)

    @cached_property
    def mean_square(self) -> Floats:
        return np.asarray(np.vecdot(self.values, self.values) / self.counts.clip(1))

    @property
    def centered(self) -> "Errors":
        return Errors(centered(self.values, self.seen), self.seen)

    @cached_property
    def _products(self) -> Floats:
        """Outputs by lags from 0: the sum of e(k) e(k - lag), about the mean."""
        e, samples = self.centered.values, self.values.shape[1]
        return np.array([np.vecdot(e[:, lag:], e[:, : max(samples - lag, 0)]) for lag in range(_LAGS + 1)]).T

    @cached_property
    def autocorrelation(self) -> Floats:
        """Outputs by lags from 1."""
        return np.asarray(self._products[:, 1:] / self._products[:, :1].clip(1e-300))

    @cached_property
    def color(self) -> Floats:
        """By output, roughly the share of the error that its own past explains.

        It is zero where Box and Pierce's statistic could well be that of white noise, or the error is minute.
        """
        total = (self.autocorrelation[:, :_COLOR_LAGS] ** 2).sum(axis=1)
        beyond_chance = total * self.counts > chdtri(_COLOR_LAGS, 1e-5)
        return np.where(beyond_chance & (self.mean_square > 1e-6), total / (1 + total), 0.0)

    @property
    def whitened(self) -> "Errors":
        """What an autoregression leaves of each output's error."""
        lags = min(_WHITENING_LAGS, self.values.shape[1] // 20)
        toeplitz = self._products[:, np.abs(np.subtract.outer(np.arange(lags), np.arange(lags)))]
        weights = ridge_solve(toeplitz, self._products[:, 1 : lags + 1, None])[:, :, 0]
        values = self.centered.values
        white = np.array([np.convolve(e, [1.0, *-w])[: len(e)] for e, w in zip(values, weights, strict=True)])
        seen = self.seen & np.roll(self.seen, 1, axis=1) & np.roll(self.seen, 2, axis=1)
        # An output that is logged more slowly than the inputs has no recent past to explain it by.
        sparse = Errors(white, seen).counts < self.counts / 2
        white[sparse], seen[sparse] = values[sparse], self.seen[sparse]
        return Errors.of(white, seen)


def spread(series: Floats, seen: Bools) -> Floats:
    """By row, the variance of the `seen` samples."""
    return Errors(centered(series, seen), seen).mean_square


def vaf(errors: Errors, measured: Floats) -> Floats:
    """By output, in percent and at least 0, with a bias counted as error. NaN where nothing varies."""
    variance = spread(measured, errors.seen)
    scored = (errors.counts >= 5) & (variance > 1e-20)
    return np.where(scored, 100 * (1 - errors.mean_square / variance.clip(1e-20)).clip(0), np.nan)
