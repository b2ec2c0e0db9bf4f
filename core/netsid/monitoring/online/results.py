"""What a monitor is told, and what it hands back. Rows count from its first, and times are in seconds."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, WithJsonSchema

from netsid.arrays import Floats
from netsid.findings import Finding
from netsid.monitoring.results import Alarm
from netsid.spec import Report, Spec

_NUMBERS: dict[str, Any] = {"type": "array", "items": {"type": "number"}}
_Array = Annotated[
    Floats, PlainValidator(lambda value: np.asarray(value, dtype=float)), PlainSerializer(np.ndarray.tolist)
]
Vector = Annotated[_Array, WithJsonSchema(_NUMBERS)]
Matrix = Annotated[_Array, WithJsonSchema({"type": "array", "items": _NUMBERS})]


class MonitorOptions(Spec):
    """What a user may set about a monitor."""

    false_alarm_rate: float = Field(default=0.01, ge=1e-12, le=0.5)
    """The most that a healthy plant's chance of any alarm within `span` may be."""
    span: float | None = Field(default=None, ge=1e-9, le=1e12)
    """Seconds. By default a day, or 1,000 rows if they take longer. Rows without a rate count as seconds."""


class MonitorAlarm(Alarm):
    """One fault, from when it was raised until it cleared. Its times are null if the rows have none."""

    number: int
    """Counts the monitor's alarms, from 1."""
    onset_time: float | None
    """The time of the row `onset`: seconds since 1970 for dates."""
    raised: int
    """The row that raised it."""
    raised_time: float | None
    cleared: int | None = None
    """The row that cleared it, or null while it lasts."""
    cleared_time: float | None = None


class Update(Report):
    """What some new rows brought."""

    alarms: list[MonitorAlarm]
    """Those newly raised, in that order."""
    cleared: list[MonitorAlarm]
    """Those that these rows cleared."""
    accepted: int
    """How many of the rows were taken."""
    ignored: int
    """How many were not, as the monitor had already passed their time."""
    rows: int
    """The rows so far, with those in gaps. It is the number of the next one."""
    findings: list[Finding]


class Score(Report):
    """How sure a monitor is that a subsystem has changed."""

    name: str
    score: float
    """The highest of the last 16 rows, on the scale of a check's."""


class Status(Report):
    """How a monitor stands."""

    rows: int
    """The rows so far, with those in gaps."""
    time: float | None
    """Of the last row."""
    sample_time: float | None
    false_alarm_rate: float
    span: float
    threshold: float
    """The score above which a subsystem looks wrong."""
    alarms: list[MonitorAlarm]
    """Those that last, most severe first; at most 100."""
    subsystems: list[Score]
    """Highest score first; at most 200."""


class Scores(Report):
    """The scores of the last 1,024 rows, without those in long gaps."""

    subsystems: list[str]
    rows: list[int]
    times: list[float] | None
    scores: Matrix
    """Rows by subsystems."""


class Estimate(Report):
    """The state of the plant at the row after the last one with a value."""

    row: int
    time: float | None
    x: Vector
    """In the order of the model's states."""


class Forecast(Report):
    """The outputs from the row after the last one with a value."""

    first_row: int
    start: float | None
    """The time of that row."""
    outputs: list[str]
    y: Matrix
    """Steps by outputs."""
    low: Matrix
    """With `high`, a band for 95 % of what healthy sensors will read, if the inputs are as planned."""
    high: Matrix
