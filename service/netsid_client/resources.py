"""The service's datasets, jobs, models and monitors: one method for each route."""

import math
import os
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import httpx
from pydantic import RootModel

from netsid.data.dataset import Dataset
from netsid.model import Model, from_bytes
from netsid.monitoring import PredictionOptions
from netsid.monitoring.online.results import Estimate, Forecast, MonitorAlarm, MonitorOptions, Scores, Update
from netsid.pipeline import Progress
from netsid.plant.description import Layout, Plant
from netsid.reading import ReadOptions, read
from netsid.spec import Spec
from netsid.statespace.export import Format, format_for
from netsid.statespace.gains import Gain
from netsid.statespace.subsystem_view import SubsystemView
from netsid_client import sources
from netsid_client.errors import JobError
from netsid_client.progress import reporting
from netsid_client.transport import Transport, path
from netsid_client.values import (
    DatasetEntry,
    DatasetInfo,
    Job,
    ModelEntry,
    ModelInfo,
    MonitorEntry,
    MonitorInfo,
    Provenance,
    State,
    StoredModel,
    id_of,
)

Fields: TypeAlias = Mapping[str, Any]
FilePath: TypeAlias = str | os.PathLike[str]
Labels: TypeAlias = Mapping[str, str] | None
Wanted: TypeAlias = Mapping[str, str | None] | None


class _Resources:
    _name: str

    def __init__(self, transport: Transport, progress: bool | Progress) -> None:
        self._transport = transport
        self._progress = progress

    def delete(self, id: str) -> None:
        """Raises ConflictError for a dataset or model that a job or a monitor uses. Cancels a job."""
        self._transport.call("DELETE", path(self._name, id), httpx.Response.read)

    def _content(self, *parts: str, **params: str) -> bytes:
        return self._transport.call("GET", path(self._name, *parts), httpx.Response.read, params=params)

    def _download(self, target: FilePath, *parts: str, **params: str) -> None:
        """Streams to a file beside `target`, so that a broken download replaces nothing."""
        target = Path(target)
        partial = target.with_name(f"{target.name}.{uuid.uuid4().hex[:8]}.part")

        def save(response: httpx.Response) -> None:
            with partial.open("wb") as file:
                file.writelines(response.iter_bytes())

        try:
            self._transport.call("GET", path(self._name, *parts), save, params=params)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


class Datasets(_Resources):
    """`client.datasets`."""

    _name = "datasets"

    def upload(
        self, source: Any, read_options: ReadOptions | Fields | None = None, *, name: str | None = None
    ) -> DatasetInfo:
        """Store a path, bytes, a binary file, a DataFrame, a mapping of arrays or a `Dataset`."""
        if name is None and isinstance(source, str | os.PathLike):
            name = Path(source).name.encode(errors="replace").decode()[:200]
        with (
            sources.opened(source, ReadOptions.parse(read_options)) as body,
            reporting(self._progress) as tell,
        ):
            stored = self._transport.value(
                DatasetInfo,
                "POST",
                path("datasets"),
                body=lambda: body.chunks(tell),
                params=body.options.model_dump(exclude_none=True) | ({"name": name} if name else {}),
                headers={"Content-Type": "application/octet-stream", "Content-Length": str(body.size)},
            )
        return stored.model_copy(update={"findings": [*body.findings, *stored.findings]})

    def get(self, id: str) -> DatasetInfo:
        return self._transport.value(DatasetInfo, "GET", path("datasets", id))

    def list(self) -> Iterator[DatasetEntry]:
        """Newest first."""
        return self._transport.items(DatasetEntry, path("datasets"))

    def load(self, id: str) -> Dataset:
        """The table as the service understood it."""
        stored = self.get(id)
        names, units = zip(*((channel.name, channel.unit) for channel in stored.channels), strict=True)
        # Without a sample time the file has no time column, whatever its channels are called.
        options = {"missing": "none"} | ({} if stored.sample_time else {"time_column": "none"})
        table = read(self._content(id, "data"), options)
        return Dataset(
            names, table.values, stored.sample_time, stored.start, units=units, findings=stored.findings
        )

    def download(self, id: str, target: FilePath) -> None:
        """Save that table as CSV."""
        self._download(target, id, "data")


