"""Take away the effect of an input that the record cannot tell from chance.

Signals are scaled to unit variance, so an input that hardly moved gets a gain by chance that is small in
the fit and enormous in the user's units. No effect at all is the cautious answer.
"""

from dataclasses import replace

import numpy as np

from netsid.identification.selection.candidates import Candidate
from netsid.identification.structure.errors import EXACT, run
from netsid.identification.structure.fit import Fit
from netsid.identification.structure.system import Part

_CHANCE = 20.0  # chi-square; an input's few entries gain about one each by fitting noise
_MOST_TESTED = 16  # inputs of a tile, since each costs a run


def without_idle_inputs(best: Candidate, fits: tuple[Fit, Fit]) -> tuple[tuple[Fit, Fit], list[int]]:
    """The `fits` of a candidate without them, and which of the tile's inputs they are."""
    fitter, whole = best.fitter, best.whole
    if best.recipe.criterion is None:
        return fits, []
    sources = np.array(fitter.input_rows(best.recipe))
    errors = best.innovations

    def muted(fit: Fit, inputs: list[int]) -> Fit:
        structure = fit.system.structure
        columns = structure.n + np.flatnonzero(np.isin(sources, inputs))
        entries = structure.select(Part.B, Part.D) & np.isin(structure.columns, columns)
        return replace(fit, system=replace(fit.system, theta=np.where(entries, 0.0, fit.system.theta)))

    idle = []
    for k in fitter.silent_inputs[:_MOST_TESTED]:
        effect = run(muted(whole, [k]).system, whole.signals, predict=True)[1] * errors.seen - errors.values
        if (np.sum(effect**2, axis=1) / (errors.mean_square + EXACT**2)).sum() < _CHANCE:
            idle.append(k)
    return ((muted(fits[0], idle), muted(fits[1], idle)) if idle else fits), idle
