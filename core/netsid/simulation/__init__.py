"""Plants with known matrices: simulated records, and identifications that are compared with the truth."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from netsid.data.dataset import Dataset
from netsid.errors import InputError, LimitError
from netsid.model import Model, from_bytes
from netsid.options import Options
from netsid.parallel import run_on_cores
from netsid.pipeline import MODEL, RESULT, Pipeline, Progress
from netsid.plant.description import Plant
from netsid.simulation.pipeline import SimulationPipeline
from netsid.simulation.record import SimulatedRecord
from netsid.simulation.results import SimulationResult, SimulationSummary
from netsid.simulation.spec import Simulation
from netsid.simulation.truth import Truth

__all__ = [
    "Simulated",
    "Simulation",
    "SimulationResult",
    "SimulationSummary",
    "identify_simulated",
    "simulate",
    "simulation_pipeline",
]

_MOST_VALUES = 10**9


class Simulated(NamedTuple):
    """A record, the plant that describes its channels, and the model that made it."""

    dataset: Dataset
    plant: Plant
    model: Model


def simulate(spec: Simulation | Mapping[str, Any], run: int = 0) -> Simulated:
    """The whole record of one run, counted from 0. The plant starts at rest."""
    truth = Truth(Simulation.parse(spec))
    channels = truth.size * (truth.inputs + truth.outputs)
    if run < 0:
        raise InputError("invalid-request", f"Runs are counted from 0, so there is no run {run}.")
    if channels * truth.spec.samples > _MOST_VALUES:
        raise LimitError(
            "too-large",
            f"{channels:,} channels of {truth.spec.samples:,} samples are more than {_MOST_VALUES:,} values. "
            "Simulate less, or use identify_simulated, which never holds the whole record.",
        )
    record = SimulatedRecord(truth, run)
    dataset = Dataset(record.names, record.read(range(channels)), sample_time=record.sample_time)
    return Simulated(dataset, truth.spec.plant(), truth.model())


def simulation_pipeline(
    spec: Simulation | Mapping[str, Any], options: Options | Mapping[str, Any] | None = None
) -> Pipeline:
    """Gives MODEL, of the first run, and RESULT, the JSON of a `SimulationSummary`."""
    return SimulationPipeline(spec, options)


def identify_simulated(
    spec: Simulation | Mapping[str, Any],
    options: Options | Mapping[str, Any] | None = None,
    progress: Progress | None = None,
    *,
    workers: int | None = None,
) -> SimulationResult:
    """Run a simulation job on this machine: identify each run, and compare it with the truth."""
    artifacts = run_on_cores(simulation_pipeline(spec, options), progress, workers)
    summary = SimulationSummary.model_validate_json(artifacts[RESULT])
    return SimulationResult(from_bytes(artifacts[MODEL]), summary)
