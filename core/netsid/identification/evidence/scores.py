"""Identify one tile: fit without the held-out samples, score on them, then fit on all."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from netsid.arrays import Floats
from netsid.identification.evidence import causes, diagnosis, neighbors
from netsid.identification.evidence.held_out import held_out, traced_samples
from netsid.identification.evidence.intervals import Rivals, intervals
from netsid.identification.evidence.tile_result import Figures, Notes, TileResult, export_matrices
from netsid.identification.families.recipe import Recipe
from netsid.identification.screening.signals import Signals
from netsid.identification.selection.candidates import Candidate, onward
from netsid.identification.selection.fitter import Fitter
from netsid.identification.selection.idle_inputs import without_idle_inputs
from netsid.identification.selection.offsets import unfiltered
from netsid.identification.selection.predictor import with_predictors
from netsid.identification.structure.errors import Errors, errors_of, vaf
from netsid.identification.structure.fit import Fit
from netsid.identification.structure.system import Part
from netsid.identification.tiling.tile import Source
from netsid.monitoring.baseline import summarize
from netsid.monitoring.calibration import calibrate, uncalibrated
from netsid.options import MOST_STATES
from netsid.statespace.assessment import Trace

_SINGULAR_VALUES = MOST_STATES


@dataclass(frozen=True, eq=False)
class Finished:
    """A tile's model of the unfiltered signals, with its predictor."""

    recipe: Recipe
    head: Fit  # without the held-out samples
    whole: Fit
    disturbance_states: int
    singular_values: list[Floats]
    idle_inputs: Sequence[int] = ()

    @classmethod
    def of(cls, best: Candidate) -> "Finished":
        fitter, recipe = best.fitter, best.recipe
        whole, head, _ = fitter.prepared(recipe, raw=True)
        fits = unfiltered(fitter, recipe, best.head, head), unfiltered(fitter, recipe, best.whole, whole)
        fits, idle = without_idle_inputs(best, fits)
        return cls(recipe, *with_predictors(fitter, recipe, *fits), fitter.singular_values_of(recipe), idle)


def assess(
    source: Source, fitter: Fitter, model: Finished, best: Candidate | None = None, rivals: Rivals = ()
) -> TileResult:
    """`best` is the candidate that the model was finished from, if it was fitted on this tile."""
    tile, network, recipe, singular_values = fitter.tile, fitter.network, model.recipe, model.singular_values
    own, outputs = tile.own, tile.core_outputs
    tail = fitter.prepared(recipe, raw=True)[2]
    simulation = onward(model.head, tail, predict=False)
    prediction = onward(model.head, tail, predict=True) if model.head.system.has(Part.K) else simulation
    predicted = vaf(prediction, tail.y)
    simulated = np.full(len(predicted), np.nan) if recipe.unstable else vaf(simulation, tail.y)
    values = np.full((len(own), _SINGULAR_VALUES), np.nan)
    for row, i in zip(values, own, strict=True):
        row[: len(singular_values[i])] = singular_values[i][:_SINGULAR_VALUES]
    findings = [
        *diagnosis.about_defects(source, tile),
        *diagnosis.about_inputs(fitter, model.idle_inputs),
        *diagnosis.about_feedback(fitter, prediction if recipe.unstable else simulation),
        *diagnosis.about_dynamics(fitter, recipe, best.whole if best else model.whole),
        *diagnosis.about_errors(fitter, prediction, simulated, predicted),
    ]
    bounds = None
    if best and recipe.criterion:
        bounds, doubts = intervals(source, best, rivals, model.idle_inputs)
        # A plant that does not settle has no steady gains to be unsure of, and its own finding.
        findings += [] if best.unsettled and not best.whole.stabilized else doubts
        findings += [*diagnosis.about_misfits(best), *causes.about_changes(best)]
    if best:
        findings += neighbors.about_strangers(source, best, prediction if recipe.unstable else simulation)
    healthy, witnesses = _calibrated(source, fitter, model, _baseline(fitter, prediction))
    figures = Figures(
        _by_subsystem(fitter, simulated),
        _by_subsystem(fitter, predicted),
        values,
        np.where(np.isnan(predicted)[:, None], np.nan, prediction.autocorrelation)[outputs],
        healthy[outputs],
        witnesses,
    )
    tried = fitter.neighborhoods[1]
    notes = Notes(
        findings=findings,
        traces=_traces(
            fitter,
            tail,
            None if recipe.unstable else simulation,
            prediction,
            np.where(outputs, predicted if recipe.unstable else simulated, np.nan),
        ),
        widenings={network.names[i]: tried[i] for i in own if tried[i]},
        held_out=int(tail.seen[outputs].any(axis=0).sum()),
        disturbance_states=model.disturbance_states,
    )
    outcome = held_out(source, fitter, tail, None if recipe.unstable else simulation, prediction)
    return TileResult(export_matrices(source, fitter, recipe, model.whole), figures, notes, bounds, outcome)


