"""Jobs, as those who submit them see them."""

import json
import logging
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, delete, func, select
from typing_extensions import TypedDict  # the one that pydantic can describe before Python 3.12

from netsid.errors import LimitError
from netsid.pipeline import Pipeline
from netsid_worker import webhooks
from netsid_worker.broker import Broker
from netsid_worker.errors import ConflictError, QueueFullError
from netsid_worker.requests import JobRequest, ReidentifyBody, ReidentifyRequest, parse_request
from netsid_worker.settings import Settings
from netsid_worker.store.blobs import Blobs
from netsid_worker.store.database import Database
from netsid_worker.store.datasets import Datasets
from netsid_worker.store.keys import digest
from netsid_worker.store.lifecycle import UNFINISHED, State, end_job, open_stage, plan_of, release
from netsid_worker.store.models import Models, Provenance, UsedDataset
from netsid_worker.store.resources import Resources, new_id
from netsid_worker.store.schema import documents, jobs, uses

# A job within both bounds may run in the middle of another job's step.
_SMALL_BYTES = 512 * 2**20
_SMALL_STEPS = 50

log = logging.getLogger(__name__)


class Failure(TypedDict):
    code: str
    message: str


@dataclass(frozen=True)
class Job:
    id: str
    kind: str
    state: State
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    stage: str | None  # null before the start and after success
    progress: float  # from 0 to 1, and never back
    error: Failure | None
    model: str | None  # the one it made
    dataset: str | None  # the one it made
    name: str | None
    labels: dict[str, str]


