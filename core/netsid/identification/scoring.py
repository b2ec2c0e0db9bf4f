"""Held-out errors of a System, and whether one set of them is significantly better than another."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netsid.arrays import Bools, Floats
from netsid.dynamics import observe, respond
from netsid.identification.lagged import ridge_solve
from netsid.identification.patch import Patch
from netsid.identification.system import System

_BLOCKS = 12
_WHITENING_LAGS = 8
_SMALLEST_GAIN = 0.002
EXACT = 1e-4  # of the variance: a free run closer than this is not worth another state


def run(system: System, patch: Patch, *, predict: bool) -> tuple[Floats, Floats]:
    """The states and output errors of a free run or of the predictor, from the system's initial states."""
    A, B, K, C, D = system.matrices("ABKCD")
    known = np.vstack([patch.u, np.ones(len(patch.age))])
    drive, errors = B @ known, patch.y - D @ known
    fed = errors
    if predict and (gaps := ~patch.seen & (patch.age > 0) & (abs(K).sum(axis=0) > 0)[:, None]).any():
        fed = np.where(gaps, np.nan, errors)
    with np.errstate(all="ignore"):
        for start, length, x0 in zip(patch.starts, patch.lengths, system.x0.T, strict=True):
            span = slice(start, start + length)
            if predict:
                drive[:, span] = observe(A, K, C, drive[:, span].T, fed[:, span].T, x0).T
            else:
                drive[:, span] = respond(A, drive[:, span].T, x0).T
        errors -= C @ drive
    return drive, np.nan_to_num(errors, copy=False, nan=1e10).clip(-1e10, 1e10)


def imputed(system: System, patch: Patch) -> Patch:
    """With the predictor's own outputs in place of the filled ones, so that it runs free across them."""
    if patch.complete.all():
        return patch
    errors = run(system, patch, predict=True)[1]
    return replace(patch, y=np.where(patch.seen, patch.y, (patch.y - errors).clip(-100, 100)))


@dataclass(frozen=True, eq=False)
class Errors:
    """Outputs by samples, zero where `seen` is false."""

    values: Floats
    seen: Bools
    exact: float = EXACT  # mean squares below this compare as equal

    @classmethod
    def of(cls, values: Floats, seen: Bools) -> "Errors":
        return cls(values * seen, seen)

    @cached_property
    def counts(self) -> Floats:
        return np.asarray(self.seen.sum(axis=1), dtype=float)

    @cached_property
    def mean_square(self) -> Floats:
        return np.asarray(np.einsum("ij,ij->i", self.values, self.values) / self.counts.clip(1))

    def centered(self) -> "Errors":
        return Errors.of(self.values - (self.values.sum(axis=1) / self.counts.clip(1))[:, None], self.seen)

    def products(self, lags: int) -> Floats:
        """Outputs by lags 0 to `lags`: the sum of e(k) e(k - lag)."""
        e, samples = self.values, self.values.shape[1]
        return np.array(
            [np.einsum("ij,ij->i", e[:, lag:], e[:, : max(samples - lag, 0)]) for lag in range(lags + 1)]
        ).T

    def autocorrelation(self, lags: int) -> Floats:
        """Outputs by lags 1 to `lags`."""
        products = self.centered().products(lags)
        return np.asarray(products[:, 1:] / products[:, :1].clip(1e-300))

    def color(self) -> Floats:
        """By output, roughly the share of the error that its own past explains, beyond chance.

        It is zero where Box and Pierce's statistic is within four sigma of white, or the error is minute.
        """
        lags = 10
        chance = (lags + 4 * np.sqrt(2 * lags) + 12) / self.counts.clip(1)
        total = (self.autocorrelation(lags) ** 2).sum(axis=1)
        return np.where((total > chance) & (self.mean_square > 1e-6), total / (1 + total), 0.0)

    def whitened(self) -> "Errors":
        """What an autoregression leaves of each output's error."""
        lags = min(_WHITENING_LAGS, self.values.shape[1] // 20)
        centered = self.centered()
        products, e = centered.products(lags), centered.values
        toeplitz = products[:, np.abs(np.subtract.outer(np.arange(lags), np.arange(lags)))]
        weights = ridge_solve(toeplitz, products[:, 1:, None])[:, :, 0]
        white, seen = e.copy(), self.seen.copy()
        for lag in range(1, lags + 1):
            white[:, lag:] -= weights[:, lag - 1, None] * e[:, :-lag]
            if lag <= 2:
                seen[:, lag:] &= self.seen[:, :-lag]
        return Errors(white * seen, seen, EXACT**2)

    def gain_over(self, other: "Errors", judged: Bools) -> "Gain":
        """By how much these errors are smaller on the outputs `judged`."""
        seen = (self.seen & other.seen)[judged]
        counts = seen.sum(axis=1, keepdims=True)
        if not counts.any():
            return Gain(0.0, 0.0)
        scored = counts[:, 0] > 0
        edges = np.unique(np.linspace(0, seen.shape[1], _BLOCKS, endpoint=False).astype(int))
        mine, theirs = (
            np.add.reduceat(errors.values[judged] ** 2 * seen, edges, axis=1)[scored]
            for errors in (self, other)
        )
        my_sum, their_sum = (
            np.maximum(blocks.sum(axis=1, keepdims=True), self.exact * counts[scored])
            for blocks in (mine, theirs)
        )
        shares = (theirs / their_sum - mine / my_sum).mean(axis=0)
        gains = np.log(their_sum / my_sum)
        return Gain(float(gains.mean()), float(shares.std() * np.sqrt(len(shares))))


@dataclass(frozen=True)
class Gain:
    """The logarithm of a ratio of squared errors, over outputs. Blocks of time give its standard error."""

    mean: float
    error: float

    @property
    def significant(self) -> bool:
        """Beyond twice its standard error, and large enough to be worth a change."""
        return self.mean > max(2 * self.error, _SMALLEST_GAIN)

    @property
    def harmless(self) -> bool:
        return self.mean >= -max(self.error, _SMALLEST_GAIN)


def vaf(errors: Errors, measured: Floats) -> Floats:
    """By output, in percent and at least 0, with a bias counted as error. NaN where nothing varies."""
    variance = Errors.of(measured, errors.seen).centered().mean_square
    scored = (errors.counts >= 5) & (variance > 1e-20)
    return np.where(scored, 100 * (1 - errors.mean_square / variance.clip(1e-20)).clip(0), np.nan)
