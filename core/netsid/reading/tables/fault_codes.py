"""Numbers that loggers write where they have no measurement."""

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.data.dataset import column_blocks
from netsid.errors import InputError
from netsid.reading.cells.numbers import LOST
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.tables.tags import Tags
from netsid.reading.wording import count

_HUGE = 1e30
"""From here on, a number is an overflow mark, such as 3.4e38 or 9.9e37."""


def _spellings(codes: list[float]) -> Floats:
    """As written, and after a passage through single precision."""
    return np.union1d(codes, np.array(codes, dtype=np.float32))


_NINES = [float(f"{'9' * whole}.{'9' * decimals}") for whole in range(3, 11) for decimals in range(4)]
_SURE = _spellings([*(-nines for nines in _NINES), -7999, -6999, -8888, -999.25, 1e20, -1e20])
"""No sensor stops at these by chance."""
_INTEGER_ENDS = [32767, -32767, -32768, 65535, 2**31 - 1, -(2**31), 2**32 - 1, 3276.7, -3276.8, 6553.5]
_CODES = np.union1d(_SURE, _spellings([*_NINES, *_INTEGER_ENDS, 7999, 6999, -99, -99.9, -99.99, -127]))
"""The others are also where a range ends, so they need more evidence."""


def mark_fault_codes(table: Table, columns: list[int], tags: Tags | None, context: Context) -> None:
    """Mark the numbers that `missing` lists, or else the codes that lie far outside their channel's range."""
    if told := context.options.missing:
        numbers = _listed(told)
        for column in columns if numbers else ():
            table.values[np.isin(table.values[:, column], numbers), column] = LOST
    elif tags is None:
        for column in _suspects(table, columns):
            _mark(table, column, np.arange(len(table)), table.name(column), context)
    else:
        for column in columns:
            for code in np.unique(tags.codes[may_be_code(table.values[:, column]) & (tags.codes >= 0)]):
                name = tags.names[code] if len(columns) == 1 else f"{tags.names[code]}.{table.name(column)}"
                _mark(table, column, tags.rows[code], name, context)


def _listed(told: str) -> list[float]:
    try:
        return [] if told == "none" else [float(number) for number in told.split(",")]
    except ValueError:
        raise InputError(
            "invalid-request", f"missing: give numbers such as '-9999,32767', or 'none', not {told!r}."
        ) from None


def may_be_code(values: Floats) -> Bools:
    return np.asarray(np.isin(values, _CODES) | ((np.abs(values) >= _HUGE) & np.isfinite(values)))


def _suspects(table: Table, columns: list[int]) -> list[int]:
    """A code outside the range is the least or greatest value, which is quick to find."""
    is_suspect = np.zeros(len(table.names), dtype=bool)
    for block in column_blocks(*table.values.shape):
        ends = np.array([end.reduce(table.values[:, block]) for end in (np.fmin, np.fmax)])
        is_suspect[block] = (may_be_code(ends) | np.isinf(ends)).any(axis=0)
    return [column for column in columns if is_suspect[column]]


def _mark(table: Table, column: int, rows: Ints, name: str, context: Context) -> None:
    values = table.values[rows, column]
    is_code = may_be_code(values)
    if len(np.unique(values[is_code & (np.abs(values) >= _HUGE)])) > 4:  # the channel just is that large
        return
    rest = values[~is_code & np.isfinite(values)]
    faults = [code for code in np.unique(values[is_code]).tolist() if _is_fault(code, rest)]
    if not faults:
        return
    rows = rows[np.isin(values, faults)]
    table.values[rows, column] = LOST
    others = (
        f"its other values run from {rest.min():.6g} to {rest.max():.6g}" if len(rest) else "it has no others"
    )
    context.note(
        "fault-codes",
        f"{name!r} has {count(len(rows), 'value')} of {' or '.join(f'{code:.10g}' for code in faults)}, "
        f"first in {table.place(rows[0])}, while {others}. They were taken for a logger's mark of a fault, "
        "and count as missing. To keep them, set missing to 'none'.",
        "warning",
        name,
    )


def _is_fault(code: float, rest: Floats) -> bool:
    is_sure = code in _SURE or abs(code) >= _HUGE
    if not len(rest):
        return is_sure
    low, high = rest.min(), rest.max()
    distance = max(low - code, code - high)
    if is_sure:  # no measurement comes even half of the way to it
        return bool(distance > 0.5 * abs(code))
    # A switch between 0 and 65535 has no third level.
    return bool(distance > max(0.5 * abs(code), 2 * (high - low)) and len(np.unique(rest)) > 2)
