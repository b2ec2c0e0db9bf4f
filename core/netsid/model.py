"""The model that users hold: its matrices, and everything that can be done with them."""

import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from netsid.arrays import Floats
from netsid.data.dataset import Dataset
from netsid.data.record import Record, require_channels
from netsid.errors import InputError, LimitError, NetsidError
from netsid.monitoring import Check, CheckOptions, prediction_pipeline, response_pipeline
from netsid.monitoring.checking import Checking
from netsid.monitoring.online.monitor import Monitor, Planned
from netsid.monitoring.online.results import MonitorOptions
from netsid.monitoring.regions import Source
from netsid.pipeline import RESULT, TABLE, Pipeline, Progress, run_in_process
from netsid.plant.description import Layout
from netsid.statespace import model_file
from netsid.statespace.export import export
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

        suffix = Path(path).suffix.lower()
        Path(path).write_bytes(export(self, suffix[1:] if suffix in (".mat", ".json") else "npz"))

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Model":
        """Read a file from `save` or from the `npz` export."""

        return from_bytes(Path(path).read_bytes())

    def gains(self) -> list[Gain]:
        """Steady gains with their 95 % intervals, time constants and dead times.

        A small network lists every pair of an output and an input, and a large one the nearby pairs.
        """
        return gains(self)

    def simulate(self, u: ArrayLike | Record, x0: ArrayLike | None = None) -> Floats:
        """The outputs (samples by outputs) for inputs `u` (samples by inputs), from the state `x0` or zero.

        A dataset's channels are matched by name. Without `x0`, the initial state is fitted to its outputs
        if it has any, and where an input is missing its subsystem's outputs are NaN.
        """
        if _is_record(u):
            if x0 is None:
                return _table(response_pipeline(self, u))
            Source(self, u, needs_outputs=False)  # refuses another sample time
            runs = np.split(
                u.read(require_channels(u.names, self.network.input_names)), np.cumsum(u.lengths)[:-1]
            )
            return np.vstack([self.simulate(run, x0) for run in runs])
        inputs = _signals("u", u, len(self.u0), "inputs")
        state = None if x0 is None else _numbers("x0", x0)
        if state is not None and state.shape != self.f.shape:
            raise InputError(
                "invalid-array", f"x0 has the shape {state.shape}, but the model has {len(self.f)} states."
            )
        for name, values in (("u", inputs), ("x0", state)):
            if values is not None and not np.isfinite(values).all():
                place = np.argwhere(~np.isfinite(values))[0].tolist()
                raise InputError("invalid-array", f"{name}{place} is not a finite number. Fill it in.")
        return free_run(self, inputs, state)

    def predict(
        self,
        recent: Record | tuple[ArrayLike, ArrayLike],
        steps: int | None = None,
        inputs: ArrayLike | Mapping[str, Sequence[float]] | None = None,
    ) -> Floats:
        """The outputs (steps by outputs) that follow `recent`, a dataset or the arrays `(u, y)`.

        Future `inputs` are steps by inputs, or values by name; each keeps its last value from then on.
        `steps` is by default as many as there are future inputs, or else 10.
        """

        return _table(prediction_pipeline(self, self._record(recent), self._prediction(steps, inputs)))

    def _prediction(self, steps: int | None, inputs: Planned) -> dict[str, Any]:
        planned: Mapping[str, Any] = inputs if isinstance(inputs, Mapping) else {}
        if inputs is not None and not isinstance(inputs, Mapping):
            future = _signals("inputs", inputs, len(self.u0), "inputs")
            planned = dict(zip(self.network.input_names, future.T.tolist(), strict=True))
            steps = len(future) if steps is None else steps
        return {"steps": steps, "inputs": planned}

    def check(
        self,
        record: Record | tuple[ArrayLike, ArrayLike],
        options: CheckOptions | Mapping[str, Any] | None = None,
        progress: Progress | None = None,
    ) -> Check:
        """Score every subsystem on a new dataset, or on the arrays `(u, y)`, and name those that changed."""

        checking = Checking(self, self._record(record), CheckOptions.parse(options), len(self.network))
        return Check.model_validate_json(run_in_process(checking, progress)[RESULT])

    def monitor(self, options: MonitorOptions | Mapping[str, Any] | None = None) -> Monitor:
        """A monitor that takes this plant's rows as they come, and raises and clears alarms."""
        return Monitor(self, MonitorOptions.parse(options), self._record, self._prediction)

    def _record(self, given: Record | tuple[ArrayLike, ArrayLike]) -> Record:

        if _is_record(given):
            return given
        if not isinstance(given, tuple) or len(given) != 2:
            raise InputError(
                "invalid-array",
                f"Give a dataset from netsid.read, or the arrays (u, y), not a {type(given).__name__}.",
            )
        u, y = (
            _signals("u", given[0], len(self.u0), "inputs"),
            _signals("y", given[1], len(self.y0), "outputs"),
        )
        if len(u) != len(y):
            raise InputError(
                "invalid-array", f"u has {len(u)} samples and y has {len(y)}. Give the same rows."
            )
        return Dataset(self.network.input_names + self.network.output_names, np.hstack([u, y]))

    def resized(self, layout: Layout | Mapping[str, Any]) -> "Model":
        """The same subsystems on another layout, for a model identified with `identical`."""

        return Model(**vars(resized(self, Layout.parse(layout))))

    def to_control(self) -> Any:
        """A dense `control.StateSpace` of A, B, C and D: deviations from any run, without f, u0, y0 or K."""
        matrices = self._dense()
        try:
            import control
        except ImportError:
            raise NetsidError(
                "missing-package", "to_control needs python-control. Install it with: pip install control"
            ) from None
        # python-control keeps the dot for naming a signal of a system.
        labels = {"inputs": self.network.input_names, "outputs": self.network.output_names}
        plain = {role: [name.replace(".", "_") for name in names] for role, names in labels.items()}
        usable = {role: names for role, names in plain.items() if names and len(set(names)) == len(names)}
        return control.ss(*matrices, self.sample_time or True, **usable)

    def to_scipy(self) -> Any:
        """A dense `scipy.signal.StateSpace`, of the same four matrices as `to_control`."""
        from scipy.signal import StateSpace

        return StateSpace(*self._dense(), dt=self.sample_time or True)

    def _dense(self) -> list[Floats]:
        if (largest := max(len(self.f), len(self.u0), len(self.y0))) > MOST_DENSE:
            raise LimitError(
                "model-too-large",
                f"A dense system may have {MOST_DENSE:,} states or channels, and this model has {largest:,}. "
                "Use its sparse A, B, C and D, or the mat export.",
            )
        return [matrix.toarray() for matrix in (self.A, self.B, self.C, self.D)]


