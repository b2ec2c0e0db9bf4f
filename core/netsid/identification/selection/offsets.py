"""Give a fitted System what its criterion left open: offsets and a predictor for the unfiltered signals."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from netsid.identification.screening.signals import Signals
from netsid.identification.selection.candidates import Candidate, Fit, Fitter, Recipe
from netsid.identification.structure.errors import run
from netsid.identification.structure.stability import predictor_radius, spectral_radius, with_stable_predictor
from netsid.identification.structure.system import Part, System

_ITERATIONS = 40
_BATCHES = 8
_SIGNIFICANT_OFFSET = 4.0  # Student's t with 7 degrees of freedom exceeds this once in 200 times


def both_fits(fitter: Fitter, candidate: Candidate) -> tuple[Fit, Fit]:
    """The candidate's model and the same from all samples, both for the unfiltered signals."""
    recipe, core = candidate.recipe, fitter.tile.core_outputs
    whole, head, _ = fitter.prepared(recipe, raw=True)
    differenced = recipe.prefilter == "difference"
    # With white errors in a free run, the best predictor ignores the outputs.
    needs_gain = differenced or (
        recipe.criterion == "simulation" and candidate.training.color[core].max() > 0.02
    )

    def complete(fitted: Fit, raw: Signals) -> Fit:
        fit = fitted
        if differenced:
            fit = with_offsets(fitter, recipe, fit.system, raw)
        elif recipe.criterion == "prediction":
            fit = _without_doubtful_offsets(fitter, recipe, fit)
        if needs_gain:
            fit = _with_gain(fitter, fit)
        return replace(fit, stabilized=fitted.stabilized)

    return complete(candidate.fit, head), complete(fitter.refitted(candidate), whole)


def with_offsets(fitter: Fitter, recipe: Recipe, system: System, signals: Signals) -> Fit:
    """Fit f, y0 and the initial states, by a free run unless the plant is unstable."""
    free_running = system if recipe.unstable else system.scaled(Part.K, 0.0)
    # Where the states settle, y0 can do all that f does, and leaves the states of unmeasured neighbors alone.
    parts = [Part.Y0] if _settles(system, signals) else [Part.F, Part.Y0]
    fit = fitter.polish(free_running, signals, parts, _ITERATIONS)
    if recipe.criterion == "prediction" or recipe.prefilter == "difference":
        fit = _without_doubtful_offsets(fitter, recipe, fit)
    if not system.has(Part.K):
        return fit
    system = replace(
        fit.system, theta=np.where(system.structure.select(Part.K), system.theta, fit.system.theta)
    )
    return Fit(system, signals, run(system, signals, predict=True)[0])


def _settles(system: System, signals: Signals) -> bool:
    return (1 - spectral_radius(system.matrices("A")[0])) * len(signals.age) > _BATCHES


def _with_gain(fitter: Fitter, fit: Fit) -> Fit:
    """Over a finite record, a fitted initial state can hide a predictor's slow divergence; so check."""
    tuned = fitter.polish(fit.system, fit.signals, [Part.K], _ITERATIONS)
    if predictor_radius(tuned.system) < 1:
        return tuned
    system = with_stable_predictor(replace(tuned.system, x0=fit.system.x0))
    return Fit(system, fit.signals, run(system, fit.signals, predict=True)[0])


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
    shift = splu(sp.csc_array(sp.identity(structure.n) - A)).solve(f - B[:, [-1]].toarray()[:, 0])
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
    return Fit(plain, signals, run(plain, signals, predict=True)[0])
