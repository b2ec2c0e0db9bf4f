"""A job's passage through its stages, as changes inside the caller's transaction."""

import json
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from typing import Any, Literal, TypedDict

from sqlalchemy import Connection, delete, select

from netsid.pipeline import Pipeline
from netsid_worker.store.resources import new_id
from netsid_worker.store.schema import artifacts, deliveries, jobs, steps, uses

State = Literal["queued", "running", "succeeded", "failed", "canceled"]
UNFINISHED: tuple[State, ...] = ("queued", "running")
_SAVING_SHARE = 0.01
_GRACE_SECONDS = 2  # for a revoked step to stop by itself, before its process is killed


class PlannedStage(TypedDict):
    name: str
    steps: int
    share: float


class Plan(TypedDict):
    """The pipeline's stages, then one that saves what they made. Scratch is only good for one release."""

    release: str
    stages: list[PlannedStage]


@cache
def release() -> str:
    return version("netsid")


def plan_of(pipeline: Pipeline) -> Plan:
    scale = (1 - _SAVING_SHARE) / sum(stage.weight for stage in pipeline.stages)
    stages = [
        PlannedStage(name=stage.name, steps=int(stage.steps), share=round(float(stage.weight * scale), 9))
        for stage in pipeline.stages
    ]
    return Plan(release=release(), stages=[*stages, PlannedStage(name="save", steps=1, share=_SAVING_SHARE)])


def open_stage(connection: Connection, now: float, job_id: str, plan: Plan, stage: int) -> int:
    """Make the stage's steps available, and return how many they are."""
    planned = plan["stages"][stage]
    step = {"job_id": job_id, "stage": stage, "state": "waiting", "failures": 0, "fraction": 0, "since": now}
    connection.execute(steps.insert(), [step | {"position": at} for at in range(planned["steps"])])
    if stage:
        connection.execute(jobs.update().filter_by(id=job_id).values(stage=planned["name"]))
    return planned["steps"]


def drop_scratch(connection: Connection, job_id: str) -> list[str]:
    """Forget the job's artifacts, and return the blobs to delete after the commit."""
    keys = connection.scalars(select(artifacts.c.blob).filter_by(job_id=job_id).distinct()).all()
    connection.execute(delete(artifacts).filter_by(job_id=job_id))
    return list(keys)


def end_job(connection: Connection, now: float, job_id: str, state: State, **columns: Any) -> list[str]:
    """Give an unfinished job its last state, and return the blobs to delete after the commit."""
    ending = jobs.update().where(jobs.c.id == job_id, jobs.c.state.in_(UNFINISHED))
    if not connection.execute(ending.values(state=state, finished_at=now, **columns)).rowcount:
        return []
    job = connection.execute(select(jobs).filter_by(id=job_id)).one()
    connection.execute(delete(steps).filter_by(job_id=job_id, state="waiting"))
    connection.execute(
        steps.update().filter_by(job_id=job_id).values(state="revoked", deadline=now + _GRACE_SECONDS)
    )
    connection.execute(delete(uses).filter_by(job_id=job_id))
    if job.webhook:
        data = {name: getattr(job, name) for name in ("id", "kind", "state", "model", "dataset", "error")}
        announce(connection, now, job_id, job.webhook, f"job.{state}", data)
    return drop_scratch(connection, job_id)


def announce(
    connection: Connection, now: float, source: str, url: str, type: str, data: dict[str, Any]
) -> None:
    """Leave a webhook about the job or monitor `source`, which a worker sends after the commit."""
    event = {"type": type, "timestamp": datetime.fromtimestamp(now, UTC).isoformat(), "data": data}
    delivery = {"id": new_id("msg"), "job_id": source, "url": url, "body": json.dumps(event)}
    connection.execute(deliveries.insert().values(**delivery, tries=0, due_at=now))
