"""Dates and clock times in text."""

import datetime
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from netsid.arrays import Bools, Floats
from netsid.reading.cells.strings import Strings, encode, tidy
from netsid.reading.cells.vocabulary import ZONES, plain

DAY = 86400.0
_EPOCH = datetime.date(1970, 1, 1)
FIXED = "fixed"
"""The order of dates that can be read in only one way."""

# Valid for both Python and pyarrow. What surrounds the clock has few distinct values, each parsed once.
_STAMP = (
    r"^(?P<date>.*?)(?:(?P<hour>[0-9]{1,6}):(?P<minute>[0-9][0-9]?)(?::(?P<second>[0-9][0-9]?))?"
    r"(?:[.,:](?P<fraction>[0-9]+))?[\s\xa0"
    + "\u202f"
    + r"]*(?:(?P<half>[AaPp])\.?\s?[Mm]\b\.?)?(?P<rest>.*))?$"
)
_DIGITS = r"^((?:19|20)[0-9]{2})([0-9]{2})([0-9]{2})"
_RESPELLINGS = (
    (_DIGITS + r"[T_ -]?([0-9]{2})([0-9]{2})([0-9]{2})", r"\1-\2-\3 \4:\5:\6"),
    (_DIGITS + r"[T_ :-]?([0-9]{2})([0-9]{2})([ Z+-]|$)", r"\1-\2-\3 \4:\5\6"),
    (r"^([0-9./-]{8,10})[T_ -]([0-9][0-9]?)[.-]([0-9]{2})[.-]([0-9]{2})", r"\1 \2:\3:\4"),
    (r"^([0-9./-]{8,10})[T_ ]([0-9]{2})([0-9]{2})([0-9]{2})(Z?)$", r"\1 \2:\3:\4\5"),
    (r"^([0-9./-]{8,10})[T_ ]([0-9][0-9]?)[.h]?([0-9]{2})(Z?)$", r"\1 \2:\3\4"),
    (r"^([0-9]{4}-[0-9]{2}-[0-9]{2})[T ]([0-9]{2})(Z?)$", r"\1 \2:00\3"),
    (r"^([0-9]{4})[-:/ ]([0-9]{3})[-:/T ]([0-9]{2}:)", r"\1-\2 \3"),
)
_MONTHS = {
    name: month
    for month, names in enumerate(
        (
            "jan january januar janv janvier ene enero gen jän",
            "feb february februar févr fév février febrero fev",
            "mar march mär mrz märz mars marzo mrt",
            "apr april avr avril abr abril",
            "may mai mayo mag mei maj",
            "jun june juni juin junio giu",
            "jul july juli juil juillet julio lug",
            "aug august août ago agosto",
            "sep sept september septembre septiembre set",
            "oct october okt oktober octobre octubre ott out",
            "nov november novembre noviembre",
            "dec december dez dezember déc décembre dic diciembre",
        ),
        start=1,
    )
    for name in names.split()
}
_IDLE_WORD = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|t|at|of|de|st|nd|rd|th|uhr|[年月日]"
)
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(1[0-4]|0?[0-9])(?::?([0-5][0-9]))?(?![0-9])")


@dataclass
class Stamps:
    """A column of dates, clock times or both; NaN where a row has none that can be read."""

    days: dict[str, Floats]
    """Days since 1970, for each order of day, month and year that may be meant. Empty without dates."""
    clock: Floats | None = None
    """Seconds after midnight."""
    offset: Floats | None = None
    """Seconds ahead of UTC, where rows state it."""
    wraps_after: float = DAY
    has_year: bool = True
    """Without one, days count from the start of the first year."""
    is_short: Bools | None = None
    """The rows with a bare clock such as 12:30, read as hours and minutes though it may not be."""


class _Date(NamedTuple):
    days: dict[str, int]
    offset: float
    has_year: bool = True
    """Without one, `days` holds 100 times the month, plus the day."""


def looks_like_time(cell: str, is_named_date: bool = False) -> bool:
    """Whether a cell is a date, a clock time or both. 07/14 alone is one only under a date's name."""
    if len(cell) > 80 or len(cell) < 4:
        return False
    for pattern, replacement in _RESPELLINGS:
        cell = re.sub(pattern, replacement, cell)
    match = re.match(_STAMP, cell)
    date = _parse_date(match["date"], match["rest"] or "") if match else None
    return bool(match and date and (match["hour"] or (date.days and (date.has_year or is_named_date))))


