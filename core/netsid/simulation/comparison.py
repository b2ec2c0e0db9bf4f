"""An identified model against the truth, in pieces that can be scored apart."""

import io
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from netsid.arrays import Bools, Floats, Ints
from netsid.model import Model
from netsid.simulation.record import Response, SimulatedRecord, Stream
from netsid.simulation.results import Comparison, Errors
from netsid.simulation.truth import Part, Truth, middle, spans
from netsid.spec import Report
from netsid.statespace.assessment import Spread

_WARM_UP = 300  # samples in which a model forgets that its rest is not quite the plant's
_TEST_SAMPLES = _WARM_UP + 1000


class Estimate(Report):
    """One true eigenvalue of the middle subsystem, and the estimated one that belongs to it."""

    matrix: Literal["A", "E"]
    direction: tuple[int, ...] | None
    true: tuple[float, float]
    found: tuple[float, float]


class Inspection(Report):
    """What the matrices of a model show without being simulated."""

    orders_right: int
    error_A: Errors | None
    error_E: Errors | None
    estimates: list[Estimate]
    seams: list[int]


def inspect(truth: Truth, model: Model, identical: bool | Literal["directional"]) -> Inspection:
    right = np.flatnonzero(model.orders == truth.order)
    # The blocks of a sampled plant are not those that its spec gives.
    comparable = right[:0] if truth.continuous else right
    true, found = _pair(truth.blocks(comparable).A, _blocks(model, comparable, comparable, truth.order))
    center, estimates = middle(truth.spec.layout), []
    if center in comparable:
        at = np.searchsorted(right, center)
        estimates += _estimates("A", None, true[at], found[at])
    if identical and center in comparable:
        E = truth.blocks(np.array([center])).E[0]
        for d, offset in enumerate(truth.spec.layout.directions):
            neighbor = truth.neighbors[center, d]
            if neighbor >= 0 and np.abs(offset).sum() == 1:
                pair = _pair(E[d : d + 1], _blocks(model, np.array([center]), neighbor[None], truth.order))
                estimates += _estimates("E", offset if identical == "directional" else None, *np.vstack(pair))
                if identical != "directional":
                    break
    coupling = [abs(complex(*e.true) - complex(*e.found)) for e in estimates if e.matrix == "E"]
    tiles = model.assessment.tiles if model.assessment else np.zeros(truth.size)
    at_seam = ((tiles[truth.neighbors] != tiles[:, None]) & (truth.neighbors >= 0)).any(axis=1)
    return Inspection(
        orders_right=len(right),
        error_A=_errors(abs(true - found)),
        error_E=_errors(np.array(coupling)),
        estimates=estimates,
        seams=np.flatnonzero(at_seam).tolist(),
    )


def _blocks(model: Model, rows: Ints, columns: Ints, order: int) -> Floats:
    """The blocks of A at (rows[k], columns[k]), without dead-time states."""
    if not len(rows):
        return np.empty((0, order, order))
    i, j = (model.state_offsets[members][:, None] + np.arange(order) for members in (rows, columns))
    i, j = np.broadcast_arrays(i[:, :, None], j[:, None, :])
    return np.asarray(model.A[i.ravel(), j.ravel()]).reshape(i.shape)


