"""An exact count of time, beside stamps that are too coarse for the rows."""

from dataclasses import replace

import numpy as np

from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.dates import DAY
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.time.clocks import stated_unit
from netsid.reading.time.numbers import as_dates, unevenness
from netsid.reading.time.row_times import Times, read_times
from netsid.reading.wording import listing

_TICKS = (DAY, 3600.0, 60.0, 1.0, 0.1, 0.01, 0.001)
_DRIFT = 1e-3  # seconds in each second, between the two clocks


def sharpen(times: Times, table: Table, context: Context) -> Times:
    """The times of a column that keeps pace with the stamps and is finer; the stamps then give the start."""
    candidates = [
        column
        for column, name in enumerate(table.names)
        if not name[-1:].isdigit()
        and column not in table.text
        and column not in times.columns
        and (words.time_stem(name) is not None or stated_unit(table, column))
    ]
    if not candidates:
        return times
    known = ~np.isnan(times.seconds)
    stamps = times.seconds[known]
    distinct, uneven = len(np.unique(stamps)), unevenness(stamps)
    if distinct == len(stamps) and not uneven:
        return times
    tick = next((tick for tick in _TICKS if np.allclose(stamps, tick * np.rint(stamps / tick), 0, 1e-5)), 0)
    for column in candidates:
        values, name, unit = table.numbers(column), table.name(column), stated_unit(table, column)
        own = values[known]
        is_finer = len(np.unique(own)) > 1.02 * distinct or unevenness(own) < uneven - 0.05
        is_named = words.is_time_name(name) or words.may_be_time_name(name)
        if not is_finer or np.isnan(own).mean() > 0.05 or (distinct < 3 and not is_named):
            continue
        if is_named and as_dates(values, name, unit):
            del context.facts["time_columns"], context.facts["time_format"]
            return read_times(table, [column], context)
        for guess in [unit] if unit else ["s", "ms", "min", "h", "us"]:
            elapsed = values * words.SECONDS[guess]
            starts = stamps - elapsed[known]
            low, high = np.nanquantile(starts, [0.02, 0.98], method="nearest")
            # One stamp on every row is the start of the run.
            if distinct == 1 or high - low <= 1.5 * tick + _DRIFT * np.ptp(stamps):
                context.facts["time_columns"] += (name,)
                context.note(
                    "coarse-times",
                    f"The times in {listing(map(table.name, times.columns))} are too coarse for the rows, "
                    f"and give only the start. The rest is from {name!r}, read in {guess}.",
                )
                # Stamps are cut off, so the latest start that they imply is the true one.
                start = np.nanmax(starts) if distinct == 1 else starts[starts <= high + 0.5 * tick].max()
                return replace(times, columns=[*times.columns, column], seconds=elapsed + start)
    return times
