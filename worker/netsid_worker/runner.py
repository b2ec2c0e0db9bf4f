"""What a pool process does: claim a step, run it, commit it, until none is waiting."""

import io
import json
import logging
import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import numpy as np

from netsid.data.dataset import Dataset
from netsid.errors import NetsidError
from netsid.pipeline import MODEL, RESULT, TABLE, Pipeline, Step
from netsid_worker import logs
from netsid_worker.errors import StorageFullError, UnavailableError
from netsid_worker.store import Store
from netsid_worker.store.lifecycle import plan_of, release
from netsid_worker.store.resources import Draft, Stored
from netsid_worker.store.steps import Claim

_REPORT_SECONDS = 0.5
_VISIT_SECONDS = 5  # after this long, a step that gave way takes its process back
_RETRY_SECONDS = 0.5
_CACHED_PIPELINES = 4

Value = TypeVar("Value")

log = logging.getLogger(__name__)


class _Unwanted(BaseException):
    """The job has ended, or the step went to another worker. No pipeline may catch this."""


class Runner:
    def __init__(self, store: Store, worker_id: str) -> None:
        self._store, self._worker_id = store, worker_id
        self._jobs = store.jobs  # which loads the library now, and not in the first step
        self._pipelines: dict[str, Pipeline] = {}  # by job, least recently used first

    def announce(self) -> None:
        _patiently(self._store.steps.announce, self._worker_id, os.getpid())

    def work(self) -> None:
        while claim := _patiently(self._store.steps.claim, self._worker_id, os.getpid()):
            self._attempt(claim, guest=False)
        with suppress(UnavailableError):
            self._forget_ended_jobs()

    def _pipeline(self, job_id: str) -> Pipeline:
        """Kept from step to step, since that of a large network takes seconds to make."""
        if (pipeline := self._pipelines.pop(job_id, None)) is None:
            self._forget_ended_jobs()
            pipeline = self._jobs.pipeline(self._jobs.request(job_id))
        self._pipelines = dict([*self._pipelines.items(), (job_id, pipeline)][-_CACHED_PIPELINES:])
        return pipeline

    def _forget_ended_jobs(self) -> None:
        if self._pipelines:
            unfinished = self._jobs.unfinished(self._pipelines)
            self._pipelines = {id: pipeline for id, pipeline in self._pipelines.items() if id in unfinished}

    def _attempt(self, claim: Claim, guest: bool) -> None:
        steps = self._store.steps
        with logs.context(
            job_id=claim.job_id, request_id=claim.request_id, stage=claim.stage_name, step=claim.position
        ):
            try:
                self._run(claim, guest)
            except _Unwanted:
                log.info("step abandoned")
                _patiently(steps.release, claim)
            except UnavailableError:
                _patiently(steps.release, claim)
                time.sleep(_RETRY_SECONDS)
            except NetsidError as error:
                _patiently(steps.fail, claim.attempt, error.code, error.message)
            except Exception as error:
                # A step of a job that has just ended finds its artifacts gone, which is no news.
                if _patiently(steps.report, claim, 0.0):
                    log.exception("step crashed")
                cause = f"it raised {type(error).__name__}. The worker's log has the details."
                _patiently(partial(steps.fail, retry=True), claim.attempt, "step-crashed", cause)

    def _run(self, claim: Claim, guest: bool) -> None:
        if claim.saves and claim.plan["release"] == release():
            return self._save(claim)
        steps, started = self._store.steps, time.monotonic()
        pipeline = self._pipeline(claim.job_id)
        if (plan := plan_of(pipeline)) != claim.plan:
            log.warning("job starts again, since another release of netsid began it")
            return self._store.broker.wake(steps.restart(claim, plan))
        load = partial(_patiently, steps.load, claim.job_id, despite=UnavailableError)
        made = pipeline.run(Step(claim.stage_name, claim.position, load, self._reporter(claim, guest)))
        opened = _patiently(steps.commit, claim, made, despite=UnavailableError)
        if opened is None:
            raise _Unwanted
        log.debug("step done", extra={"seconds": round(time.monotonic() - started, 3)})
        if opened > 1:  # this process takes one of them
            self._store.broker.wake(opened - 1)
        return None

    def _reporter(self, claim: Claim, guest: bool) -> Callable[[float], None]:
        next_report = next_visit = time.monotonic() + _REPORT_SECONDS

        def report(fraction: float) -> None:
            nonlocal next_report, next_visit
            if (now := time.monotonic()) < next_report:
                return
            with suppress(UnavailableError, StorageFullError):  # the work itself can go on
                if not self._store.steps.report(claim, float(min(fraction, 1)) if fraction > 0 else 0.0):
                    raise _Unwanted
                if not guest and now >= next_visit:
                    self._give_way()
                    # The step gets at least as much time as it gave.
                    next_visit = time.monotonic() + (time.monotonic() - now)
            next_report = time.monotonic() + _REPORT_SECONDS

        return report

    def _give_way(self) -> None:
        """Run small jobs here and now, which would otherwise wait for a long step to end at each stage."""
        until, job_id = time.monotonic() + _VISIT_SECONDS, ""
        claim_guest = partial(self._store.steps.claim, self._worker_id, os.getpid(), guest=True)
        while time.monotonic() < until and (claim := claim_guest(prefer=job_id)):
            self._attempt(claim, guest=True)
            job_id = claim.job_id

    def _save(self, claim: Claim) -> None:
        store = self._store
        kept: dict[str, bytes] = {}
        for name in (RESULT, MODEL, TABLE):
            with suppress(KeyError):
                kept[name] = store.steps.load(claim.job_id, name)
        result = json.loads(kept[RESULT])
        made: list[tuple[Stored[Any], Draft]] = []
        if MODEL in kept:
            request = self._jobs.request(claim.job_id)
            draft = store.models.draft(kept[MODEL], self._jobs.provenance(request), request)
            made.append((store.models, draft))
        if TABLE in kept:
            made.append((store.datasets, store.datasets.draft(_dataset(kept.pop(TABLE)))))
        if _patiently(store.steps.succeed, claim, result, made, despite=UnavailableError):
            log.info("job succeeded")


def _dataset(table: bytes) -> Dataset:
    with np.load(io.BytesIO(table), allow_pickle=False) as file:
        times = [float(file.get(name, math.nan)) for name in ("sample_time", "start")]
        sample_time, start = (None if math.isnan(time) else time for time in times)
        return Dataset(file["names"].tolist(), file["values"], sample_time, start)


def _patiently(
    action: Callable[..., Value],
    *arguments: Any,
    despite: type[Exception] | tuple[type[Exception], ...] = (UnavailableError, StorageFullError),
) -> Value:
    """Outlast an outage of the store, so that finished work is not thrown away."""
    while True:
        try:
            return action(*arguments)
        except despite:
            time.sleep(_RETRY_SECONDS)