def _pair(true: Floats, found: Floats) -> tuple[NDArray[Any], NDArray[Any]]:
    """The eigenvalues of two stacks of matrices, ordered so that partners are nearest in sum."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    wanted, estimated = (np.sort_complex(np.linalg.eigvals(stack)) for stack in (true, found))
    costs = abs(wanted[:, :, None] - estimated[:, None, :]) ** 2
    for values, cost in zip(estimated, costs, strict=True):
        values[:] = values[linear_sum_assignment(cost)[1]]
    return wanted, estimated


def _estimates(
    matrix: Literal["A", "E"], direction: tuple[int, ...] | None, true: NDArray[Any], found: NDArray[Any]
) -> list[Estimate]:
    return [
        Estimate(matrix=matrix, direction=direction, true=(a.real, a.imag), found=(b.real, b.imag))
        for a, b in zip(true.tolist(), found.tolist(), strict=True)
    ]


def _errors(distances: Floats) -> Errors | None:
    return Errors(mean=distances.mean(), max=distances.max()) if distances.size else None


@dataclass(frozen=True, eq=False)
class Piece:
    """Enough of a model to simulate `members`: the subsystems of `region`, with u0 folded into f and y0."""

    members: Ints
    region: Ints
    part: Part
    f: Floats
    y0: Floats

    @classmethod
    def of(cls, truth: Truth, model: Model, members: Ints) -> "Piece":
        region = truth.region(members, _TEST_SAMPLES)
        owners = np.repeat(np.arange(truth.size), np.diff(model.state_offsets))
        x = np.flatnonzero(np.isin(owners, region))
        u, y = spans(region, truth.inputs), spans(region, truth.outputs)
        part = Part(model.A[x][:, x], model.B[x][:, u], model.C[y][:, x], model.D[y][:, u])
        u0 = model.u0[u]
        return cls(members, region, part, model.f[x] - part.B @ u0, model.y0[y] - part.D @ u0)

    def to_bytes(self) -> bytes:
        arrays: dict[str, Any] = {name: getattr(self, name) for name in ("members", "region", "f", "y0")}
        for name in "ABCD":
            matrix = getattr(self.part, name)
            arrays |= {
                name + field: getattr(matrix, field) for field in ("data", "indices", "indptr", "shape")
            }
        file = io.BytesIO()
        np.savez(file, **arrays)
        return file.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "Piece":
        with np.load(io.BytesIO(content)) as file:
            matrices = (
                sp.csr_array(
                    (file[f"{m}data"], file[f"{m}indices"], file[f"{m}indptr"]), tuple(file[f"{m}shape"])
                )
                for m in "ABCD"
            )
            return cls(file["members"], file["region"], Part(*matrices), file["f"], file["y0"])

    def fit(self, record: SimulatedRecord) -> Floats:
        """For each member, the mean over its outputs of the VAF against the noise-free response."""
        truth = record.truth
        outputs = spans(np.searchsorted(self.region, self.members), truth.outputs)
        plant, model = Response(truth.part(self.region), outputs), Response(self.part, outputs, self.f)
        power, error = np.zeros((2, len(outputs)))
        done = 0
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # an unstable model scores 0
            for u in record.excite(self.region, Stream.TEST, _TEST_SAMPLES):
                scored = slice(max(_WARM_UP - done, 0), None)
                y = plant.advance(u)[scored]
                power += (y**2).sum(axis=0)
                error += ((model.advance(u)[scored] + self.y0[outputs] - y) ** 2).sum(axis=0)
                done += len(u)
            vaf = 100 * np.fmax(1 - error / power, 0)
        return np.asarray(vaf.reshape(-1, truth.outputs).mean(axis=1))


def compare(inspection: Inspection, fit: Floats) -> Comparison:
    at_seam = np.zeros(len(fit), dtype=bool)
    at_seam[inspection.seams] = True

    def spread(among: Bools) -> Spread:
        worst = np.flatnonzero(among)[fit[among].argmin()]
        return Spread(
            mean=fit[among].mean(), median=np.median(fit[among]), min=fit[worst], worst=f"s{worst + 1}"
        )

    return Comparison(
        fit=spread(np.ones(len(fit), dtype=bool)),
        fit_at_seams=spread(at_seam) if at_seam.any() else None,
        fit_off_seams=spread(~at_seam) if at_seam.any() and not at_seam.all() else None,
        orders_right=inspection.orders_right,
        eigenvalue_error_A=inspection.error_A,
        eigenvalue_error_E=inspection.error_E,
    )
