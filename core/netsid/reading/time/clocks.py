"""Times of day: a clock on its own, or in the columns beside a date."""

import re
from typing import Literal

import numpy as np

from netsid.arrays import Floats
from netsid.errors import InputError
from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.dates import DAY, Stamps, parse_stamps, unwrap
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.time.numbers import CLOCK_DIGITS, Meaning, clock_of_digits, in_unit, unevenness


def note_unit(context: Context, name: str, reading: str, severity: Literal["info", "warning"]) -> None:
    message = f"The column {name!r} states no unit and was read as {reading}. If it is not, set time_unit."
    context.note("time-unit-assumed", message, severity)


def stated_unit(table: Table, column: int) -> str | None:
    """The unit of time in the row of units, or else in the name."""
    return words.time_unit(table.units[column] or "") or words.time_unit(table.names[column])


def settle_short_clock(stamps: Stamps, table: Table, column: int, context: Context) -> str:
    """12:30 without a date is hours and minutes, or minutes and seconds."""
    hours, is_short = stamps.clock, stamps.is_short
    if hours is None or is_short is None or not is_short.any():
        return ""
    minutes, heading = np.where(is_short, hours / 60, hours), words.plain(table.heading(column))
    unit: str | None = context.options.time_unit
    unit = unit or ("h" if re.search(r"\bh(h|rs?|ours?)? ?[:.] ?m", heading) else None)
    unit = unit or ("min" if re.search(r"\bm(m|ins?)? ?[:.] ?s", heading) else stated_unit(table, column))
    if is_mixed := not is_short[~np.isnan(hours)].all():  # a stopwatch shows hours once there are any
        is_minutes = unevenness(minutes) < unevenness(unwrap(hours, DAY))
    elif unit := unit or _witness_unit(table, hours):
        is_minutes = unit in ("min", "s")
    else:
        known = hours[is_short]
        is_elapsed = bool(re.search(r"elapsed|duration|dauer|run ?time", heading))
        is_minutes = known.max() > DAY or is_elapsed
        if is_minutes or known.max() < 23 * 3600:
            context.note(
                "time-unit-assumed",
                f"Times such as {table.show([column], int(np.argmax(known > 0)))} in {table.name(column)!r} "
                f"were read as {'minutes and seconds' if is_minutes else 'hours and minutes'}. If they are "
                f"not, set time_unit to {'h' if is_minutes else 'min'!r}.",
                "warning" if is_minutes or known[0] < 3600 else "info",
            )
    if is_minutes:
        stamps.clock, stamps.wraps_after = minutes, DAY if is_mixed else 3600.0
    return "minutes and seconds" if is_minutes else ""


def _witness_unit(table: Table, hours: Floats) -> str | None:
    """What a short clock's first part counts, if a column of elapsed time in a stated unit tells."""
    for column in range(len(table.names)):
        if column not in table.text and words.time_stem(table.names[column]) is not None:
            elapsed = table.numbers(column) * words.SECONDS.get(stated_unit(table, column) or "", 0)
            for unit, seconds in (("min", hours / 60), ("h", hours)):
                if np.isclose(np.diff(elapsed), np.diff(seconds), rtol=0.1, atol=0).sum() > 0.7 * len(table):
                    return unit
    return None


def add_clock(stamps: Stamps, table: Table, column: int, usual: str | None, context: Context) -> None:
    """`usual` is the unit that the column's place implies."""
    name, told = table.name(column), context.options.time_unit
    if column in table.text:
        own = parse_stamps(table.text[column])
        stamps.offset = own.offset
    elif named := named_clock(table.numbers(column), table.heading(column)):
        own = named.stamps
    elif told in words.SECONDS and not usual:
        own = in_unit(table.numbers(column), told).stamps
    else:
        part = words.calendar_part(name)
        unit = part if part in words.SECONDS else stated_unit(table, column) or usual
        if (found := _as_time_of_day(table.numbers(column), unit)) is None:
            raise InputError(
                "ambiguous-time",
                f"The column {name!r} seems to give the time of day, in an unknown unit. Set time_unit, or "
                "time_column to the columns to use, or write the time as 13:45:00.",
            )
        (own, style), is_sure = found
        if not is_sure:
            note_unit(context, name, f"the digits of a clock, {style}", "warning")
    clock = np.full(len(table), np.nan) if own.clock is None else own.clock
    stamps.clock = clock if stamps.clock is None else stamps.clock + clock


def lacks_half_of_day(clock: Floats) -> bool:
    hours = clock[~np.isnan(clock)] // 3600
    return bool(((hours >= 1) & (hours <= 12)).all() and ((hours[:-1] == 12) & (hours[1:] == 1)).any())


def named_clock(values: Floats, heading: str) -> Meaning | None:
    """The numbers as the digits of a clock, where the heading spells that out."""
    named = re.search(r"hhmm(ss)?|h(ou)?r_?mi?n", words.plain(heading))
    digits = 6 if named and named[1] else 4
    return Meaning(Stamps({}, clock_of_digits(values, digits)), CLOCK_DIGITS[digits]) if named else None


def _digit_clocks(values: Floats) -> list[Meaning]:
    needed = 0.98 * np.count_nonzero(~np.isnan(values))
    clocks = {CLOCK_DIGITS[digits]: clock_of_digits(values, digits) for digits in (4, 6)}
    return [
        Meaning(Stamps({}, clock), style)
        for style, clock in clocks.items()
        if np.count_nonzero(~np.isnan(clock)) >= needed and np.nanmax(values, initial=0) >= 100
    ]


def _clock_unevenness(meaning: Meaning) -> float:
    return 1.0 if meaning.stamps.clock is None else unevenness(unwrap(meaning.stamps.clock, DAY))


def as_clock(values: Floats) -> Meaning | None:
    """Numbers without a date as the digits of a clock, if that explains jumps such as 0859 to 0900."""
    head = values[:1000]
    jumps = unevenness(head) * (len(head) - 1)
    for meaning in _digit_clocks(values) if jumps else ():
        left = _clock_unevenness(meaning)
        explained = jumps - left * (len(head) - 1)
        if left <= 0.1 and explained > (0.5 if np.nanmax(values) >= 1000 else 1.5):
            return meaning
    return None


def _as_time_of_day(values: Floats, unit: str | None) -> tuple[Meaning, bool] | None:
    """Numbers beside a date, and whether the reading is sure; None if several fit equally."""
    high, digits = np.nanmax(values, initial=0), _digit_clocks(values)
    if unit == "h" and digits and digits[0].style == "hhmm":  # 0100 to 2400 under "Hour"
        return digits[0], True
    if unit:
        return in_unit(values, unit), True
    if high <= 1:
        return Meaning(Stamps({}, np.round(values * DAY, 3)), "fractions of a day"), True
    counts = [in_unit(values, own) for own in ("h", "min", "s") if high * words.SECONDS[own] <= DAY]
    scores = [_clock_unevenness(meaning) for meaning in digits + counts]
    best = [meaning for meaning, own in zip(digits + counts, scores, strict=True) if own == min(scores)]
    is_count = [meaning.style.startswith("numbers") for meaning in best]
    if not best or (is_count[0] and len(best) > 1):
        return None
    return best[0], len(best) == 1 or not any(is_count)
