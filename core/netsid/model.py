"""The model that users hold: its matrices, and everything that can be done with them."""

import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from netsid.arguments import combine, is_array, is_data, is_record, numbers, signals, warn_of_reading
from netsid.arrays import Floats
from netsid.data.dataset import Dataset
from netsid.data.record import Record, doubts, find_channels, require_channels
from netsid.errors import InputError, LimitError, optional
from netsid.monitoring import Check, CheckOptions, prediction_pipeline, response_pipeline
from netsid.monitoring.checking import Checking
from netsid.monitoring.online.monitor import Monitor
from netsid.monitoring.online.results import MonitorOptions
from netsid.monitoring.regions import Source, require_same_rate
from netsid.pipeline import RESULT, TABLE, Pipeline, Progress, run_in_process
from netsid.plant.description import Layout
from netsid.rows import Rows
from netsid.statespace import model_file
from netsid.statespace.continuous import unsampled
from netsid.statespace.export import export, format_for
from netsid.statespace.gains import Gain, gains
from netsid.statespace.matrices import StateSpace, free_run
from netsid.statespace.resizing import resized

MOST_DENSE = 5000  # 200 MB for a square matrix


@dataclass(frozen=True, eq=False, repr=False)
class Model(StateSpace):
    """x(k+1) = A x + B (u - u0) + f + K e,   y = C x + D (u - u0) + y0 + e.

    States are listed subsystem by subsystem: first its `order` states, then a shift register for
    each of its inputs that has a dead time. Channels follow `network.input_names` and `output_names`.
    """

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, which `load` reads; a name in .mat or .json gets that export instead."""
        Path(path).write_bytes(export(self, format_for(path)))

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Model":
        """Read a file from `save` or from the `npz` export."""

        return from_bytes(Path(path).read_bytes())

    def gains(self) -> Rows[Gain]:
        """Steady gains with their 95 % intervals, time constants and dead times.

        A small network lists every pair of an output and an input, and a large one the nearby pairs.
        """
        return Rows(gains(self))

    def simulate(self, u: Any, x0: ArrayLike | None = None) -> Floats:
        """The outputs (samples by outputs) for inputs `u` (samples by inputs), from the state `x0` or zero.

        `u` may also be a dataset, anything that `read` takes, or a list of these, whose channels are matched
        by name. Without `x0`, the initial state is then fitted to its outputs if it has any, and where an
        input is missing its subsystem's outputs are NaN.
        """
        names = self.network.input_names
        if not is_array(u, len(names)):
            warn_of_reading(u, record := combine(u))
            if x0 is None:
                return _table(response_pipeline(self, record))
            Source(self, record, needs_outputs=False)  # refuses another sample time
            runs = np.split(
                record.read(require_channels(record.names, names)), np.cumsum(record.lengths)[:-1]
            )
            return np.vstack([self.simulate(run, x0) for run in runs])
        inputs = signals("u", u, names, "inputs", self.sample_time)
        state = None if x0 is None else numbers("x0", x0)
        if state is not None and state.shape != self.f.shape:
            raise InputError(
                "invalid-array", f"x0 has the shape {state.shape}, but the model has {len(self.f)} states."
            )
        for name, values in (("u", inputs), ("x0", state)):
            if values is not None and not np.isfinite(values).all():
                place = np.argwhere(~np.isfinite(values))[0].tolist()
                raise InputError("invalid-array", f"{name}{place} is not a finite number. Fill it in.")
        return free_run(self, inputs, state)

    def predict(self, recent: Any, steps: int | None = None, inputs: Any = None) -> Floats:
        """The outputs (steps by outputs) that follow `recent`: data as for `identify`, or arrays `(u, y)`.

        Future `inputs` are steps by inputs, or values by name in a dict, a frame or a dataset; each keeps its
        last value from then on. `steps` is by default as many as there are future inputs, or else 10.
        """
        warn_of_reading(recent, record := self._record(recent))
        return _table(prediction_pipeline(self, record, self._prediction(steps, inputs)))

    def _prediction(self, steps: int | None, inputs: Any) -> dict[str, Any]:
        names = self.network.input_names
        if inputs is None or isinstance(inputs, Mapping):
            return {"steps": steps, "inputs": inputs or {}}
        if is_array(inputs, len(names)):
            future = signals("inputs", inputs, names, "inputs", self.sample_time)
        else:
            record = combine(inputs)
            if record.samples > 1:
                require_same_rate(self.sample_time, record.sample_time)
            columns = [at for at in find_channels(record.names, names) if at is not None]
            if len(columns) < len(names):  # any other channel may be a misspelled input, to be refused
                outputs = find_channels(record.names, self.network.output_names)
                columns = sorted(set(range(len(record.names))).difference(outputs))
            columns = columns or require_channels(record.names, names)
            names, future = tuple(record.names[at] for at in columns), record.read(columns)
        planned = dict(zip(names, future.T.tolist(), strict=True))
        return {"steps": len(future) if steps is None else steps, "inputs": planned}

    def check(
        self,
        record: Any,
        options: CheckOptions | Mapping[str, Any] | None = None,
        progress: Progress | None = None,
    ) -> Check:
        """Score every subsystem on new data, or on the arrays `(u, y)`, and name those that changed."""
        data = self._record(record)
        checking = Checking(self, data, CheckOptions.parse(options), len(self.network))
        check = Check.model_validate_json(run_in_process(checking, progress)[RESULT])
        unseen = () if is_record(record) else doubts(data)
        return check.model_copy(update={"findings": [*check.findings, *unseen]})

    def monitor(self, options: MonitorOptions | Mapping[str, Any] | None = None) -> Monitor:
        """A monitor that takes this plant's rows as they come, and raises and clears alarms."""
        return Monitor(self, MonitorOptions.parse(options), self._record, self._prediction)

    def _record(self, given: Any) -> Record:
        inputs, outputs = self.network.input_names, self.network.output_names
        is_pair = isinstance(given, tuple) and len(given) == 2
        if not is_pair or (is_data(given) and not all(map(is_array, given, (len(inputs), len(outputs))))):
            record = combine(given)
            if not is_data(given) and set(find_channels(record.names, outputs)) == {None}:
                raise InputError(
                    "invalid-array",
                    f"A {type(given).__name__} of numbers does not say which channels it holds. Give a file, "
                    "a DataFrame, a dataset from netsid.read, or the arrays (u, y).",
                )
            return record
        u = signals("u", given[0], inputs, "inputs", self.sample_time)
        y = signals("y", given[1], outputs, "outputs", self.sample_time)
        if len(u) != len(y):
            raise InputError(
                "invalid-array", f"u has {len(u)} samples and y has {len(y)}. Give the same rows."
            )
        return Dataset(inputs + outputs, np.hstack([u, y]))

    def resized(self, layout: Layout | Mapping[str, Any]) -> "Model":
        """The same subsystems on another layout, for a model identified with `identical`."""

        return Model(**vars(resized(self, Layout.parse(layout))))

    def to_control(self, *, continuous: bool = False) -> Any:
        """A dense `control.StateSpace` of A, B, C and D: deviations from any run, without f, u0, y0 or K.

        The `continuous` system agrees with the model at the samples, if inputs are held between them; where
        there is none, an InputError says why. python-control has no units, so they are in an added `units`.
        """
        matrices, control = self._dense(continuous), optional("control", "to_control")
        channels = self.network.input_names + self.network.output_names
        labels, units, m = _without_dots(channels), self.units, len(self.u0)
        roles = {role: own for role, own in (("inputs", labels[:m]), ("outputs", labels[m:])) if own}
        system = control.ss(*matrices, 0 if continuous else self.sample_time or True, **roles)
        system.units = {
            label: units[name] for label, name in zip(labels, channels, strict=True) if name in units
        }
        return system

    def to_scipy(self, *, continuous: bool = False) -> Any:
        """A dense `scipy.signal.StateSpace`, of the same four matrices as `to_control`."""
        from scipy.signal import StateSpace

        return StateSpace(
            *self._dense(continuous), **({} if continuous else {"dt": self.sample_time or True})
        )

    def _dense(self, continuous: bool) -> list[Floats]:
        if (largest := max(len(self.f), len(self.u0), len(self.y0))) > MOST_DENSE:
            raise LimitError(
                "model-too-large",
                f"A dense system may have {MOST_DENSE:,} states or channels, and this model has {largest:,}. "
                "Use its sparse A, B, C and D, or the mat export.",
            )
        A, B, C, D = (matrix.toarray() for matrix in (self.A, self.B, self.C, self.D))
        return [*unsampled(self, A, B), C, D] if continuous else [A, B, C, D]


def from_bytes(content: bytes) -> Model:
    """The model in a model file. Raises InputError for anything else."""
    return Model(**vars(model_file.from_bytes(content)))


def _without_dots(names: Sequence[str]) -> list[str]:
    """python-control keeps the dot for naming a signal of a system. No two names may become one."""
    taken, labels = set(names), []
    for name in names:
        label = name.replace(".", "_")
        while label != name and label in taken:
            label += "_"
        taken.add(label)
        labels.append(label)
    return labels


def _table(pipeline: Pipeline) -> Floats:
    with np.load(io.BytesIO(run_in_process(pipeline)[TABLE])) as file:
        return np.asarray(file["values"])
