"""From raw samples to Signals: leave out what was not measured rightly, then center and scale."""

import math
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.identification.screening import faults
from netsid.identification.screening.signals import SHORT_GAP, Signals, after, longer_than, stretches
from netsid.kernels.recursion import respond
from netsid.plant.network import Network

SHORTEST_RUN = 12  # samples
_OUTAGE = 20  # samples without any output
_SETTLING = 15  # samples after an unknown input during which the response is not trusted
_BLIND_HOPS = 3  # how far an unknown input is taken to be felt
_FRESH_STARTS = 3  # long gaps in single inputs at which a tile's record is cut
_GLANCE = 64  # samples, which show of most channels that they move
_LARGEST = 1e100  # beyond this, squares overflow


@dataclass(frozen=True)
class Scaling:
    """raw = center + scale * scaled, by channel."""

    center: Floats
    scale: Floats

    def take(self, rows: list[int]) -> "Scaling":
        return Scaling(self.center[rows], self.scale[rows])


@dataclass(frozen=True)
class Defects:
    """By channel, how many samples were left out for each cause."""

    missing: Ints
    spikes: Ints
    frozen: Ints
    dead: Bools  # it never moves, or has no values


@dataclass(frozen=True)
class Screened:
    signals: Signals
    rows: Ints  # the row of the record that each sample came from
    inputs: Scaling
    outputs: Scaling
    input_defects: Defects
    output_defects: Defects


def screen(network: Network, u: Floats, y: Floats, lengths: tuple[int, ...], *, thorough: bool) -> Screened:
    """`u` and `y` are channels by samples, NaN where missing, and are overwritten.

    Only a `thorough` screening looks for spikes within a signal's range, which costs a regression.
    """
    known, seen = _valid(u), _valid(y)
    _fill(u, known)
    _fill(y, seen)
    frozen = faults.frozen_stretches(network, u, y, seen)
    glitches, spikes = faults.gross_spikes(network, u, y)
    glitches &= known
    spikes &= seen & ~frozen
    absent_u, absent_y = ~known, ~seen
    known &= ~glitches
    seen &= ~(frozen | spikes)
    _fill(u, known)
    _fill(y, seen)
    still, dead = ~_moves(u), ~_moves(y)
    seen[dead] = False

    unknown = ~known & ~still[:, None]
    runs = _runs(network, unknown, seen, lengths)
    rows = np.concatenate([np.arange(a, b) for a, b in runs])
    if len(rows) < sum(lengths):
        u, y, seen, unknown = u[:, rows], y[:, rows], seen[:, rows], unknown[:, rows]
        absent_u, absent_y = absent_u[:, rows], absent_y[:, rows]
        still, dead = ~_moves(u), ~_moves(y)
        seen[dead] = False
    inputs, outputs = _standardize(u, still), _standardize(y, dead)
    signals = Signals(network, u, y, seen, tuple(b - a for a, b in runs))

    _distrust_responses(signals, unknown)
    small = (
        faults.small_spikes(replace(signals, seen=seen | dead[:, None])) if thorough else np.zeros_like(seen)
    )
    if small.any():
        seen &= ~small
        _fill(y, ~small)
    _replace_dead(signals, dead)
    return Screened(
        signals,
        rows,
        inputs,
        outputs,
        Defects(_count(absent_u), _count(glitches), np.zeros(len(u), dtype=int), still),
        Defects(_count(absent_y), _count(spikes) + _count(small), _count(frozen), dead),
    )


def _valid(series: Floats) -> Bools:
    valid, doubtful = np.ones(series.shape, dtype=bool), ~(np.vecdot(series, series) < _LARGEST**2)
    valid[doubtful] = np.abs(series[doubtful]) < _LARGEST
    return valid


def _count(marked: Bools) -> Ints:
    if not marked.any():
        return np.zeros(len(marked), dtype=np.int64)
    return np.array([np.count_nonzero(row) for row in marked], dtype=np.int64)


def _fill(series: Floats, valid: Bools) -> None:
    """Interpolate over what is not valid."""
    for c in np.flatnonzero(~valid.all(axis=1)):
        good, bad = np.flatnonzero(valid[c]), np.flatnonzero(~valid[c])
        series[c, bad] = np.interp(bad, good, series[c, good]) if len(good) else 0.0


