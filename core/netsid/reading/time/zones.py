"""Local clock times into UTC, through the hour that daylight saving repeats."""

import re
import zoneinfo
from datetime import UTC, datetime, timedelta, timezone, tzinfo

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.data.resampling import is_date, show_time
from netsid.errors import InputError, suggest
from netsid.reading.cells.dates import DAY, parse_offset
from netsid.reading.context import Context

_HOUR = 3600.0
_QUARTER = 900.0  # zones change their offset on the quarter hour
_EPOCH = datetime(1970, 1, 1)


def find_zone(name: str) -> tzinfo:
    """A zone by its IANA name or its offset."""
    if name.upper() in ("UTC", "Z", "GMT"):
        return UTC
    # An unescaped "+" in a URL arrives as a space.
    if (offset := parse_offset(re.sub(r"^(utc|gmt)? (?=\d)", "+", name.lower()))) is not None:
        return timezone(timedelta(seconds=offset))
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = suggest(name, sorted(zoneinfo.available_timezones()))
        raise InputError("invalid-request", f"timezone: {name!r} is not known. {hint}") from None


def zone_offsets(local: Floats, zone: tzinfo, series: Ints | None) -> Floats:
    """Seconds ahead of UTC. In the repeated hour, the order of the rows tells which pass a row is from."""
    if (constant := zone.utcoffset(None)) is not None:
        return np.full(len(local), constant.total_seconds())
    quarters, index = np.unique(np.nan_to_num(np.clip(local, -6e10, 2e11)) // _QUARTER, return_inverse=True)
    moments = [_EPOCH + timedelta(seconds=quarter * _QUARTER) for quarter in quarters.tolist()]
    first, second = (
        np.array([(zone.utcoffset(at.replace(fold=fold)) or timedelta()).total_seconds() for at in moments])
        for fold in (0, 1)
    )
    repeated = (first > second)[index]
    if not repeated.any():
        return np.asarray(first[index])
    return np.where(repeated & _second_pass(local, repeated, series), second[index], first[index])


def _second_pass(local: Floats, candidates: Bools, series: Ints | None) -> Bools:
    """Among the candidates, the rows that come after their series' clock went back that night."""
    rows = np.flatnonzero(candidates)
    known = local[~np.isnan(local)]
    if np.count_nonzero(np.diff(known) < 0) > np.count_nonzero(np.diff(known) > 0):  # newest first
        rows = rows[::-1]
    groups = (local[rows] + 3 * _HOUR) // DAY + (0 if series is None else series[rows] * 1e7)
    late = np.zeros(len(local), dtype=bool)
    order = np.argsort(groups, kind="stable")
    for night in np.split(rows[order], np.flatnonzero(np.diff(groups[order])) + 1):
        steps = np.diff(local[night])
        if (steps < 0).any():
            late[night[np.argmin(steps) + 1 :]] = True
        elif len(steps) and 2 * np.count_nonzero(steps == 0) == len(night):  # hourly, or sorted by clock
            late[night[1:][steps == 0]] = True
    return late


def check_daylight_saving(local: Floats, series: Ints | None, context: Context) -> None:
    """Times without a zone are taken as UTC, which is wrong if the clock was changed during the record."""
    known = ~np.isnan(local)
    times = local[known] if series is None else local[known][np.argsort(series[known], kind="stable")]
    steps = np.diff(times)
    if len(steps) < 3:
        return
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        times, steps = times[::-1], -steps[::-1]
    usual = float(np.median(steps[steps > 0])) if (steps > 0).any() else DAY
    if usual > _HOUR:
        return
    slack = max(0.5 * usual, 1.0)
    back = np.abs(steps - usual + _HOUR) < slack
    # Sorted by the clock, the repeated hour shows as an hour's worth of stamps that each come twice.
    twice = times[:-1][steps == 0] if np.count_nonzero(steps == 0) < 0.45 * len(steps) else times[:0]
    hours, counts = np.unique(twice // _HOUR, return_counts=True)
    repeats = [*times[1:][back], *(hours[counts >= 0.9 * _HOUR / usual] * _HOUR)]
    if found := next((time for time in repeats if _is_night_of_change(time)), None):
        raise InputError(
            "ambiguous-timezone",
            f"The hour from {show_time(found)} occurs twice, as when daylight saving ends. Set timezone, "
            "such as 'Europe/Berlin' or 'America/New_York', or 'UTC' if the clock was not changed.",
        )
    forward = times[1:][np.abs(steps - usual - _HOUR) < slack]
    if found := next((time for time in forward if _is_night_of_change(time)), None):
        context.note(
            "daylight-saving",
            f"The hour before {show_time(found)} has no rows, as when daylight saving starts. It was left as "
            "an outage. If the clock was changed, set timezone, such as 'Europe/Berlin'.",
            "warning",
        )


def _is_night_of_change(local: float) -> bool:
    if not is_date(local):
        return False
    moment = _EPOCH + timedelta(seconds=local + _HOUR)  # some zones change at midnight
    return moment.month in (3, 4, 9, 10, 11) and moment.weekday() == 6 and moment.hour <= 5
