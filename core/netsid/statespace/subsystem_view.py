"""One subsystem of a model, as plain lists for people and for JSON."""

import math

from netsid.findings import Finding
from netsid.spec import Report
from netsid.statespace.assessment import Widening

Matrix = list[list[float]]


class LocalVaf(Report):
    """Variance accounted for in percent, on samples that the fit did not see; null if not measured."""

    simulation: float | None = None
    """Of a free run from the inputs alone."""
    prediction: float | None = None
    """Of the one-step predictor."""


class SubsystemView(Report):
    """x(k+1) = A x + sum of E[j] x_j + B (u - u0) + f + sum of K[j] e_j,  y = C x + D (u - u0) + y0 + e."""

    name: str
    inputs: list[str]
    """The columns of B and D: its own, the shared ones, then any others that reach it within a sample."""
    outputs: list[str]
    order: int
    """Its states, without the shift registers that follow them in the matrices for each dead time."""
    delays: dict[str, int]
    """Dead time in samples, by input."""
    singular_values: list[float]
    """Those that the order was read from."""
    A: Matrix
    E: dict[str, Matrix]
    """By neighbor, and with continuous coupling by every subsystem that it feels within a sample."""
    B: Matrix
    C: Matrix
    D: Matrix
    K: dict[str, Matrix]
    """The predictor's gain, by the subsystem whose innovations it weighs."""
    noise_covariance: dict[str, list[list[float | None]]] | None = None
    """Of its innovations with those of each subsystem, where that is known. Null if it was never scored."""
    f: list[float]
    u0: list[float]
    y0: list[float]
    vaf: LocalVaf
    findings: list[Finding]
    """Those about this subsystem or one of its channels."""
    neighborhoods: list[Widening]
    """Those that `"neighborhood": "search"` tried."""


def finite(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if math.isfinite(value) else None
