"""A job as clients see it."""

from datetime import datetime
from typing import Literal, Self

from netsid.spec import Report
from netsid_worker.store import jobs as stored_jobs
from netsid_worker.store.lifecycle import State

Kind = Literal["identification", "simulation", "analysis", "check", "response", "prediction"]


class Failure(Report):
    """Why a job failed."""

    code: str
    message: str


class Job(Report):
    """Work that the service has accepted. It ends as succeeded, failed or canceled."""

    id: str
    kind: Kind
    name: str | None
    labels: dict[str, str]
    state: State
    progress: float
    """From 0 to 1. It never goes back."""
    stage: str | None
    """What it is doing, or was doing when it failed or was canceled."""
    error: Failure | None
    model: str | None
    """The id of the model that it made."""
    dataset: str | None
    """The id of the dataset that it made."""
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None

    @classmethod
    def of(cls, stored: stored_jobs.Job) -> Self:
        return cls.model_validate(stored, from_attributes=True)
