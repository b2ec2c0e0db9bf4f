"""The signals that the graph is found from: screened, on common rows, and without the held-out samples."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import accumulate

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.data.record import Record
from netsid.identification.graph.regression import MOST_TERMS, Excerpt, Regression, Singles, terms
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
class Block:
    """The excerpts of some subsystems, in few arrays."""

    members: Ints
    starts: Ints  # of the experiments
    y: Singles
    u: Singles
    seen: Bools
    controlled: Bools
    driven: Bools
    outputs: Ints  # by member, and one more: its first row of y
    inputs: Ints  # the rows of u, member by member
    first_inputs: Ints  # by member, and one more: its first entry of `inputs`
    probes: Singles  # white signals of unit length, which show up in whatever their owner drives
    owners: Ints  # by probe, ascending: the position of its member

    @classmethod
    def read(cls, source: Source, members: Sequence[int], options: Options) -> "Block":
        """Screened without a graph, so that a wrong one cannot decide what is a fault."""
        alone = replace(source, network=source.network.unlinked())
        screened, lengths = alone.screen(members), tuple(source.record.lengths)
        signals, rows = screened.signals, np.arange(sum(lengths))
        if signals.lengths != lengths:  # each block has its own outages, so their rows are put back, unseen
            at = np.searchsorted(screened.rows, rows).clip(max=len(screened.rows) - 1)
            seen = signals.seen[:, at] & (screened.rows[at] == rows)
            signals = Signals(signals.network, signals.u[:, at], signals.y[:, at], seen, lengths)
        return cls.of(signals, members, source.network.private_inputs, options)

    @classmethod
    def of(
        cls, signals: Signals, members: Sequence[int], private: Sequence[Sequence[int]], options: Options
    ) -> "Block":
        """`members` are the first subsystems of `signals`. `private` is that of the whole network."""
        network, count = signals.network, len(members)
        delays = [_delays(signals, i, options) for i in range(count)]
        pairs = [list(zip(signals.plant_inputs(i), delays[i], strict=False)) for i in range(count)]
        rows = {pair: row for row, pair in enumerate(dict.fromkeys(pair for own in pairs for pair in own))}
        now = np.arange(len(signals.age))
        u = np.empty((len(rows), len(now)), np.float32)
        for (k, delay), row in rows.items():
            u[row] = signals.u[k, now - np.minimum(delay, signals.age)] if delay else signals.u[k]
        dead = ~signals.measured[:, None]
        seen = [(signals.seen[list(own)] | dead[list(own)]).all(axis=0) for own in network.outputs]
        y = np.where(dead, 0.0, signals.y).astype(np.float32)
        block = cls(
            members=np.array(members),
            starts=signals.starts,
            y=y,
            u=u,
            seen=np.array(seen) & signals.observed[:, None],
            controlled=np.zeros(count, dtype=bool),
            driven=np.zeros(count, dtype=bool),
            outputs=np.cumsum([0, *map(len, network.outputs)]),
            inputs=np.array([rows[pair] for own in pairs for pair in own], dtype=np.int64),
            first_inputs=np.cumsum([0, *map(len, pairs)]),
            probes=_whitened(np.vstack([u, y])),
            owners=np.zeros(0, dtype=np.int64),
        )
        block._find_loops(signals)
        return block._with_probes([list(private[i]) for i in members])

    def excerpt(self, at: int) -> Excerpt:
        """A copy, which does not keep the block in memory."""
        y = self.y[self.outputs[at] : self.outputs[at + 1]].copy()
        u, seen = self.u[self._input_rows(at)], self.seen[at].copy()
        return Excerpt(y, u, seen, bool(self.controlled[at]), bool(self.driven[at]))

    def _input_rows(self, at: int) -> Ints:
        return self.inputs[self.first_inputs[at] : self.first_inputs[at + 1]]

    def _moves(self, at: int) -> tuple[Singles, Singles]:
        """Of its inputs and of its outputs, while `probes` still holds those of all channels."""
        first, end = len(self.u) + self.outputs[at : at + 2]
        return self.probes[self._input_rows(at)], self.probes[first:end]

    def _find_loops(self, signals: Signals) -> None:
        """An input whose moves follow the outputs is under feedback. The full test is for the doubtful."""
        doubtful = []
        for at in range(len(self.members)):
            u, y = self._moves(at)
            u = u[[k not in signals.network.shared for k in signals.plant_inputs(at)]] * y.shape[1] ** 0.5
            errors = [np.abs(np.roll(y, lag, axis=1) @ u.T).max(initial=0.0) for lag in range(3)]
            self.controlled[at] = min(errors[0], max(errors[1:])) > _ANSWERING
            doubtful += [at] * bool(max(errors) > _DOUBTFUL and not self.controlled[at])
        self.controlled[list(feedback.controlled(signals, doubtful))] = True

    def _with_probes(self, private: list[list[int]]) -> "Block":
        """The moves of a subsystem's own inputs, and where these do not drive it those of its outputs too."""
        moves, probes = self.probes[: len(self.u)], []
        distinct = np.count_nonzero(np.abs(moves @ moves.T) > _TWINS, axis=1) == 1
        for at, slots in enumerate(private):
            (u, y), rows = self._moves(at), self._input_rows(at)
            if (slots := [slot for slot in slots if distinct[rows[slot]]]) and not self.controlled[at]:
                self.driven[at] = _is_driven(self.excerpt(at), slots, self.starts)
            # An output is felt a sample sooner than the input behind it.
            probes.append(u[slots] if self.driven[at] else np.vstack([u[slots], np.roll(y, -1, axis=1)]))
        owners = np.repeat(np.arange(len(probes)), [len(own) for own in probes])
        return replace(self, probes=np.vstack(probes), owners=owners)

    def to_bytes(self) -> bytes:
        file = io.BytesIO()
        for values in vars(self).values():
            np.save(file, np.ascontiguousarray(values))
        return file.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "Block":
        """Without a copy or a checksum, since every step of the screening reads every block."""
        file, arrays = io.BytesIO(content), []
        for _ in fields(cls):
            np.lib.format.read_magic(file)
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            arrays.append(np.frombuffer(content, dtype, math.prod(shape), file.tell()).reshape(shape))
            file.seek(arrays[-1].nbytes, io.SEEK_CUR)
        return cls(*arrays)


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
    white = Errors(series.astype(float), np.ones(series.shape, dtype=bool)).whitened.values
    white[:, :2] = 0.0
    return np.asarray(white / np.linalg.norm(white, axis=1, keepdims=True).clip(1e-30), dtype=np.float32)
