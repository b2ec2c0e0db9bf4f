"""The state of a plant, followed row by row, and the forecast from it."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from netsid.arrays import Floats, Ints
from netsid.errors import InputError
from netsid.kernels.recursion import DENSE_STATES
from netsid.monitoring import baseline
from netsid.monitoring.online.memory import LONGEST, RECENT, STRIDE, Memory
from netsid.monitoring.regions import Region, healthy_of
from netsid.monitoring.reviewing import Review, review
from netsid.monitoring.tracking import carried
from netsid.statespace.matrices import StateSpace

_WILD = 100.0  # times an output's healthy spread: no greater innovation reaches the state
_PROBES = 128
_ORIGINS, _FEWEST_ORIGINS = 32, 8  # rows of the recent past from which forecasts are tried
_REFITS = (1, 2, 3, 4, 8, 16)  # strides after a start at which the state is fitted anew


class Observer:
    """The model's predictor. Where its state is in doubt, it is fitted to the recent past as in a check."""

    def __init__(self, model: StateSpace) -> None:
        self.model, outputs = model, len(model.y0)
        self.healthy = healthy_of(model, range(outputs))
        self.y, self.u, self.e = slice(outputs), slice(outputs, -outputs), slice(-outputs, None)  # of a row
        spread = np.sqrt(self.healthy[:, baseline.SWING] + self.healthy[:, baseline.POWER])
        self._wild = np.where(spread > 0, _WILD * spread, np.inf)
        matrices: list[Any] = [model.A, model.K, model.C]
        self._A, self._K, self._C = (m.toarray() if len(model.f) <= DENSE_STATES else m for m in matrices)
        self._signatures: dict[int, Floats] = {}

    def advance(self, memory: Memory, z: Floats) -> None:
        """Take rows of outputs and inputs. A missing input keeps its last value."""
        model, course, x = self.model, memory.course, memory.x
        y, u = np.hsplit(z, [len(model.y0)])
        filled = carried(np.vstack([memory.held, u]))[1:]
        moved = (filled - model.u0).T
        drive, e = (model.B @ moved).T + model.f, y - (model.D @ moved).T - model.y0
        for k in range(len(z)):
            e[k] -= self._C @ x
            x = self._A @ x + drive[k] + self._K @ self._fed(e[k])
        if len(odd := np.flatnonzero(np.isnan(u).any(axis=1) | (np.abs(e) > self._wild).any(axis=1))):
            course.upset = course.rows + int(odd[-1])
        memory.x, memory.held = x, filled[-1]
        memory.recent = np.vstack([memory.recent, np.hstack([z, e])])[-RECENT:]
        course.rows += len(z)

    def correct(self, memory: Memory, output: int, rows: int, size: float) -> None:
        """Go on as if `output` had read less by `size` in the last `rows`."""
        change = np.zeros(len(memory.x))
        for row in memory.recent[-rows:]:
            before = self._fed(row[self.e])
            row[output] -= size
            row[self.e] -= self._C @ change + size * (np.arange(len(before)) == output)
            change = self._A @ change + self._K @ (self._fed(row[self.e]) - before)
        memory.x = memory.x + change

    def signature(self, output: int) -> Floats:
        """What a lasting bias of one in `output` adds to the innovations."""
        if output not in self._signatures:
            x, bias = np.zeros(len(self.model.f)), np.eye(1, len(self.model.y0), output)[0]
            for _ in range(LONGEST):
                x = self._A @ x + self._K @ (bias - self._C @ x)
            self._signatures[output] = bias - self._C @ x
        return self._signatures[output]

    def look(self, memory: Memory, count: int, *, trusted: bool = False) -> tuple[Region, Review] | None:
        """The last `count` rows as a check sees them, or None if the model diverges on them."""
        past, everyone = memory.past(count), list(range(len(self.model.network)))
        y = self.trusted(memory, past[:, self.y], memory.course.rows) if trusted else past[:, self.y]
        u = np.where(np.isnan(past[:, self.u]).all(axis=0), memory.held, past[:, self.u])
        region = Region(self.model, everyone, len(everyone), u, y, [slice(0, len(y))], self.healthy)
        try:
            return region, review(region)
        except InputError:
            return None

    def trusted(self, memory: Memory, values: Floats, end: int) -> Floats:
        """`values`, by output for the rows before `end`, without those that a cleared fault has marked."""
        return np.where(np.arange(end - len(values), end)[:, None] < memory.trusted, np.nan, values)

    def refit(self, memory: Memory) -> None:
        """After each stride: fit the state to the past, soon after a start or an upset."""
        course = memory.course
        due = -((course.since - course.rows) // STRIDE) in _REFITS or course.rows - course.upset <= 2 * STRIDE
        if due and (found := self.look(memory, LONGEST)):
            region, seen = found
            e = (region.y - seen.predicted.y)[-RECENT:]
            memory.x, memory.recent[-len(e) :, self.e] = seen.predicted.following, e

    def estimate(self, memory: Memory) -> tuple[Floats, Floats]:
        """The next state, and the innovations of the recent past. Changes nothing."""
        course = memory.course
        if course.upset >= course.rows // STRIDE * STRIDE and (found := self.look(memory, LONGEST)):
            return found[1].predicted.following, found[1].innovations
        return memory.x, memory.past(LONGEST)[:, self.e]

    def deviations(self, e: Floats, steps: int, blind: Ints) -> Floats:
        """Steps by outputs: the standard error of a forecast, for outputs last measured `blind` rows ago.

        It is what the innovations to come would make it, and more where recent forecasts would have erred by
        more. `e` are the recent innovations.
        """
        e, horizon = e.clip(-self._wild, self._wild), steps + int(blind.max())
        variances = self._expected(e, horizon)
        erred = self._erred(e, min(horizon, len(e) - _FEWEST_ORIGINS))
        if len(erred):
            variances[len(erred) :] *= np.fmax(erred[-1] / variances[len(erred) - 1].clip(1e-300), 1.0)
            variances[: len(erred)] = np.fmax(variances[: len(erred)], erred)
        return np.asarray(np.sqrt(variances[np.arange(steps)[:, None] + blind, np.arange(len(blind))]))

    def _expected(self, e: Floats, steps: int) -> Floats:
        """Steps by outputs: the variance that innovations cause on their way through K and A.

        Each has the healthy size, or that of the recent ones if it is greater. Their mean wanders as it did
        in the healthy data, and that part adds up from step to step. In a large network, outputs that lie
        far apart share a column of the calculation.
        """
        outputs = np.arange(e.shape[1])
        recent = np.ma.masked_invalid(e[-LONGEST // 2 :] ** 2).mean(axis=0)
        power = np.nan_to_num(np.fmax(self.healthy[:, baseline.POWER], recent.filled(np.nan)))
        lingering = baseline.memory(self.healthy)[:, None]
        probes = np.zeros((len(outputs), min(len(outputs), _PROBES)))
        probes[outputs, outputs % _PROBES] = np.random.default_rng(0).choice([-1.0, 1.0], len(outputs))
        shock = probes * np.sqrt(power[:, None] * (1 - lingering**2))
        lasting = probes * np.sqrt(np.nan_to_num(baseline.wander(self.healthy)))[:, None]
        shocks = (
            np.hstack([shock * lingering**k, lasting * (1 - lingering ** (k + 1))]) for k in range(steps)
        )
        parts = np.array(
            [(error**2).reshape(len(outputs), 2, -1).sum(axis=2) for error in self._errors(shocks)]
        )
        return np.asarray(parts[:, :, 0].cumsum(axis=0) + parts[:, :, 1])

    def _erred(self, e: Floats, steps: int) -> Floats:
        """Steps by outputs: the mean square error of forecasts from rows among those of `e`."""
        if steps < 1:
            return e[:0]
        known, lingering = np.nan_to_num(e.T), baseline.memory(self.healthy)[:, None]
        origins = np.unique(np.linspace(0, len(e) - steps - 1, _ORIGINS).astype(int))
        shocks = (known[:, origins + k] - lingering**k * known[:, origins] for k in range(1, steps + 1))
        return np.array([(error**2).mean(axis=1) for error in self._errors(shocks)])

    def _errors(self, shocks: Iterable[Floats]) -> Iterator[Floats]:
        """The error of a forecast at each step, from the innovations that it did not foresee."""
        x = None
        for shock in shocks:
            yield shock if x is None else self._C @ x + shock
            x = self._K @ shock if x is None else self._A @ x + self._K @ shock

    def _fed(self, e: Floats) -> Floats:
        return np.where(np.isnan(e), 0.0, np.minimum(np.maximum(e, -self._wild), self._wild))
