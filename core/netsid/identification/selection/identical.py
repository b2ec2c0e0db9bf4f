"""The matrices that identical subsystems share, carried from the tile they were fitted on to every tile."""

from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import BaseModel

from netsid.arrays import Floats, Ints
from netsid.identification.families.recipe import Recipe
from netsid.identification.screening.signals import Signals
from netsid.identification.selection.fitter import Fitter
from netsid.identification.selection.offsets import with_offsets
from netsid.identification.structure.fit import Fit
from netsid.identification.structure.stability import with_stable_predictor
from netsid.identification.structure.system import Structure, System


class Common(BaseModel):
    """In the user's units. Entries are numbered by `Ties.labels`."""

    held_out: dict[int, float]  # fitted without the held-out samples
    final: dict[int, float]
    delays: tuple[int, ...]
    singular_values: list[float]
    input_levels: list[float]  # the operating point, for subsystems that were not recorded
    output_levels: list[float]
    stabilized: bool

    @classmethod
    def of(cls, fitter: Fitter, recipe: Recipe, fits: tuple[Fit, Fit]) -> Self:
        tile, network = fitter.tile, fitter.network
        held_out, final = (_shared_entries(fitter, recipe, fit) for fit in fits)
        return cls(
            held_out=held_out,
            final=final,
            delays=fitter.delays(recipe)[0],
            singular_values=fitter.singular_values_of(recipe)[0].tolist(),
            input_levels=tile.inputs.center[np.array(network.inputs)].mean(axis=0).tolist(),
            output_levels=tile.outputs.center[np.array(network.outputs)].mean(axis=0).tolist(),
            stabilized=fits[1].stabilized,
        )

    def laid_out(self, fitter: Fitter, recipe: Recipe) -> tuple[Fit, Fit]:
        """Both sets of matrices on the fitter's tile, with offsets and initial states fitted to it."""
        tile, network = fitter.tile, fitter.network
        fitter.dead_times = (self.delays,) * len(network)
        if not tile.signals.seen.any():
            tile.inputs.center[np.array(network.inputs)] = self.input_levels
            tile.outputs.center[np.array(network.outputs)] = self.output_levels
        whole, head, _ = fitter.prepared(recipe, raw=True)
        final = _on_tile(fitter, recipe, self.final, whole)
        return _on_tile(fitter, recipe, self.held_out, head), replace(final, stabilized=self.stabilized)


def _labels(fitter: Fitter, structure: Structure) -> Ints:
    if fitter.ties is None:
        raise TypeError("only identical subsystems share entries")
    return fitter.ties.labels(structure)


def _shared_entries(fitter: Fitter, recipe: Recipe, fit: Fit) -> dict[int, float]:
    structure = fit.system.structure
    labels = _labels(fitter, structure)
    values = fit.system.theta * fitter.units(recipe, structure)
    shared = (labels >= 0) & (values != 0)  # an unmeasured output has no gain
    return dict(zip(labels[shared].tolist(), values[shared].tolist(), strict=True))


def _on_tile(fitter: Fitter, recipe: Recipe, entries: dict[int, float], signals: Signals) -> Fit:
    structure = Structure(signals.network, fitter.orders(recipe))
    values: Floats = np.array([entries.get(label, 0.0) for label in _labels(fitter, structure).tolist()])
    system = System(
        structure, values / fitter.units(recipe, structure), np.zeros((structure.n, len(signals.lengths)))
    )
    if not signals.measured.any():
        return Fit(system, signals, np.zeros((structure.n, len(signals.age))))
    system = with_stable_predictor(system.fed_by(signals.measured), evenly=True)
    return with_offsets(fitter, recipe, system, signals)
