"""Times written as numbers. A reading counts only if it gives real dates or clock times."""

from typing import NamedTuple

import numpy as np

from netsid.arrays import Floats
from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.dates import DAY, FIXED, Stamps, calendar_days

DAY_ZERO = {"excel": 25569.0, "matlab": 719529.0}
"""The number that each gives to 1970-01-01."""
LATEST = 4.2e9
"""Seconds since 1970. A guess that puts a record after the year 2100 is wrong."""

_PLAUSIBLE = (6e8, 2.85e9)  # 1989 to 2060, narrow enough that a count fits only one epoch
_EPOCHS = {  # ticks in a second, and the seconds from their zero to 1970
    "ticks since the year 1": (1e7, 62_135_596_800),
    "ticks since 1601": (1e7, 11_644_473_600),
    "numbers in s": (1, 0),
    "numbers in ms": (1e3, 0),
    "numbers in us": (1e6, 0),
    "numbers in ns": (1e9, 0),
    "seconds since 1904": (1, 2_082_844_800),
}
CLOCK_DIGITS = {0: "", 2: "hh", 4: "hhmm", 6: "hhmmss", 9: "hhmmssfff"}
_SAMPLE = 10_000
_MOST = 0.9  # the share of rows that a reading must fit; the rest may be garbled


class Meaning(NamedTuple):
    """One way to read a column."""

    stamps: Stamps
    style: str


def unevenness(times: Floats, tolerance: float = 0.01) -> float:
    """The share of steps that differ from the usual one. Rows with one time count once."""
    steps = np.diff(times[np.isfinite(times)][:_SAMPLE])
    steps = steps[steps != 0]
    usual = np.quantile(steps, 0.5, method="lower") if len(steps) else 0
    return float(np.mean(np.abs(steps / usual - 1) > tolerance)) if usual else 1.0


def in_unit(values: Floats, unit: str) -> Meaning:
    """Numbers in a unit of `ReadOptions.time_unit`."""
    if unit in DAY_ZERO:
        # Day numbers carry rounding noise, which would look like jitter.
        days, clock = np.divmod(values - DAY_ZERO[unit], 1)
        return Meaning(Stamps({FIXED: days}, np.round(clock * DAY, 3)), f"{unit} days")
    scale = words.SECONDS[unit]
    return Meaning(
        Stamps({}, values * scale if scale >= 1 else values / round(1 / scale)), f"numbers in {unit}"
    )


def as_dates(values: Floats, name: str, unit: str | None = None) -> Meaning | None:
    """The numbers as dates, if their size and steps say so. `unit` is the one that the file states."""
    known = values[np.isfinite(values)]
    if not len(known):
        return None
    low, high = np.quantile(known, [0.05, 0.95], method="nearest")
    if unit is None or high * words.SECONDS[unit] > LATEST:
        if digits := _as_digits(values, known, 8):
            return digits
        counted, digits = _as_epoch(values, low, high), _as_digits(values, known, 6)
        # 2403180800 is a day in 2024 as digits, and one in 2046 as seconds.
        if digits and counted and high < 2**31:
            return digits if unevenness(_seconds(digits.stamps)) < unevenness(values) else counted
        if found := digits or counted:
            return found
    steps = np.abs(np.diff(known[:_SAMPLE]))
    step = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
    # Seconds step by 0.1 or 5; day numbers by a fraction such as 0.00347222.
    is_round = abs(float(f"{step:.2g}") / step - 1) < 1e-4 or step > 0.05
    is_round_in_seconds = abs(float(f"{step * DAY:.3g}") / (step * DAY) - 1) < 1e-3
    if unit == "d" or (not unit and (words.is_date_name(name) or (not is_round and is_round_in_seconds))):
        for own, zero in DAY_ZERO.items():
            if zero + 3650 < low and high < zero + 36_500:
                return in_unit(values, own)
    return _as_day_digits(values, high) if not unit and words.is_date_name(name) else None


def _as_epoch(values: Floats, low: float, high: float) -> Meaning | None:
    for style, (rate, zero) in _EPOCHS.items():
        if _PLAUSIBLE[0] < low / rate - zero and high / rate - zero < _PLAUSIBLE[1]:
            return Meaning(Stamps({}, (values - rate * zero) / rate), style)
    return None


def _as_digits(values: Floats, known: Floats, date_digits: int) -> Meaning | None:
    """Year, month, day and as much of the clock as there are digits for."""
    clock_digits = len(f"{np.quantile(known, 0.5, method='lower') // 1:.0f}") - date_digits
    if clock_digits not in CLOCK_DIGITS or (date_digits == 6 and clock_digits not in (4, 6)):
        return None
    date, clock = np.divmod(values, 10.0**clock_digits)
    year = date // 10_000
    days = calendar_days(year, date // 100 % 100, date % 100)
    stamps = Stamps({FIXED: days}, clock_of_digits(clock, clock_digits))
    is_real = ~np.isnan(_seconds(stamps)) & ((date_digits == 6) | ((year >= 1900) & (year <= 2100)))
    style = "YYYYMMDD"[-date_digits:] + CLOCK_DIGITS[clock_digits]
    return Meaning(stamps, style) if np.count_nonzero(is_real) >= _MOST * len(known) else None


def _as_day_digits(values: Floats, high: float) -> Meaning | None:
    """180324, 18032024 or 2024078 under a date's name. The order of day and month is settled later."""
    if 1_900_000 < high < 2_100_000:
        year, day = np.divmod(values, 1000)
        orders = {FIXED: days_of_year(year, day)}
    elif 10_000 < high < 32_000_000:
        rest, last = np.divmod(values, 100 if high < 1e6 else 10_000)
        first, second = np.divmod(rest, 100)
        orders = {"dmy": calendar_days(last, second, first), "mdy": calendar_days(last, first, second)}
        orders |= {"ymd": calendar_days(first, second, last)} if high < 1e6 else {}
    else:
        return None
    needed = _MOST * np.count_nonzero(~np.isnan(values))
    fitting = {
        order: days
        for order, days in orders.items()
        if np.count_nonzero((days * DAY < LATEST) & (days > -25_600) & (values % 1 == 0)) >= needed
    }
    return Meaning(Stamps(fitting), "") if fitting else None


def days_of_year(year: Floats, day: Floats) -> Floats:
    """Days since 1970."""
    one = np.ones(len(year))
    return np.where((day >= 1) & (day < 367), calendar_days(year, one, one) + day - 1, np.nan)


def _seconds(stamps: Stamps) -> Floats:
    return stamps.days[FIXED] * DAY + (0 if stamps.clock is None else stamps.clock)


def clock_of_digits(values: Floats, digits: int) -> Floats:
    """Seconds after midnight from hh, hhmm or hhmmss; NaN where these are no time of day."""
    rest, second = np.divmod(values * 10.0 ** (6 - digits), 100)
    hour, minute = np.divmod(rest, 100)
    clock = np.round(hour * 3600 + minute * 60 + second, 3)
    is_whole = (values % 1 == 0) | (digits >= 6)
    return np.where(is_whole & (minute < 60) & (second < 60) & (clock >= 0) & (clock <= DAY), clock, np.nan)