def _by_subsystem(fitter: Fitter, figures: Floats) -> Floats:
    """The mean over each own subsystem's outputs that have a figure."""
    owners, scored = fitter.network.output_owners, np.isfinite(figures)
    sums, counts = np.bincount(owners, np.where(scored, figures, 0.0)), np.bincount(owners, scored)
    return np.where(counts > 0, sums / counts.clip(1), np.nan)[fitter.tile.core]


def _in_units(fitter: Fitter, errors: Errors) -> tuple[Floats, Floats]:
    """The held-out outputs and their errors, outputs by samples, NaN where unseen."""
    scaling, hidden = fitter.tile.outputs, np.where(errors.seen, 1.0, np.nan)
    scale = scaling.scale[:, None] * hidden
    return fitter.tail.y * scale + scaling.center[:, None], errors.values * scale


def _baseline(fitter: Fitter, errors: Errors) -> Floats:
    tile = fitter.tile
    network = tile.screened.signals.network.cut(range(len(tile.members))).network
    m = len(network.input_names)
    u = fitter.tail.u[:m] * tile.inputs.scale[:m, None] + tile.inputs.center[:m, None]
    y, innovations = _in_units(fitter, errors)
    return summarize(network, u.T, y.T, innovations.T)


def _calibrated(source: Source, fitter: Fitter, model: Finished, healthy: Floats) -> tuple[Floats, Floats]:
    """On all samples, with the errors of the fit that has not seen the held-out ones."""
    if fitter.options.method == "subspace":  # it would take longer than the identification
        return uncalibrated(healthy)
    tile, cut = fitter.tile, source.network.cut(fitter.tile.members)
    signals, m = model.whole.signals, len(cut.inputs)
    scale = tile.outputs.scale[:, None] * np.where(signals.seen, 1.0, np.nan)
    u = tile.signals.u[:m] * tile.inputs.scale[:m, None] + tile.inputs.center[:m, None]
    y = tile.signals.y * scale + tile.outputs.center[:, None]
    e = errors_of(model.head.system, signals, predict=True).values * scale
    if len(signals.lengths) > 1:
        u, y, e = (np.insert(s, signals.starts[1:], np.nan, axis=1) for s in (u, y, e))
    return calibrate(cut, len(source.network.output_names), tile.own, u.T, y.T, e.T, healthy)


def _traces(
    fitter: Fitter, tail: Signals, simulation: Errors | None, prediction: Errors, scores: Floats
) -> list[Trace]:
    """Of the output with the lowest VAF, and of the one with the median."""
    tile, network = fitter.tile, fitter.network
    ranked = np.argsort(scores)[: np.count_nonzero(np.isfinite(scores))]
    if not len(ranked):
        return []
    shown, rows = traced_samples(fitter, tail)

    def series(k: int, errors: Errors | None) -> list[float | None]:
        values = tail.y[k, shown] - (errors.values[k, shown] if errors else 0.0)
        values = values * tile.outputs.scale[k] + tile.outputs.center[k]
        return [
            value if seen else None for value, seen in zip(values.tolist(), tail.seen[k, shown], strict=True)
        ]

    return [
        Trace(
            role="typical" if place else "worst",
            subsystem=network.names[network.output_owners[k]],
            channel=network.output_names[k],
            rows=rows.tolist(),
            measured=series(k, None),
            simulated=series(k, simulation) if simulation else [None] * len(shown),
            predicted=series(k, prediction),
        )
        for place, k in enumerate([ranked[0], ranked[len(ranked) // 2]])
    ]
