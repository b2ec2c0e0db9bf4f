"""Jobs: everything that takes long runs as one."""

from collections.abc import AsyncIterator
from typing import Annotated, Any

from anyio import to_thread
from fastapi import Body, Depends
from fastapi.responses import JSONResponse
from fastapi.sse import EventSourceResponse, ServerSentEvent
from pydantic import Discriminator, Tag

from netsid.analysis import Analysis
from netsid.monitoring import Check, Prediction, Response
from netsid.simulation import SimulationSummary
from netsid.spec import Report
from netsid.statespace.assessment import Summary
from netsid_service.gateway.problems import declared
from netsid_service.gateway.routes import examples
from netsid_service.gateway.routes.job_status import Job, Kind
from netsid_service.gateway.routes.paging import PAGE_SIZE, Cursor, Labeled, Limit, Named, Page
from netsid_service.gateway.routes.routing import resource_router
from netsid_service.gateway.routes.submission import SUBMITS, Submitting, Waiting, follow
from netsid_service.gateway.state import TheGateway, TheStore
from netsid_worker.requests import AnalysisRequest, IdentifyRequest, JobRequest, SimulationRequest
from netsid_worker.store.lifecycle import State

router = resource_router("jobs")


def _kind(value: Any) -> str:
    """The fields tell the kind, so that a mistake is reported for the kind that was meant."""
    if isinstance(value, JobRequest):
        return f"[{value.kind}]"
    if "analysis" in value or "model" in value:
        return "[analysis]"
    return "[simulation]" if "simulation" in value else "[identification]"


AnyRequest = Annotated[
    Annotated[IdentifyRequest, Tag("[identification]")]
    | Annotated[SimulationRequest, Tag("[simulation]")]
    | Annotated[AnalysisRequest, Tag("[analysis]")],
    Discriminator(_kind),
]


class _MadeModel(Report):
    model: str
    """The id of the model."""


class _MadeDataset(Report):
    dataset: str
    """The id of a dataset with the full table."""


class IdentificationResult(Summary, _MadeModel):
    """Of a job of kind `identification`."""


class SimulationResult(SimulationSummary, _MadeModel):
    """Of a job of kind `simulation`."""


class CheckResult(Check, _MadeDataset):
    """Of a job of kind `check`."""


class ResponseResult(Response, _MadeDataset):
    """Of a job of kind `response`."""


class PredictionResult(Prediction, _MadeDataset):
    """Of a job of kind `prediction`."""


Result = IdentificationResult | SimulationResult | Analysis | CheckResult | ResponseResult | PredictionResult


async def _job(store: TheStore, id: str) -> Job:
    return Job.of(await to_thread.run_sync(store.jobs.get, id))


TheJob = Annotated[Job, Depends(_job)]


@router.post("", **SUBMITS)
async def submit_job(
    request: Annotated[AnyRequest, Body(openapi_examples=examples.JOBS)], submitter: Submitting
) -> Job:
    """Identify a plant from datasets or a simulation, or analyze one. What cannot work is refused here."""
    return await submitter.submit(request)


@router.get("")
def list_jobs(
    store: TheStore,
    state: State | None = None,
    kind: Kind | None = None,
    name: Named = None,
    label: Labeled = (),
    limit: Limit = PAGE_SIZE,
    cursor: Cursor = None,
) -> Page[Job]:
    """Newest first."""
    page = store.jobs.page(limit, cursor, label, state=state, kind=kind, name=name)
    return Page(items=[Job.of(job) for job in page.items], next=page.next_cursor)


@router.get("/{id}", responses=declared(404))
async def get_job(job: TheJob, waiter: Waiting) -> Job:
    return await waiter.wait(job)


@router.get("/{id}/result", response_model=Result, responses=declared(404, 409))
def get_job_result(store: TheStore, id: str) -> JSONResponse:
    """What a job that succeeded has found. The job's `kind` tells the form."""
    return JSONResponse(store.jobs.result(id))


@router.get("/{id}/events", response_class=EventSourceResponse, responses=declared(404))
async def get_job_events(job: TheJob, gateway: TheGateway) -> AsyncIterator[ServerSentEvent]:
    """An event `job` with the job as its data: at once, then at each change, until the job has ended."""
    sent = None
    async for latest in follow(gateway, job):
        if latest != sent:
            sent = latest
            yield ServerSentEvent(event="job", data=latest)


@router.post("/{id}/cancel", responses=declared(404, 507))
def cancel_job(store: TheStore, id: str) -> Job:
    """A job that has already ended stays as it is."""
    return Job.of(store.jobs.cancel(id))


@router.delete("/{id}", status_code=204, responses=declared(404, 507))
def delete_job(store: TheStore, id: str) -> None:
    """Cancels the job if need be. The model or dataset that it made stays."""
    store.jobs.delete(id)
