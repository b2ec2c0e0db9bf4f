"""Steps, as workers see them: claimed under a lease, and committed only by the current attempt."""

import logging
import secrets
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import ColumnElement, Connection, Row, and_, case, delete, exists, func, select

from netsid_worker.settings import Settings
from netsid_worker.store.blobs import Blobs
from netsid_worker.store.database import Database
from netsid_worker.store.lifecycle import UNFINISHED, Plan, drop_scratch, end_job, open_stage
from netsid_worker.store.resources import Draft, Stored
from netsid_worker.store.schema import artifacts, documents, jobs, slots, steps

MOST_ATTEMPTS = 3
_YOUNG_SECONDS = 10  # a job that has had less work than this goes first
_OVERLOOKED_SECONDS = 0.5  # an idle worker would have taken a step by then
_RELEASED = dict.fromkeys(("attempt", "worker_id", "pid", "guest", "lease_until", "deadline"))

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Claim:
    """One attempt at one step."""

    job_id: str
    request_id: str | None
    plan: Plan
    stage: int
    position: int
    attempt: str

    @property
    def stage_name(self) -> str:
        return self.plan["stages"][self.stage]["name"]

    @property
    def saves(self) -> bool:
        """Whether this is the job's last step, which saves what the others made."""
        return self.stage == len(self.plan["stages"]) - 1


