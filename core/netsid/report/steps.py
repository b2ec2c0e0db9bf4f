"""Matrices of step responses: of a whole small plant, or around the featured subsystems of a large one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice

import numpy as np

from netsid.arrays import Floats, Ints, ranges
from netsid.model import Model
from netsid.report import wording
from netsid.statespace.gains import Gain, first_rows, gains, listed_pairs, step_responses
from netsid.statespace.surroundings import Surroundings, nearest

_MOST_PAIRS = 150  # up to here the whole plant is drawn
_OUTPUTS, _OWN_INPUTS, _SHARED_INPUTS = 5, 6, 12  # around a featured subsystem
_COLUMNS = 6  # side by side
_STATES = 400
_POINTS = 120
_SHORTEST, _LONGEST = 10, 5000  # samples; a longer record allows a longer response
_SETTLED = 0.03  # of the largest value
_GROWN = 30  # an unstable response is drawn until it is so many times its first value


@dataclass(frozen=True, eq=False)
class Response:
    """The change of an output after an input rises by one unit."""

    samples: Ints
    values: Floats
    band: Floats | None  # the margins of `values`
    gain: float | None
    margin: float | None
    grade: str


@dataclass(frozen=True)
class Row:
    """The responses of one output, which share their span of time. None for a pair that is not listed."""

    output: str
    span: str
    responses: list[Response | None]


@dataclass(frozen=True)
class Matrix:
    inputs: list[str]
    rows: list[Row]
    center: str | None = None  # None for the whole plant
    role: str | None = None

    @property
    def blocks(self) -> list[range]:
        """The columns, in even groups that fit on the page."""
        columns = range(len(self.inputs))
        width = math.ceil(len(columns) / math.ceil(len(columns) / _COLUMNS))
        return [columns[first : first + width] for first in columns[::width]]


def matrices(model: Model, featured: Mapping[str, int]) -> list[Matrix]:
    network, m, r = model.network, len(model.u0), len(model.y0)
    if m == 0:
        return []
    if m * r <= _MOST_PAIRS:
        return [Matrix(list(network.input_names), _rows(model, np.arange(r), np.arange(m)))]
    found = []
    for role, output in featured.items():
        center = int(network.output_owners[output])
        near = (center, *network.neighbors[center])
        outputs = list(dict.fromkeys([output, *(o for i in near for o in network.outputs[i])]))[:_OUTPUTS]
        own = list(dict.fromkeys(k for i in near for k in network.inputs[i] if k not in network.shared))
        if inputs := [*sorted(own[:_OWN_INPUTS]), *network.shared[:_SHARED_INPUTS]]:
            rows = _rows(model, np.sort(outputs), np.array(inputs))
            found.append(Matrix([network.input_names[k] for k in inputs], rows, network.names[center], role))
    return found


def _rows(model: Model, outputs: Ints, inputs: Ints) -> list[Row]:
    network, first, step = model.network, first_rows(model), model.sample_time or 1.0
    numbers = ranges(first[outputs], first[outputs + 1] - first[outputs])
    numbers = numbers[np.isin(listed_pairs(model, numbers)[:, 1], inputs)]
    pairs = map(tuple, listed_pairs(model, numbers).tolist())
    listed = dict(zip(pairs, zip(numbers.tolist(), gains(model, numbers), strict=True), strict=True))
    kept = nearest(model, np.unique(network.output_owners[outputs]).tolist(), _STATES)[0]
    around = Surroundings.of(model, kept, outputs, inputs)
    rows = []
    with np.errstate(all="ignore"):
        lengths = _lengths(model, around)
        for at, o in enumerate(outputs.tolist()):
            cells = [listed.get((o, k)) for k in inputs.tolist()]
            matters = [cell is not None and cell[1].grade != "negligible" for cell in cells]
            samples, values = _stepped(around, at, int(lengths[at, matters].max(initial=_SHORTEST)))
            responses = [
                _response(model, *cell, samples, own) if cell and np.isfinite(own).all() else None
                for cell, own in zip(cells, values, strict=True)
            ]
            span = wording.span(samples[-1] * step, model.sample_time)
            rows.append(Row(network.output_names[o], span, responses))
    return rows


def _lengths(model: Model, around: Surroundings) -> Floats:
    """Outputs by inputs: the samples that a response takes to settle, or to show that it does not."""
    longest, summary = _LONGEST, model.assessment.summary if model.assessment else None
    if summary:
        longest = max(longest, round(summary.vaf.held_out_samples / summary.settings.validation))
    A, B, C, D = around.prompt()
    if (radius := np.abs(np.linalg.eigvals(np.nan_to_num(A))).max()) > 1 + 1e-9:
        longest = min(longest, math.ceil(math.log(_GROWN) / math.log(radius)))
    octaves = max(math.log2(longest) - 2, 2)  # of eight steps each, up to about twice `longest`
    steps = list(islice(step_responses(A, B, C, D), round(8 * octaves)))
    times, values = np.array([time for time, _ in steps]), np.array([value for _, value in steps])
    moving = np.abs(values - values[-1]) > _SETTLED * np.abs(values).max(axis=0)
    settled = (moving * times[:, None, None]).max(axis=0)
    return np.asarray(np.minimum(1.3 * settled + 2, longest) + (around.terms.T * around.delays).max(axis=1))


def _stepped(around: Surroundings, output: int, length: int) -> tuple[Ints, Floats]:
    """Evenly spaced samples, and the responses then: inputs by those."""
    stride, (n, terms) = math.ceil(length / _POINTS), around.B.shape
    samples = np.arange(0, length + stride, stride)
    held = np.block([[around.A.toarray(), around.B], [np.zeros((terms, n)), np.eye(terms)]])
    jump = np.linalg.matrix_power(held, stride)
    reading, values = np.concatenate([around.C[[output]].toarray()[0], around.D[output]]), []
    for _ in samples:
        values.append(reading[n:])
        reading = reading @ jump
    late = [
        np.interp(samples - delay, samples, own, left=0)
        for delay, own in zip(around.delays, np.transpose(values), strict=True)
    ]
    return samples, around.terms.T @ late


def _response(model: Model, number: int, row: Gain, samples: Ints, values: Floats) -> Response:
    stored, band = model.assessment.intervals if model.assessment else None, None
    if stored and len(stored.times) and np.isfinite(stored.bands[number]).all():
        since = samples - round(row.dead_time / (model.sample_time or 1.0))
        band = np.interp(since, stored.times, stored.bands[number], left=0)
    margin = None if row.gain is None or row.high is None else row.high - row.gain
    return Response(samples, values, band, row.gain, margin, row.grade)
