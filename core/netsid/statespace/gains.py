"""Steady gains and time constants, from the matrices, with the intervals that were stored beside them."""

from collections.abc import Iterator
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np

from netsid.arrays import Floats, Ints
from netsid.plant.network import Network
from netsid.spec import Report
from netsid.statespace.assessment import GRADES, Intervals
from netsid.statespace.matrices import StateSpace
from netsid.statespace.subsystem_view import finite
from netsid.statespace.surroundings import Surroundings, nearest

ALL_PAIRS = 2500  # up to here every pair of an output and an input is listed
_RISEN = 1 - np.exp(-1)
_OCTAVES, _PER_OCTAVE = 22, 8
_AT_ONCE = 64  # subsystems
_GAIN_STATES, _STEP_STATES = 4000, 400  # around them; the rest of a large network is held still
_STEP_HOPS = 4  # with room for fewer rings, subsystems are taken fewer at once
_AGREEMENT = 0.1  # of a gain: surroundings that miss more of it do not tell its time constant

_first_rows: WeakKeyDictionary[Network, Ints] = WeakKeyDictionary()  # counted once, not for each page


class Gain(Report):
    """How one output answers a step of one input."""

    input: str
    output: str
    gain: float | None
    """The output's steady change for a unit of the input. Null for an exact integrator."""
    low: float | None
    high: float | None
    """With `low`, a 95 % interval. Null where the record or an integrator leaves the gain unbounded."""
    time_constant: float | None
    """From the end of the dead time to 63 % of the gain. In seconds, or samples if their time is unknown."""
    dead_time: float
    grade: Literal["settled", "rough", "unsettled", "negligible", "unknown"]
    """Known to 15 %, to 50 %, or less well; small beside the output's other gains; or without an interval."""


def first_rows(model: StateSpace) -> Ints:
    """The pairs of output o are the rows from `first_rows[o]` up to `first_rows[o + 1]`."""
    network = model.network
    if stored := _stored(model):
        return np.searchsorted(stored.pairs[:, 0], np.arange(len(model.y0) + 1))
    if network not in _first_rows:
        counts = np.array([len(_inputs_of(network, i, every=_small(model))) for i in range(len(network))])
        _first_rows[network] = np.concatenate([[0], np.cumsum(counts[network.output_owners])])
    return _first_rows[network]


def pair_count(model: StateSpace) -> int:
    stored = _stored(model)
    return len(stored.pairs) if stored else int(first_rows(model)[-1])


def listed_pairs(model: StateSpace, rows: slice | Ints = slice(None)) -> Ints:
    """Those `rows` of the list of (output, input), which runs by output."""
    if stored := _stored(model):
        return stored.pairs[rows]
    network, first = model.network, first_rows(model)
    numbers = np.arange(*rows.indices(first[-1])) if isinstance(rows, slice) else rows
    outputs = np.searchsorted(first, numbers, "right") - 1
    owners = network.output_owners[outputs].tolist()
    near = {i: _inputs_of(network, i, every=_small(model)) for i in set(owners)}
    inputs = [near[i][at] for i, at in zip(owners, (numbers - first[outputs]).tolist(), strict=True)]
    return np.column_stack([outputs, np.array(inputs, dtype=np.int64)])


def pairs_of(network: Network, subsystems: range | list[int], *, every: bool) -> Ints:
    """Their outputs, each with `every` input or with those of its subsystem and its neighbors."""
    pairs: list[tuple[int, int]] = []
    for i in subsystems:
        inputs = _inputs_of(network, i, every=every)
        pairs += [(o, k) for o in network.outputs[i] for k in inputs]
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)


def gains(model: StateSpace, rows: slice | Ints = slice(None)) -> list[Gain]:
    """For those `rows` of `listed_pairs`. The cost is linear in them, whatever the size of the network."""
    network, pairs, stored = model.network, listed_pairs(model, rows), _stored(model)
    margins = stored.margins[rows] if stored else np.full(len(pairs), np.nan)
    grades = [GRADES[code] for code in stored.grades[rows]] if stored else ["unknown"] * len(pairs)
    step = model.sample_time or 1.0
    with np.errstate(all="ignore"):
        measured = _measured(model, pairs)
    return [
        Gain(
            input=network.input_names[k],
            output=network.output_names[o],
            gain=finite(gain),
            low=finite(gain - margin),
            high=finite(gain + margin),
            time_constant=finite(lag * step),
            dead_time=delay * step,
            grade=grade,
        )
        for (o, k), (gain, lag, delay), margin, grade in zip(
            pairs.tolist(), measured.tolist(), margins.tolist(), grades, strict=True
        )
    ]


