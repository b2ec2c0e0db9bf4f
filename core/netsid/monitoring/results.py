"""What a check, a simulation and a prediction hand back, and how their steps pass arrays."""

import io
import json
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np

from netsid.arrays import Floats
from netsid.findings import Finding
from netsid.spec import Report

Kind = Literal[
    "sensor-bias",
    "sensor-drift",
    "sensor-gain",
    "sensor-stuck",
    "actuator",
    "disturbance",
    "dynamics",
    "unexplained",
]


class Alarm(Report):
    """One fault, at the subsystem where it most likely lies."""

    subsystem: str
    kind: Kind
    """The simplest kind of fault that fits the data."""
    message: str
    channel: str | None = None
    """The sensor or input at fault."""
    size: float | None = None
    """A bias or drift in the channel's units, or the relative change of a gain."""
    score: float
    """The highest score of this subsystem and those affected."""
    severity: float
    """The root mean square of the error that the fault causes, counted in healthy innovations."""
    onset: int | None = None
    """The row, from 0, at which it began; null if it is there throughout or no start stands out."""
    alternatives: tuple[Kind, ...] = ()
    """Other kinds that the data cannot tell from `kind`."""
    affected: tuple[str, ...] = ()
    """Up to 20 other subsystems that look wrong only because of this fault."""


class Health(Report):
    """How one subsystem did in a check. Its figures are null if it had too few samples."""

    name: str
    score: float | None
    """A healthy subsystem exceeds a score s with a probability of at most 10 to the power of -s."""
    vaf_simulation: float | None
    """In percent, of a free run from a fitted initial state. Null too for an unstable model."""
    vaf_prediction: float | None
    """In percent, of the one-step predictor."""


class Check(Report):
    """The result of checking a record against a model."""

    alarms: list[Alarm]
    """Most severe first; at most 100."""
    false_alarm_rate: float
    threshold: float
    """The score above which a subsystem looks wrong."""
    samples: int
    checked: int
    """How many subsystems had enough samples to be scored."""
    exceeding: int
    """How many scored above the threshold, whether at fault or affected."""
    subsystems: list[Health]
    """Highest score first. A job lists 200, and has all in its table."""
    findings: list[Finding]


class Response(Report):
    """The result of simulating a record's inputs. The outputs are in the job's table."""

    samples: int
    channels: int
    initial_state: Literal["fitted", "zero", "steady"]
    findings: list[Finding]


class Prediction(Report):
    """The result of predicting from recent data. The outputs are in the job's table, a row for each step."""

    steps: int
    channels: int
    first_row: int
    """The row of the record, from 0, that the first step stands for: the one after its last output."""
    findings: list[Finding]


def pack(findings: Iterable[Finding] = (), **arrays: Any) -> bytes:
    """A step's artifact."""
    text = json.dumps([finding.model_dump() for finding in findings])
    return _npz(findings=np.frombuffer(text.encode(), np.uint8), **arrays)


def unpack(content: bytes) -> tuple[dict[str, Any], list[Finding]]:
    with np.load(io.BytesIO(content), allow_pickle=False) as file:
        arrays = dict(file)
    return arrays, [Finding(**finding) for finding in json.loads(arrays.pop("findings").tobytes())]


def table(
    names: Sequence[str], values: Floats, sample_time: float | None = None, start: float | None = None
) -> bytes:
    """The TABLE artifact. Unknown times are NaN."""
    times = {"sample_time": sample_time, "start": start}
    return _npz(
        names=np.array(names), values=values, **{k: np.array(v, dtype=float) for k, v in times.items()}
    )


def _npz(**arrays: Any) -> bytes:
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()