class Steps:
    def __init__(self, database: Database, blobs: Blobs, settings: Settings) -> None:
        self._database, self._blobs, self._settings = database, blobs, settings

    def claim(self, worker_id: str, pid: int, *, guest: bool = False, prefer: str = "") -> Claim | None:
        """Take the step whose turn it is: young jobs in order of arrival, then the others in rotation.

        A guest is a step of a young, small job that found no free process. The job `prefer` need
        not have been kept waiting.
        """
        young, now = jobs.c.seconds_spent < _YOUNG_SECONDS, self._database.now
        waiting = exists().where(steps.c.job_id == jobs.c.id, steps.c.state == "waiting")
        query = select(jobs.c.id, jobs.c.request_id, jobs.c.plan).where(jobs.c.state.in_(UNFINISHED))
        if guest:
            waiting = waiting.where((steps.c.since < now - _OVERLOOKED_SECONDS) | (jobs.c.id == prefer))
            served = exists().where(steps.c.job_id == jobs.c.id, steps.c.state == "running")
            query = query.where(young, jobs.c.small, ~served)
        query = (
            query.where(waiting).order_by(case((young, 0), else_=jobs.c.served_at), jobs.c.number).limit(1)
        )
        # What this process still holds came from a claim whose answer was lost.
        forgotten = and_(steps.c.worker_id == worker_id, steps.c.pid == pid, steps.c.guest | (not guest))
        with self._database.read() as connection:
            if not connection.scalar(select(query.exists() | exists().where(forgotten))):
                return None
        with self._database.write() as connection:
            self._release(connection, forgotten)
            if (job := connection.execute(query).first()) is None:
                return None
            first = select(steps.c.stage, steps.c.position).filter_by(job_id=job.id, state="waiting")
            stage, position = connection.execute(
                first.order_by(steps.c.stage, steps.c.position).limit(1)
            ).one()
            claim = Claim(job.id, job.request_id, job.plan, stage, position, secrets.token_hex(8))
            connection.execute(
                steps.update()
                .filter_by(job_id=job.id, stage=stage, position=position)
                .values(state="running", since=now, attempt=claim.attempt, worker_id=worker_id, pid=pid)
                .values(guest=guest, lease_until=now + self._settings.lease_seconds)
                .values(deadline=now + self._settings.max_step_seconds)
            )
            connection.execute(
                jobs.update()
                .filter_by(id=job.id)
                .values(state="running", stage=claim.stage_name, served_at=now)
                .values(started_at=func.coalesce(jobs.c.started_at, now))
            )
        return claim

    def report(self, claim: Claim, fraction: float) -> bool:
        """Record progress. False tells the attempt that it is no longer wanted."""
        with self._database.write() as connection:
            update = steps.update().where(_held(claim), steps.c.state == "running").values(fraction=fraction)
            if wanted := bool(connection.execute(update).rowcount):
                self._advance(connection, claim)
        return wanted

    def load(self, job_id: str, name: str) -> bytes:
        """An artifact of an earlier stage. Raises KeyError."""
        with self._database.read() as connection:
            row = connection.execute(select(artifacts).filter_by(job_id=job_id, name=name)).first()
        if row is None:
            raise KeyError(name)
        return self._blobs.ranges(row.blob, [(row.start, row.size)])[0]

    def commit(self, claim: Claim, made: Mapping[str, bytes]) -> int | None:
        """Keep a step's artifacts. Returns how many steps that opened, or None if the attempt was stale."""
        key, rows, start = f"scratch/{claim.job_id}.{claim.attempt}", [], 0
        for name, content in made.items():
            rows.append(
                {"job_id": claim.job_id, "name": name, "blob": key, "start": start, "size": len(content)}
            )
            start += len(content)
        if made:
            self._blobs.put(key, made.values())
        with self._database.write() as connection:
            if self._let_go(connection, claim):
                if rows:
                    connection.execute(artifacts.insert(), rows)
                if self._advance(connection, claim):
                    return 0
                now = self._database.time(connection)
                return open_stage(connection, now, claim.job_id, claim.plan, claim.stage + 1)
            # This may be the repeat of a commit whose answer was lost.
            kept = connection.scalar(
                select(exists().where(artifacts.c.job_id == claim.job_id, artifacts.c.blob == key))
            )
        self._blobs.discard([] if kept else [key])
        return None

    def succeed(
        self, claim: Claim, result: dict[str, Any], made: Sequence[tuple[Stored[Any], Draft]]
    ) -> bool:
        """End the job with its result, and the model or dataset that it made."""
        ids = {resources.kind: draft.id for resources, draft in made}
        with self._database.write() as connection:
            if current := self._let_go(connection, claim):
                for resources, draft in made:
                    resources.insert(connection, draft, job_id=claim.job_id)
                connection.execute(
                    documents.update().filter_by(job_id=claim.job_id).values(result=ids | result | ids)
                )
                now = self._database.time(connection)
                garbage = end_job(connection, now, claim.job_id, "succeeded", progress=1, stage=None, **ids)
            else:
                garbage = [
                    key
                    for resources, draft in made
                    if not connection.scalar(select(exists().where(resources.table.c.id == draft.id)))
                    for key in resources.blob_keys(draft.id)
                ]
        self._blobs.discard(garbage)
        return current

    def fail(self, attempt: str, code: str, message: str, *, retry: bool = False) -> None:
        """End the job, or with `retry` count one failure of the step and let it wait again."""
        with self._database.write() as connection:
            step = connection.execute(select(steps).filter_by(attempt=attempt)).first()
            garbage = [] if step is None else self._fail(connection, step, code, message, retry)
        self._blobs.discard(garbage)

    def expire(self, worker_id: str, pid: int, attempt: str, message: str) -> None:
        """A process was killed because this attempt was overdue. A step that gave way to it is blameless."""
        self.fail(attempt, "step-timeout", message)
        with self._database.write() as connection:
            self._release(connection, and_(steps.c.worker_id == worker_id, steps.c.pid == pid))

    def release(self, claim: Claim) -> None:
        """Hand a step back, through no fault of its own."""
        with self._database.write() as connection:
            self._release(connection, _held(claim))

    def restart(self, claim: Claim, plan: Plan) -> int:
        """Begin the job anew under another plan. Returns how many steps that opened."""
        with self._database.write() as connection:
            if not self._let_go(connection, claim):
                return 0
            connection.execute(delete(steps).filter_by(job_id=claim.job_id))
            connection.execute(jobs.update().filter_by(id=claim.job_id).values(plan=plan))
            garbage = drop_scratch(connection, claim.job_id)
            opened = open_stage(connection, self._database.time(connection), claim.job_id, plan, 0)
        self._blobs.discard(garbage)
        return opened

    def held_by(self, worker_id: str) -> Sequence[Any]:
        """The `job_id`, `pid` and `attempt` of each step, and whether it is `overdue`; guests come last."""
        overdue = (steps.c.deadline < self._database.now).label("overdue")
        query = select(steps.c.job_id, steps.c.pid, steps.c.attempt, overdue).filter_by(worker_id=worker_id)
        with self._database.read() as connection:
            return connection.execute(query.order_by(steps.c.guest)).all()

    def announce(self, worker_id: str, pid: int) -> None:
        """A pool process is ready for steps."""
        until = self._database.now + self._settings.lease_seconds
        with self._database.write() as connection:
            connection.execute(delete(slots).filter_by(worker_id=worker_id, pid=pid))
            connection.execute(slots.insert().values(worker_id=worker_id, pid=pid, lease_until=until))

    def renew(self, worker_id: str, pids: Collection[int]) -> None:
        """Extend the leases of these processes of a worker, and of their steps."""
        until = self._database.now + self._settings.lease_seconds
        with self._database.write() as connection:
            for table in (slots, steps):
                mine = table.update().where(table.c.worker_id == worker_id, table.c.pid.in_(pids))
                connection.execute(mine.values(lease_until=until))

    def live_workers(self) -> Sequence[str]:
        query = select(slots.c.worker_id).where(slots.c.lease_until > self._database.now).distinct()
        with self._database.read() as connection:
            return connection.scalars(query).all()

    def retire(self, worker_id: str) -> None:
        """A worker stops on request: its steps are free at once."""
        with self._database.write() as connection:
            self._release(connection, steps.c.worker_id == worker_id)
            connection.execute(delete(slots).filter_by(worker_id=worker_id))

    def recover_process(self, worker_id: str, pid: int) -> None:
        self._recover(and_(steps.c.worker_id == worker_id, steps.c.pid == pid), "its process died")

    def recover_expired(self) -> None:
        self._recover(steps.c.lease_until < self._database.now, "its worker stopped answering")

    def waiting(self, at_most: int) -> int:
        query = select(steps.c.position).filter_by(state="waiting").limit(at_most)
        with self._database.read() as connection:
            return len(connection.execute(query).all())

    def _recover(self, lost: ColumnElement[bool], cause: str) -> None:
        with self._database.read() as connection:
            if not connection.scalar(select(exists().where(lost))):
                return
        garbage = []
        with self._database.write() as connection:
            rows = connection.execute(select(steps).where(lost).order_by(steps.c.guest)).all()
            # A step that had given way to a guest is not to blame.
            for step in {(step.worker_id, step.pid): step for step in rows}.values():
                message = f"{cause}. The usual reason is too little memory."
                garbage += self._fail(connection, step, "step-crashed", message, retry=True)
            self._release(connection, steps.c.attempt.in_([step.attempt for step in rows]))
        self._blobs.discard(garbage)

    def _fail(
        self, connection: Connection, step: Row[Any], code: str, message: str, retry: bool
    ) -> list[str]:
        garbage, this = [], steps.c.attempt == step.attempt
        if step.state == "running":
            job = connection.execute(select(jobs.c.stage, jobs.c.request_id).filter_by(id=step.job_id)).one()
            fields = {
                "job_id": step.job_id,
                "request_id": job.request_id,
                "stage": job.stage,
                "step": step.position,
            }
            if retry and step.failures + 1 < MOST_ATTEMPTS:
                connection.execute(steps.update().where(this).values(failures=step.failures + 1))
                log.warning("step will run again", extra=fields | {"cause": message})
            else:
                if retry:
                    message = (
                        f"Step {step.position + 1} of the stage {job.stage!r} failed {MOST_ATTEMPTS} times. "
                        f"The last time, {message}"
                    )
                error = {"code": code, "message": message}
                garbage = end_job(
                    connection, self._database.time(connection), step.job_id, "failed", error=error
                )
                log.warning("job failed", extra=fields | {"code": code, "cause": message})
        self._release(connection, this)
        return garbage

    def _release(self, connection: Connection, which: ColumnElement[bool]) -> None:
        connection.execute(delete(steps).where(which, steps.c.state == "revoked"))
        again = {"state": "waiting", "fraction": 0, "since": self._database.now, **_RELEASED}
        connection.execute(steps.update().where(which).values(again))

    def _let_go(self, connection: Connection, claim: Claim) -> bool:
        """Remove the step of a finished attempt, and say whether its work counts."""
        step = connection.execute(select(steps).where(_held(claim))).first()
        if step is None:
            return False
        connection.execute(delete(steps).where(_held(claim)))
        seconds = self._database.now - step.since
        if step.guest:  # the time is not its host's
            host = steps.update().filter_by(worker_id=step.worker_id, pid=step.pid, state="running")
            connection.execute(host.values(deadline=steps.c.deadline + seconds))
        spent = jobs.c.seconds_spent + seconds
        connection.execute(jobs.update().filter_by(id=claim.job_id).values(seconds_spent=spent))
        return bool(step.state == "running")

    def _advance(self, connection: Connection, claim: Claim) -> int:
        """Bring the job's progress up to date, and return how many steps its stage has left."""
        totals = select(func.count(), func.coalesce(func.sum(steps.c.fraction), 0))
        left, partly = connection.execute(totals.where(steps.c.job_id == claim.job_id)).one()
        *earlier, stage = claim.plan["stages"][: claim.stage + 1]
        progress = sum(done["share"] for done in earlier) + stage["share"] * (
            1 - (left - partly) / stage["steps"]
        )
        behind = jobs.update().where(jobs.c.id == claim.job_id, jobs.c.progress < progress)
        connection.execute(behind.values(progress=progress))
        return int(left)


def _held(claim: Claim) -> ColumnElement[bool]:
    return and_(steps.c.job_id == claim.job_id, steps.c.attempt == claim.attempt)
