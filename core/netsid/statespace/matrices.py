"""A model as a plain value: sparse global matrices in the user's units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netsid.arrays import Floats, Ints, Sparse
from netsid.errors import InputError
from netsid.findings import Finding
from netsid.kernels.recursion import respond
from netsid.plant.description import Plant
from netsid.plant.network import Network
from netsid.statespace.assessment import Assessment
from netsid.statespace.described import plant_of
from netsid.statespace.noise import covariance
from netsid.statespace.subsystem_view import LocalVaf, Matrix, SubsystemView, finite


@dataclass(frozen=True, eq=False, repr=False)
class StateSpace:
    """x(k+1) = A x + B (u - u0) + f + K e,   y = C x + D (u - u0) + y0 + e.

    States are listed subsystem by subsystem: first its `order` states, then a shift register for
    each of its inputs that has a dead time. Channels follow `network.input_names` and `output_names`.
    """

    network: Network
    orders: Ints  # by subsystem, without the shift registers
    delays: tuple[tuple[int, ...], ...]  # by subsystem, for each of `network.inputs[i]`
    A: Sparse
    B: Sparse
    C: Sparse
    D: Sparse
    K: Sparse
    f: Floats
    u0: Floats
    y0: Floats
    sample_time: float | None = None
    assessment: Assessment | None = None  # None for a model that was not identified from data

    @cached_property
    def state_offsets(self) -> Ints:
        """Subsystem i has the states from `state_offsets[i]` up to `state_offsets[i + 1]`."""
        return np.concatenate([[0], np.cumsum(self.orders + [sum(own) for own in self.delays])])

    @property
    def plant(self) -> Plant:
        """The plant with the graph in force, which can be saved, edited and identified again."""
        return plant_of(self.network)

    @property
    def units(self) -> dict[str, str]:
        """By channel, where the log gave one."""
        return dict(self.assessment.labels.units) if self.assessment else {}

    @cached_property
    def noise_covariance(self) -> Sparse | None:
        """Of the innovations e, on held-out samples. None for a model that was not identified from data.

        Past 30 outputs only the diagonal is known. It is NaN for an output that could not be scored.
        """
        return covariance(self.assessment) if self.assessment else None

    def __repr__(self) -> str:
        step = "unknown sample time" if self.sample_time is None else f"sample time {self.sample_time:g} s"
        parts = [
            f"{len(self.network)} subsystems, {len(self.f)} states",
            f"{len(self.u0)} in, {len(self.y0)} out, {step}",
        ]
        if self.assessment:
            vaf = self.assessment.summary.vaf
            if spread := getattr(vaf, vaf.scored_by):
                parts.append(f"held-out {vaf.scored_by} VAF {spread.mean:.2f} %")
        return f"{type(self).__name__}({', '.join(parts)})"

    def subsystem(self, which: str | int) -> SubsystemView:
        """The local matrices and the evidence for one subsystem, by name or by position from 0."""
        network = self.network
        i = network.index(which) if isinstance(which, str) else int(which)
        if not -len(network) <= i < len(network):
            raise InputError(
                "unknown-subsystem",
                f"The model has no subsystem {i}; positions run from 0 to {len(network) - 1}.",
            )
        i %= len(network)
        channels = [network.input_names[k] for k in network.inputs[i]]
        channels += [network.output_names[k] for k in network.outputs[i]]
        places = [(network.names[i], None), *((None, channel) for channel in channels)]
        return _view(self, i, [finding for place in places for finding in self._findings.get(place, ())])

    @cached_property
    def _findings(self) -> dict[tuple[str | None, str | None], list[Finding]]:
        """By (subsystem, None), or by (None, channel) for those that name only a channel."""
        found: dict[tuple[str | None, str | None], list[Finding]] = {}
        for finding in self.assessment.findings if self.assessment else ():
            place = (finding.subsystem, None) if finding.subsystem else (None, finding.channel)
            found.setdefault(place, []).append(finding)
        return found


def free_run(model: StateSpace, u: Floats, x0: Floats | None = None) -> Floats:
    """The outputs (samples by outputs) for finite inputs `u`, from the state `x0` or zero."""
    moved = u - model.u0
    with np.errstate(all="ignore"):
        y = respond(model.A, moved @ model.B.T + model.f, x0) @ model.C.T + moved @ model.D.T + model.y0
    if not np.isfinite(y).all():
        raise InputError(
            "unstable-model", "The simulation overflows, as the model is unstable. Use fewer samples."
        )
    return np.asarray(y)


def _view(model: StateSpace, i: int, findings: list[Finding]) -> SubsystemView:
    """Touches only the subsystem's own rows, so its cost does not grow with the network."""
    network, assessment, offsets = model.network, model.assessment, model.state_offsets
    name, outputs = network.names[i], list(network.outputs[i])

    def states(j: int) -> range:
        return range(offsets[j], offsets[j + 1])

    own = states(i)
    A, B, K = (_rows(matrix, own) for matrix in (model.A, model.B, model.K))
    C, D = (_rows(matrix, range(outputs[0], outputs[-1] + 1)) for matrix in (model.C, model.D))
    # With continuous coupling, a sample reaches beyond the listed neighbors and inputs.
    reached = np.unique(np.searchsorted(offsets, [s for row in A for s in row], side="right") - 1).tolist()
    coupled = dict.fromkeys([*network.neighbors[i], *(j for j in reached if j != i)])
    inputs = list(dict.fromkeys([*network.inputs[i], *sorted({k for row in B + D for k in row})]))
    input_names = [network.input_names[k] for k in inputs]
    heard = [i, *network.neighbors[i], *(int(network.output_owners[k]) for row in K for k in row)]
    values = assessment.singular_values[i] if assessment else np.empty(0)
    noise = None
    if model.noise_covariance is not None:
        rows = _rows(model.noise_covariance, range(outputs[0], outputs[-1] + 1))
        alike = dict.fromkeys([i, *(int(network.output_owners[k]) for row in rows for k in row)])
        noise = {
            network.names[j]: [list(map(finite, row)) for row in _block(rows, list(network.outputs[j]))]
            for j in alike
        }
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
        delays=dict.fromkeys(input_names, 0) | dict(zip(input_names, model.delays[i], strict=False)),
        singular_values=values[np.isfinite(values)].tolist(),
        A=_block(A, own),
        E={network.names[j]: _block(A, states(j)) for j in coupled},
        B=_block(B, inputs),
        C=_block(C, own),
        D=_block(D, inputs),
        K={network.names[j]: _block(K, list(network.outputs[j])) for j in dict.fromkeys(heard)},
        noise_covariance=noise,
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
