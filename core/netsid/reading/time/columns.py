"""Which columns of a table hold the time."""

import numpy as np
import pyarrow as pa

from netsid.arrays import Floats
from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.dates import looks_like_time, parse_stamps
from netsid.reading.cells.strings import Strings, encode
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.time.calendar import clock_parts, date_parts, find_parts
from netsid.reading.time.elapsed import sharpen
from netsid.reading.time.numbers import as_dates, unevenness
from netsid.reading.time.row_times import Times, read_times


def time_like_columns(table: Table) -> list[int]:
    """The text columns that hold dates or clock times."""

    def holds_times(column: int) -> bool:
        known = table.text[column].drop_null()
        cells = known.take(np.unique(np.linspace(0, len(known) - 1, 30, dtype=int))) if len(known) else known
        is_named_date = words.is_date_name(table.names[column])
        return sum(looks_like_time(cell, is_named_date) for cell in cells.to_pylist()) > len(cells) / 2

    return list(filter(holds_times, table.text))


def find_times(table: Table, stamped: list[int], context: Context) -> Times | None:
    """The rows' times, from the columns that the options name or else from those that look the part."""
    told = context.options.time_column
    if told:
        return None if told == "none" else read_times(table, table.find(told, "time_column"), context)
    if not (columns := _choose(table, stamped)):
        return None
    times = read_times(table, columns, context)
    return sharpen(times, table, context) if times.origin or columns[0] in table.text else times


def numeric_dates(table: Table) -> list[int]:
    """The columns of numbers that are dates by name and by size, such as the end of each interval."""
    return [
        column
        for column, name in enumerate(table.names)
        if column not in table.text and words.is_time_name(name) and as_dates(table.numbers(column), name)
    ]


def _choose(table: Table, stamped: list[int]) -> list[int]:
    # Names that end in a digit, as in a matrix of very many channels, have no role.
    plain = {at: name for at, name in enumerate(table.names) if at not in stamped and not name[-1:].isdigit()}
    named = [at for at, name in plain.items() if words.is_time_name(name)]
    numbers = [at for at in plain if at not in table.text and not np.isnan(table.values[:, at]).all()]
    timed, parts = [at for at in named if at in numbers], find_parts(table, numbers)
    dates, clocks = _rank_text(table, stamped)
    if dates and _has_clock(table, dates[0]):
        return [dates[0], *_milliseconds(table, dates[0], numbers)]
    date = dates[:1] or _numeric_date(table, parts, timed)
    clock = clocks[:1] or _time_of_day(table, date, parts, timed, numbers)
    if dates or clocks or clock or (len(date) > 1 and "year" in parts):
        return date + clock
    if _is_day_and_fraction(table, 0, 1):
        return [0, 1]
    rising = [at for at in numbers if words.may_be_time_name(plain[at]) and _rises(table, at)]
    varying = [at for at in timed if _varies(table.values[:, at])]
    if len(varying) > 1:  # the same time in several units: take the one that lost least to rounding
        varying.sort(key=lambda at: (_coarseness(table.numbers(at)), "end" in words.plain(plain[at])))
    if candidates := varying + rising + timed:
        return candidates[:1]
    return [at for at in named if at in table.text][:1] or _dates_by_size(table)


def _probe(table: Table, column: int) -> Strings:
    known = table.text[column].drop_null()
    return pa.chunked_array([*known[:200].chunks, *known[-200:].chunks], known.type)


def _rank_text(table: Table, stamped: list[int]) -> tuple[list[int], list[int]]:
    """The columns with dates and those with only a clock, each with the likeliest first."""
    probes = {at: parse_stamps(_probe(table, at)) for at in stamped}
    distinct = {at: len(set(_probe(table, at).to_pylist())) for at in stamped}

    def rank(at: int) -> tuple[bool, bool, bool, bool]:
        is_busy = 2 * distinct[at] > max(distinct.values())
        is_full = table.text[at].null_count < 0.5 * len(table)
        return is_full, is_busy, words.is_time_name(table.names[at]), probes[at].offset is not None

    ranked = sorted(stamped, key=rank, reverse=True)
    return [at for at in ranked if probes[at].days], [at for at in ranked if not probes[at].days]


def _has_clock(table: Table, column: int) -> bool:
    clock = parse_stamps(_probe(table, column)).clock
    return clock is not None and bool(np.nanmax(clock, initial=0) > 0)


def _milliseconds(table: Table, stamp: int, numbers: list[int]) -> list[int]:
    """The column with the thousandths that stamps in whole seconds lack."""
    names = {at: words.plain(table.names[at]) for at in numbers}
    found = [at for at, name in names.items() if name.isalpha() and words.time_unit(name) == "ms"][-1:]
    if not found or np.isin(table.values[:, found[0]], np.arange(1000)).mean() <= 0.9:
        return []
    clock = parse_stamps(_probe(table, stamp)).clock
    return [] if clock is None or np.nanmax(clock % 1) else found


