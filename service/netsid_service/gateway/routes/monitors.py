"""Monitors: models that take a plant's rows as they come."""

from datetime import datetime
from typing import Annotated

from anyio import to_thread
from fastapi import Body, Header, Query, Request, Response
from pydantic import Field

from netsid.monitoring import PredictionOptions
from netsid.monitoring.online.results import (
    Estimate,
    Forecast,
    MonitorAlarm,
    MonitorOptions,
    Scores,
    Status,
    Update,
)
from netsid.reading import ReadOptions
from netsid.spec import Report, Spec
from netsid_service.gateway import subprocess_tasks as tasks
from netsid_service.gateway import uploads
from netsid_service.gateway.problems import declared
from netsid_service.gateway.routes import examples
from netsid_service.gateway.routes.paging import PAGE_SIZE, Cursor, Limit, Page
from netsid_service.gateway.routes.routing import resource_router
from netsid_service.gateway.state import TheGateway, TheStore
from netsid_worker.requests import Id
from netsid_worker.store import Store
from netsid_worker.store.monitors import MonitorEntry

router = resource_router("monitors")


class NewMonitor(Spec):
    """Which model is to watch its plant, and how."""

    model: Id
    options: MonitorOptions = MonitorOptions()
    name: str | None = Field(default=None, min_length=1, max_length=200)
    """A label for lists and webhooks."""
    webhook: str | None = Field(default=None, min_length=1, max_length=2000)
    """An address that is told when an alarm is raised or clears. The operator must have allowed its host."""


class _Identity(Report):
    id: str
    name: str | None
    model: str
    created_at: datetime
    updated_at: datetime | None
    """When it last took a row."""
    raised_alarms: int
    active_alarms: int


class Monitor(Status, _Identity):
    """A monitor, and how it stands. Its size does not grow with its age or its network."""


@router.post("", status_code=201, responses=declared(400, 404, 408, 507))
async def create_monitor(
    gateway: TheGateway,
    body: Annotated[NewMonitor, Body(openapi_examples=examples.MONITOR)],
    response: Response,
) -> Monitor:
    """It keeps its model from being deleted."""
    request = body.model, body.options, body.name, body.webhook
    entry = await to_thread.run_sync(gateway.store.monitors.create, *request, limiter=gateway.submissions)
    response.headers["Location"] = f"/v1/monitors/{entry.id}"
    return await to_thread.run_sync(_described, gateway.store, entry.id)


@router.get("")
def list_monitors(store: TheStore, limit: Limit = PAGE_SIZE, cursor: Cursor = None) -> Page[MonitorEntry]:
    """Newest first."""
    page = store.monitors.page(limit, cursor)
    return Page(items=page.items, next=page.next_cursor)


@router.get("/{id}", responses=declared(404))
def get_monitor(store: TheStore, id: str) -> Monitor:
    return _described(store, id)


@router.delete("/{id}", status_code=204, responses=declared(404, 507))
def delete_monitor(store: TheStore, id: str) -> None:
    """With its alarms. Its model stays."""
    store.monitors.delete(id)


@router.post(
    "/{id}/samples", responses=declared(400, 404, 408, 507), openapi_extra={"requestBody": examples.SAMPLES}
)
async def update_monitor(
    request: Request,
    gateway: TheGateway,
    id: str,
    options: Annotated[ReadOptions, Query()],
    idempotency_key: Annotated[
        str | None,
        Header(
            min_length=1,
            max_length=255,
            description="Sent again with the same rows, it gives the first answer and takes nothing.",
        ),
    ] = None,
) -> Update:
    """Take new rows, in any form that an upload takes. The answer comes once they are stored."""
    key = idempotency_key and f"{request.state.key_id or ''}:{idempotency_key}"
    async with uploads.received(request, gateway.store.settings.upload_dir) as upload:
        return await gateway.subprocesses.update_monitor(upload, id, options, key)


@router.get("/{id}/alarms", responses=declared(404))
def list_alarms(
    store: TheStore,
    id: str,
    limit: Limit = PAGE_SIZE,
    cursor: Cursor = None,
    active: Annotated[bool | None, Query(description="Only those that last, or only those cleared.")] = None,
) -> Page[MonitorAlarm]:
    """Newest first: the last 1,000, and older ones that still last."""
    page = store.monitors.alarms(id, limit, cursor, active)
    return Page(items=page.items, next=page.next_cursor)


@router.get("/{id}/scores", responses=declared(404))
async def get_scores(
    gateway: TheGateway,
    id: str,
    subsystem: Annotated[str | None, Query(description="By default the ten that now score highest.")] = None,
) -> Scores:
    """The scores of the last 1,024 rows."""
    return await gateway.subprocesses.ask_monitor(tasks.monitor_scores, id, subsystem)


@router.get("/{id}/state", responses=declared(404))
async def get_state(gateway: TheGateway, id: str) -> Estimate:
    """The estimate of the model's state for the next row."""
    return await gateway.subprocesses.ask_monitor(tasks.monitor_state, id)


@router.post("/{id}/forecast", responses=declared(400, 404, 408))
async def forecast(
    gateway: TheGateway,
    id: str,
    options: Annotated[PredictionOptions, Body(openapi_examples=examples.FORECAST)] = PredictionOptions(),  # noqa: B008
) -> Forecast:
    """The outputs that follow, with bands, under planned inputs. It changes nothing."""
    return await gateway.subprocesses.ask_monitor(tasks.monitor_forecast, id, options)


def _described(store: Store, id: str) -> Monitor:
    entry, status = store.monitors.status(id)
    return Monitor(**vars(entry) | vars(status))
