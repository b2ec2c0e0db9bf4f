"""What the service answers, typed. Fields that a newer service adds are ignored."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Generic, Literal, TypeAlias, TypeVar

from pydantic import Field

from netsid.api import Result
from netsid.data.dataset import Description
from netsid.errors import InputError
from netsid.model import Model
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

    name: str | None = None
    labels: dict[str, str] = Field(default={})
    subsystems: int
    size: int
    """Of its file, in bytes."""


class ModelInfo(ModelEntry):
    """A model without its matrices."""

    states: int
    sample_time: float | None
    layout: Layout | None
    summary: Summary | None


class UsedDataset(Report):
    """A dataset as it was when it was used."""

    id: str
    name: str | None
    samples: int | None


class Provenance(Report):
    """What made a model. What does not apply or was not recorded is None or empty."""

    release: str | None
    datasets: list[UsedDataset]
    plant: dict[str, Any] | None
    simulation: dict[str, Any] | None
    options: dict[str, Any] | None
    parent: str | None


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
    name: str | None = None
    labels: dict[str, str] = Field(default={})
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
        return f"{super().__repr__()[:-1]}, stored as {self.model_id}>"


StoredModel: TypeAlias = str | Identified[Summary] | ModelEntry


def id_of(model: StoredModel | Result | Model) -> str:
    """A model's id, from whatever stands for one on the service."""
    if isinstance(model, Identified):
        return model.model_id
    if isinstance(model, Result | Model):
        raise InputError(
            "invalid-request",
            "This model is in this process, and does not know its id on the service. Give that id or the "
            "result of client.identify, or use the model's own methods, such as model.check(data).",
        )
    return model.id if isinstance(model, ModelEntry) else model