def step_responses(A: Floats, B: Floats, C: Floats, D: Floats) -> Iterator[tuple[int, Floats]]:
    """Samples after a unit step, ever further apart, each with the response then: outputs by inputs."""
    x, time, stride = np.zeros_like(B), 0, 1
    yield 0, D
    for octave in range(_OCTAVES):
        for _ in range(_PER_OCTAVE * (1 if octave else 2)):
            x, time = A @ x + B, time + stride
            yield time, C @ x + D
        A, B, stride = A @ A, A @ B + B, 2 * stride


def rise_times(A: Floats, B: Floats, C: Floats, D: Floats, steady: Floats) -> Floats:
    """In samples, when each step response first reaches 63 % of `steady`; NaN if it never does."""
    risen, before, then = np.full(steady.shape, np.nan), np.zeros(steady.shape), 0
    for time, response in step_responses(A, B, C, D):
        share = response / steady
        new = np.isnan(risen) & (share >= _RISEN) & (steady != 0)
        risen[new] = (then + (time - then) * (_RISEN - before) / (share - before))[new]
        if not np.isnan(risen[np.isfinite(steady) & (steady != 0)]).any():
            break
        before, then = share, time
    return risen


def _stored(model: StateSpace) -> Intervals | None:
    return model.assessment.intervals if model.assessment else None


def _small(model: StateSpace) -> bool:
    return len(model.u0) * len(model.y0) <= ALL_PAIRS


def _inputs_of(network: Network, i: int, *, every: bool) -> range | list[int]:
    if every:
        return range(len(network.input_names))
    return sorted({k for j in (i, *network.neighbors[i]) for k in network.inputs[j]})


def _measured(model: StateSpace, pairs: Ints) -> Floats:
    """By pair: the gain, the rise time and the dead time.

    Subsystems are taken in fixed blocks, so that a pair's figures do not depend on the others asked for.
    """
    network, found = model.network, np.empty((len(pairs), 3))
    owners = network.output_owners[pairs[:, 0]]
    order = np.argsort(owners, kind="stable")
    for part in filter(len, np.split(order, np.flatnonzero(np.diff(owners[order] // _AT_ONCE)) + 1)):
        first = owners[part[0]] // _AT_ONCE * _AT_ONCE
        block = range(first, min(first + _AT_ONCE, len(network)))
        around, places = _around(model, nearest(model, block, _GAIN_STATES)[0], pairs[part])
        steady = around.steady()[places]
        lags = _lags(model, block, pairs[part], steady)
        found[part] = np.column_stack([steady, lags, around.shortest[places[1]]])
    for row, i, k in zip(found, owners.tolist(), pairs[:, 1].tolist(), strict=True):
        if k in network.inputs[i]:
            row[2] = model.delays[i][network.inputs[i].index(k)]
    return found


def _lags(model: StateSpace, members: range, pairs: Ints, steady: Floats) -> Floats:
    """The rise times of `pairs`, which run by output. They take dense matrices, and so a smaller part."""
    if not len(pairs):
        return np.empty(0)
    kept, hops = nearest(model, members, _STEP_STATES)
    if hops < _STEP_HOPS and len(members) > 1:
        half = len(members) // 2
        cut = np.count_nonzero(model.network.output_owners[pairs[:, 0]] < members[half])
        before = _lags(model, members[:half], pairs[:cut], steady[:cut])
        return np.concatenate([before, _lags(model, members[half:], pairs[cut:], steady[cut:])])
    around, places = _around(model, kept, pairs)
    local = around.steady()
    wanted = np.zeros(local.shape)
    wanted[places] = np.where(np.abs(local[places] - steady) <= _AGREEMENT * np.abs(steady), local[places], 0)
    return np.asarray(rise_times(*around.prompt(), wanted)[places])


def _around(model: StateSpace, kept: Ints, pairs: Ints) -> tuple[Surroundings, tuple[Ints, Ints]]:
    """Also gives the place of each pair among its outputs and inputs."""
    (outputs, row), (inputs, column) = (np.unique(own, return_inverse=True) for own in pairs.T)
    return Surroundings.of(model, kept, outputs, inputs), (row, column)
