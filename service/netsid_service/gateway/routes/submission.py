"""Submitting a job, and following it until it ends."""

import re
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Annotated, Any

import anyio
from anyio import to_thread
from fastapi import Depends, Header, Request, Response

from netsid_service.gateway.problems import declared
from netsid_service.gateway.routes.job_status import Job
from netsid_service.gateway.state import Gateway, TheGateway
from netsid_worker.errors import NotFoundError, UnavailableError
from netsid_worker.requests import JobRequest
from netsid_worker.store.lifecycle import UNFINISHED

LONGEST_WAIT = 300
_QUICKEST_POLL, _SLOWEST_POLL = 0.015, 0.2
_WAIT = re.compile(r'(?:^|,)\s*wait\s*=\s*"?([0-9]+)', re.IGNORECASE)

# For the decorator of each route that answers with a new job.
SUBMITS: dict[str, Any] = {
    "status_code": 202,
    "response_description": "The job is stored and will run. `Location` is its address.",
    "responses": declared(400, 404, 408, 429, 507),
}


async def follow(gateway: Gateway, job: Job) -> AsyncIterator[Job]:
    """The job at each look, until it ends or is deleted, or the gateway stops."""
    started = time.monotonic()
    yield job
    while job.state in UNFINISHED and not gateway.stopping:
        # The delay stays a small share of the time already waited.
        await anyio.sleep(min(max((time.monotonic() - started) / 10, _QUICKEST_POLL), _SLOWEST_POLL))
        try:
            job = Job.of(await to_thread.run_sync(gateway.store.jobs.get, job.id))
        except UnavailableError:
            await anyio.sleep(1)  # the job outlasts an outage, and so does the wait
        except NotFoundError:
            return
        yield job


@dataclass
class Waiter:
    """Honors `Prefer: wait=N` (RFC 7240), which says to ignore any preference that is not understood."""

    gateway: TheGateway
    request: Request
    response: Response
    prefer: Annotated[
        str | None,
        Header(
            description=f"`wait=N` answers when the job ends, or after N seconds (at most {LONGEST_WAIT})."
        ),
    ] = None

    async def wait(self, job: Job) -> Job:
        if not (asked := _WAIT.search(",".join(self.request.headers.getlist("prefer")))):
            return job
        seconds = int(min(float(asked[1]), LONGEST_WAIT))
        self.response.headers["Preference-Applied"] = f"wait={seconds}"
        deadline = time.monotonic() + seconds
        async for latest in follow(self.gateway, job):
            job = latest
            if time.monotonic() >= deadline or await self.request.is_disconnected():
                break
        return job


@dataclass
class Submitter(Waiter):
    idempotency_key: Annotated[
        str | None,
        Header(
            min_length=1,
            max_length=255,
            description="Sent again with the same request, it gives the first job instead of a new one.",
        ),
    ] = None

    async def submit(self, request: JobRequest) -> Job:
        gateway, state = self.gateway, self.request.state
        # Two clients that count their jobs from 1 must not get each other's.
        key = self.idempotency_key and f"{state.key_id or ''}:{self.idempotency_key}"
        job = await to_thread.run_sync(
            gateway.store.jobs.submit, request, key, state.request_id, limiter=gateway.submissions
        )
        self.response.headers["Location"] = f"/v1/jobs/{job.id}"
        return await self.wait(Job.of(job))


Waiting = Annotated[Waiter, Depends()]
Submitting = Annotated[Submitter, Depends()]
