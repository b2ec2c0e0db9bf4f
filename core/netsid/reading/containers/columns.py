"""Typed columns into a table."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.numbers import LOST
from netsid.reading.cells.strings import spell, tidy
from netsid.reading.context import Context
from netsid.reading.table import Table


def column_of(cells: list[Any] | tuple[Any, ...]) -> pa.Array:
    """Python values as numbers if they all are, else as text."""
    if all(
        type(cell) in (float, bool, type(None)) or (type(cell) is int and abs(cell) < 1e300) for cell in cells
    ):
        return pa.array(
            np.array(cells, dtype=float), mask=np.array([cell is None for cell in cells], dtype=bool)
        )
    return pa.array(map(spell, cells), pa.string())


def set_column(table: Table, column: int, cells: pa.Array | pa.ChunkedArray, context: Context) -> None:
    """Store a typed column: numbers as they are, times and text as text."""
    cells, types = pa.chunked_array([cells]) if isinstance(cells, pa.Array) else cells, pa.types
    if types.is_dictionary(cells.type):
        if (
            types.is_string(cells.type.value_type) and cells.num_chunks
        ):  # a long entry may be repeated very often
            lengths = [pc.binary_length(chunk.dictionary).take(chunk.indices) for chunk in cells.chunks]
            context.unpack(pc.sum(pa.chunked_array(lengths)).as_py() or 0)
        cells = cells.cast(cells.type.value_type)
    kind, scale = cells.type, 1.0
    if types.is_duration(kind):
        cells, scale, table.units[column] = cells.cast(pa.int64()), round(1 / words.SECONDS[kind.unit]), "s"
        kind = cells.type
    if any(
        test(kind)
        for test in (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal, types.is_null)
    ):
        values = cells.cast(pa.float64(), safe=False).to_numpy() / scale
        table.values[:, column] = np.where(np.isnan(values) & np.asarray(cells.is_valid()), LOST, values)
        return
    if types.is_timestamp(kind) and kind.tz:
        cells = pc.binary_join_element_wise(cells.cast(pa.timestamp(kind.unit)).cast(pa.string()), "Z", "")
    try:
        table.text[column] = tidy(cells.cast(pa.string()))
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):  # lists, structures and raw bytes
        table.text[column] = pa.chunked_array([pa.repeat("…?", len(cells))])


def from_columns(columns: list[tuple[str, Any]], rows: int, context: Context) -> Table:
    """pyarrow columns of equal length."""
    table = Table([name for name, _ in columns], rows, context.limits)
    for column, (_, cells) in enumerate(columns):
        set_column(table, column, cells, context)
    return table
