"""What one tile contributes to the model, in the user's units and as bytes between steps."""

import io
from dataclasses import dataclass, fields

import numpy as np
from pydantic import BaseModel

from netsid.arrays import Floats
from netsid.findings import Finding
from netsid.identification.families.recipe import Recipe
from netsid.identification.selection.fitter import Fitter
from netsid.identification.structure.fit import Fit
from netsid.identification.structure.system import Part
from netsid.identification.tiling.stitching import Matrices
from netsid.identification.tiling.tile import Source
from netsid.statespace.assessment import HeldOut, Intervals, Trace, Widening

_SKETCH_SAMPLES = 240


class Notes(BaseModel):
    findings: list[Finding]
    traces: list[Trace]
    widenings: dict[str, list[Widening]]
    held_out: int
    disturbance_states: int


@dataclass(frozen=True, eq=False)
class Figures:
    """Of the tile's own subsystems or their outputs, as in Assessment."""

    vaf_simulation: Floats
    vaf_prediction: Floats
    singular_values: Floats
    residual_correlation: Floats
    baseline: Floats
    witnesses: Floats


@dataclass(frozen=True, eq=False)
class TileResult:
    matrices: Matrices
    figures: Figures
    notes: Notes
    intervals: Intervals | None
    held_out: HeldOut | None

    def to_bytes(self) -> bytes:
        file = io.BytesIO()
        notes = np.frombuffer(self.notes.model_dump_json().encode(), np.uint8)
        intervals = vars(self.intervals) if self.intervals else {}
        held_out = vars(self.held_out) if self.held_out else {}
        held_out = {f"held_out_{name}": values for name, values in held_out.items()}
        np.savez(file, notes=notes, **vars(self.matrices), **vars(self.figures), **intervals, **held_out)
        return file.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "TileResult":
        with np.load(io.BytesIO(content)) as file:
            return cls(
                Matrices(*(file[field.name] for field in fields(Matrices))),
                Figures(*(file[field.name] for field in fields(Figures))),
                Notes.model_validate_json(file["notes"].tobytes()),
                Intervals(*(file[field.name] for field in fields(Intervals))) if "pairs" in file else None,
                HeldOut(*(file[f"held_out_{field.name}"] for field in fields(HeldOut)))
                if "held_out_rows" in file
                else None,
            )


def export_matrices(source: Source, fitter: Fitter, recipe: Recipe, fit: Fit) -> Matrices:
    tile, structure, network = fitter.tile, fit.system.structure, fit.signals.network
    n, m = structure.n, structure.m
    own = tile.own
    values = fit.system.theta * fitter.units(recipe, structure)
    if fitter.ties is None:  # nothing is known of how a dead sensor reads its subsystem's state
        dead = np.flatnonzero(tile.screened.output_defects.dead[: structure.r])
        values[np.isin(structure.rows - n, dead) | np.isin(structure.columns - (n + m + 1), dead)] = 0.0
    values[structure.select(Part.Y0)] += tile.outputs.center

    outputs = np.array([k for i in tile.members for k in source.network.outputs[i]])
    rows = np.concatenate([np.arange(n), outputs])[structure.rows]
    columns = np.concatenate([np.arange(n), np.zeros(m + 1, dtype=int), outputs])[structure.columns]
    terms: list[int] = []
    for i in own:
        structure.number_inputs(columns, i, len(terms) + np.arange(len(network.inputs[i])))
        terms += network.inputs[i]
    kept = tile.core[structure.owners] & (values != 0)

    outside = np.flatnonzero(tile.near_core & ~tile.core).tolist()
    core = {tile.members[i] for i in own}
    inside = [i for i in own if not core.issuperset(source.network.adjacent[tile.members[i]])]
    sketched = np.array([s for i in sorted(outside + inside) for s in structure.states[i]], dtype=np.int64)
    total = sum(source.record.lengths)
    wanted = np.unique(np.random.default_rng(0).integers(0, total, _SKETCH_SAMPLES))
    at = np.searchsorted(tile.rows, wanted).clip(max=len(tile.rows) - 1)
    run, age = np.searchsorted(tile.signals.starts, at, side="right") - 1, tile.signals.age[at]
    # The subspace step has no state for the first samples of a run, and may have none for the held-out.
    settled = age > min(2 * recipe.past, max(fit.signals.lengths) // 4)
    valid = (
        (tile.rows[at] == wanted)
        & settled
        & (age < np.array(fit.signals.lengths)[run])
        & fit.signals.measured.any()
    )
    at = np.where(valid, fit.signals.starts[run] + age, 0)
    delays = fitter.delays(recipe)
    # A disturbance state is the predictor's alone, and must not stand in for a neighbor's state.
    driven = fit.system.driven
    return Matrices(
        members=np.array(tile.members),
        own=np.array(own),
        orders=structure.orders,
        parts=structure.parts[kept],
        rows=rows[kept],
        columns=columns[kept],
        values=values[kept],
        delays=np.array([d for i in own for d in delays[i]], dtype=np.int64),
        ramped=np.isin(terms, structure.ramps),
        levels=tile.inputs.center[fitter.input_rows(recipe)][terms],
        sketched=sketched,
        sketch=np.where(valid, fit.x[np.ix_(sketched, at)] * driven[sketched, None], np.nan),
    )
