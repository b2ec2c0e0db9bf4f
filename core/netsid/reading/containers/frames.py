"""DataFrames and Parquet files into a table."""

from typing import Any, BinaryIO

import pyarrow as pa

from netsid.data.dataset import column_blocks
from netsid.data.record import column_label
from netsid.errors import InputError
from netsid.reading.containers.columns import column_of, from_columns, set_column
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.wording import count, listing


def from_frame(frame: Any, context: Context) -> Table:
    """A pandas DataFrame, whose index counts if it has a name or holds times."""

    def convert(series: Any) -> pa.Array:
        try:
            return pa.array(series, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            return column_of(
                [None if absent else cell for cell, absent in zip(series, series.isna(), strict=True)]
            )

    frame = frame.to_frame() if frame.ndim == 1 else frame
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    columns = [
        (str(own.name or "time"), convert(own)) for own in levels if own.name or own.dtype.kind in "Mm"
    ]
    columns += [(column_label(name), convert(series)) for name, series in frame.items()]
    table, units = from_columns(columns, len(frame), context), getattr(frame, "attrs", {}).get("units")
    for at, (name, _) in enumerate(columns):
        if isinstance(units, dict) and isinstance(unit := units.get(name), str):
            table.units[at] = unit
    return table


def from_arrow(source: Any, context: Context) -> Table:
    """Anything that offers the Arrow stream interface, such as a polars DataFrame."""
    table = pa.table(source)
    return from_columns(list(zip(table.column_names, table.columns, strict=True)), len(table), context)


def from_parquet(file: BinaryIO, context: Context) -> Table:
    import pyarrow.parquet as pq

    metadata = pq.read_metadata(file)
    context.limits.check_shape(metadata.num_rows, metadata.num_columns)
    groups = [metadata.row_group(group) for group in range(metadata.num_row_groups)]
    context.unpack(sum(group.total_byte_size for group in groups))
    schema = metadata.schema.to_arrow_schema()
    # A list column may hold any number of cells in each row, so it is not read at all.
    flat = [field for field in schema if not pa.types.is_nested(field.type)]
    if nested := [field.name for field in schema if pa.types.is_nested(field.type)]:
        context.note("ignored-columns", f"Left out {count(len(nested), 'nested column')}: {listing(nested)}.")
    texts = [field.name for field in flat if "string" in str(field.type) or "binary" in str(field.type)]
    parquet = pq.ParquetFile(file, metadata=metadata, read_dictionary=texts)
    names = ["" if field.name.startswith("__index_level_") else field.name for field in flat]
    table = Table(names, metadata.num_rows, context.limits)
    for group in groups if nested else ():
        for stored in map(group.column, range(group.num_columns)):
            name = stored.path_in_schema.partition(".")[0]
            if name in nested and stored.physical_type in ("INT32", "INT64", "FLOAT", "DOUBLE"):
                table.unread[name] = table.unread.get(name, 0) + stored.num_values
    for block in column_blocks(metadata.num_rows // 16, len(flat)):
        part = parquet.read([field.name for field in flat[block]])
        if part.shape != (len(table), block.stop - block.start):
            raise InputError(
                "corrupt-file", "The Parquet file repeats a column's name or miscounts its rows."
            )
        for column, cells in enumerate(part.columns, block.start):
            set_column(table, column, cells, context)
    return table
