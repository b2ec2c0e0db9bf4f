"""The signals that the graph is found from: screened, on common rows, and without the held-out samples."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import accumulate
from typing import Self

import numpy as np

from netsid.arrays import Bools, Floats, Ints, Singles
from netsid.data.record import Record
from netsid.identification.graph.regression import MOST_TERMS, Excerpt, Regression, terms
from netsid.identification.screening import feedback, lag_tests
from netsid.identification.screening.signals import Signals, head_length
from netsid.identification.structure.errors import Errors
from netsid.identification.tiling.tile import Source
from netsid.options import LONGEST_DELAY, Options

_SHORTEST_DELAY = 2  # samples; one less may be a response that only starts slowly
_DRIVING = 0.05  # of an output's one-step error: an input that explains less is not sure to show next door
_CHANCE = 5.0  # chi-square for each term, which an input without effect does not reach
_DOUBTFUL, _ANSWERING = 3.0, 4.0  # standard errors by which the moves of an input follow those of an output
_TWINS = 0.9  # the correlation between the moves of two inputs from which they count as one


class Opening:
    """A `Record` of the first `most` samples of another that are not held out."""

    def __init__(self, record: Record, held_out: float, most: int) -> None:
        self.names, self.sample_time, self.start = record.names, record.sample_time, record.start
        heads = [head_length(length, held_out) for length in record.lengths]
        left = (most - before for before in accumulate(heads, initial=0))
        self.lengths = tuple(min(head, room) for head, room in zip(heads, left, strict=False) if room > 0)
        self._record = record

    def read(self, columns: Sequence[int]) -> Floats:
        values, starts = self._record.read(columns), accumulate(self._record.lengths, initial=0)
        return np.concatenate([values[at : at + n] for at, n in zip(starts, self.lengths, strict=False)])


@dataclass(frozen=True, eq=False)
class _Arrays:
    """Every step of the screening reads every block, so these are read without a copy or a checksum."""

    def to_bytes(self) -> bytes:
        file = io.BytesIO()
        for values in vars(self).values():
            np.save(file, np.ascontiguousarray(values))
        return file.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        file, arrays = io.BytesIO(content), []
        for _ in fields(cls):
            np.lib.format.read_magic(file)
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            arrays.append(np.frombuffer(content, dtype, math.prod(shape), file.tell()).reshape(shape))
            file.seek(arrays[-1].nbytes, io.SEEK_CUR)
        return cls(*arrays)


@dataclass(frozen=True, eq=False)
class Probes(_Arrays):
    """White signals of unit length, which show up in whatever their owner drives."""

    rows: Singles
    owners: Ints  # by row, ascending: its subsystem


@dataclass(frozen=True, eq=False)
class Block(_Arrays):
    """The excerpts of some subsystems, in few arrays."""

    starts: Ints  # of the experiments
    y: Singles
    u: Singles
    seen: Bools
    controlled: Bools
    distinct: Bools
    driven: Bools
    outputs: Ints  # by member, and one more: its first row of y
    inputs: Ints  # the rows of u, member by member
    first_inputs: Ints  # by member, and one more: its first entry of `inputs`

    def excerpt(self, at: int) -> Excerpt:
        """A copy, which does not keep the block in memory."""
        y, u = self.rows(at)
        traits = (bool(own[at]) for own in (self.controlled, self.distinct, self.driven))
        return Excerpt(self.y[y], self.u[u], self.seen[at].copy(), *traits)

    def rows(self, at: int) -> tuple[Ints, Ints]:
        """Of y and of u."""
        return np.arange(*self.outputs[at : at + 2]), self.inputs[slice(*self.first_inputs[at : at + 2])]


def read_block(source: Source, members: range, options: Options) -> tuple[Block, Probes]:
    """Screened without a graph, so that a wrong one cannot decide what is a fault."""
    alone = replace(source, network=source.network.unlinked())
    screened, lengths = alone.screen(members), tuple(source.record.lengths)
    signals, rows = screened.signals, np.arange(sum(lengths))
    if signals.lengths != lengths:  # each block has its own outages, so their rows are put back, unseen
        at = np.searchsorted(screened.rows, rows).clip(max=len(screened.rows) - 1)
        seen = signals.seen[:, at] & (screened.rows[at] == rows)
        signals = Signals(signals.network, signals.u[:, at], signals.y[:, at], seen, lengths)
    block, probes = block_of(signals, [source.network.private_inputs[i] for i in members], options)
    return block, replace(probes, owners=probes.owners + members.start)


def block_of(signals: Signals, private: Sequence[Sequence[int]], options: Options) -> tuple[Block, Probes]:
    """`private` has each subsystem's entry of the whole network's `private_inputs`.

    Its probes are the moves of those inputs, and where these do not drive it those of its outputs too.
    """
    block = _gathered(signals, options)
    y_moves, u_moves = _whitened(block.y), _whitened(block.u)
    distinct = np.count_nonzero(np.abs(u_moves @ u_moves.T) > _TWINS, axis=1) == 1
    probes = []
    for at, own in enumerate(private):
        y, u = block.rows(at)
        local = [k not in signals.network.shared for k in signals.plant_inputs(at)]
        block.controlled[at] = _is_controlled(signals, at, y_moves[y], u_moves[u[local]])
        if (slots := [slot for slot in own if distinct[u[slot]]]) and not block.controlled[at]:
            block.distinct[at] = True
            block.driven[at] = _is_driven(block.excerpt(at), slots, block.starts)
        # An output is felt a sample sooner than the input behind it.
        outputs = [] if block.driven[at] else [np.roll(y_moves[y], -1, axis=1)]
        probes.append(np.vstack([u_moves[u[slots]], *outputs]))
    return block, Probes(np.vstack(probes), np.repeat(np.arange(len(probes)), [len(own) for own in probes]))


def _gathered(signals: Signals, options: Options) -> Block:
    """With no subsystem marked as controlled, distinct or driven yet."""
    network, count = signals.network, len(signals.network)
    pairs = [
        list(zip(signals.plant_inputs(i), _delays(signals, i, options), strict=True)) for i in range(count)
    ]
    rows = {pair: row for row, pair in enumerate(dict.fromkeys(pair for own in pairs for pair in own))}
    now = np.arange(len(signals.age))
    u = np.empty((len(rows), len(now)), np.float32)
    for (k, delay), row in rows.items():
        u[row] = signals.u[k, now - np.minimum(delay, signals.age)] if delay else signals.u[k]
    dead = ~signals.measured[:, None]
    seen = [(signals.seen[list(own)] | dead[list(own)]).all(axis=0) for own in network.outputs]
    return Block(
        starts=signals.starts,
        y=np.where(dead, 0.0, signals.y).astype(np.float32),
        u=u,
        seen=np.array(seen) & signals.observed[:, None],
        controlled=np.zeros(count, dtype=bool),
        distinct=np.zeros(count, dtype=bool),
        driven=np.zeros(count, dtype=bool),
        outputs=np.cumsum([0, *map(len, network.outputs)]),
        inputs=np.array([rows[pair] for own in pairs for pair in own], dtype=np.int64),
        first_inputs=np.cumsum([0, *map(len, pairs)]),
    )


def _is_controlled(signals: Signals, i: int, y: Singles, u: Singles) -> bool:
    """Whether the moves `u` of its inputs follow those of its outputs. The full test is for the doubtful."""
    now, *before = (
        np.abs(np.roll(y, lag, axis=1) @ u.T).max(initial=0.0) * y.shape[1] ** 0.5 for lag in range(3)
    )
    if min(now, max(before)) > _ANSWERING:
        return True
    return bool(max(now, *before) > _DOUBTFUL and feedback.controlled(signals, [i]))


def _delays(signals: Signals, i: int, options: Options) -> list[int]:
    names = [signals.network.input_names[k] for k in signals.plant_inputs(i)]
    if isinstance(options.delay, int):
        return [options.delay] * len(names)
    given, found = options.delay or {}, lag_tests.dead_times(signals, i, LONGEST_DELAY)
    return [
        given.get(name, delay if delay and delay >= _SHORTEST_DELAY else 0)
        for name, delay in zip(names, found, strict=False)
    ]


def _is_driven(own: Excerpt, slots: list[int], starts: Ints) -> bool:
    if own.terms > MOST_TERMS:
        return False
    regression = Regression(replace(own, u=np.delete(own.u, slots, axis=0)), [own.u[slots]], starts)
    channels = len(own.y) + len(own.u)
    columns, rest = terms(range(channels - len(slots), channels)), regression.given([])
    return rest.gains(columns)[0] > _CHANCE * len(columns) * len(own.y) + _DRIVING * rest.freedom


def _whitened(series: Singles) -> Singles:
    if not len(series):
        return series
    white = Errors(series.astype(float), np.ones(series.shape, dtype=bool)).whitened.values
    white[:, :2] = 0.0
    return np.asarray(white / np.linalg.norm(white, axis=1, keepdims=True).clip(1e-30), dtype=np.float32)
