"""Each row's time, from the columns that hold it."""

import re
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa

from netsid.arrays import Floats, Ints
from netsid.errors import InputError
from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.dates import DAY, FIXED, Stamps, looks_like_time, parse_stamps
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.time.zones import check_daylight_saving, find_zone, zone_offsets
from netsid.reading.wording import count, listing, quote

_DAY_ZERO = {"excel": 25569.0, "matlab": 719529.0}  # the number that each gives to 1970-01-01
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first", FIXED: "dates"}


@dataclass
class Times:
    """Each row's time, NaN where it has none, as seconds after `origin` so that no digits are lost."""

    columns: list[int]
    origin: float
    seconds: Floats
    is_local: bool = False
    """Whether these are dates on a local clock, not yet UTC."""
    offset: Floats | None = field(default=None, repr=False)


def read_times(table: Table, columns: list[int], context: Context) -> Times:
    """The times in one column, or in a date column and those that add the time of day."""
    names = [table.name(column) for column in columns]
    context.facts.setdefault("time_columns", tuple(names))
    style: str | None
    if len(columns) >= 3 and not any(column in table.text for column in columns):
        stamps, style = _calendar([_numbers(table, column) for column in columns]), "calendar columns"
    else:
        stamps, style = _column(table, columns[0], context, is_day=len(columns) > 1)
        if not stamps.days and len(columns) > 1:  # named in the order time, date
            columns = [*columns[1:], columns[0]]
            stamps, style = _column(table, columns[0], context, is_day=True)
        for column in columns[1:]:
            _add_clock(stamps, table, column, context)
    clock = np.full(len(table), 0.0 if stamps.days else np.nan) if stamps.clock is None else stamps.clock
    if stamps.days:
        order = _choose_order(stamps, clock, table, columns, context)
        days, style = stamps.days[order], style or _ORDERS[order]
        origin = float(np.median(known) // 1) if len(known := days[~np.isnan(days)]) else 0.0
        times = Times(columns, origin * DAY, (days - origin) * DAY + clock, origin > 400, stamps.offset)
    else:
        seconds = _unwrap(clock, stamps.wraps_after) if columns[0] in table.text else clock
        times, style = Times(columns, 0.0, seconds), style or "clock"
    times.seconds[np.abs(times.seconds) > 1e13] = np.nan
    if np.isnan(times.seconds).all():
        raise unreadable_times(table, times, np.arange(len(table)))
    if stamps.clock is not None and columns[-1] in table.text and _lacks_half_of_day(stamps.clock):
        raise InputError(
            "ambiguous-time",
            f"The clock in {names[-1]!r} runs from 1:00 to 12:59 and starts again, without AM or PM. "
            "Export it with 24 hours, or set time_column to 'none' and give sample_time.",
        )
    context.facts.setdefault("time_format", style)
    return times


def unreadable_times(table: Table, times: Times, rows: Ints) -> InputError:
    return InputError(
        "unreadable-time",
        f"The time in {listing(map(table.name, times.columns))} cannot be read in {count(len(rows), 'row')}, "
        f"first in data row {rows[0] + 1:,}: {cell_text(table, times.columns, rows[0])}. Write times as "
        "2024-01-31 13:45:00, or set date_order, or set time_column to another column or to 'none'.",
    )


def cell_text(table: Table, columns: list[int], row: int) -> str:
    cells = [table.text[at][row].as_py() if at in table.text else table.values[row, at] for at in columns]
    return quote(
        " ".join(cell if isinstance(cell, str) else f"{cell:.15g}" for cell in cells if _is_set(cell))
    )


def _is_set(cell: object) -> bool:
    return isinstance(cell, str) or (isinstance(cell, float) and bool(np.isfinite(cell)))


def _numbers(table: Table, column: int) -> Floats:
    values = table.values[:, column]
    return np.where(np.abs(values) < 1e25, values, np.nan)


def _column(table: Table, column: int, context: Context, is_day: bool) -> tuple[Stamps, str | None]:
    """One column's times, and how to describe them unless the order of the dates does."""
    if column in table.text:
        return parse_stamps(table.text[column]), None
    values, name = _numbers(table, column), table.name(column)
    stated = _stated_unit(table, column, context)
    unit = stated if context.options.time_unit else date_unit(values, name, stated) or stated
    if is_day:  # time_unit then speaks of the other column
        unit = date_unit(values, "date") or unit
    if unit in _DAY_ZERO:
        # Day numbers carry rounding noise, which would look like jitter.
        days, clock = np.divmod(values - _DAY_ZERO[unit], 1)
        return Stamps({FIXED: days}, np.round(clock * DAY, 3)), f"{unit} days"
    if unit == "digits":
        digits = pa.array(values, mask=np.isnan(values)).cast(pa.int64(), safe=False).cast(pa.string())
        return parse_stamps(digits), None
    if unit is None:
        context.note(
            "time-unit-assumed",
            f"The column {name!r} states no unit and was read as seconds. If it is not, set time_unit.",
        )
    unit = unit or "s"
    scale = words.SECONDS[unit]
    return Stamps({}, values * scale if scale >= 1 else values / round(1 / scale)), f"numbers in {unit}"


def _stated_unit(table: Table, column: int, context: Context) -> str | None:
    stated = words.time_unit(table.units[column] or "") or words.time_unit(table.names[column])
    return context.options.time_unit or stated


def date_unit(values: Floats, name: str, stated: str | None = None) -> str | None:
    """The unit under which numbers are dates of these decades, if their size and steps say so."""
    known = values[np.isfinite(values)]
    if not len(known):
        return None
    low, high = np.quantile(known, [0.05, 0.95], method="nearest")
    if stated is None:
        ends = (f"{low:.0f}", f"{high:.0f}")  # 20240131, or with the time as well
        if not (known % 1).any() and all(
            re.match(r"19[7-9]|20", end) and looks_like_time(end) for end in ends
        ):
            return "digits"
        for unit in ("s", "ms", "us", "ns"):
            if low * words.SECONDS[unit] > 6e8 and high * words.SECONDS[unit] < 4e9:
                return unit
    steps = np.abs(np.diff(known[:10_000]))
    step = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
    # Seconds step by 0.1 or 5; day numbers by a fraction such as 0.00347222.
    is_round = abs(float(f"{step:.2g}") / step - 1) < 1e-4 or step > 0.05
    is_round_in_seconds = abs(float(f"{step * DAY:.3g}") / (step * DAY) - 1) < 1e-3
    if stated in (None, "d") and (
        stated or words.is_date_name(name) or (not is_round and is_round_in_seconds)
    ):
        for unit, zero in _DAY_ZERO.items():
            if zero + 3650 < low and high < zero + 36_500:
                return unit
    return None


def _add_clock(stamps: Stamps, table: Table, column: int, context: Context) -> None:
    if column in table.text:
        own = parse_stamps(table.text[column])
        clock = np.full(len(table), np.nan) if own.clock is None else own.clock
        stamps.offset = own.offset
    else:
        clock, unit = _numbers(table, column), _stated_unit(table, column, context)
        if unit in words.SECONDS:
            clock = clock * words.SECONDS[unit]
        elif np.nanmax(clock, initial=0) <= 1:
            clock = np.round(clock * DAY, 3)
        else:
            raise InputError(
                "ambiguous-time",
                f"The column {table.name(column)!r} seems to give the time of day, in an unknown unit. Set "
                "time_unit, or time_column to the columns to use, or write the time as 13:45:00.",
            )
    stamps.clock = clock if stamps.clock is None else stamps.clock + clock


def _calendar(parts: list[Floats]) -> Stamps:
    dates, index = np.unique(np.nan_to_num(np.column_stack(parts[:3])), axis=0, return_inverse=True)
    text = pa.array([f"{year:04.0f}-{month:02.0f}-{day:02.0f}" for year, month, day in dates.tolist()])
    days = parse_stamps(text).days.get(FIXED, np.full(len(dates), np.nan))[index.ravel()]
    clock = sum((part * size for part, size in zip(parts[3:], (3600, 60, 1), strict=False)), days * 0)
    return Stamps({FIXED: days}, clock)


def _lacks_half_of_day(clock: Floats) -> bool:
    hours = clock[~np.isnan(clock)] // 3600
    return bool(((hours >= 1) & (hours <= 12)).all() and ((hours[:-1] == 12) & (hours[1:] == 1)).any())


def _unwrap(clock: Floats, period: float) -> Floats:
    """A clock without a date starts again at midnight."""
    known = ~np.isnan(clock)
    if known.any() and clock[known].max() <= period:
        steps = np.diff(clock[known])
        clock[known] += period * np.cumulative_sum(np.rint(-steps / period * 0.7), include_initial=True)
    return clock


def _choose_order(stamps: Stamps, clock: Floats, table: Table, columns: list[int], context: Context) -> str:
    """Day or month first: as told, or the only order that gives real dates or an unbroken record."""
    told = context.options.date_order
    if FIXED in stamps.days:
        return FIXED
    if told:
        stamps.days.setdefault(told, np.full(len(table), np.nan))
        return told
    readable = {order: np.count_nonzero(~np.isnan(days)) for order, days in stamps.days.items()}
    orders = [order for order in readable if readable[order] == max(readable.values())]
    row = int(np.argmax(~np.isnan(stamps.days[orders[0]])))
    example = cell_text(table, columns[:1], row)
    spans = {order: np.nanmax(stamps.days[order]) - np.nanmin(stamps.days[order]) for order in orders}
    if len(orders) > 1 and np.nanmax(clock, initial=0) > np.nanmin(clock, initial=DAY):
        # Rows that run through midnight go on to the next day, not the next month or year.
        orders = [order for order in orders if _crosses_midnight(stamps.days[order], clock)] or orders
    if "ymd" in orders and len(orders) > 1:
        others = min(span for order, span in spans.items() if order != "ymd")
        if 20 * spans["ymd"] < others:
            return "ymd"
        if "-" not in example[:4] or spans["ymd"] > 20 * others:
            orders.remove("ymd")
    if all(np.array_equal(stamps.days[order], stamps.days[orders[0]], equal_nan=True) for order in orders):
        return orders[0]
    if "dmy" in orders and re.search(r"\d\.\s?\d+\.", example):  # nobody writes the month first with dots
        return "dmy"
    witnesses = _witness_days(table, row)
    agreed = [order for order in orders if any(abs(day - stamps.days[order][row]) < 1.5 for day in witnesses)]
    if len(agreed) == 1:
        return agreed[0]
    raise InputError(
        "ambiguous-date",
        f"Dates such as {example} in {table.name(columns[0])!r} can be read "
        f"{' or '.join(_ORDERS[order] for order in orders)}. "
        f"Set date_order to {' or '.join(map(repr, orders))}.",
    )


def _crosses_midnight(days: Floats, clock: Floats) -> bool:
    known = ~np.isnan(days + clock)
    day_steps, steps = np.abs(np.diff(days[known])), np.abs(np.diff(days[known] * DAY + clock[known]))
    return bool(((day_steps == 1) & (steps < 0.5 * DAY)).any())


def _witness_days(table: Table, row: int) -> list[float]:
    """The days since 1970 that other time columns may mean in this row."""
    days = []
    for column, name in enumerate(table.names):
        if column not in table.text and words.is_time_name(name):
            value = float(table.values[row, column])
            days += [value / 1000**power / DAY for power in range(4)]
            days += [value / scale - _DAY_ZERO["excel"] for scale in (1, 1e6)]
    return days


def to_utc(times: Times, table: Table, series: Ints | None, context: Context) -> None:
    """Apply the rows' own offsets, or else the zone of the options or of the column's name."""
    told = context.options.timezone
    zone = find_zone(told) if told else None
    if not times.is_local:
        return
    unstated = ~np.isnan(times.seconds) & (True if times.offset is None else np.isnan(times.offset))
    if not unstated.any():
        times.seconds -= times.offset if times.offset is not None else 0
        context.facts["timezone"] = "as each row states"
        return
    heading = " ".join(f"{table.names[at]} {table.units[at] or ''}" for at in times.columns)
    named = re.search(r"(?i)(?<![a-z])(utc|gmt)( ?[+-]\d\d?(:?\d\d)?)?(?![a-z])", heading)
    name = told or (named[0] if named else None)
    context.facts["timezone"] = name or "none stated, taken as UTC"
    local = times.origin + times.seconds
    if name is None and times.offset is not None and np.nanmax(np.abs(times.offset)):
        raise InputError(
            "ambiguous-timezone",
            f"Some times state their zone and others do not, as "
            f"{cell_text(table, times.columns, int(np.argmax(unstated)))}. Set timezone for those.",
        )
    if name is None:
        check_daylight_saving(local, series, context)
        return
    offsets = zone_offsets(local, zone or find_zone(name), series)
    times.seconds -= offsets if times.offset is None else np.where(unstated, offsets, times.offset)


def window(times: Times, context: Context) -> np.ndarray:
    """The rows that `since` and `until` keep."""

    def bound(parameter: str, text: str | None, default: float) -> float:
        if text is None:
            return default
        try:
            if re.fullmatch(r"[+-]?[\d.]+([eE][+-]?\d+)?", text):
                return float(text) - times.origin
            moment = datetime.fromisoformat(re.sub(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$", r"\1+\2", text))
            name = context.facts.get("timezone", "")
            zone = find_zone(name) if name and name.count(" ") < 2 else UTC
            return moment.replace(tzinfo=moment.tzinfo or zone).timestamp() - times.origin
        except (ValueError, OverflowError):
            raise InputError(
                "invalid-request",
                f"{parameter}: give seconds or a time such as 2024-01-31T13:45, not {text!r}.",
            ) from None

    options = context.options
    since, until = bound("since", options.since, -np.inf), bound("until", options.until, np.inf)
    return np.asarray((times.seconds >= since) & (times.seconds <= until))