def from_bytes(content: bytes) -> Model:
    """The model in a model file. Raises InputError for anything else."""
    return Model(**vars(model_file.from_bytes(content)))


def _is_record(value: object) -> TypeGuard[Record]:
    return hasattr(value, "lengths") and hasattr(value, "read")


def _numbers(name: str, values: Any) -> Floats:
    try:
        array = np.asanyarray(values)
        if array.dtype.kind in "biufO":
            return np.asarray(np.ma.filled(array.astype(float, copy=False), np.nan))
    except (TypeError, ValueError):
        pass
    raise InputError("invalid-array", f"{name} must be an array of real numbers, with rows of one length.")


def _signals(name: str, values: Any, channels: int, role: str) -> Floats:
    """A vector passes only for one channel, where it can mean nothing else."""
    array = _numbers(name, values)
    if array.ndim == 1 and channels == 1:
        return array[:, None]
    if array.ndim != 2 or array.shape[1] != channels:
        hint = " Transpose it." if array.ndim == 2 and len(array) == channels else ""
        raise InputError(
            "invalid-array",
            f"{name} has the shape {array.shape}, but must be samples by {channels} {role}.{hint}",
        )
    return array


def _table(pipeline: Pipeline) -> Floats:
    with np.load(io.BytesIO(run_in_process(pipeline)[TABLE])) as file:
        return np.asarray(file["values"])
