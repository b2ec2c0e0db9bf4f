"""What the service answers, typed. Fields that a newer service adds are ignored."""

from dataclasses import dataclass
from datetime import datetime
from typing import Generic, Literal, TypeVar

from netsid.api import Result
from netsid.data.dataset import Description
from netsid.monitoring.online.results import Status
from netsid.plant.description import Layout
from netsid.spec import Report
from netsid.statespace.assessment import Summary

State = Literal["queued", "running", "succeeded", "failed", "canceled"]
SummaryType = TypeVar("SummaryType", bound=Summary, covariant=True)


class _Stored(Report):
    id: str
    created_at: datetime
    job_id: str | None
    """The job that made it, if any."""


class DatasetEntry(_Stored):
    """A dataset in a list."""

    name: str | None
    samples: int
    channel_count: int
    sample_time: float | None


class DatasetInfo(Description, _Stored):
    """A dataset with its channels, and how its file was read."""

    name: str | None


class ModelEntry(_Stored):
    """A model in a list."""

    subsystems: int
    size: int
    """Of its file, in bytes."""


class ModelInfo(ModelEntry):
    """A model without its matrices."""

    states: int
    sample_time: float | None
    layout: Layout | None
    summary: Summary | None


class MonitorEntry(Report):
    """A monitor in a list."""

    id: str
    name: str | None
    model: str
    created_at: datetime
    updated_at: datetime | None
    """When it last took a row."""
    rows: int
    raised_alarms: int
    active_alarms: int


class MonitorInfo(Status, MonitorEntry):
    """A monitor, and how it stands."""


class Failure(Report):
    """Why a job failed."""

    code: str
    message: str


class Job(Report):
    """A job as it was when the service answered."""

    id: str
    kind: str
    state: State
    progress: float
    """From 0 to 1."""
    stage: str | None
    error: Failure | None
    model: str | None
    """The id of the model that it made."""
    dataset: str | None
    """The id of the dataset that it made."""
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None

    @property
    def ended(self) -> bool:
        return self.state not in ("queued", "running")


@dataclass(frozen=True, repr=False)
class Identified(Result, Generic[SummaryType]):
    """What `netsid.identify` returns, and where it is on the service."""

    summary: SummaryType
    model_id: str
    job_id: str
    datasets: tuple[DatasetInfo, ...]  # can be passed as data again, with no new upload

    def __repr__(self) -> str:
        return f"Identified({self.model_id}, {self.model!r}, {len(self.findings)} findings)"
