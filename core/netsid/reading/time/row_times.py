"""Each row's time, from the columns that hold it."""

import itertools
from dataclasses import dataclass, field

import numpy as np

from netsid.arrays import Floats, Ints
from netsid.errors import InputError
from netsid.reading.cells.dates import DAY, Stamps, parse_stamps, unwrap
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.time.calendar import date_parts, find_parts, parts_in_order, read_parts
from netsid.reading.time.clocks import (
    add_clock,
    as_clock,
    lacks_half_of_day,
    named_clock,
    note_unit,
    settle_short_clock,
    stated_unit,
)
from netsid.reading.time.date_order import ORDERS, choose_order
from netsid.reading.time.numbers import LATEST, Meaning, as_dates, in_unit
from netsid.reading.wording import count, listing


@dataclass
class Times:
    """Each row's time, NaN where it has none, as seconds after `origin` so that no digits are lost."""

    columns: list[int]
    origin: float
    seconds: Floats
    is_local: bool = False
    """Whether these are dates on a local clock, not yet UTC."""
    offset: Floats | None = field(default=None, repr=False)
    """Seconds ahead of UTC, where rows state it."""


def read_times(table: Table, columns: list[int], context: Context) -> Times:
    """The times in one column, or in those of a date and those that add the time of day."""
    names = [table.name(column) for column in columns]
    context.facts.setdefault("time_columns", tuple(names))
    stamps, style, columns = _read_columns(table, columns, context)
    clock = np.full(len(table), 0.0 if stamps.days else np.nan) if stamps.clock is None else stamps.clock
    if stamps.days:
        order = choose_order(stamps, clock, table, columns, context)
        days, style = stamps.days[order], style or ORDERS[order]
        origin = float(np.median(known) // 1) if len(known := days[~np.isnan(days)]) else 0.0
        is_local = origin > 400 and stamps.has_year
        times = Times(columns, origin * DAY, (days - origin) * DAY + clock, is_local, stamps.offset)
    else:
        is_clock = columns[0] in table.text or style.startswith("hhmm")
        times = Times(columns, 0.0, unwrap(clock, stamps.wraps_after) if is_clock else clock)
    times.seconds[np.abs(times.seconds) > 1e13] = np.nan
    if np.isnan(times.seconds).all():
        raise unreadable_times(table, times, np.arange(len(table)))
    if stamps.clock is not None and columns[-1] in table.text and lacks_half_of_day(stamps.clock):
        raise InputError(
            "ambiguous-time",
            f"The clock in {names[-1]!r} runs from 1:00 to 12:59 and starts again, without AM or PM. "
            "Export it with 24 hours, or set time_column to 'none' and give sample_time.",
        )
    if not stamps.has_year:
        context.note(
            "no-year",
            f"The dates in {listing(names)} have no year, so time counts from 1 January. To join this file "
            "with one that has full dates, write the year into it.",
        )
    _check_plausible(
        table, times, is_guessed=not stamps.days and not context.options.time_unit, context=context
    )
    context.facts.setdefault("time_format", style or "clock")
    return times


def _read_columns(table: Table, columns: list[int], context: Context) -> tuple[Stamps, str, list[int]]:
    """The stamps, how to describe them unless the order of the dates does, and the columns, date first."""
    parts = date_parts(table, find_parts(table, columns)) if len(columns) > 1 else {}
    if parts := parts or parts_in_order(table, columns):
        (stamps, style), first = (read_parts(table, parts), "calendar columns"), list(parts.values())
    else:
        first = columns[:1]
        stamps, style = _read_column(table, columns[0], context, is_day=len(columns) > 1)
        if not stamps.days and len(columns) > 1:  # named in the order time, date
            first = columns[1:2]
            stamps, style = _read_column(table, columns[1], context, is_day=True)
    rest = [column for column in columns if column not in first]
    if parts and rest:  # a day's fraction says the same as the clock
        stamps.clock = None
    for column, unit in zip(rest, itertools.cycle(("h", "min", "s"))):
        add_clock(stamps, table, column, unit if parts and len(rest) > 1 else None, context)
    return stamps, style, first + rest


def _read_column(table: Table, column: int, context: Context, is_day: bool) -> Meaning:
    if column in table.text:
        stamps = parse_stamps(table.text[column])
        return Meaning(stamps, "" if is_day else settle_short_clock(stamps, table, column, context))
    values, name, unit = table.numbers(column), table.name(column), stated_unit(table, column)
    if is_day and (days := as_dates(values, "date")):  # time_unit then speaks of the other column
        return days
    if told := context.options.time_unit:
        return in_unit(values, told)
    if found := as_dates(values, name, unit) or named_clock(values, table.heading(column)):
        return found
    if unit or is_day:
        return in_unit(values, unit or "s")
    if clock := as_clock(values):
        note_unit(context, name, f"the digits of a clock, {clock.style}", "warning")
        return clock
    note_unit(context, name, "seconds", "info")
    return in_unit(values, "s")


def _check_plausible(table: Table, times: Times, is_guessed: bool, context: Context) -> None:
    """A record does not lie centuries ahead. If it seems to, its numbers mean something else."""
    known = np.flatnonzero(~np.isnan(times.seconds))
    rows = known[:: len(known) // 100 + 1]
    row = int(rows[np.argsort(times.seconds[rows])[len(rows) // 2]])
    if (moment := times.origin + times.seconds[row]) <= LATEST:
        return
    said = (
        f"{table.show(times.columns, row)} in {listing(map(table.name, times.columns))} would lie in the "
        f"year {1970 + moment // (365.2425 * DAY):.0f}"
    )
    if is_guessed:
        raise InputError(
            "ambiguous-time",
            f"The time {said}. Set time_unit, or time_column to another column or to 'none', or write times "
            "as 2024-01-31 13:45:00.",
        )
    context.note("implausible-time", f"The time {said}. Check the export, and time_unit.", "warning")


def unreadable_times(table: Table, times: Times, rows: Ints) -> InputError:
    return InputError(
        "unreadable-time",
        f"The time in {listing(map(table.name, times.columns))} cannot be read in {count(len(rows), 'row')}, "
        f"first in {table.place(rows[0])}: {table.show(times.columns, rows[0])}. Write times as "
        "2024-01-31 13:45:00, or set date_order, or set time_column to another column or to 'none'.",
    )