class Jobs(_Resources):
    """`client.jobs`."""

    _name = "jobs"

    def submit(self, *, idempotency_key: str | None = None, **request: Any) -> Job:
        """Start a job without waiting. `request` has the fields of POST /v1/jobs, typed or not."""
        return submit(self._transport, path("jobs"), request, idempotency_key)

    def get(self, id: str) -> Job:
        return self._transport.value(Job, "GET", path("jobs", id))

    def list(
        self,
        *,
        state: State | None = None,
        kind: str | None = None,
        name: str | None = None,
        labels: Wanted = None,
    ) -> Iterator[Job]:
        """Newest first: those with this name and all these labels, where None stands for any value."""
        return self._transport.items(
            Job, path("jobs"), state=state, kind=kind, name=name, label=_filters(labels)
        )

    def wait(self, id: str, timeout: float | None = None) -> Job:
        """The job once it has succeeded. Raises JobError, or TimeoutError while the job runs on."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        with reporting(self._progress) as tell:
            while True:
                # The service answers the moment the job ends. Unlike a stream, this passes any proxy.
                asked = time.monotonic()
                job = self._transport.value(Job, "GET", path("jobs", id), headers={"Prefer": "wait=1"})
                tell(job.stage or job.state, job.progress)
                if job.ended:
                    break
                if time.monotonic() >= deadline:
                    raise TimeoutError(f"The job {id} is still {job.state} after {timeout} s.")
                time.sleep(max(asked + 0.2 - time.monotonic(), 0))  # in case the answer came at once
        if job.error:
            raise JobError(job.error.code, job.error.message, id)
        if job.state == "canceled":
            raise JobError("job-canceled", f"The job {id} was canceled.", id)
        return job

    def result(self, id: str) -> dict[str, Any]:
        """The JSON result of a job that has succeeded."""
        return self._transport.value(RootModel[dict[str, Any]], "GET", path("jobs", id, "result")).root

    def cancel(self, id: str) -> Job:
        """A job that has already ended stays as it is."""
        return self._transport.value(Job, "POST", path("jobs", id, "cancel"))


class Models(_Resources):
    """`client.models`."""

    _name = "models"

    def get(self, id: str) -> ModelInfo:
        return self._transport.value(ModelInfo, "GET", path("models", id))

    def list(self, *, name: str | None = None, labels: Wanted = None) -> Iterator[ModelEntry]:
        """Newest first: those with this name and all these labels, where None stands for any value."""
        return self._transport.items(ModelEntry, path("models"), name=name, label=_filters(labels))

    def update(self, id: str, *, name: str | None = None, labels: Labels = None) -> ModelEntry:
        """Replace the name, all labels, or both. An empty name removes it."""
        body = ({} if name is None else {"name": name or None}) | (
            {} if labels is None else {"labels": labels}
        )
        return self._transport.value(ModelEntry, "PATCH", path("models", id), json=_json(body))

    def provenance(self, id: str) -> Provenance:
        """The datasets, plant, options and release that made it."""
        return self._transport.value(Provenance, "GET", path("models", id, "provenance"))

    def load(self, id: str) -> Model:
        """The whole model, to use in this process."""
        return from_bytes(self._content(id, "export", format="npz"))

    def plant(self, id: str) -> Plant:
        """The plant with the graph in force."""
        return self._transport.value(Plant, "GET", path("models", id, "plant"))

    def subsystem(self, id: str, name: str) -> SubsystemView:
        return self._transport.value(SubsystemView, "GET", path("models", id, "subsystems", name))

    def subsystems(self, id: str) -> Iterator[SubsystemView]:
        """In the plant's order."""
        return self._transport.items(SubsystemView, path("models", id, "subsystems"))

    def gains(self, id: str) -> Iterator[Gain]:
        """Steady gains with their 95 % intervals, time constants and dead times, by output."""
        return self._transport.items(Gain, path("models", id, "gains"))

    def export(self, id: str, target: FilePath, format: Format | None = None) -> None:
        """Save the model. By default a name in .mat or .json gets that format, and any other `npz`."""
        self._download(target, id, "export", format=format or format_for(target))

    def report(self, id: str, target: FilePath) -> None:
        """Save the report, one HTML file."""
        self._download(target, id, "report")

    def resized(self, id: str, layout: Layout | Fields) -> ModelEntry:
        """A new model with the same identical subsystems on another layout."""
        body = {"layout": _json(Layout.parse(layout))}
        return self._transport.value(ModelEntry, "POST", path("models", id, "resized"), json=body)


