"""Findings about the record and the fit on one tile."""

import math
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import scipy.fft

from netsid.arrays import Bools, Floats
from netsid.findings import Finding
from netsid.identification.evidence.messages import finding
from netsid.identification.families.recipe import Recipe
from netsid.identification.screening import feedback, lag_tests
from netsid.identification.screening.screen import SHORTEST_RUN, Defects
from netsid.identification.selection.candidates import Candidate
from netsid.identification.selection.fitter import Fitter
from netsid.identification.structure.errors import EXACT, Errors, spread
from netsid.identification.structure.fit import Fit
from netsid.identification.structure.stability import spectral_radius
from netsid.identification.tiling.tile import Source, Tile
from netsid.kernels.recursion import respond

SHORT_RECORD = 20  # samples for each entry
_POOR_VAF = 75.0
_COLLINEAR = 0.99  # the share of an input's variance that other inputs explain
_FEW_SAMPLES = 0.05  # of the record: leaving so few out casts no doubt on the rest
_COLORED = 0.1
_FEW_SINUSOIDS = 3  # each pins two numbers of a response, which is too few even for a small subsystem


def about_defects(source: Source, tile: Tile) -> Iterator[Finding]:
    """What screening left out."""
    network, screened, total = tile.signals.network, tile.screened, sum(source.record.lengths)
    own = [i for i in tile.own if source.has(tile.members[i])]
    if own and not tile.signals.measured.any() and not screened.output_defects.dead.all():
        yield finding("no-usable-samples", subsystem=network.names[own[0]], count=SHORTEST_RUN)
    if own and len(tile.rows) < total:
        yield finding("outage", lost=total - len(tile.rows), total=total)

    def about(name: str, subsystem: str | None, defects: Defects, k: int) -> Iterator[Finding]:
        if defects.dead[k]:
            yield finding("dead-sensor" if subsystem else "constant-input", name, subsystem)
            return
        missing = "mostly-missing" if defects.missing[k] > len(tile.rows) / 2 else "missing-data"
        for code, counts in (
            (missing, defects.missing),
            ("spikes", defects.spikes),
            ("frozen-sensor", defects.frozen),
        ):
            if counts[k]:
                found = finding(code, name, subsystem, count=counts[k], total=len(tile.rows))
                few = counts[k] < _FEW_SAMPLES * len(tile.rows)
                yield found.model_copy(update={"severity": "info"}) if few else found

    for k in sorted({k for i in own for k in tile.signals.plant_inputs(i)}):
        yield from about(network.input_names[k], None, screened.input_defects, k)
    for i in own:
        for k in network.outputs[i]:
            yield from about(network.output_names[k], network.names[i], screened.output_defects, k)


def about_inputs(fitter: Fitter, idle: Sequence[int]) -> Iterator[Finding]:
    """Too little excitation, and inputs that move together."""
    tile, network, u = fitter.tile, fitter.network, fitter.tile.signals.u
    live = ~tile.screened.input_defects.dead
    inputs = [[k for k in tile.signals.plant_inputs(i) if live[k]] for i in range(len(network))]
    taper, continues = np.hanning(u.shape[1]), tile.signals.age[1:] > 0
    for k in sorted({k for i in tile.own for k in inputs[i]}):
        unfelt = "shows no effect beyond chance, and was given none" if k in idle else None
        if cause := unfelt or _weakness(u[k], continues, taper):
            yield finding("weak-excitation", network.input_names[k], cause=cause)

    norms, named = np.sqrt(np.vecdot(u, u)).clip(1e-150).tolist(), set()

    @cache
    def correlation(j: int, k: int) -> float:
        return float(u[j] @ u[k]) / (norms[j] * norms[k]) if j < k else 1.0

    for i in tile.own:
        near = list(dict.fromkeys(k for j in (i, *network.neighbors[i]) for k in inputs[j]))
        if not 1 < len(near) < u.shape[1] / 4:
            continue
        correlations = [[correlation(min(j, k), max(j, k)) for k in near] for j in near]
        # By Gershgorin's theorem, no input is then explained by the others.
        if max(sum(map(abs, row)) for row in correlations) < 1 + _COLLINEAR:
            continue
        precision = np.linalg.inv(correlations + 1e-9 * np.eye(len(near)))
        for slot, k in enumerate(inputs[i]):
            if precision[slot, slot] > 1 / (1 - _COLLINEAR) and k not in named:
                named.add(k)
                weights = np.abs(precision[slot]) * (np.arange(len(near)) != slot)
                closest = np.flatnonzero(weights > 0.2 * weights.max())[:4]
                others = ", ".join(repr(network.input_names[near[c]]) for c in closest)
                yield finding("collinear-inputs", network.input_names[k], others=others)


