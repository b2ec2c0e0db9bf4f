"""How sure a tile's steady gains are: a 95 % interval and a grade for each, and bands for step responses.

The spread of `draws` allows for noise, its memory and the prior. To it is added how far other candidates
that scored nearly as well disagree.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np
from scipy.special import stdtrit

from netsid.arrays import Floats, Ints
from netsid.findings import Finding
from netsid.identification.evidence.draws import DRAWS, Draws, by_source, steady_gains
from netsid.identification.evidence.excerpts import around, excerpts
from netsid.identification.evidence.messages import finding
from netsid.identification.selection.candidates import DRIFTING, Candidate
from netsid.identification.structure.errors import Errors
from netsid.identification.structure.stability import growth
from netsid.identification.structure.system import Part, System
from netsid.identification.tiling.tile import Source
from netsid.plant.network import Cut
from netsid.plant.tiles import cut_into_tiles
from netsid.statespace.assessment import GRADES, Intervals
from netsid.statespace.gains import ALL_PAIRS, pairs_of, rise_times, step_responses

Rivals = Sequence[tuple[float, Candidate]]  # each with its share of the belief

_SURE = float(stdtrit(DRAWS, 0.975))
_SETTLED, _ROUGH = 0.15, 0.5  # of a gain
_NEGLIGIBLE = 0.15  # of an output's spread or largest gain, with each input measured by how far it moved
_MOST_ENTRIES, _PART = 1100, 8  # a larger tile in the paper's form is taken in parts of so many subsystems
_MOST_BANDS = 400  # pairs
_HOLD = 3  # time constants for which a step is worth holding


@dataclass(frozen=True, eq=False)
class _Estimate:
    """Of the tile's outputs by its inputs, in scaled units."""

    gains: Floats
    margins: Floats
    lags: Floats  # in samples


def intervals(
    source: Source, best: Candidate, rivals: Rivals, idle: Sequence[int]
) -> tuple[Intervals, list[Finding]]:
    """Of the tile's own outputs, numbered as in the whole network. `idle` inputs were given no effect."""
    tile = best.fitter.tile
    network, inputs = tile.signals.network, len(tile.signals.u) - tile.signals.stand_ins
    shape = (len(network.output_names), len(tile.signals.u))
    estimate, parts = _Estimate(np.zeros(shape), np.full(shape, np.inf), np.full(shape, np.nan)), _parts(best)
    draws = [_estimated(best, core, estimate) for core in parts]
    if len(parts) == 1:
        apart = [share * (_tile_gains(rival) - estimate.gains) ** 2 for share, rival in rivals]
        estimate.margins[:] = np.sqrt(estimate.margins**2 + _SURE**2 * np.sum(apart, axis=0))
    unmoved = np.flatnonzero(~tile.signals.u.any(axis=1)).tolist()
    blind = [*idle, *unmoved, *_hidden_by_feedback(best)]

    every = (
        len(parts) == 1 and len(source.network.input_names) * len(source.network.output_names) <= ALL_PAIRS
    )
    pairs = pairs_of(network, tile.own, every=every)
    o, k = pairs[pairs[:, 1] < inputs].T
    sizes = np.abs(estimate.gains[:, :inputs])
    size, margin = sizes[o, k], np.nan_to_num(estimate.margins[o, k], nan=np.inf, posinf=np.inf)
    margin[np.isin(k, blind)] = np.inf
    small = size + margin < _NEGLIGIBLE * sizes.max(axis=1, initial=1.0)[o]
    # An input that shows no effect at all may only have moved too little, and then its gain is anything.
    unfelt = np.setdiff1d(best.fitter.silent_inputs, [*k[margin < size], *network.shared])
    small &= ~np.isin(k, unfelt)
    grades = np.select(
        [margin < _SETTLED * size, margin < _ROUGH * size, small | (size + margin == 0)],
        [GRADES.index(grade) for grade in ("settled", "rough", "negligible")],
        GRADES.index("unsettled"),
    )
    units = tile.outputs.scale[o] / tile.inputs.scale[k]
    times, bands = np.empty(0, dtype=np.int64), np.empty((len(o), 0))
    if (
        every
        and draws[0]
        and len(tile.members) == len(source.network) == len(tile.own)
        and len(o) <= _MOST_BANDS
    ):
        times, spread = _bands(best, draws[0], np.nanmax(estimate.lags[o, k], initial=1.0))
        bands = spread[:, o, k].T * units[:, None]
    cut = source.network.cut(tile.members)
    numbered = np.column_stack(
        [np.array(cut.outputs, dtype=np.int64)[o], np.array(cut.inputs, dtype=np.int64)[k]]
    )
    doubtful = (
        (grades == GRADES.index("unsettled")) & ~np.isin(k, [*idle, *unmoved]) & tile.signals.measured[o]
    )
    findings = _about_doubts(best, estimate, o[doubtful], k[doubtful], margin[doubtful])
    return Intervals(numbered, margin * units, grades, times, bands), list(findings)


def _hidden_by_feedback(best: Candidate) -> list[int]:
    """The inputs of loops that show how the plant moves, but not where it would come to rest.

    So it is with a still set point. And a disturbance that is slower than the loop predicts just as a
    slow state of the plant does, so the fit takes the one for the other.
    """
    if best.recipe.criterion != "prediction" or best.recipe.unstable:
        return []
    fitter = best.fitter
    hidden: list[int] = []
    u, lingering = fitter.tile.signals.u, best.free_run.autocorrelation[:, 0]
    for i, loop in fitter.controlled.items():
        own = [k for k in fitter.tile.signals.plant_inputs(i) if k not in fitter.network.shared]
        pace = Errors(u[own], np.ones(u[own].shape, dtype=bool)).autocorrelation[:, 0].min()
        if 1 - pace > DRIFTING * (1 - lingering[list(fitter.network.outputs[i])].max()):
            hidden += fitter.network.inputs[i]
        elif loop == "still":
            hidden += own
    return hidden