def parse_offset(text: str) -> float | None:
    """Seconds ahead of UTC, from "-08:00" or "GMT+1"."""
    match = _OFFSET.fullmatch(plain(text))
    return None if match is None else float(f"{match[1]}{int(match[2]) * 3600 + int(match[3] or 0) * 60}")


def parse_stamps(text: Strings) -> Stamps:
    """Every reading of a column of text."""
    text = tidy(text)
    if stamps := _parse_iso(text):
        return stamps
    examples = text.drop_null()[:50].to_pylist()
    for pattern, replacement in _RESPELLINGS:
        if any(re.match(pattern, example) for example in examples):
            text = pc.replace_substring_regex(text, pattern, replacement)
    parts = pc.extract_regex(text, _STAMP)
    date, rest, half = (pc.struct_field(parts, name) for name in ("date", "rest", "half"))
    hour, minute, second = (_number(pc.struct_field(parts, name)) for name in ("hour", "minute", "second"))
    fraction = _number(_join("0.", pc.struct_field(parts, "fraction"), "0", like=date))

    codes, spellings = encode(_join(date, "\n", rest, like=date))
    dates = [_parse_date(*spelling.split("\n", 1)) for spelling in spellings] + [None]
    has_year = any(date.days and date.has_year for date in dates if date) or all(
        date.has_year for date in dates if date
    )
    dates = [date if date and date.has_year == has_year else None for date in dates]
    readable = np.array([date is not None for date in dates])[codes]
    orders = {order for date in dates if date for order in date.days}
    days = {}
    for order in sorted(orders - {FIXED} or orders):
        found = [date.days.get(order, date.days.get(FIXED, np.nan)) if date else np.nan for date in dates]
        days[order] = np.array(found, dtype=float)[codes]
        if not has_year:
            days[order] = days_without_year(*np.divmod(days[order], 100))
    offset = np.array([date.offset if date else np.nan for date in dates])[codes]
    stamps = Stamps(days, offset=None if np.isnan(offset).all() else offset, has_year=has_year)
    if np.isnan(hour).all():
        return stamps

    has_fraction = tidy(pc.struct_field(parts, "fraction")).null_count < len(text)
    if not days and np.isnan(second).all() and has_fraction:  # 12:34.5, as spreadsheets show times
        stamps.clock, stamps.wraps_after = np.where(readable, hour * 60 + minute + fraction, np.nan), 3600.0
        return stamps
    morning, evening = (np.asarray(pc.is_in(half, pa.array(list(case), half.type))) for case in ("aA", "pP"))
    hour = np.where((morning | evening) & (hour <= 12), hour % 12 + 12 * evening, hour)
    clock = hour * 3600 + minute * 60 + np.nan_to_num(second) + fraction
    if days:  # exports leave out the clock at midnight
        clock[np.isnan(hour)] = 0
        clock[clock > DAY] = np.nan
    stamps.clock = np.where(readable & ~(minute > 59) & ~(second > 60), clock, np.nan)
    if not days and stamps.offset is None and not (morning | evening).any():
        stamps.is_short = np.isnan(second) & ~np.isnan(stamps.clock)
    return stamps


def calendar_days(year: Floats, month: Floats, day: Floats) -> Floats:
    """Days since 1970; NaN where there is no such date. A year below 100 is one from 1970 to 2069."""
    year = np.where(year < 100, 1970 + (year - 70) % 100, year)
    is_valid = (year >= 1000) & (year < 10_000) & (month >= 1) & (month <= 12) & (year % 1 + month % 1 == 0)
    months = np.where(is_valid, 12 * (year - 1970) + month - 1, 0).astype(np.int64)
    first, after = ((months + n).astype("M8[M]").astype("M8[D]").astype(np.int64) for n in (0, 1))
    return np.where(is_valid & (day >= 1) & (day < after - first + 1), first + day - 1, np.nan)


