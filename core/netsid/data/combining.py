"""Several records as one: units side by side, experiments one after another."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from netsid.arrays import Floats
from netsid.data.dataset import column_blocks
from netsid.data.record import Record, doubts, find_channels, fold_name, units_of
from netsid.data.resampling import NEAR, SAME_RATE, is_date, resample, show_time
from netsid.errors import InputError


def combine(records: Sequence[Record]) -> Record:
    """Join records with different channels; take those with the same channels as separate experiments.

    A join is on time, over the span that all cover, or by row where there is no time. The result has the
    longest of the sample times. No samples are read until the result's are.
    """
    if not records:
        raise InputError("cannot-combine", "There is no dataset. Give at least one.")
    if len(records) == 1:
        return records[0]
    units: dict[frozenset[str], list[Record]] = {}
    for record in records:
        units.setdefault(frozenset(map(fold_name, record.names)), []).append(record)
    experiments = [parts[0] if len(parts) == 1 else join(parts) for parts in _pair(list(units.values()))]
    return experiments[0] if len(experiments) == 1 else _Experiments(experiments)


def join(records: Sequence[Record]) -> Record:
    """Records of one experiment, side by side."""
    if any(len(record.lengths) > 1 for record in records):
        raise InputError(
            "cannot-combine", "A record of several experiments cannot be joined. List its datasets singly."
        )
    spans = [span for record in records if (span := _span(record))]
    steps = [record.sample_time for record in records if record.sample_time]
    if len(spans) < len(records):
        if len({record.lengths[0] for record in records}) > 1 or len(set(spans)) > 1 or len(set(steps)) > 1:
            raise InputError(
                "cannot-combine",
                "Datasets without time are joined by row, so they need the same rows and sample time: "
                f"{_list(records)}. Give each a time column, or cut them to the same rows.",
            )
        return _Joined(records, max(steps, default=None), spans[0][0] if spans else None)
    step = max(steps)
    first, last = max(span[0] for span in spans), min(span[1] for span in spans)
    # The slowest record keeps its own instants, so that it needs no interpolation.
    origin = max(span[0] for span, own in zip(spans, steps, strict=True) if own == step)
    slack = NEAR * min(steps)
    start = origin + step * math.ceil((first - slack - origin) / step)
    count = math.floor((last + slack - start) / step) + 1
    if count < 1:
        raise InputError(
            "cannot-combine",
            f"Datasets with different channels are joined on time, but these share none: {_list(records)}. "
            "Check their time zones and date order. Separate experiments need the same channels.",
        )
    return _Joined([_Resampled(record, step, start, count) for record in records], step, start)


def refuse_clashes(record: Record, wanted: Callable[[], Sequence[str]]) -> None:
    """Raise now what reading the wanted channels would: that joined records use one name for two signals.

    Only channels that several records have are read.
    """
    if isinstance(record, _Joined | _Experiments) and record.shared:
        found = find_channels(record.names, wanted())
        columns = [column for column in found if column is not None and record.names[column] in record.shared]
        for block in column_blocks(sum(record.lengths), len(columns)):
            record.read(columns[block])


def _pair(units: list[list[Record]]) -> list[list[Record]]:
    """The records of each experiment, one from each unit: by date where all have dates, else as listed."""
    leader = max(units, key=len)
    if len(units) == 1 or len(leader) == 1:
        return [list(parts) for parts in zip(*units, strict=True)]
    records = [record for unit in units for record in unit]
    if all(is_date(record.start or 0) for record in records) and len({r.start for r in leader}) > 1:
        experiments = [[lead if unit is leader else _match(lead, unit) for unit in units] for lead in leader]
        if {id(part) for parts in experiments for part in parts} == set(map(id, records)):
            return experiments
    elif all(len(unit) == len(leader) for unit in units):
        return [list(parts) for parts in zip(*units, strict=True)]
    raise InputError(
        "cannot-combine",
        f"The datasets do not pair up into experiments: {_list(records)}. "
        "Give one dataset of each set of channels for each experiment.",
    )


def _match(lead: Record, candidates: list[Record]) -> Record:
    def overlap(record: Record) -> float:
        firsts, lasts = zip(*filter(None, [_span(lead), _span(record)]), strict=True)
        return float(min(lasts) - max(firsts))

    return max(candidates, key=overlap)


class _Resampled:
    def __init__(self, record: Record, sample_time: float, start: float | None, count: int) -> None:
        self.names, self.lengths, self.sample_time, self.start = record.names, (count,), sample_time, start
        self._record, self.findings = record, doubts(record)
        self.units = units_of(record)

    def read(self, columns: Sequence[int]) -> Floats:
        step = self._record.sample_time or self.sample_time
        first = ((self.start or 0) - (self._record.start or 0)) / step
        source = self._record.read(columns)
        if (first, step, len(source)) == (0, self.sample_time, self.lengths[0]):
            return source
        values = np.empty((self.lengths[0], len(columns)), order="F")
        for column in range(len(columns)):
            values[:, column] = resample(source[:, column], first, self.sample_time / step, len(values))
        return values


class _Joined:
    def __init__(self, parts: Sequence[Record], sample_time: float | None, start: float | None) -> None:
        self._parts = parts
        self._sources: dict[str, list[tuple[int, int]]] = {}
        for index, part in enumerate(parts):
            for column, name in enumerate(part.names):
                self._sources.setdefault(name, []).append((index, column))
        self.names, self.lengths = tuple(self._sources), parts[0].lengths
        self.shared = {name for name, sources in self._sources.items() if len(sources) > 1}
        self.sample_time, self.start, self.findings = sample_time, start, doubts(*parts)
        units = [units_of(part) for part in parts]
        self.units = [units[index][column] for (index, column), *_ in self._sources.values()]

    def read(self, columns: Sequence[int]) -> Floats:
        wanted: dict[int, list[tuple[int, int]]] = {}
        for target, column in enumerate(columns):
            for index, source in self._sources[self.names[column]]:
                wanted.setdefault(index, []).append((target, source))
        values = np.empty((self.lengths[0], len(columns)), order="F")
        filled: set[int] = set()
        for index, pairs in sorted(wanted.items()):
            block = self._parts[index].read([source for _, source in pairs])
            for (target, _), signal in zip(pairs, block.T, strict=True):
                name = self.names[columns[target]]
                values[:, target] = _merge(name, values[:, target], signal) if target in filled else signal
                filled.add(target)
        return values


def _merge(name: str, first: Floats, second: Floats) -> Floats:
    """Two units may both log a shared input, but one name for two signals would be a silent mix-up."""
    both = np.isfinite(first) & np.isfinite(second)
    if both.any() and np.mean(np.abs(first - second)[both]) > 0.1 * np.std(first[both]):
        raise InputError(
            "cannot-combine",
            f"Two of the joined datasets have a channel {name!r}, with different values. Give one of the "
            "files a prefix of its own, as a reading option. If they are separate experiments, give them the "
            "same channels.",
        )
    return np.where(np.isnan(first), second, first)


class _Experiments:
    def __init__(self, parts: Sequence[Record]) -> None:
        step = max((part.sample_time for part in parts if part.sample_time), default=None)
        self._parts = [part if step is None else _slowed(part, step) for part in parts]
        self.names, self.sample_time, self.start = parts[0].names, step, parts[0].start
        self.findings, self.units = doubts(*parts), units_of(parts[0])
        self.lengths = tuple(length for part in self._parts for length in part.lengths)
        self.shared = {name for part in parts if isinstance(part, _Joined) for name in part.shared}
        self._columns = [_positions(part.names, self.names) for part in parts]

    def read(self, columns: Sequence[int]) -> Floats:
        values = np.empty((sum(self.lengths), len(columns)), order="F")
        row = 0
        for part, own in zip(self._parts, self._columns, strict=True):
            block = part.read([own[column] for column in columns])
            values[row : row + len(block)] = block
            row += len(block)
        return values


def _positions(own: Sequence[str], names: Sequence[str]) -> list[int]:
    exact = {name: column for column, name in enumerate(own)}
    if exact.keys() == set(names):
        return [exact[name] for name in names]
    loose = {fold_name(name): column for column, name in enumerate(own)}
    if len(loose) < max(len(own), len(names)):
        raise InputError(
            "cannot-combine",
            "The experiments have channels that differ only in case or spaces. Spell them alike in each.",
        )
    return [loose[fold_name(name)] for name in names]


def _slowed(record: Record, step: float) -> Record:
    if record.sample_time is None or record.sample_time >= step * (1 - SAME_RATE):
        return record
    if len(record.lengths) > 1:
        raise InputError(
            "cannot-combine", "A record of several experiments cannot be resampled. List its datasets singly."
        )
    count = math.floor((record.lengths[0] - 1) * record.sample_time / step + 1e-9) + 1
    return _Resampled(record, step, record.start, count)


def _span(record: Record) -> tuple[float, float] | None:
    if record.start is None or record.sample_time is None:
        return None
    return record.start, record.start + (record.lengths[0] - 1) * record.sample_time


def _list(records: Sequence[Record]) -> str:
    def describe(record: Record) -> str:
        span = _span(record)
        when = f" from {show_time(span[0])} to {show_time(span[1])}" if span else ""
        return f"the one with {record.names[0]!r} has {sum(record.lengths):,} rows{when}"

    return "; ".join(map(describe, records[:6])) + ("; ..." if len(records) > 6 else "")
