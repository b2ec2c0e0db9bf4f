"""Models: their subsystems, gains, exports and report, and the jobs that use them."""

from datetime import datetime
from typing import Annotated

from anyio import to_thread
from fastapi import Body, Depends, Response
from fastapi.responses import HTMLResponse
from starlette.convertors import PathConvertor, register_url_convertor

from netsid.analysis import AnalysisOptions
from netsid.errors import InputError
from netsid.plant.description import Layout, Plant
from netsid.spec import Report, Spec
from netsid.statespace.assessment import Summary
from netsid.statespace.export import Format
from netsid.statespace.gains import Gain, gains, pair_count
from netsid.statespace.subsystem_view import SubsystemView
from netsid_service.gateway.problems import HttpError, declared
from netsid_service.gateway.routes import examples
from netsid_service.gateway.routes.job_status import Job
from netsid_service.gateway.routes.paging import PAGE_SIZE, Cursor, Labeled, Limit, Named, Page, numbered
from netsid_service.gateway.routes.routing import attachment, file_content, resource_router
from netsid_service.gateway.routes.submission import SUBMITS, Submitting
from netsid_service.gateway.state import TheGateway, TheStore
from netsid_worker.naming import Naming
from netsid_worker.requests import AnalysisRequest, CheckBody, PredictionBody, ReidentifyBody, ResponseBody
from netsid_worker.store.models import ModelEntry, Provenance

router = resource_router("models")

_MEDIA_TYPES = {
    "mat": "application/x-matlab-data",
    "npz": "application/octet-stream",
    "json": "application/json",
}
# The report shows names that users chose. Should one ever get past escaping, it still cannot run.
_REPORT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


class _AnyText(PathConvertor):
    regex = r"[\s\S]+"  # a subsystem's name may hold slashes, and even line breaks


register_url_convertor("text", _AnyText())


class ModelDetail(Report):
    """A model without its matrices. Its size does not grow with the network."""

    id: str
    created_at: datetime
    name: str | None
    labels: dict[str, str]
    job_id: str | None
    subsystems: int
    size: int
    """Of the `npz` export, in bytes."""
    states: int
    sample_time: float | None
    layout: Layout | None
    summary: Summary | None
    """The result of its identification. Null for a resized model, which was never scored."""


class Resize(Spec):
    """Where to lay a model of identical subsystems out."""

    layout: Layout


async def _entry(store: TheStore, id: str) -> ModelEntry:
    return await to_thread.run_sync(store.models.get, id)


TheEntry = Annotated[ModelEntry, Depends(_entry)]


@router.get("")
def list_models(
    store: TheStore, name: Named = None, label: Labeled = (), limit: Limit = PAGE_SIZE, cursor: Cursor = None
) -> Page[ModelEntry]:
    """Newest first."""
    page = store.models.page(limit, cursor, label, name=name)
    return Page(items=page.items, next=page.next_cursor)


@router.get("/{id}", responses=declared(404))
def get_model(store: TheStore, entry: TheEntry) -> ModelDetail:
    model = store.models.load(entry.id)
    return ModelDetail(
        **vars(entry),
        states=len(model.f),
        sample_time=model.sample_time,
        layout=model.network.layout,
        summary=model.assessment.summary if model.assessment else None,
    )


@router.patch("/{id}", responses=declared(400, 404, 408, 507))
def update_model(
    store: TheStore, id: str, body: Annotated[Naming, Body(openapi_examples=examples.NAMING)]
) -> ModelEntry:
    """Replace the name, all labels, or both. What is left out stays."""
    return store.models.update(id, body)


@router.delete("/{id}", status_code=204, responses=declared(404, 409, 507))
def delete_model(store: TheStore, id: str) -> None:
    """Refused while an unfinished job or a monitor uses it."""
    store.models.delete(id)


@router.get("/{id}/provenance", responses=declared(404))
def get_provenance(store: TheStore, id: str) -> Provenance:
    """The datasets, plant, options and release that made it. This outlasts the job and the datasets."""
    return store.models.provenance(id)


@router.get("/{id}/plant", response_model=Plant, responses=declared(404))
async def get_plant(gateway: TheGateway, entry: TheEntry) -> Response:
    """The plant with the graph in force, as a job takes it."""
    return Response(await gateway.subprocesses.plant(entry), media_type="application/json")


