"""Give a fitted System what its criterion left open: offsets and a predictor for the unfiltered signals."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from netsid.identification.fitting import Fit, Fitter, Recipe
from netsid.identification.patch import Patch
from netsid.identification.scoring import Errors, run
from netsid.identification.stability import predictor_radius, spectral_radius
from netsid.identification.system import Part, System

_ITERATIONS = 40
_BATCHES = 8
_SIGNIFICANT_OFFSET = 4.0  # Student's t with 7 degrees of freedom exceeds this once in 200 times


def complete(fitter: Fitter, recipe: Recipe, fit: Fit, raw: Patch) -> Fit:
    """`raw` is the patch of `fit` before its prefilter."""
    system, stabilized = fit.system, fit.stabilized
    if recipe.prefilter == "difference":
        free_running = system if recipe.unstable else system.scaled(Part.K, 0.0)
        fit = fitter.polish(free_running, raw, [Part.F, Part.Y0], _ITERATIONS)
    fit = without_doubtful_offsets(fitter, recipe, fit)
    if recipe.prefilter == "difference" or (
        recipe.criterion == "simulation"
        and Errors.of(run(system, raw, predict=False)[1], raw.seen).color()[fitter.site.core_outputs].max()
        > 0.02
    ):
        with_gain = fitter.polish(fit.system, raw, [Part.K], _ITERATIONS)
        if predictor_radius(with_gain.system) < 1:
            fit = with_gain
    return replace(fit, stabilized=stabilized)


def without_doubtful_offsets(fitter: Fitter, recipe: Recipe, fit: Fit) -> Fit:
    """A slow disturbance has a mean of its own over any record, and a fit takes that for an offset.

    If the record cannot tell the offsets from none at all, so that zero inputs give zero outputs, take none.
    """
    if recipe.unstable or not (recipe.criterion == "prediction" or recipe.prefilter == "difference"):
        return fit
    system, patch, site = fit.system, fit.patch, fitter.site
    structure = system.structure
    A, B, D = (structure.matrix(system.theta, name, sparse=True) for name in "ABD")
    if (1 - spectral_radius(A)) * len(patch.age) < _BATCHES:
        return fit
    levels = (site.inputs.center / site.inputs.scale)[fitter.input_rows(recipe)]
    f = B @ np.append(levels, 0.0)
    y0 = D @ np.append(levels, 0.0) - site.outputs.center / site.outputs.scale
    shift = splu(sp.csc_array(sp.identity(structure.n) - A)).solve(f - B[:, [-1]].toarray()[:, 0])
    theta = system.theta.copy()
    theta[structure.select(Part.F)], theta[structure.select(Part.Y0)] = f, y0
    plain = System(structure, theta, system.x0 + shift[:, None])
    errors, seen = run(plain, patch, predict=False)[1], patch.seen
    edges = np.linspace(0, seen.shape[1], _BATCHES, endpoint=False).astype(int)
    counts = np.add.reduceat(seen, edges, axis=1, dtype=int)
    judged = (counts > 0).all(axis=1) & site.core_outputs
    means = np.add.reduceat(errors * seen, edges, axis=1)[judged] / counts[judged]
    t = means.mean(axis=1) * np.sqrt(_BATCHES) / (means.std(axis=1, ddof=1) + 1e-12)
    if (
        not judged.any()
        or np.sqrt(np.mean(t**2)) > _SIGNIFICANT_OFFSET
        or np.abs(t).max() > 2 * _SIGNIFICANT_OFFSET
    ):
        return fit
    return Fit(plain, patch, run(plain, patch, predict=True)[0])