def _parts(best: Candidate) -> list[list[int]]:
    tile, recipe = best.fitter.tile, best.recipe
    structure = best.whole.system.structure
    if (recipe.form, recipe.coupling) != ("blocks", "direct") or len(structure.rows) <= _MOST_ENTRIES:
        return [tile.own]
    size = max(_PART * 50 * len(structure.orders) // len(structure.rows), 1)
    parts = cut_into_tiles(structure.network.cut(tile.own).network, min(size, _PART), 1)
    return [[tile.own[i] for i in part] for part in parts]


def _estimated(best: Candidate, core: list[int], estimate: _Estimate) -> Draws | None:
    """Fill in the rows of `core`. They stay unbounded if the draws fail."""
    fitter, fit, errors = best.fitter, best.whole, best.innovations
    network = fit.signals.network
    if whole := core == fitter.tile.own:
        cut = Cut(network, *(list(range(len(own))) for own in (network, fit.signals.u, fit.signals.y)))
    else:
        cut, fit = around(fit, core)
    errors = Errors(errors.values[cut.outputs], errors.seen[cut.outputs])
    system, colored = fit.system, bool(best.innovations.color[cut.outputs].any())
    sources = np.array(fitter.input_rows(best.recipe), dtype=np.int64)[cut.inputs]
    inputs = estimate.gains.shape[1]
    try:
        rate, slope = growth(system)
        if not whole:
            fit, errors = excerpts(fit, errors, 1 / max(-rate, 1e-9))
        # Where the states have a point of rest, y0 can do all that f does.
        needed = whole or rate >= 0 or ~system.structure.select(Part.F)
        unknowns = fitter.unknowns(best.recipe, fit.system, fit.signals, needed)
        draws = Draws.of(unknowns, fit.signals, errors, colored=colored, ample=whole)
        gains = by_source(steady_gains(system), sources, inputs)
        margins = _SURE * np.sqrt(np.mean(by_source(draws.steady_gains(), sources, inputs) ** 2, axis=0))
    except (np.linalg.LinAlgError, ValueError):
        return None
    if _SURE * np.sqrt(np.mean((draws.changes @ slope) ** 2)) > abs(rate):  # it may be an integrator
        margins[margins > _ROUGH * np.abs(gains)] = np.inf
    own = np.isin(np.array(cut.members)[cut.network.output_owners], core)
    rows = np.array(cut.outputs)[own]
    estimate.gains[rows], estimate.margins[rows] = gains[own], margins[own]
    if ((margins > _SETTLED * np.abs(gains)) & (np.abs(gains) > 0))[own].any() or whole:
        estimate.lags[rows] = rise_times(*_stepped(system, sources, inputs), gains)[own]
    return draws


def _tile_gains(candidate: Candidate) -> Floats:
    fitter = candidate.fitter
    return by_source(
        steady_gains(candidate.whole.system), fitter.input_rows(candidate.recipe), len(fitter.head.u)
    )


def _stepped(system: System, sources: Ints | list[int], inputs: int) -> tuple[Floats, Floats, Floats, Floats]:
    (A, B, _, C, D), m = system.dense, system.structure.m
    return A, by_source(B[:, :m], sources, inputs), C, by_source(D[:, :m], sources, inputs)


def _bands(best: Candidate, draws: Draws, slowest: float) -> tuple[Ints, Floats]:
    """Samples after the dead time, and the margins of the step responses then: those by outputs by inputs."""
    sources, inputs, small = best.fitter.input_rows(best.recipe), len(best.fitter.head.u), 1e-5

    def responses(change: Floats | float) -> tuple[Ints, Floats]:
        system = replace(draws.system, theta=draws.system.theta + small * change)
        steps = takewhile(
            lambda step: step[0] < 8 * slowest + 16, step_responses(*_stepped(system, sources, inputs))
        )
        times, values = zip(*steps, strict=True)
        return np.array(times), np.array(values)

    times, middle = responses(0.0)
    spread = np.mean([(responses(change)[1] - middle) ** 2 for change in draws.changes[::2]], axis=0)
    return times, _SURE * np.sqrt(spread) / small


def _about_doubts(
    best: Candidate, estimate: _Estimate, outputs: Ints, inputs: Ints, margins: Floats
) -> Iterator[Finding]:
    """One for each input, about its largest unsettled gain."""
    tile, network = best.fitter.tile, best.fitter.network
    for k in np.unique(inputs).tolist():
        at = np.flatnonzero(inputs == k)
        at = at[np.argmax(np.abs(estimate.gains[outputs[at], k]))]
        o, unit = outputs[at], tile.outputs.scale[outputs[at]] / tile.inputs.scale[k]
        gain, margin = estimate.gains[o, k] * unit, margins[at] * unit
        span = (
            f"lies anywhere from {gain - margin:.3g} to {gain + margin:.3g}"
            if np.isfinite(margin)
            else "is not bounded"
        )
        hold = round(min(_HOLD * np.nan_to_num(estimate.lags[o, k], nan=np.inf), len(tile.rows))) + 1
        facts = {"output": network.output_names[o], "span": span, "hold": hold, "total": 10 * hold}
        yield finding("uncertain-gain", network.input_names[k], **facts)