def _numeric_date(table: Table, parts: dict[str, int], timed: list[int]) -> list[int]:
    """The columns for the parts of a date, or else one with whole days."""
    if found := date_parts(table, parts):
        # Beside a time of their own, the day and hour are channels, as for a model of daily habits.
        others = {*timed, *(at for at, name in enumerate(table.names) if words.may_be_time_name(name))}
        others -= {*parts.values(), *table.text}
        has_own = any((np.diff(table.numbers(at)) > 0).all() for at in others)
        return [] if has_own and len(found) < 3 and clock_parts(parts) else list(found.values())
    for column in timed:
        days, name = table.numbers(column), table.names[column]
        is_named = words.is_date_name(name) or len(timed) > 1
        if is_named and not np.nanmax(days % 1, initial=0) and (dates := as_dates(days, "date")):
            clock = dates.stamps.clock
            if dates.stamps.days and (clock is None or not np.nanmax(clock, initial=0)):
                return [column] if words.is_date_name(name) or _is_day_and_fraction(table, *timed[:2]) else []
    return []


def _time_of_day(
    table: Table, date: list[int], parts: dict[str, int], timed: list[int], numbers: list[int]
) -> list[int]:
    """The columns of numbers that tell apart the rows of one date."""
    if not date:
        return []
    days = encode(table.text[date[0]])[0] if date[0] in table.text else table.numbers(date[-1])
    changes = np.diff(days) != 0
    if len(date) == 1 and changes.all():
        return []
    units = {words.time_unit(table.names[at]): at for at in numbers if table.names[at].isalpha()}
    timed = [at for at in timed if at not in date and not as_dates(table.numbers(at), "")]
    found = clock_parts(parts) or ([] if changes.all() else timed[:1])
    if not found and len(date) == 1:
        found = [units[unit] for unit in ("h", "min", "s") if unit in units]
    if len(found) == 1 and changes.any() and not changes.all():
        steps = np.diff(table.numbers(found[0]))
        if (steps >= 0).all() and steps[changes].min() > 0:  # elapsed time runs on through midnight
            return []
    return found


def _dates_by_size(table: Table) -> list[int]:
    """A column under any name whose numbers are dates that run on, as epoch seconds do."""
    firsts = table.values[[0, len(table) // 2]]
    is_large = np.flatnonzero(((firsts > 1e7) & (firsts < 1e19)).any(axis=0)).tolist()
    for column in dict.fromkeys([0, *is_large] if len(table) > 2 and table.names else []):
        name = table.names[column]
        if column in table.text or name.startswith("'") or (name and column not in is_large):
            continue
        values = table.numbers(column)
        if not _rises(table, column) or not (dates := as_dates(values, "")):
            continue
        # A meter's total may be as large and rise too, but not by equal steps.
        is_digits = dates.style.startswith("YYYYMMDDhh")
        jitter = 0.25 if not name or np.nanmax(values) > 1e11 else 0.01
        is_steady = unevenness(values, jitter) < 0.1 and (len(table) > 4 or not name)
        if words.hints_at_time(name) or is_digits or is_steady:
            return [column]
    return []


def _coarseness(times: Floats) -> float:
    repeats = np.mean(np.diff(times) == 0)
    return round(max(float(repeats), unevenness(times)), 1)


def _is_day_and_fraction(table: Table, day: int, fraction: int) -> bool:
    if fraction >= len(table.names) or day in table.text or fraction in table.text or len(table) < 3:
        return False
    days, fractions = table.values[:, day], table.values[:, fraction]
    if not (20_000 < days[0] < 80_000 and 0 <= fractions[0] <= 1 and np.isfinite(days + fractions).all()):
        return False
    is_unnamed = all(not table.names[at] or words.is_time_name(table.names[at]) for at in (day, fraction))
    is_split = not (days % 1).any() and fractions.min() >= 0 and fractions.max() <= 1 and _varies(fractions)
    return bool(is_unnamed and is_split and np.mean(np.diff(days + fractions) >= 0) > 0.95)


def _varies(values: Floats) -> bool:
    return bool(np.fmin.reduce(values) < np.fmax.reduce(values))


def _rises(table: Table, column: int) -> bool:
    values = table.values[:, column]
    steps = np.diff(values[np.isfinite(values)])
    if table.names[column] == "T":  # more often a temperature
        return (
            len(steps) > 1
            and values[0] == 0 < steps[0]
            and bool(np.allclose(steps, steps[0], rtol=1e-3, atol=0))
        )
    up, down = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    few = 0.3 if table.text else 0.05  # in a long table, time starts again for each tag
    return bool(min(up, down) <= few * max(up, down) and max(up, down) > 0.5 * len(steps) * (not table.text))