class Monitors(_Resources):
    """`client.monitors`."""

    _name = "monitors"

    def create(
        self,
        model_id: StoredModel,
        options: MonitorOptions | Fields | None = None,
        *,
        name: str | None = None,
        webhook: str | None = None,
    ) -> MonitorInfo:
        settings = MonitorOptions.parse(options)
        body = {"model": id_of(model_id), "options": settings, "name": name, "webhook": webhook}
        return self._transport.value(MonitorInfo, "POST", path("monitors"), json=_json(body))

    def get(self, id: str) -> MonitorInfo:
        return self._transport.value(MonitorInfo, "GET", path("monitors", id))

    def list(self) -> Iterator[MonitorEntry]:
        """Newest first."""
        return self._transport.items(MonitorEntry, path("monitors"))

    def update(self, id: str, source: Any, read_options: ReadOptions | Fields | None = None) -> Update:
        """Send new rows, as anything that `datasets.upload` takes. A retry neither doubles nor loses any."""
        with sources.opened(source, ReadOptions.parse(read_options), from_zero=False) as body:
            update = self._transport.value(
                Update,
                "POST",
                path("monitors", id, "samples"),
                body=lambda: body.chunks(lambda stage, share: None),
                params=body.options.model_dump(exclude_none=True),
                headers={
                    "Content-Type": "application/octet-stream",
                    "Content-Length": str(body.size),
                    "Idempotency-Key": uuid.uuid4().hex,
                },
            )
        doubts = [finding for finding in body.findings if finding.severity == "warning"]
        return update.model_copy(update={"findings": [*doubts, *update.findings]})

    def alarms(self, id: str, *, active: bool | None = None) -> Iterator[MonitorAlarm]:
        """Newest first; with `active`, only those that last, or only those that have cleared."""
        only = None if active is None else str(active).lower()
        return self._transport.items(MonitorAlarm, path("monitors", id, "alarms"), active=only)

    def scores(self, id: str, subsystem: str | None = None) -> Scores:
        """The recent scores of one subsystem, or of the ten that now score highest."""
        params = {} if subsystem is None else {"subsystem": subsystem}
        return self._transport.value(Scores, "GET", path("monitors", id, "scores"), params=params)

    def state(self, id: str) -> Estimate:
        return self._transport.value(Estimate, "GET", path("monitors", id, "state"))

    def forecast(self, id: str, options: PredictionOptions | Fields | None = None) -> Forecast:
        """The outputs that follow, with bands. The options are those of `predict`."""
        body = _json(PredictionOptions.parse(options))
        return self._transport.value(Forecast, "POST", path("monitors", id, "forecast"), json=body)


def submit(transport: Transport, route: str, request: Fields, idempotency_key: str | None = None) -> Job:
    """With a key, a request that is sent again finds the job that it started before."""
    headers = {"Idempotency-Key": idempotency_key or uuid.uuid4().hex}
    body = {name: _json(value) for name, value in request.items() if value is not None}
    return transport.value(Job, "POST", route, json=body, headers=headers)


def _filters(labels: Wanted) -> list[str]:
    return [key if value is None else f"{key}={value}" for key, value in (labels or {}).items()]


def _json(value: Any) -> Any:
    if isinstance(value, Spec):
        return value.model_dump(mode="json", exclude_unset=True)
    if isinstance(value, Mapping):
        return {name: _json(part) for name, part in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [_json(part) for part in value]
    return value.tolist() if hasattr(value, "tolist") else value  # numpy's arrays and numbers