def about_feedback(fitter: Fitter, errors: Errors) -> Iterator[Finding]:
    """The full test is spent only where held-out errors have memory, or inputs seem to answer them."""
    e, remembers = errors.centered.values, errors.color > 0
    changes = np.diff(fitter.tail.u, prepend=fitter.tail.u[:, :1])
    network, signals = fitter.network, fitter.tile.signals
    pairs = [(o, k) for i in fitter.tile.own for o in network.outputs[i] for k in signals.plant_inputs(i)]
    outputs, inputs = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    own, moves, samples = e[outputs], changes[inputs], e.shape[1]
    chance = np.sqrt(np.vecdot(own, own) * np.vecdot(moves, moves) / samples)
    answers = np.abs([np.vecdot(own[:, : samples - lag], moves[:, lag:]) for lag in range(3)]) > 2.7 * chance
    for i in np.unique(network.output_owners[outputs[remembers[outputs] | answers.any(axis=0)]]).tolist():
        if loop := feedback.controlled(signals, [i]).get(i):
            yield finding(
                "swapped-roles" if loop == "swapped" else "feedback", subsystem=fitter.network.names[i]
            )


def _weakness(signal: Floats, continues: Bools, taper: Floats) -> str | None:
    # Steps and sinusoids follow from their last two samples, or nearly so. That is cheap to rule out.
    r0, r1, r2 = (signal[lag:] @ signal[: len(signal) - lag] for lag in range(3))
    if 1 + r2 / r0 - 2 * (r1 / r0) ** 2 > 0.2 and abs(r1) + abs(r2) < 0.2 * r0:
        return None
    changes = (np.diff(signal) * continues) ** 2
    if np.count_nonzero(changes > 0.02 * changes.max()) <= 1:
        return "makes only one step"
    power = np.abs(scipy.fft.rfft((signal * taper).astype(np.float32))) ** 2
    total = power.sum()
    for count in range(1, _FEW_SINUSOIDS + 1):
        peak = int(power.argmax())
        if peak <= 2 and (count > 1 or changes.max() >= 0.01):
            break
        power[max(peak - 2, 0) : peak + 3] = 0.0
        if power.sum() < 0.01 * total:
            return "is a single sinusoid or one slow swing" if count == 1 else f"is only {count} sinusoids"
        if peak <= 2:  # a slow swing with more on top of it
            break
    return None


def about_dynamics(fitter: Fitter, recipe: Recipe, fit: Fit) -> Iterator[Finding]:
    """The record's length and sample time, judged by the model's size and time constants."""
    tile, signals, structure = fitter.tile, fit.signals, fit.system.structure
    if not signals.measured[tile.core_outputs].any():
        return
    # In a network of several tiles, one subsystem tells which is meant.
    here = fitter.network.names[tile.own[len(tile.own) // 2]] if signals.stand_ins else None
    if fit.stabilized:
        yield finding("stabilized", subsystem=here)
    if recipe.prefilter == "difference" and fitter.options.prefilter is None:
        yield finding("drifting-disturbance")
    if (each := fitter.samples_per_entry(fit)) < SHORT_RECORD:
        yield finding("short-record", each=each, needed=math.ceil(len(signals.age) * SHORT_RECORD / each))

    A, B, C = fit.system.matrices("ABC")
    if (radius := spectral_radius(A)) >= 1:
        return
    slowest = 1 / (1 - radius)
    if max(signals.lengths) < 3 * slowest:
        yield finding("integrating", subsystem=here, total=max(signals.lengths))
    elif radius < 0.1:
        yield finding("undersampled")
    elif slowest > 100:
        noise = np.random.default_rng(0).normal(size=(B.shape[1], min(int(10 * slowest), 5000)))
        noise[structure.m :] = 0.0
        y = C @ respond(A, (B @ noise).T).T
        if np.median(np.diff(y).var(axis=1) / y.var(axis=1).clip(1e-300)) < 0.01:
            yield finding("oversampled", slowest=slowest)


def about_misfits(best: Candidate) -> Iterator[Finding]:
    """What is left after each subsystem has been offered more states."""
    fitter = best.fitter
    error = np.bincount(fitter.network.output_owners, best.innovations.mean_square)
    misfits = best.misfits
    if fitter.options.coupling == "direct":  # nothing else has asked whether the coupling reaches further
        misfits = np.maximum(
            misfits, lag_tests.misfits(best.whole.signals, best.innovations.values, 10 * EXACT, 2)
        )
    for i in fitter.tile.own:
        if misfits[i] > 1 and error[i] > 10 * EXACT:
            yield finding("missed-dynamics", subsystem=fitter.network.names[i])


def about_errors(fitter: Fitter, errors: Errors, simulated: Floats, predicted: Floats) -> Iterator[Finding]:
    """From the held-out innovations, and each output's VAF in simulation and in prediction."""
    network, tile = fitter.network, fitter.tile
    color = errors.color
    moved = spread(fitter.tail.y, errors.seen)
    scored = np.where(np.isnan(simulated), predicted, simulated)
    for k in np.flatnonzero(tile.core_outputs & ~tile.screened.output_defects.dead[: len(color)]).tolist():
        place = (network.output_names[k], network.names[network.output_owners[k]])
        if np.isnan(scored[k]) or (scored[k] < _POOR_VAF and moved[k] < 0.02):
            yield finding("not-validated", *place)
        elif scored[k] < _POOR_VAF:
            kinds = (("simulation", simulated[k]), ("one-step prediction", predicted[k]))
            figures = " and ".join(f"{value:.0f} % in {kind}" for kind, value in kinds if np.isfinite(value))
            yield finding("poor-fit", *place, figures=figures)
        if simulated[k] > 100 * (1 - EXACT):
            continue
        if color[k] > _COLORED:
            yield finding("colored-residuals", *place)