def _moves(series: Floats) -> Bools:
    def spans(part: Floats) -> Bools:
        low, high = part.min(axis=1), part.max(axis=1)
        return np.asarray(high - low > 1e-14 * np.abs(high) + 1 / _LARGEST)

    moves = spans(series[:, :_GLANCE])
    moves[~moves] = spans(series[~moves])
    return moves


def _blind_stretches(network: Network, unknown: Bools, seen: Bools) -> list[int]:
    """Leave out the outputs around an input during its long gaps. Returns where the longest begin and end.

    What the input did meanwhile lingers in slow states, so the record is taken up afresh there.
    """
    gaps = []
    for k in np.flatnonzero(unknown.any(axis=1)):
        if (blind := longer_than(unknown[k], _OUTAGE)).any():
            readers = [i for i, own in enumerate(network.inputs) if k in own]
            reached = readers + network.halo(readers, _BLIND_HOPS, upstream=False)
            seen[[o for i in reached for o in network.outputs[i]]] &= ~blind
            gaps += stretches(blind)
    return [edge for gap in sorted(gaps, key=lambda gap: gap[0] - gap[1])[:_FRESH_STARTS] for edge in gap]


def _runs(network: Network, unknown: Bools, seen: Bools, lengths: tuple[int, ...]) -> list[tuple[int, int]]:
    """The experiments, cut where most subsystems lack an input or all lack outputs for long."""
    experiments = list(pairwise([0, *accumulate(lengths)]))
    if not unknown.any() and seen.all(axis=1).any() and min(lengths) >= SHORTEST_RUN:
        return experiments
    # Outputs that are logged slowly are not in an outage between their samples.
    spacing = np.diff(np.flatnonzero(seen.any(axis=0)))
    longest = max(_OUTAGE, 3 * int(np.median(spacing)) if len(spacing) else 0)
    cuts = _blind_stretches(network, unknown, seen)
    outage = longer_than(~seen.any(axis=0), longest)
    if unknown.any():
        driven = [own for own in network.inputs if own]
        lacking = np.sum([unknown[list(own)].any(axis=0) for own in driven], axis=0)
        outage |= longer_than(lacking > len(driven) / 2, SHORT_GAP)
    pieces = pairwise(sorted({0, *accumulate(lengths), *cuts}))
    runs = [(at + a, at + b) for at, end in pieces for a, b in stretches(~outage[at:end])]
    if kept := [(a, b) for a, b in runs if b - a >= SHORTEST_RUN]:
        return kept
    seen[:] = False
    return experiments


def _standardize(series: Floats, still: Bools) -> Scaling:
    center, scale = np.ones((2, len(series)))
    for c, signal in enumerate(series):  # one by one, while it is in the cache
        center[c] = signal.sum() / len(signal)
        signal -= signal if still[c] else center[c]
        scale[c] = math.sqrt(signal @ signal / len(signal)) or 1.0
        signal *= 1 / scale[c]
    return Scaling(center, scale)


def _distrust_responses(signals: Signals, unknown: Bools) -> None:
    """Leave out the outputs that an input drove while nobody knows what it was."""
    network = signals.network
    for k in np.flatnonzero(unknown.any(axis=1)):
        readers = {i for i, own in enumerate(network.inputs) if k in own}
        long_gaps = after(longer_than(unknown[k], SHORT_GAP), 2 * _SETTLING)
        # Interpolation stands in well for a few samples of a smooth input, but not of a rough one.
        rough = np.mean(np.diff(signals.u[k]) ** 2) > 0.2
        recent = after(unknown[k], _SETTLING // 2)
        for i, outputs in enumerate(network.outputs):
            if i in readers or readers.intersection(network.neighbors[i]):
                signals.seen[list(outputs)] &= ~long_gaps
            if i in readers and rough and recent.mean() < 0.5:
                signals.seen[list(outputs)] &= ~recent


def _replace_dead(signals: Signals, dead: Bools) -> None:
    """Give a dead output a plausible, unseen signal, from which its subsystem's hidden state can start."""
    network = signals.network
    for k in np.flatnonzero(dead):
        i = network.output_owners[k]
        near = [o for j in network.neighbors[i] for o in network.outputs[j]]
        drive = signals.u[list(network.inputs[i])].sum(axis=0) + 0.3 * signals.y[near].sum(axis=0)
        signal = respond(np.array([[0.6]]), drive[:, None])[:, 0]
        signals.y[k] = signal / (signal.std() or 1.0)
