"""The client, and the calls that go from data to an answer."""

import os
import ssl
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Self, TypeAlias, TypeVar

import httpx

from netsid.analysis import Analysis, AnalysisOptions
from netsid.data.combined import Combined
from netsid.data.dataset import Dataset
from netsid.errors import InputError
from netsid.monitoring import Check, CheckOptions, Prediction, PredictionOptions, Response, ResponseOptions
from netsid.options import Options
from netsid.pipeline import Progress
from netsid.plant.description import Plant
from netsid.reading import ReadOptions, read_plant
from netsid.simulation import Simulation, SimulationSummary
from netsid.spec import Report, Spec
from netsid.statespace.assessment import Summary
from netsid_client.errors import ServiceError
from netsid_client.resources import Datasets, Fields, FilePath, Jobs, Labels, Models, Monitors, submit
from netsid_client.transport import Transport, path
from netsid_client.values import DatasetEntry, DatasetInfo, Identified, Job, StoredModel, SummaryType, id_of

Result = TypeVar("Result", bound=Report)
_Reading: TypeAlias = ReadOptions | Fields | Sequence[ReadOptions | Fields | None] | None

_CONNECT_SECONDS = 10
_BRIEFLY: dict[str, Any] = {"retry": False, "timeout": _CONNECT_SECONDS}