class Jobs(Resources[Job]):
    kind = "job"
    table = jobs
    entry = Job

    def __init__(
        self,
        database: Database,
        blobs: Blobs,
        settings: Settings,
        broker: Broker,
        datasets: Datasets,
        models: Models,
    ) -> None:
        super().__init__(database, blobs)
        self._settings, self._broker, self._datasets, self._models = settings, broker, datasets, models

    def submit(
        self, request: JobRequest, idempotency_key: str | None = None, request_id: str | None = None
    ) -> Job:
        """Check the request and accept it for good. A repeated key gives the job that it made before."""
        text = json.dumps(request.model_dump(exclude_unset=True), sort_keys=True)
        fingerprint = digest(request.kind + text)
        key = None if idempotency_key is None else digest(idempotency_key)
        with self._database.read() as connection:
            if earlier := self._admit(connection, key, fingerprint):
                return earlier
        if request.webhook is not None:
            webhooks.check_url(request.webhook, self._settings)
        pipeline = self.pipeline(request)
        plan, id = plan_of(pipeline), new_id(self.kind)
        steps = sum(stage.steps for stage in pipeline.stages)
        self._check_limits(pipeline.peak_bytes, steps)
        request.check_samples(self._datasets, self._models)
        row = {
            "id": id,
            "kind": request.kind,
            "name": request.name,
            "labels": request.labels,
            "state": "queued",
            "progress": 0,
            "request_id": request_id,
            "idempotency_key": key,
            "fingerprint": fingerprint,
            "webhook": request.webhook,
            "plan": plan,
            "small": bool(pipeline.peak_bytes <= _SMALL_BYTES and steps <= _SMALL_STEPS),
            "seconds_spent": 0,
        }
        with self._database.write() as connection:
            # Again, now that nobody else can write: a twin may have won, or an input been deleted.
            if earlier := self._admit(connection, key, fingerprint):
                return earlier
            now = self._database.time(connection)
            connection.execute(jobs.insert().values(**row, created_at=now))
            connection.execute(documents.insert().values(job_id=id, request=text))
            for resources, ids in ((self._datasets, request.dataset_ids), (self._models, request.model_ids)):
                for used in dict.fromkeys(ids):
                    resources.find(connection, used)
                    connection.execute(uses.insert().values(resource_id=used, job_id=id))
            waiting = open_stage(connection, now, id, plan, 0)
            job = self.find(connection, id)
        log.info("job accepted", extra={"job_id": id, "request_id": request_id, "kind": request.kind})
        self._broker.wake(waiting)
        return job

    def pipeline(self, request: JobRequest) -> Pipeline:
        return request.pipeline(self._datasets, self._models, self._settings.max_job_cells)

    def request(self, id: str) -> JobRequest:
        with self._database.read() as connection:
            kind = self.find(connection, id).kind
            text = connection.execute(select(documents.c.request).filter_by(job_id=id)).scalar_one()
        return parse_request(kind, text)

    def provenance(self, request: JobRequest) -> Provenance:
        """For the model that the request's job is about to store."""
        entries = map(self._datasets.get, request.dataset_ids)
        datasets = [UsedDataset(id=own.id, name=own.name, samples=own.samples) for own in entries]
        asked = request.model_dump(exclude_unset=True, include={"plant", "simulation", "options", "parent"})
        return Provenance(release=release(), datasets=datasets, **{"options": {}} | asked)

    def repetition(self, model: str, body: ReidentifyBody) -> ReidentifyRequest:
        """The request that made a model, for other datasets. Without one, the model tells its plant."""
        entry, made = self._models.get(model), self._models.provenance(model)
        plant = made.plant or self._models.load(model).plant
        before = {"plant": plant, "options": made.options or {}, "name": entry.name, "labels": entry.labels}
        given = body.model_dump(exclude_unset=True, exclude={"options"} if body.options is None else None)
        return ReidentifyRequest.parse(before | given | {"parent": model})

    def unfinished(self, ids: Iterable[str]) -> set[str]:
        query = select(jobs.c.id).where(jobs.c.id.in_(list(ids)), jobs.c.state.in_(UNFINISHED))
        with self._database.read() as connection:
            return set(connection.scalars(query))

    def result(self, id: str) -> dict[str, Any]:
        """With the ids of the `model` and `dataset` that the job made, if any."""
        with self._database.read() as connection:
            result: dict[str, Any] | None = connection.scalar(
                select(documents.c.result).filter_by(job_id=self.find(connection, id).id)
            )
            if result is not None:
                return result
            job = self.find(connection, id)
        if job.error:
            raise ConflictError(
                "job-failed", f"The job {id} failed, so it has no result. {job.error['message']}"
            )
        if job.state == "canceled":
            raise ConflictError("job-canceled", f"The job {id} was canceled, so it has no result.")
        raise ConflictError("job-unfinished", f"The job {id} has no result yet. Wait until it has succeeded.")

    def cancel(self, id: str) -> Job:
        """A job that has already ended stays as it is."""
        with self._database.write() as connection:
            self.find(connection, id)
            scratch = end_job(connection, self._database.time(connection), id, "canceled")
            job = self.find(connection, id)
        self._blobs.discard(scratch)
        return job

    def delete(self, id: str) -> None:
        """Cancels the job if need be. The model or dataset that it made stays."""
        with self._database.write() as connection:
            self.find(connection, id)
            scratch = end_job(connection, self._database.time(connection), id, "canceled")
            connection.execute(delete(jobs).filter_by(id=id))
        self._blobs.discard(scratch)

    def _admit(self, connection: Connection, key: str | None, fingerprint: str) -> Job | None:
        """The job that this key made before, or None if there is room for a new one."""
        if key is not None:
            query = select(jobs.c.id, jobs.c.fingerprint).filter_by(idempotency_key=key)
            if earlier := connection.execute(query).first():
                if earlier.fingerprint != fingerprint:
                    raise ConflictError(
                        "idempotency-key-reused",
                        "This Idempotency-Key came with another request before. Give a new job a new key.",
                    )
                return self.find(connection, earlier.id)
        waiting = connection.execute(select(func.count()).where(jobs.c.state.in_(UNFINISHED))).scalar_one()
        if waiting >= self._settings.max_queued_jobs:
            raise QueueFullError(
                "queue-full",
                f"{waiting:,} jobs are queued or running, which is the limit (NETSID_MAX_QUEUED_JOBS). "
                "Try again later.",
            )
        return None

    def _check_limits(self, peak_bytes: int, steps: int) -> None:
        memory, most_steps = self._settings.max_job_memory, self._settings.max_job_steps
        if peak_bytes > memory:
            raise LimitError(
                "job-too-large",
                f"A step of this job would need about {peak_bytes / 2**20:,.0f} MiB of memory, and the limit "
                f"is {memory / 2**20:,.0f} MiB (NETSID_MAX_JOB_MEMORY). Use fewer samples, shorter windows "
                "or a smaller neighborhood.",
            )
        if steps > most_steps:
            raise LimitError(
                "job-too-large",
                f"This job would take {steps:,} steps, and the limit is {most_steps:,} "
                "(NETSID_MAX_JOB_STEPS). Use fewer subsystems or runs.",
            )
