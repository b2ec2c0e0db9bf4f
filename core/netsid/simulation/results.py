"""What a simulation job adds to the result of an identification."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from netsid.api import Result
from netsid.spec import Report
from netsid.statespace.assessment import Spread, Summary

LISTED_RUNS = 100


class Errors(Report):
    """Distances in the complex plane between estimated eigenvalues and the true ones."""

    mean: float
    max: float


class Comparison(Report):
    """A model against the plant that made its data, in figures that no change of state basis alters."""

    fit: Spread
    """VAF in percent against the noise-free response to new white inputs; at least 0."""
    fit_at_seams: Spread | None
    """Of the subsystems that have a neighbor in another tile. Null for a network fitted in one piece."""
    fit_off_seams: Spread | None
    """Of the others."""
    orders_right: int
    """How many subsystems have the true order."""
    eigenvalue_error_A: Errors | None
    """Over the subsystems that have the true order."""
    eigenvalue_error_E: Errors | None
    """Only with `identical`: otherwise E joins two bases, and its eigenvalues mean nothing."""


class Distribution(Report):
    """One figure over the runs of a study."""

    mean: float
    std: float
    min: float
    p05: float
    median: float
    p95: float
    max: float
    values: list[float]
    """Those of the first 100 runs that have the figure."""

    @classmethod
    def of(cls, values: Sequence[float]) -> Self:
        low, p05, median, p95, high = np.percentile(values, [0, 5, 50, 95, 100]).tolist()
        mean, std = float(np.mean(values)), float(np.std(values))
        listed = list(values[:LISTED_RUNS])
        return cls(mean=mean, std=std, min=low, p05=p05, median=median, p95=p95, max=high, values=listed)


class Eigenvalue(Report):
    """One eigenvalue of a local matrix, and its estimates in the runs that found the true order."""

    matrix: Literal["A", "E"]
    direction: tuple[int, ...] | None
    """The offset to the neighbor, where each direction has its own E."""
    true: tuple[float, float]
    """The real and the imaginary part."""
    real: Distribution
    imag: Distribution


class Study(Report):
    """A Monte Carlo study. Each run gives one value to each distribution."""

    runs: int
    vaf: Distribution | None
    """Held-out VAF, by the measure that the run is scored by, as a mean over subsystems."""
    fit: Distribution
    """The mean over subsystems of the fit to the noise-free response."""
    worst_fit: Distribution
    orders_right: Distribution
    subsystem: str
    """The one in the middle of the layout, whose eigenvalues are followed."""
    eigenvalues: list[Eigenvalue]
    findings: dict[str, int]
    """For each code, the number of runs that raised it."""


class SimulationSummary(Summary):
    """The result of a simulation job. All but `study` describes the first run."""

    truth: Comparison
    study: Study | None = None


@dataclass(frozen=True, repr=False)
class SimulationResult(Result):
    """The first run's model, and the summary."""

    summary: SimulationSummary
