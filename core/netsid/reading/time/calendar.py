"""Dates with a column for each part."""

import itertools
from collections.abc import Iterable

import numpy as np

from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.dates import DAY, FIXED, Stamps, calendar_days, days_without_year, unwrap
from netsid.reading.table import Table
from netsid.reading.time.numbers import days_of_year

_DATES = (
    ("year", "month", "day"),
    ("year", "day of year"),
    ("year", "day"),
    ("month", "day"),
    ("day of year",),
)
_CLOCK = ("h", "min", "s")


def find_parts(table: Table, among: Iterable[int]) -> dict[str, int]:
    """The first column of numbers that is named for each part of a date or clock."""
    parts: dict[str, int] = {}
    for column in among:
        name = table.names[column]
        part = None if column in table.text else words.calendar_part(name)
        if part and words.plain(name) == "mm":  # the month, the minute, or rain
            part = "min" if "h" in parts else None if "month" in parts else "month"
        is_vague = words.plain(name) == "mm" or words.ZONE_IN_NAME.fullmatch(name)  # PDT may be a pressure
        if part and is_vague and np.nanmax(table.numbers(column) % 1, initial=0):
            part = None
        if part:
            parts.setdefault(part, column)
    return parts


def date_parts(table: Table, parts: dict[str, int]) -> dict[str, int]:
    """Those of the parts that make real dates together."""
    for names in _DATES:
        if parts.keys() >= set(names):
            own = {name: parts[name] for name in names}
            return own if np.mean(np.isnan(read_parts(table, own).days[FIXED])) < 0.5 else {}
    return {}


def clock_parts(parts: dict[str, int]) -> list[int]:
    """The hour, with the minute and second if they follow; a lone "min" is more often a minimum."""
    if "clock" in parts and "h" not in parts:
        return [parts[name] for name in ("clock", "s") if name in parts]
    return [parts[name] for name in itertools.takewhile(parts.__contains__, _CLOCK)]


def parts_in_order(table: Table, columns: list[int]) -> dict[str, int]:
    """For columns that the options name: year, then month and day, or the day of the year."""
    if (
        len(columns) < 3
        or table.text.keys() & set(columns)
        or np.mean(table.values[:, columns[0]] > 9999) > 0.5
    ):
        return {}
    has_month = np.nanmax(table.numbers(columns[1]), initial=0) <= 12
    return dict(zip(_DATES[0 if has_month else 1], columns, strict=False))


def read_parts(table: Table, parts: dict[str, int]) -> Stamps:
    """The dates, with the fraction of the day if it has one."""
    values = {name: table.numbers(column) for name, column in parts.items()}
    day, fraction = np.divmod(values["day" if "day" in parts else "day of year"], 1)
    if "month" in parts and "year" in parts:
        days = calendar_days(values["year"], values["month"], day)
    elif "month" in parts:
        days = days_without_year(values["month"], day)
    elif "year" in parts:
        days = days_of_year(values["year"], day)
    else:
        day[(day < 1) | (day > 366)] = np.nan
        days = unwrap(day - 1, np.nanmax(day, initial=365))
    return Stamps({FIXED: days}, np.round(fraction * DAY, 3), has_year="year" in parts)
