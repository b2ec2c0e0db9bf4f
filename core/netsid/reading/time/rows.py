"""The rows that have a time that can be trusted, and is wanted."""

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.errors import InputError
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.tables.values import logged_rows
from netsid.reading.time.numbers import unevenness
from netsid.reading.time.row_times import Times, unreadable_times
from netsid.reading.time.stretches import moment
from netsid.reading.wording import count

_MOST_STRAYS = 10
"""More rows than this at either end are a record of their own."""
_STRAY_DISTANCE = 100


def timed_rows(table: Table, columns: list[int], times: Times, series: Ints | None, context: Context) -> Ints:
    """The rows to read of these columns. In a long table, `series` says whose each row is."""
    timed = ~np.isnan(times.seconds)
    lost = np.flatnonzero(~timed & logged_rows(table, columns)) if not timed.all() else np.array([], int)
    inner = lost[lost < np.flatnonzero(timed)[-1]]
    if len(inner) > 0.05 * len(table) + 2 or len(lost) > 0.05 * len(table) + 10:
        raise unreadable_times(table, times, lost)
    if len(lost):
        context.note(
            "rows-without-time",
            f"Left out {count(len(lost), 'row')} without a readable time, first {table.place(lost[0])}: "
            f"{table.show(times.columns, lost[0])}.",
            "warning" if len(inner) else "info",
        )
    rows = np.flatnonzero(_window(times, context))
    if not len(rows):
        raise InputError("no-data", "No row lies between since and until. Widen them, or check timezone.")
    stray = rows[_far_off(times.seconds[rows], context.options.max_gap or 0)]
    if len(stray):  # a set point's last change may well lie long before the record
        stray = stray[_is_busy(table, columns, series)[stray]]
    in_turn = rows if series is None else rows[np.argsort(series[rows], kind="stable")]
    stray = np.union1d(stray, in_turn[_out_of_turn(times.seconds[in_turn], series is None)])
    if not len(stray):
        return rows
    context.note(
        "stray-times",
        f"Left out {count(len(stray), 'row')} whose time does not fit the rest, first "
        f"{table.place(stray[0])}: {table.show(times.columns, stray[0])}. To keep the values, mend the time.",
        "warning",
    )
    return np.setdiff1d(rows, stray, assume_unique=True)


def _is_busy(table: Table, columns: list[int], series: Ints | None) -> Bools:
    """The rows of the channels that are logged most often."""
    if series is not None:
        counts = np.bincount(series + 1)
        return np.asarray(2 * counts[series + 1] >= counts.max())
    busiest = min(columns, key=lambda column: np.count_nonzero(np.isnan(table.values[:, column])))
    return ~np.isnan(table.values[:, busiest])


def _far_off(seconds: Floats, allowed: float) -> Ints:
    """A few rows that a long silence cuts off from the start or end of the record."""
    times = np.sort(seconds, kind="stable")  # quick on rows that are in order
    times = times[np.diff(times, prepend=-np.inf) > 0]
    if len(times) < 5:
        return np.array([], int)
    few = min(_MOST_STRAYS, max(1, len(times) // 10))
    core = times[few:-few]
    # Where the step is even, the silence is measured in steps; else in lengths of the record.
    scale = np.median(np.diff(core[:1000])) if unevenness(core) < 0.2 else core[-1] - core[0]
    longest = max(_STRAY_DISTANCE * scale, allowed)
    early, late = times[: few + 1], times[-few - 1 :]
    first = early[1:][np.diff(early) > longest].max(initial=times[0])
    last = late[:-1][np.diff(late) > longest].min(initial=times[-1])
    return np.flatnonzero((seconds < first) | (seconds > last))


def _out_of_turn(seconds: Floats, is_one_series: bool) -> Ints:
    """Rows that fill a place in the sequence, but claim another row's time or one outside the record."""
    steps = np.diff(seconds)
    turns = np.flatnonzero(steps[1:] * steps[:-1] < 0) + 1
    if not len(turns) or len(turns) > max(2, len(seconds) / 5):
        return np.array([], int)
    step = np.median(steps)
    before, after = seconds[turns - 1], seconds[turns + 1]
    has_place = np.abs(after - before - 2 * step) < 0.5 * abs(step)
    rows = turns[has_place & (np.abs(seconds[turns] - (before + after) / 2) > 2 * abs(step))]
    others, own = np.delete(seconds, rows), seconds[rows]
    is_outside = (own < others.min() - 10 * abs(step)) | (own > others.max() + 10 * abs(step))
    return np.asarray(rows[is_outside | (is_one_series & np.isin(own, others))])


def _window(times: Times, context: Context) -> np.ndarray:
    """The rows that `since` and `until` keep."""
    options, zone = context.options, context.facts.get("timezone")
    since = moment("since", options.since, zone, -np.inf) - times.origin
    until = moment("until", options.until, zone, np.inf) - times.origin
    return np.asarray((times.seconds >= since) & (times.seconds <= until))