def days_without_year(month: Floats, day: Floats) -> Floats:
    """Days since the first year began, on a calendar that has a 29 February only where the rows do."""
    years = np.nan_to_num(unwrap(month - 1, 12) // 12)
    leap = years[(month == 2) & (day == 29)]
    years = np.clip(years + (2000 - leap[0] if len(leap) else 2001), 1000, 9999)
    return calendar_days(years, month, day) - (datetime.date(int(years.min()), 1, 1) - _EPOCH).days


def unwrap(clock: Floats, period: float) -> Floats:
    """A count that starts again after each period, as a clock does at midnight, carried on."""
    known, clock = ~np.isnan(clock), clock.copy()
    if known.any() and clock[known].max() <= period:
        steps = np.diff(clock[known])
        clock[known] += period * np.cumulative_sum(np.rint(-steps / period * 0.7), include_initial=True)
    return clock


def _parse_iso(text: Strings) -> Stamps | None:
    """The quick way, for a column that is all ISO 8601."""
    known = text.drop_null()
    first = known[0].as_py() if len(known) else ""
    if not re.fullmatch(r"\d{4}-\d\d-\d\d[T ][\d:.]+(Z|[+-][\d:]+)?", first):
        return None
    zoned = bool(re.search(r"[Z+-]", first[10:]))
    try:
        stamps = text.cast(pa.timestamp("ns", "UTC" if zoned else None)).cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    whole, rest = np.divmod(stamps.fill_null(0).to_numpy(), 86400 * 10**9)
    days = np.where(np.asarray(text.is_valid()), whole, np.nan)
    return Stamps({FIXED: days}, rest / 1e9, np.broadcast_to(0.0, len(days)) if zoned else None)


def _join(*parts: Strings, like: Strings) -> Strings:
    pieces = [pa.scalar(part, like.type) if isinstance(part, str) else part for part in (*parts, "")]
    return pc.binary_join_element_wise(*pieces)


def _number(digits: Strings) -> Floats:
    return np.array(tidy(digits).cast(pa.float64()).to_numpy(zero_copy_only=False), dtype=float)


@lru_cache(maxsize=4096)
def _parse_date(before: str, after: str) -> _Date | None:
    """What stands before and after the clock; None unless all of it is understood."""
    if len(before) + len(after) > 80:
        return None
    before, after = plain(before), re.sub(r"\[.*\]$|\(.*\)$", "", plain(after))
    offset = np.nan
    if match := _OFFSET.search(after):
        offset, after = parse_offset(match[0]) or 0.0, after.replace(match[0], " ")
    if match := re.fullmatch(r"(\d{1,5}) ?(days?,?|d)", before):
        return _Date({FIXED: int(match[1])}, offset)
    if match := re.fullmatch(r"((?:19|20)\d\d)-([0-3]\d\d)", before):  # the day of the year
        return _Date({FIXED: (datetime.date(int(match[1]), 1, 1) - _EPOCH).days + int(match[2]) - 1}, offset)
    for word in re.findall(r"[a-z]+", after):
        if word in ZONES:
            offset, after = ZONES[word] * 3600.0 if np.isnan(offset) else offset, after.replace(word, " ")
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)(?=[t ]|$)", r"\1-\2-\3", before) + " " + after
    words = [word for word in re.findall(r"[^\W\d_]+", text) if not _IDLE_WORD.fullmatch(word)]
    fields = re.findall(r"[0-9]+", text)
    if not words and not fields:
        return None if text.strip(" t") else _Date({}, offset)
    if any(len(field) not in (1, 2, 4) for field in fields):
        return None
    if len(words) + len(fields) == 2:
        return _day_and_month(text, words, fields, offset)
    if len(words) == 1 and words[0] in _MONTHS and len(fields) == 2:
        day, year = reversed(fields) if len(fields[0]) == 4 else fields
        readings = {FIXED: (year, str(_MONTHS[words[0]]), day)}
    elif words or len(fields) != 3 or not re.search(r"\d+([-/.年])\s?\d+(?:\1|月)\s?\d+", text):
        return None
    else:
        readings = _orders(*fields)
    days = {order: found for order, parts in readings.items() if (found := _days(*parts)) is not None}
    return _Date(days, offset) if days else None


def _day_and_month(text: str, words: list[str], fields: list[str], offset: float) -> _Date | None:
    if len(words) == 1 and words[0] in _MONTHS:
        readings = {FIXED: (str(_MONTHS[words[0]]), fields[0])}
    elif not words and re.search(r"\d[-/.月]\d", text):
        readings = {"mdy": (fields[0], fields[1]), "dmy": (fields[1], fields[0])}
    else:
        return None
    days = {order: 100 * int(m) + int(d) for order, (m, d) in readings.items() if _days("2000", m, d)}
    return _Date(days, offset, has_year=False) if days else None


def _orders(first: str, second: str, third: str) -> dict[str, tuple[str, str, str]]:
    if len(first) == 4:
        return {FIXED: (first, second, third)}
    readings = {"dmy": (third, second, first), "mdy": (third, first, second)}
    return readings if len(third) == 4 else readings | {"ymd": (first, second, third)}


def _days(year: str, month: str, day: str) -> int | None:
    if len(year) == 1:
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
    try:
        return (datetime.date(century + int(year), int(month), int(day)) - _EPOCH).days
    except ValueError:
        return None
