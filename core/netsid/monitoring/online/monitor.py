"""A model with its running state."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from netsid.data.record import Record
from netsid.errors import InputError, LimitError
from netsid.monitoring.forecasting import PredictionOptions, continued, planned_inputs, with_plans
from netsid.monitoring.online.intake import admit
from netsid.monitoring.online.memory import LONGEST, NOW, Load, Memory
from netsid.monitoring.online.observer import Observer
from netsid.monitoring.online.results import (
    Estimate,
    Forecast,
    MonitorOptions,
    Score,
    Scores,
    Status,
    Update,
)
from netsid.monitoring.online.watch import TESTS_PER_ROW, Watch
from netsid.monitoring.regions import jump_filter, shift_filter
from netsid.monitoring.tracking import settling
from netsid.statespace.matrices import StateSpace

Arrays = tuple[ArrayLike, ArrayLike]
Planned = ArrayLike | Mapping[str, Sequence[float]] | None

_DAY, _FEWEST_ROWS = 86_400.0, 1000
_MOST_STEPS, _MOST_VALUES = 1000, 1_000_000
_LISTED_ALARMS, _LISTED_SUBSYSTEMS, _PLOTTED_SUBSYSTEMS = 100, 200, 10
_BAND = 1.96  # standard errors, for 95 %


class Monitor:
    """Takes a plant's rows as they come. `Model.monitor` makes one. It is for one thread at a time."""

    def __init__(
        self,
        model: StateSpace,
        options: MonitorOptions,
        record: Callable[[Record | Arrays], Record],
        prediction: Callable[[int | None, Planned], dict[str, Any]],
    ) -> None:
        """The two functions bring what users pass into shape, as they do for the model's own methods."""
        if settling(model.A - model.K @ model.C, 2 * LONGEST) is None:
            raise InputError(
                "unstable-model",
                "The model's predictor diverges, so it cannot follow a plant. Identify the plant again with "
                "the method 'auto'.",
            )
        self._model, self._options, self._record, self._prediction = model, options, record, prediction
        self._observer, self._jumps = Observer(model), jump_filter(model, range(len(model.y0)))
        self._shifts = shift_filter(model, range(len(model.y0)))
        self._memory = Memory.blank(model)

    def __repr__(self) -> str:
        course = self._memory.course
        return (
            f"Monitor({len(self._model.network)} subsystems, {course.rows} rows, {len(course.faults)} alarms)"
        )

    def update(self, rows: Record | Arrays) -> Update:
        """Take a dataset or the arrays `(u, y)`, and tell which alarms they raise and clear.

        Rows with times are placed by them, and those that are not new are left out. Rows without times
        follow the last. After an InputError the monitor is as it was.
        """
        memory = self._memory
        new = admit(self._model.network, memory.course, self._record(rows))
        memory.course = course = new.course
        watch = Watch(self._observer, self._jumps, self._shifts, memory, self._threshold)
        if len(new.numbers):
            with np.errstate(all="ignore"):  # what is unknown is NaN throughout
                watch.take(new.numbers, new.values)
        return Update(
            alarms=watch.raised,
            cleared=watch.cleared,
            accepted=len(new.numbers),
            ignored=new.ignored,
            rows=max(course.rows, course.announced),
            findings=new.findings,
        )

    def status(self) -> Status:
        """The alarms that last, and the subsystems by score."""
        course, names, scores = (
            self._memory.course,
            self._model.network.names,
            self._memory.scores.max(axis=0),
        )
        alarms = sorted((fault.alarm for fault in course.faults), key=lambda alarm: -alarm.severity)
        rows = max(course.rows, course.announced)
        return Status(
            rows=rows,
            time=course.time(rows - 1) if rows else None,
            sample_time=course.step,
            false_alarm_rate=self._options.false_alarm_rate,
            span=self._span,
            threshold=self._threshold,
            alarms=alarms[:_LISTED_ALARMS],
            subsystems=[
                Score(name=names[i], score=round(scores[i], 2)) for i in self._ranked(_LISTED_SUBSYSTEMS)
            ],
        )

    def scores(self, subsystems: Sequence[str] | None = None) -> Scores:
        """The recent scores of `subsystems`; by default of the ten that now score highest."""
        network, course = self._model.network, self._memory.course
        chosen = (
            sorted(self._ranked(_PLOTTED_SUBSYSTEMS))
            if subsystems is None
            else list(map(network.index, subsystems))
        )
        rows, scores = self._memory.history(chosen)
        return Scores(
            subsystems=[network.names[i] for i in chosen],
            rows=rows.tolist(),
            times=None if course.origin is None else [course.time(row) or 0.0 for row in rows.tolist()],
            scores=scores.astype(np.float16).astype(float).round(2),
        )

    def state(self) -> Estimate:
        """The estimate of the model's state x for the next row, from all rows so far."""
        course = self._memory.course
        return Estimate(row=course.rows, time=course.time(course.rows), x=self._estimate()[0].copy())

    def forecast(
        self, steps: int | None = None, inputs: Planned = None, subsystems: Sequence[str] | None = None
    ) -> Forecast:
        """The outputs that follow, with bands. `steps` and `inputs` are as for `Model.predict`."""
        model, memory, network = self._model, self._memory, self._model.network
        options = PredictionOptions.parse(self._prediction(steps, inputs) | {"subsystems": subsystems})
        planned = planned_inputs(model, options.inputs)
        steps = options.steps or max(map(len, planned.values()), default=10)
        wanted = sorted(set(map(network.index, options.subsystems or network.names)))
        outputs = [k for i in wanted for k in network.outputs[i]]
        if steps > (most := min(_MOST_STEPS, max(_MOST_VALUES // len(model.y0), 1))):
            raise LimitError(
                "forecast-too-long",
                f"This monitor forecasts at most {most:,} steps, not {steps:,}. Use a prediction for more.",
            )
        x, e = self._estimate()
        future = with_plans(network.input_names, memory.held, np.empty((0, len(model.u0))), planned, steps)
        with np.errstate(all="ignore"):
            y = continued(model, self._observer.healthy, x, e[-1], future)[:, outputs]
            blind = np.minimum(memory.course.rows - memory.measured, LONGEST)
            band = _BAND * self._observer.deviations(e, steps, blind)[:, outputs]
        if not np.isfinite(y + band).all():
            raise InputError(
                "unstable-model", "The forecast overflows, as the model is unstable. Use fewer steps."
            )
        return Forecast(
            first_row=memory.course.rows,
            start=memory.course.time(memory.course.rows),
            outputs=[network.output_names[k] for k in outputs],
            y=y,
            low=y - band,
            high=y + band,
        )

    def _estimate(self) -> tuple[Any, Any]:
        if self._memory.course.rows == self._memory.course.since:
            raise InputError("no-rows", "The monitor has no rows to estimate a state from. Give it some.")
        with np.errstate(all="ignore"):
            x, e = self._observer.estimate(self._memory)
        if not np.isfinite(x).all():
            raise InputError(
                "unstable-model", "The model diverges on the last rows. Look for values far out of range."
            )
        return x, e

    def _ranked(self, count: int) -> list[int]:
        return [int(i) for i in np.argsort(-self._memory.scores.max(axis=0), kind="stable")[:count]]

    @property
    def _span(self) -> float:
        return self._options.span or max(_DAY, _FEWEST_ROWS * (self._memory.course.step or 1.0))

    @property
    def _threshold(self) -> float:
        rows = max(self._span / (self._memory.course.step or 1.0), 1.0)
        return math.log10(len(self._model.network) * rows * TESTS_PER_ROW / self._options.false_alarm_rate)


def resumed(monitor: Monitor, load: Load) -> Monitor:
    """Another monitor of the same model and options, that goes on from stored parts."""
    other, content = copy.copy(monitor), load(NOW)
    other._memory = Memory.blank(monitor._model) if content is None else Memory.stored(content, load)
    return other


def changes(monitor: Monitor) -> dict[str, bytes]:
    """The parts that have changed since it was made or resumed."""
    return monitor._memory.changes()
