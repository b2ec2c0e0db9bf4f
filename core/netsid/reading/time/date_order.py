"""Whether dates put the day or the month first."""

import re

import numpy as np

from netsid.arrays import Floats
from netsid.errors import InputError
from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.dates import DAY, FIXED, Stamps
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.time.numbers import DAY_ZERO

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first", FIXED: "dates"}


def choose_order(stamps: Stamps, clock: Floats, table: Table, columns: list[int], context: Context) -> str:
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
    example = table.show(columns[:1], row)
    spans = {order: np.nanmax(stamps.days[order]) - np.nanmin(stamps.days[order]) for order in orders}
    if len(orders) > 1 and np.nanmax(clock, initial=0) > np.nanmin(clock, initial=DAY):
        # Rows that run through midnight go on to the next day, not the next month or year.
        orders = [order for order in orders if _crosses_midnight(stamps.days[order], clock)] or orders
    if "ymd" in orders and len(orders) > 1:
        others = min(span for order, span in spans.items() if order != "ymd")
        if 20 * spans["ymd"] < others:
            return "ymd"
        if re.search(r"[/.]", example[:4]) or spans["ymd"] > 20 * others:
            orders.remove("ymd")
    if all(np.array_equal(stamps.days[order], stamps.days[orders[0]], equal_nan=True) for order in orders):
        return orders[0]
    if "dmy" in orders and re.search(r"\d\.\s?\d+[. ]", example):  # nobody writes the month first with dots
        return "dmy"
    if not stamps.has_year and not any(spans.values()):  # one day, of no year: it only moves the start
        return orders[-1]
    witnesses = _witness_days(table, row)
    agreed = [order for order in orders if any(abs(day - stamps.days[order][row]) < 1.5 for day in witnesses)]
    if len(agreed) == 1:
        return agreed[0]
    raise InputError(
        "ambiguous-date",
        f"Dates such as {example} in {table.name(columns[0])!r} can be read "
        f"{' or '.join(ORDERS[order] for order in orders)}. "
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
            days += [value / scale - DAY_ZERO["excel"] for scale in (1, 1e6)]
    return days
