"""The offsets that a fit to differences leaves open, and those that a slow disturbance only feigns."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from netsid.identification.families.recipe import Recipe
from netsid.identification.refinement.minimizing import minimize
from netsid.identification.refinement.unknowns import Prior, Unknowns
from netsid.identification.screening.signals import Signals
from netsid.identification.selection.fitter import Fitter
from netsid.identification.structure.errors import run
from netsid.identification.structure.fit import Fit
from netsid.identification.structure.stability import spectral_radius
from netsid.identification.structure.system import Part, System

_ITERATIONS = 10
_BATCHES = 8
_SIGNIFICANT_OFFSET = 4.0  # Student's t with 7 degrees of freedom exceeds this once in 200 times


def unfiltered(fitter: Fitter, recipe: Recipe, fit: Fit, raw: Signals) -> Fit:
    """The fit as a model of the `raw` signals."""
    if recipe.prefilter == "difference":
        return replace(with_offsets(fitter, recipe, fit.system, raw), stabilized=fit.stabilized)
    if recipe.criterion == "prediction":
        return replace(_without_doubtful_offsets(fitter, recipe, fit), stabilized=fit.stabilized)
    return fit


def with_offsets(fitter: Fitter, recipe: Recipe, system: System, signals: Signals) -> Fit:
    """Fit f, y0 and the initial states, by a free run unless the plant is unstable."""
    free_running = system if recipe.unstable else system.scaled(Part.K, 0.0)
    # Where the states settle, y0 can do all that f does, and leaves the states of unmeasured neighbors alone.
    parts = [Part.Y0] if _settles(system, signals) else [Part.F, Part.Y0]
    free = system.structure.select(*parts)
    fit = minimize(
        Unknowns(free_running, free, Prior(np.zeros(len(free)))), signals, fitter.tick, iterations=_ITERATIONS
    )
    if recipe.criterion == "prediction" or recipe.prefilter == "difference":
        fit = _without_doubtful_offsets(fitter, recipe, fit)
    if not system.has(Part.K):
        return fit
    system = replace(
        fit.system, theta=np.where(system.structure.select(Part.K), system.theta, fit.system.theta)
    )
    return Fit(system, signals)


def _settles(system: System, signals: Signals) -> bool:
    return (1 - spectral_radius(system.matrices("A")[0])) * len(signals.age) > _BATCHES


def _without_doubtful_offsets(fitter: Fitter, recipe: Recipe, fit: Fit) -> Fit:
    """A slow disturbance has a mean of its own over any record, and a fit takes that for an offset.

    If the record cannot tell the offsets from none at all, so that zero inputs give zero outputs, take none.
    """
    system, signals, tile = fit.system, fit.signals, fitter.tile
    if not _settles(system, signals):
        return fit
    structure = system.structure
    A, B, D = (structure.matrix(system.theta, name, sparse=True) for name in "ABD")
    levels = (tile.inputs.center / tile.inputs.scale)[fitter.input_rows(recipe)]
    f = B @ np.append(levels, 0.0)
    y0 = D @ np.append(levels, 0.0) - tile.outputs.center / tile.outputs.scale
    shift = splu(sp.csc_array(-A if structure.continuous else sp.identity(structure.n) - A)).solve(
        f - B[:, [-1]].toarray()[:, 0]
    )
    theta = system.theta.copy()
    theta[structure.select(Part.F)], theta[structure.select(Part.Y0)] = f, y0
    plain = System(structure, theta, system.x0 + shift[:, None])
    errors, seen = run(plain, signals, predict=False)[1], signals.seen
    edges = np.linspace(0, seen.shape[1], _BATCHES, endpoint=False).astype(int)
    counts = np.add.reduceat(seen, edges, axis=1, dtype=int)
    judged = (counts > 0).all(axis=1) & tile.core_outputs
    means = np.add.reduceat(errors * seen, edges, axis=1)[judged] / counts[judged]
    t = means.mean(axis=1) * np.sqrt(_BATCHES) / (means.std(axis=1, ddof=1) + 1e-12)
    if (
        not judged.any()
        or np.sqrt(np.mean(t**2)) > _SIGNIFICANT_OFFSET
        or np.abs(t).max() > 2 * _SIGNIFICANT_OFFSET
    ):
        return fit
    return Fit(plain, signals)
