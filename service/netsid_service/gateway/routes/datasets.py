"""Datasets: uploaded files, and the tables that jobs make."""

from datetime import datetime
from typing import Annotated

import numpy as np
from anyio import to_thread
from fastapi import Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import Field

from netsid.data.dataset import Description
from netsid.data.record import require_channels
from netsid.reading import ReadOptions, write_csv
from netsid.spec import Report
from netsid.statespace.subsystem_view import finite
from netsid_service.gateway import uploads
from netsid_service.gateway.problems import declared
from netsid_service.gateway.routes import examples
from netsid_service.gateway.routes.paging import PAGE_SIZE, Cursor, Limit, Page
from netsid_service.gateway.routes.routing import attachment, file_content, resource_router
from netsid_service.gateway.state import TheGateway, TheStore
from netsid_worker.store import Store
from netsid_worker.store.datasets import DatasetEntry

router = resource_router("datasets")


class UploadOptions(ReadOptions):
    name: str | None = Field(default=None, min_length=1, max_length=200, pattern=r"^[^\x00]*$")
    """A label for lists. By default the file's name, if it came in a form."""


class _Identity(Report):
    id: str
    created_at: datetime
    name: str | None
    job_id: str | None
    """The job that made it, if it was not uploaded."""


class Dataset(Description, _Identity):
    """A table of samples by channels, and how its file was understood."""


class ListedDataset(_Identity):
    """A dataset without its channels, of which there may be very many."""

    samples: int
    channel_count: int
    sample_time: float | None


class Outline(Report):
    """A channel in few enough points to plot, with none of its peaks lost."""

    rows: int
    """How many rows a point stands for. The last may have fewer."""
    low: list[float | None]
    high: list[float | None]
    """With `low`, the range of those rows' values. Null where they have none."""


@router.post(
    "",
    status_code=201,
    response_model=Dataset,
    responses=declared(400, 408, 507),
    openapi_extra={"requestBody": examples.UPLOAD},
)
async def upload_dataset(
    request: Request, gateway: TheGateway, query: Annotated[UploadOptions, Query()]
) -> Response:
    """Store a file as a dataset. The parameters settle what a file leaves open; most files need none."""
    options = ReadOptions.parse(query.model_dump(exclude={"name"}, exclude_defaults=True))
    async with uploads.received(request, gateway.store.settings.upload_dir) as upload:
        entry = await gateway.subprocesses.add_dataset(upload, options, query.name or upload.filename)
    content = await to_thread.run_sync(_described, gateway.store, entry)
    return Response(content, 201, {"Location": f"/v1/datasets/{entry.id}"}, "application/json")


@router.get("")
def list_datasets(store: TheStore, limit: Limit = PAGE_SIZE, cursor: Cursor = None) -> Page[ListedDataset]:
    """Newest first."""
    page = store.datasets.page(limit, cursor)
    items = [ListedDataset(**vars(entry), channel_count=entry.channels) for entry in page.items]
    return Page(items=items, next=page.next_cursor)


@router.get("/{id}", response_model=Dataset, responses=declared(404))
def get_dataset(store: TheStore, id: str) -> Response:
    return Response(_described(store, store.datasets.get(id)), media_type="application/json")


@router.get(
    "/{id}/data", response_class=StreamingResponse, responses={200: file_content("text/csv"), **declared(404)}
)
def get_dataset_data(store: TheStore, id: str) -> StreamingResponse:
    """The table as it was understood, as CSV that is safe to open in a spreadsheet."""
    pieces = write_csv(store.datasets.record(id))
    return StreamingResponse(pieces, media_type="text/csv", headers=attachment(f"{id}.csv"))


@router.get("/{id}/outline", responses=declared(404))
def get_dataset_outline(
    store: TheStore,
    id: str,
    channel: str,
    points: Annotated[int, Query(ge=1, le=10_000, description="The most points to give.")] = 1000,
) -> Outline:
    """One channel, for a plot."""
    record = store.datasets.record(id)
    values = record.read(require_channels(record.names, [channel]))[:, 0]
    rows = -(-len(values) // points)
    low, high = (extreme.reduceat(values, np.arange(0, len(values), rows)) for extreme in (np.fmin, np.fmax))
    return Outline(rows=rows, low=list(map(finite, low)), high=list(map(finite, high)))


@router.delete("/{id}", status_code=204, responses=declared(404, 409, 507))
def delete_dataset(store: TheStore, id: str) -> None:
    """Refused while an unfinished job reads it. Models that came from it stay."""
    store.datasets.delete(id)


def _described(store: Store, entry: DatasetEntry) -> bytes:
    """Two JSON objects made one. Parsing the statistics of 200,000 channels would take seconds."""
    identity = _Identity(**vars(entry)).model_dump_json().encode()
    return identity[:-1] + b"," + store.datasets.description(entry.id)[1:]
