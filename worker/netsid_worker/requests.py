"""What a job may be asked to do, and the library's pipeline that does it."""

import json
from collections.abc import Sequence
from typing import Annotated, ClassVar, Protocol, Self

from pydantic import Discriminator, Field, Tag, model_validator

from netsid import monitoring
from netsid.analysis import AnalysisOptions, analysis_pipeline
from netsid.data.combining import combine, refuse_clashes
from netsid.data.record import Record
from netsid.errors import LimitError
from netsid.identification.pipeline import Identification
from netsid.model import Model
from netsid.monitoring import CheckOptions, PredictionOptions, ResponseOptions
from netsid.options import Options
from netsid.pipeline import Pipeline
from netsid.plant.description import Plant
from netsid.plant.network import Network
from netsid.simulation import Simulation, simulation_pipeline
from netsid_worker.naming import Naming

Id = Annotated[str, Field(min_length=1, max_length=100)]
DatasetIds = Annotated[
    Annotated[Id, Tag("[one]")]
    | Annotated[tuple[Id, ...], Field(min_length=1, max_length=10_000), Tag("[list]")],
    Discriminator(lambda value: "[list]" if isinstance(value, list | tuple) else "[one]"),
]


class Datasets(Protocol):
    def record(self, id: str) -> Record: ...


class Models(Protocol):
    def load(self, id: str) -> Model: ...


class JobRequest(Naming):
    """The base of all requests. They are stored as JSON until their job is deleted."""

    kind: ClassVar[str]

    webhook: str | None = Field(default=None, min_length=1, max_length=2000)
    """An address that is told when the job ends. The operator must have allowed its host."""

    @property
    def dataset_ids(self) -> Sequence[str]:
        return ()

    @property
    def model_ids(self) -> Sequence[str]:
        return ()

    def pipeline(self, datasets: Datasets, models: Models, max_cells: int) -> Pipeline:
        """Raises InputError or NotFoundError, and reads no samples."""
        raise NotImplementedError

    def check_samples(self, datasets: Datasets, models: Models) -> None:
        """Raises InputError for what only samples show, and can be told at once. Called at submission."""


class _DatasetRequest(JobRequest):
    dataset: DatasetIds
    """An id, or several: joined on time if their channels differ, or else separate experiments."""

    @property
    def dataset_ids(self) -> Sequence[str]:
        return (self.dataset,) if isinstance(self.dataset, str) else self.dataset

    def check_samples(self, datasets: Datasets, models: Models) -> None:
        def channels() -> list[str]:
            network = self._network(models)
            return [*network.input_names, *network.output_names]

        if len(self.dataset_ids) > 1:
            refuse_clashes(combine([datasets.record(id) for id in self.dataset_ids]), channels)

    def _network(self, models: Models) -> Network:
        return models.load(self.model_ids[0]).network

    def _record(self, datasets: Datasets, max_cells: int) -> Record:
        record = combine([datasets.record(id) for id in self.dataset_ids])
        _check_cells(len(record.names) * sum(record.lengths), max_cells)
        return record


class IdentifyRequest(_DatasetRequest):
    """Identify a plant from its records."""

    kind = "identification"

    plant: Plant
    options: Options = Options()

    def pipeline(self, datasets: Datasets, models: Models, max_cells: int) -> Pipeline:
        return Identification(self._record(datasets, max_cells), self.plant, self.options)

    def _network(self, models: Models) -> Network:
        return Network.of(self.plant)


class ReidentifyRequest(IdentifyRequest):
    """As it is stored, an identification may name the model that it repeats."""

    parent: Id | None = None


class ReidentifyBody(_DatasetRequest):
    """Identify a model's plant from other records. Name and labels are the model's unless they are given."""

    options: Options | None = None
    """In place of those that made the model."""


class SimulationRequest(JobRequest):
    """Simulate a plant, identify it, and compare the model with the truth."""

    kind = "simulation"

    simulation: Simulation
    options: Options = Options()

    def pipeline(self, datasets: Datasets, models: Models, max_cells: int) -> Pipeline:
        spec, plant = self.simulation, self.simulation.plant()
        channels = spec.layout.size * (len(plant.inputs) + len(plant.outputs))
        _check_cells(channels * spec.samples * spec.runs, max_cells)
        return simulation_pipeline(spec, self.options)


class AnalysisRequest(JobRequest):
    """Analyze the observability of a simulation's true plant, or of a stored model."""

    kind = "analysis"

    analysis: AnalysisOptions
    simulation: Simulation | None = None
    model: Id | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.simulation is None) == (self.model is None):
            raise ValueError("an analysis is of either a 'simulation' or a 'model'; give one of them")
        return self

    @property
    def model_ids(self) -> Sequence[str]:
        return () if self.model is None else (self.model,)

    def pipeline(self, datasets: Datasets, models: Models, max_cells: int) -> Pipeline:
        return analysis_pipeline(self.simulation or models.load(self.model_ids[0]), self.analysis)


class _ModelRequest(JobRequest):
    """Over HTTP the model is in the path, so each of these has a `Body` without it."""

    model: Id

    @property
    def model_ids(self) -> Sequence[str]:
        return (self.model,)


class CheckBody(_DatasetRequest):
    """Check a new record against a model."""

    options: CheckOptions = CheckOptions()

    def for_model(self, model: str) -> "CheckRequest":
        return CheckRequest.parse(self.model_dump(exclude_unset=True) | {"model": model})


class CheckRequest(CheckBody, _ModelRequest):
    kind = "check"

    def pipeline(self, datasets: Datasets, models: Models, max_cells: int) -> Pipeline:
        return monitoring.check_pipeline(
            models.load(self.model), self._record(datasets, max_cells), self.options
        )


class ResponseBody(_DatasetRequest):
    """Simulate a model's outputs for a dataset's inputs."""

    options: ResponseOptions = ResponseOptions()

    def for_model(self, model: str) -> "ResponseRequest":
        return ResponseRequest.parse(self.model_dump(exclude_unset=True) | {"model": model})


class ResponseRequest(ResponseBody, _ModelRequest):
    kind = "response"

    def pipeline(self, datasets: Datasets, models: Models, max_cells: int) -> Pipeline:
        return monitoring.response_pipeline(
            models.load(self.model), self._record(datasets, max_cells), self.options
        )


class PredictionBody(_DatasetRequest):
    """Predict the outputs that follow a dataset's last ones."""

    options: PredictionOptions = PredictionOptions()

    def for_model(self, model: str) -> "PredictionRequest":
        return PredictionRequest.parse(self.model_dump(exclude_unset=True) | {"model": model})


class PredictionRequest(PredictionBody, _ModelRequest):
    kind = "prediction"

    def pipeline(self, datasets: Datasets, models: Models, max_cells: int) -> Pipeline:
        return monitoring.prediction_pipeline(
            models.load(self.model), self._record(datasets, max_cells), self.options
        )


def parse_request(kind: str, text: str) -> JobRequest:
    types = (
        ReidentifyRequest,
        SimulationRequest,
        AnalysisRequest,
        CheckRequest,
        ResponseRequest,
        PredictionRequest,
    )
    return next(request for request in types if request.kind == kind).parse(json.loads(text))


def _check_cells(cells: int, limit: int) -> None:
    if cells > limit:
        raise LimitError(
            "job-too-large",
            f"This job covers {cells:,} values (samples times channels times runs), and the limit is "
            f"{limit:,} (NETSID_MAX_JOB_CELLS). Use fewer of them.",
        )