@router.get("/{id}/subsystems", responses=declared(404))
def list_subsystems(
    store: TheStore, id: str, limit: Limit = PAGE_SIZE, cursor: Cursor = None
) -> Page[SubsystemView]:
    """In the plant's order."""
    model = store.models.load(id)
    positions, following = numbered(len(model.network), limit, cursor)
    return Page(items=[model.subsystem(i) for i in positions], next=following)


@router.get("/{id}/gains", responses=declared(404))
def list_gains(store: TheStore, id: str, limit: Limit = PAGE_SIZE, cursor: Cursor = None) -> Page[Gain]:
    """By output. A small network lists every pair of an output and an input, a large one the nearby pairs."""
    model = store.models.load(id)
    positions, following = numbered(pair_count(model), limit, cursor)
    return Page(items=gains(model, slice(positions.start, positions.stop)), next=following)


@router.get("/{id}/subsystems/{name:text}", responses=declared(404))
def get_subsystem(store: TheStore, id: str, name: str) -> SubsystemView:
    """The local matrices, in the units of the data, with the evidence for them."""
    model = store.models.load(id)
    try:
        return model.subsystem(name)
    except InputError as error:
        raise HttpError(404, error.code, error.message) from None


@router.get(
    "/{id}/export",
    response_class=Response,
    responses={200: file_content(*_MEDIA_TYPES.values()), **declared(404)},
)
async def export_model(gateway: TheGateway, entry: TheEntry, format: Format = "json") -> Response:
    """`mat` is for MATLAB and Octave, `npz` for `netsid.Model.load`, and `json` for anything else."""
    content = await gateway.subprocesses.export(entry, format)
    return Response(content, media_type=_MEDIA_TYPES[format], headers=attachment(f"{entry.id}.{format}"))


@router.get("/{id}/report", response_class=HTMLResponse, responses=declared(404))
async def get_report(gateway: TheGateway, entry: TheEntry) -> HTMLResponse:
    """One self-contained page."""
    page = await gateway.subprocesses.report(entry)
    return HTMLResponse(page, headers={"Content-Security-Policy": _REPORT_POLICY})


@router.post("/{id}/resized", status_code=201, responses=declared(400, 404, 408, 507))
async def resize_model(
    gateway: TheGateway,
    entry: TheEntry,
    body: Annotated[Resize, Body(openapi_examples=examples.RESIZE)],
    response: Response,
) -> ModelEntry:
    """A new model with the same identical subsystems, laid out at another size."""
    resized = await gateway.subprocesses.resize(entry, body.layout)
    response.headers["Location"] = f"/v1/models/{resized.id}"
    return resized


@router.post("/{id}/identifications", **SUBMITS)
async def submit_identification(
    gateway: TheGateway,
    id: str,
    body: Annotated[ReidentifyBody, Body(openapi_examples=examples.AGAIN)],
    submitter: Submitting,
) -> Job:
    """Identify the same plant with the same options from other datasets. This model stays as it is."""
    request = await to_thread.run_sync(gateway.store.jobs.repetition, id, body, limiter=gateway.submissions)
    return await submitter.submit(request)


@router.post("/{id}/checks", **SUBMITS)
async def submit_check(
    id: str, body: Annotated[CheckBody, Body(openapi_examples=examples.CHECK)], submitter: Submitting
) -> Job:
    """Look for changes in a new record. The result's `alarms` name the subsystems, most severe first."""
    return await submitter.submit(body.for_model(id))


@router.post("/{id}/simulations", **SUBMITS)
async def submit_simulation(
    id: str, body: Annotated[ResponseBody, Body(openapi_examples=examples.RESPONSE)], submitter: Submitting
) -> Job:
    """Run the model on a dataset's inputs. The outputs become a new dataset."""
    return await submitter.submit(body.for_model(id))


@router.post("/{id}/predictions", **SUBMITS)
async def submit_prediction(
    id: str,
    body: Annotated[PredictionBody, Body(openapi_examples=examples.PREDICTION)],
    submitter: Submitting,
) -> Job:
    """Predict the outputs that follow a dataset. They become a new dataset."""
    return await submitter.submit(body.for_model(id))


@router.post("/{id}/analyses", **SUBMITS)
async def submit_analysis(
    entry: TheEntry,
    submitter: Submitting,
    options: Annotated[AnalysisOptions, Body(openapi_examples=examples.ANALYSIS)] = AnalysisOptions(),  # noqa: B008
) -> Job:
    """Observability, and how fast the inverse Gramian fades with distance."""
    return await submitter.submit(AnalysisRequest(model=entry.id, analysis=options))
