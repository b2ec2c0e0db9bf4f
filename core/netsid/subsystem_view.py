"""One subsystem of a model, as plain lists for people and for JSON."""

import math
from typing import TYPE_CHECKING

import numpy as np

from netsid.arrays import Sparse
from netsid.assessment import Report, Widening
from netsid.findings import Finding

if TYPE_CHECKING:
    from netsid.model import Model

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
    """Its own, then the shared ones: the columns of B and D."""
    outputs: list[str]
    order: int
    """Its states, without the shift registers that follow them in the matrices for each dead time."""
    delays: dict[str, int]
    """Dead time in samples, by input."""
    singular_values: list[float]
    """Those that the order was read from."""
    A: Matrix
    E: dict[str, Matrix]
    """By neighbor."""
    B: Matrix
    C: Matrix
    D: Matrix
    K: dict[str, Matrix]
    """The predictor's gain, by the subsystem whose innovations it weighs."""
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


def view(model: "Model", i: int, findings: list[Finding]) -> SubsystemView:
    """Touches only the subsystem's own rows, so its cost does not grow with the network."""
    network, assessment, offsets = model.network, model.assessment, model.state_offsets
    name, inputs, outputs = network.names[i], list(network.inputs[i]), list(network.outputs[i])
    input_names = [network.input_names[k] for k in inputs]

    def states(j: int) -> range:
        return range(offsets[j], offsets[j + 1])

    own = states(i)
    A, B, K = (_rows(matrix, own) for matrix in (model.A, model.B, model.K))
    C, D = (_rows(matrix, range(outputs[0], outputs[-1] + 1)) for matrix in (model.C, model.D))
    heard = [i, *network.neighbors[i], *(int(network.output_owners[k]) for row in K for k in row)]
    values = assessment.singular_values[i] if assessment else np.empty(0)
    vaf = LocalVaf()
    if assessment:
        vaf = LocalVaf(
            simulation=finite(assessment.vaf_simulation[i]), prediction=finite(assessment.vaf_prediction[i])
        )
    return SubsystemView(
        name=name,
        inputs=input_names,
        outputs=[network.output_names[k] for k in outputs],
        order=int(model.orders[i]),
        delays=dict(zip(input_names, model.delays[i], strict=True)),
        singular_values=values[np.isfinite(values)].tolist(),
        A=_block(A, own),
        E={network.names[j]: _block(A, states(j)) for j in network.neighbors[i]},
        B=_block(B, inputs),
        C=_block(C, own),
        D=_block(D, inputs),
        K={network.names[j]: _block(K, list(network.outputs[j])) for j in dict.fromkeys(heard)},
        f=model.f[own.start : own.stop].tolist(),
        u0=model.u0[inputs].tolist(),
        y0=model.y0[outputs].tolist(),
        vaf=vaf,
        findings=findings,
        neighborhoods=assessment.widenings.get(name, []) if assessment else [],
    )


def _rows(matrix: Sparse, rows: range) -> list[dict[int, float]]:
    """Each row as values by column. scipy's own column indexing takes time in the matrix's width."""
    found = []
    for row in rows:
        stored = slice(matrix.indptr[row], matrix.indptr[row + 1])
        entries: dict[int, float] = {}
        for column, value in zip(matrix.indices[stored].tolist(), matrix.data[stored].tolist(), strict=True):
            entries[column] = entries.get(column, 0.0) + value
        found.append(entries)
    return found


def _block(rows: list[dict[int, float]], columns: range | list[int]) -> Matrix:
    return [[row.get(column, 0.0) for column in columns] for row in rows]
