"""Which columns of a table hold the time."""

import numpy as np
import pyarrow as pa

from netsid.arrays import Floats
from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.dates import looks_like_time, parse_stamps
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.time.row_times import Times, date_unit, read_times

_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


def time_like_columns(table: Table) -> list[int]:
    """The text columns that hold dates or clock times."""

    def holds_times(column: int) -> bool:
        known = table.text[column].drop_null()
        cells = known.take(np.unique(np.linspace(0, len(known) - 1, 30, dtype=int))) if len(known) else known
        return sum(map(looks_like_time, cells.to_pylist())) > len(cells) / 2

    return list(filter(holds_times, table.text))


def find_times(table: Table, stamped: list[int], context: Context) -> Times | None:
    """The rows' times, from the columns that the options name or else from those that look the part."""
    told = context.options.time_column
    if told == "none":
        return None
    columns = table.find(told, "time_column") if told else _choose(table, stamped)
    return read_times(table, columns, context) if columns else None


def _choose(table: Table, stamped: list[int]) -> list[int]:
    # Names that end in a digit, as in a matrix of very many channels, have no role.
    plain = {at: name for at, name in enumerate(table.names) if at not in stamped and not name[-1:].isdigit()}
    named = [at for at, name in plain.items() if words.is_time_name(name)]
    numbers = [at for at in plain if at not in table.text and not np.isnan(table.values[:, at]).all()]
    units = {words.time_unit(plain[at]): at for at in numbers if words.plain(plain[at]).isalpha()}
    timed = [at for at in named if at in numbers]
    if stamped:
        return _choose_text(table, stamped, timed, units)
    calendar = {words.plain(plain[at]): at for at in numbers}
    calendar |= {name: units[unit] for name, unit in (("minute", "min"), ("second", "s")) if unit in units}
    if all(name in calendar for name in _CALENDAR[:3]):
        return [calendar[name] for name in _CALENDAR if name in calendar]
    for pair in ([0, 1], timed[:2]):
        if len(pair) == 2 and _is_day_and_fraction(table, *pair):
            return pair
    rising = [at for at in numbers if words.may_be_time_name(plain[at]) and _rises(table, at)]
    varying = [at for at in timed if _varies(table.values[:, at])]
    if len(varying) > 1:  # the same time in several units: take the one that lost least to rounding
        varying.sort(key=lambda at: _unevenness(table.values[:, at]))
    if candidates := varying + rising + timed:
        return candidates[:1]
    if unreadable := [at for at in named if at in table.text]:
        return unreadable[:1]
    if 0 in numbers and not table.names[0] and len(table) > 2:
        first = table.values[:, 0]
        steps = np.diff(np.where(np.isfinite(first), first, np.nan))
        is_steady = (steps > 0).all() and np.mean(np.abs(steps / np.median(steps) - 1) < 0.01) > 0.9
        return [0] if is_steady and date_unit(first, "") else []
    return []


def _choose_text(
    table: Table, stamped: list[int], timed: list[int], units: dict[str | None, int]
) -> list[int]:
    """A full stamp if there is one that changes; else a date with its time of day; else either alone."""
    heads = {at: table.text[at].drop_null() for at in stamped}
    probes = {
        at: parse_stamps(pa.concat_arrays([*c[:200].chunks, *c[-200:].chunks])) for at, c in heads.items()
    }
    distinct = {at: len(set(c[:200].to_pylist() + c[-200:].to_pylist())) for at, c in heads.items()}

    def rank(at: int) -> tuple[bool, bool, bool, bool]:
        is_busy = 2 * distinct[at] > max(distinct.values())
        is_full = len(heads[at]) > 0.5 * len(table)
        return is_full, is_busy, words.is_time_name(table.names[at]), probes[at].offset is not None

    ranked = sorted(stamped, key=rank, reverse=True)
    dates = [at for at in ranked if probes[at].days]
    clocks = [at for at in ranked if not probes[at].days]
    if not dates:
        days = [at for at in timed if words.is_date_name(table.names[at])]
        return days[:1] + clocks[:1]
    clock, repeats = probes[dates[0]].clock, distinct[dates[0]] < min(len(table), 200)
    if clock is not None and np.nanmax(clock, initial=0) > 0:
        milliseconds = table.values[:, units["ms"]] if "ms" in units else np.array([np.nan])
        is_split = not np.nanmax(clock % 1) and np.isin(milliseconds, np.arange(1000)).mean() > 0.9
        return [dates[0], units["ms"]] if is_split else dates[:1]
    if clocks or not repeats:
        return dates[:1] + clocks[:1]
    return dates[:1] + (timed[:1] or [units[unit] for unit in ("h", "min", "s") if unit in units])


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


def _unevenness(values: Floats) -> float:
    steps = np.diff(values[np.isfinite(values)])
    return (
        round(float(np.mean(~np.isclose(steps, np.median(steps), rtol=0.01, atol=0))), 1) if len(steps) else 1
    )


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
