"""Why local identification works: observability, and the decay of the inverse Gramian with distance.

Each function takes a model, or a simulation spec for its true model.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from netsid.analysis.observability import Inverse, Observed
from netsid.analysis.pipeline import AnalysisPipeline, model_of
from netsid.analysis.results import Analysis, AnalysisOptions
from netsid.arrays import Floats, Sparse
from netsid.errors import InputError
from netsid.kernels.recursion import respond
from netsid.model import Model
from netsid.pipeline import RESULT, Pipeline, Progress, run_in_process
from netsid.simulation.spec import Simulation

__all__ = [
    "Analysis",
    "AnalysisOptions",
    "analysis_pipeline",
    "analyze",
    "gramian",
    "observability_matrix",
    "reconstruct_state",
]

Source = Model | Simulation | Mapping[str, Any]


def analysis_pipeline(source: Source, options: AnalysisOptions | Mapping[str, Any] | None = None) -> Pipeline:
    """Gives RESULT, the JSON of an `Analysis`."""
    return AnalysisPipeline(_parse(source), AnalysisOptions.parse(options))


def analyze(
    source: Source,
    options: AnalysisOptions | Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Analysis:
    """Run an analysis in this process."""
    return Analysis.model_validate_json(run_in_process(analysis_pipeline(source, options), progress)[RESULT])


def observability_matrix(source: Source, p: int) -> Sparse:
    """The sparse O that maps x(k-p) to y_1(k-p), ..., y_1(k), y_2(k-p), ..., without dead-time states."""
    return Observed.of(model_of(_parse(source))).matrix(_window(p))


def gramian(source: Source, p: int) -> Sparse:
    """The sparse finite-time observability Gramian J = O' O."""
    return Observed.of(model_of(_parse(source))).gramian(_window(p))


def reconstruct_state(source: Source, u: ArrayLike, y: ArrayLike, p: int) -> Floats:
    """The state at the last sample of `u` and `y` (samples by channels), exact if there is no noise.

    x(k) = A^p J^-1 O' (Y - G U) + R U, where Y and U are the last p + 1 samples, and G U and R U the
    outputs and the state that the inputs alone cause. A dead time needs that many more samples.
    """
    model, p = model_of(_parse(source)), _window(p)
    needed = p + 1 + max((delay for own in model.delays for delay in own), default=0)
    inputs, outputs = np.asarray(u, dtype=float), np.asarray(y, dtype=float)
    for name, values, channels in (("u", inputs, len(model.u0)), ("y", outputs, len(model.y0))):
        if values.shape[1:] != (channels,) or len(values) < needed or not np.isfinite(values[-needed:]).all():
            raise InputError(
                "invalid-array",
                f"{name} must be samples by {channels} channels, with no gap in its last {needed} samples. "
                f"Its shape is {values.shape}.",
            )
    observed = Observed.of(model)
    if (D := Inverse.of(observed.gramian(p), observed.offsets)) is None:
        raise InputError(
            "unobservable", f"With p = {p} the outputs do not determine the state; analyze gives the least p."
        )
    moved = inputs[-needed:] - model.u0
    forced = respond(model.A, moved @ model.B.T + model.f)
    free = (outputs[-needed:] - model.y0 - moved @ model.D.T - forced @ model.C.T)[-p - 1 :]
    x = D @ (observed.matrix(p).T @ free.ravel()[observed.row_order(p)])
    for _ in range(p):
        x = observed.A @ x
    state: Floats = forced[-1].copy()
    state[observed.states] += x
    return state


def _parse(source: Source) -> Model | Simulation:
    return source if isinstance(source, Model) else Simulation.parse(source)


def _window(p: int) -> int:
    AnalysisOptions.parse({"p": p})
    return p