class Client:
    """A netsid service.

    `url` and `api_key` default to NETSID_URL (or http://127.0.0.1:8000) and NETSID_API_KEY. `timeout` is the
    longest silence within one request, and `retry_seconds` how long a request is tried again while the
    service is away or busy. `progress` is a function of the stage and the share done, or whether to draw a
    bar on a terminal. `verify` is httpx's.

    The `data` of a call is anything that `datasets.upload` takes, a stored dataset, or a list of these. Its
    `read_options` are for all of them, or a list with those for each. A model is given by its id, by its
    entry in a list, or by the result that `identify` returned.
    """

    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        *,
        timeout: float = 600,
        retry_seconds: float = 60,
        progress: bool | Progress = True,
        verify: ssl.SSLContext | bool = True,
    ) -> None:
        address = _address(url or os.environ.get("NETSID_URL") or "http://127.0.0.1:8000")
        key = (api_key or os.environ.get("NETSID_API_KEY", "")).strip()
        if not (key.isascii() and key.isprintable()):
            raise InputError("invalid-key", "The API key holds characters that no key has. Copy it again.")
        self._http = httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {key}"} if key else {},
            timeout=httpx.Timeout(timeout, connect=min(timeout, _CONNECT_SECONDS)),
            verify=verify,
            # A proxy from the environment would look for this machine's service on its own machine.
            trust_env=address.host not in ("127.0.0.1", "::1", "localhost"),
        )
        self._transport = Transport(self._http, retry_seconds)
        self.datasets = Datasets(self._transport, progress)
        self.jobs = Jobs(self._transport, progress)
        self.models = Models(self._transport, progress)
        self.monitors = Monitors(self._transport, progress)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def identify(
        self,
        data: Any,
        plant: Plant | Fields | FilePath | bytes,
        options: Options | Fields | None = None,
        *,
        read_options: _Reading = None,
        name: str | None = None,
        labels: Labels = None,
    ) -> Identified[Summary]:
        """Upload, identify and download the model. The datasets stay on the service if this succeeds."""
        request = {"plant": read_plant(plant), "options": Options.parse(options)}
        return self._identify(path("jobs"), request | {"name": name, "labels": labels}, data, read_options)

    def reidentify(
        self,
        model_id: StoredModel,
        data: Any,
        options: Options | Fields | None = None,
        *,
        read_options: _Reading = None,
        name: str | None = None,
        labels: Labels = None,
    ) -> Identified[Summary]:
        """As `identify`, with a stored model's plant. Options, name and labels are its own unless given."""
        request = {
            "options": None if options is None else Options.parse(options),
            "name": name,
            "labels": labels,
        }
        return self._identify(path("models", id_of(model_id), "identifications"), request, data, read_options)

    def identify_simulated(
        self,
        simulation: Simulation | Fields,
        options: Options | Fields | None = None,
        *,
        name: str | None = None,
        labels: Labels = None,
    ) -> Identified[SimulationSummary]:
        """Simulate a plant on the service, identify it, and compare the model with the truth."""
        request = {"simulation": Simulation.parse(simulation), "options": Options.parse(options)}
        job = self._run(path("jobs"), request | {"name": name, "labels": labels})
        return self._identified(SimulationSummary, job, ())

    def analyze(
        self, source: StoredModel | Simulation | Fields, options: AnalysisOptions | Fields | None = None
    ) -> Analysis:
        """The observability and decay analysis of a stored model, or of a simulation's true plant."""
        subject: Fields
        if isinstance(source, Simulation | Mapping):
            subject = {"simulation": Simulation.parse(source)}
        else:
            subject = {"model": id_of(source)}
        with self._transient(path("jobs"), {"analysis": AnalysisOptions.parse(options), **subject}) as job:
            return self._result(Analysis, job)

    def check(
        self,
        model_id: StoredModel,
        data: Any,
        options: CheckOptions | Fields | None = None,
        *,
        read_options: _Reading = None,
    ) -> Check:
        """Look for changes in a new record. The findings include those about reading it."""
        settings = CheckOptions.parse(options)
        with self._use(model_id, "checks", Check, data, settings, read_options) as (_, check):
            return check

    def simulate(
        self,
        model_id: StoredModel,
        data: Any,
        options: ResponseOptions | Fields | None = None,
        *,
        read_options: _Reading = None,
    ) -> Dataset:
        """The model's outputs for the inputs in `data`, with the job's findings."""
        settings = ResponseOptions.parse(options)
        with self._use(model_id, "simulations", Response, data, settings, read_options) as (job, result):
            return self._outputs(job, result)

    def predict(
        self,
        model_id: StoredModel,
        data: Any,
        options: PredictionOptions | Fields | None = None,
        *,
        read_options: _Reading = None,
    ) -> Dataset:
        """The outputs that follow the last ones in `data`, with the job's findings."""
        settings = PredictionOptions.parse(options)
        with self._use(model_id, "predictions", Prediction, data, settings, read_options) as (job, result):
            return self._outputs(job, result)

    def _identify(
        self, route: str, request: Fields, data: Any, read_options: _Reading
    ) -> Identified[Summary]:
        with self._uploaded(data, read_options, keep=True) as datasets:
            job = self._run(route, {**request, "dataset": [dataset.id for dataset in datasets]})
        return self._identified(Summary, job, datasets)

    @contextmanager
    def _use(
        self,
        model_id: StoredModel,
        route: str,
        kind: type[Result],
        data: Any,
        options: Spec,
        read_options: _Reading,
    ) -> Iterator[tuple[Job, Result]]:
        """These calls come again and again from monitoring, so nothing of them is kept."""
        route = path("models", id_of(model_id), route)
        with self._uploaded(data, read_options, keep=False) as datasets:
            request = {"dataset": [dataset.id for dataset in datasets], "options": options}
            with self._transient(route, request) as job:
                result = self.jobs.result(job.id)
                result["findings"] += [finding for dataset in datasets for finding in dataset.findings]
                yield job, kind.model_validate(result)

    @contextmanager
    def _transient(self, route: str, request: Fields) -> Iterator[Job]:
        """A job that has succeeded. However the block ends, it is deleted with the table that it made."""
        job = submit(self._transport, route, request)
        try:
            job = self.jobs.wait(job.id)
            yield job
        finally:
            if not job.ended:  # it may have made its table after all
                with suppress(ServiceError):
                    job = self._transport.value(Job, "POST", path("jobs", job.id, "cancel"), **_BRIEFLY)
            if job.dataset:
                self._tidy("DELETE", path("datasets", job.dataset))
            self._tidy("DELETE", path("jobs", job.id))

    @contextmanager
    def _uploaded(self, data: Any, read_options: _Reading, *, keep: bool) -> Iterator[list[DatasetInfo]]:
        """After a failure the caller never learns the ids, so what was uploaded is deleted."""
        sources = data if isinstance(data, list | tuple) else [data]
        each = read_options if isinstance(read_options, Sequence) else [read_options] * len(sources)
        if len(each) != len(sources):
            raise InputError(
                "invalid-request",
                f"read_options: give one dict for all the data, or a list of {len(sources)}, one for each.",
            )
        datasets, unwanted = [], []
        try:
            pairs = [(part, own) for whole, own in zip(sources, each, strict=True) for part in _parts(whole)]
            for source, options in pairs:
                if isinstance(source, DatasetInfo | DatasetEntry):
                    datasets.append(
                        source if isinstance(source, DatasetInfo) else self.datasets.get(source.id)
                    )
                else:
                    datasets.append(self.datasets.upload(source, options))
                    unwanted.append(datasets[-1].id)
            yield datasets
            if keep:
                unwanted.clear()
        finally:
            for id in unwanted:
                self._tidy("DELETE", path("datasets", id))

    def _run(self, route: str, request: Fields) -> Job:
        job = submit(self._transport, route, request)
        try:
            return self.jobs.wait(job.id)
        except KeyboardInterrupt:
            self._tidy("POST", path("jobs", job.id, "cancel"))
            raise

    def _tidy(self, method: str, route: str) -> None:
        """One brief attempt, whose failure must not hide what the caller waits for."""
        with suppress(ServiceError):
            self._transport.call(method, route, httpx.Response.read, **_BRIEFLY)

    def _result(self, kind: type[Result], job: Job) -> Result:
        return self._transport.value(kind, "GET", path("jobs", job.id, "result"))

    def _identified(
        self, kind: type[SummaryType], job: Job, datasets: Sequence[DatasetInfo]
    ) -> Identified[SummaryType]:
        model_id = str(job.model)
        return Identified(
            self.models.load(model_id), self._result(kind, job), model_id, job.id, tuple(datasets)
        )

    def _outputs(self, job: Job, result: Response | Prediction) -> Dataset:
        outputs = self.datasets.load(str(job.dataset))
        outputs.findings = tuple(result.findings)
        return outputs


def _parts(source: Any) -> list[Any]:
    """The service combines datasets itself, and keeps experiments apart."""
    return (
        [own for part in source.parts for own in _parts(part)] if isinstance(source, Combined) else [source]
    )


def _address(url: str) -> httpx.URL:
    with suppress(httpx.InvalidURL):
        if (address := httpx.URL(url)).scheme in ("http", "https") and address.host:
            return address
    raise InputError("invalid-url", f"{url!r} is not the address of a service. Write it as http://HOST:PORT.")
