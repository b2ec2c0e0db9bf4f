"""Typed columns into a table: npy and npz, mappings of arrays, DataFrames and Parquet."""

import math
import zipfile
from collections.abc import Mapping
from typing import IO, Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from netsid.data.dataset import channel_names, column_blocks
from netsid.errors import InputError, suggest
from netsid.reading import vocabulary as words
from netsid.reading.cells import spell, tidy
from netsid.reading.table import LOST, Context, Table, count, listing

_STEP_NAMES = ("ts", "dt", "sample_time", "sampletime", "sampling_time")
_RATE_NAMES = ("fs", "sample_rate", "sampling_rate")


def select(available: list[str], context: Context) -> list[str]:
    """The arrays that the options ask for. A name also stands for the fields within it."""
    if not context.options.variables:
        return available
    chosen = []
    for wanted in map(str.strip, context.options.variables.split(",")):
        found = [name for name in available if name == wanted or name.startswith(wanted + ".")]
        if not found:
            raise InputError(
                "unknown-column", f"variables: the file has no array {wanted!r}. {suggest(wanted, available)}"
            )
        chosen += found
    return list(dict.fromkeys(chosen))


def without_shared_prefix(arrays: dict[str, Any]) -> dict[str, Any]:
    """Where all arrays are fields of one structure, their own names are enough."""
    lists = [name for name, own in arrays.items() if isinstance(own, list) or np.size(own) > 1]
    prefixes = {name[: name.rfind(".") + 1] for name in lists}
    prefix = prefixes.pop() if len(prefixes) == 1 and len(lists) > 1 else ""
    short = {name.removeprefix(prefix): own for name, own in arrays.items()}
    return short if len(short) == len(arrays) else arrays


def load_npy(file: IO[bytes], size: int, name: str, context: Context) -> np.ndarray:
    """An array whose declared shape has been checked before any memory is set aside for it."""
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    what = f"The array {name!r}" if name else "The array"
    if dtype.hasobject:
        raise InputError(
            "pickled-data",
            f"{what} holds pickled Python objects, which are never loaded. Save it as numbers.",
        )
    context.limits.check_shape(math.prod(shape[:1]), math.prod(shape[1:]), what)
    if math.prod(shape) * max(dtype.itemsize, 1) > size:
        raise InputError(
            "corrupt-file", f"{what} declares the shape {shape}, but is cut short. Save it again."
        )
    file.seek(0)
    return np.asarray(np.lib.format.read_array(file, allow_pickle=False))


def load_npz(archive: zipfile.ZipFile, context: Context) -> dict[str, np.ndarray]:
    members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
    arrays, cells = {}, 0
    for name in select(list(members), context):
        with archive.open(members[name]) as file:
            arrays[name] = load_npy(file, members[name].file_size, name, context)
        cells += arrays[name].size
        context.limits.check_shape(cells, 1, "The file, taken as one column,")
    return arrays


def from_arrays(given: Mapping[str, Any], context: Context) -> Table:
    """Vectors and matrices of samples by channels, side by side. A scalar may state the sample time."""
    arrays: dict[str, Any] = {}
    for name, value in given.items():
        array = _as_array(name, value, context)
        if isinstance(array, np.ndarray) and array.dtype.names:
            arrays |= {field: array[field] for field in array.dtype.names}
        else:
            arrays[name] = array
    shapes = {name: _shape(array) for name, array in arrays.items()}
    longest = max((shape[0] for shape in shapes.values() if shape), default=0)
    if not longest:
        raise InputError("no-data", f"There is no array of samples among {listing(arrays) or 'nothing'}.")

    def is_aside(name: str) -> bool:
        """Settings and lists of names come along with the samples in many files."""
        shape = shapes[name]
        if not shape or len(shape) > 2 or not math.prod(shape):
            return True
        return shape[0] < longest and (math.prod(shape) <= min(longest / 10, 64) or _is_text(arrays[name]))

    kept = [name for name in arrays if not is_aside(name)]
    if not kept or any(shapes[name][0] != longest for name in kept):
        found = ", ".join(
            f"{name or 'the array'} is {shape}" for name, shape in list(shapes.items())[:8] if shape
        )
        raise InputError(
            "mismatched-arrays",
            f"Arrays must be samples by channels, all with the same samples, but {found}. Transpose or "
            "cut them, or set variables to those to read.",
        )
    context.limits.check_shape(longest, sum(math.prod(shapes[name][1:]) for name in kept))
    table = _fill({name: arrays[name] for name in kept}, shapes, longest, context)
    aside = [name for name in arrays if name not in kept]
    for name in [name for name in aside if shapes[name] in ((), (1,), (1, 1))]:
        key, value = name.rpartition(".")[2].lower(), np.ravel(arrays[name])[0]
        if (
            key in _STEP_NAMES + _RATE_NAMES
            and isinstance(value, np.integer | np.floating)
            and 1e-9 <= value <= 1e9
        ):
            table.sample_time = float(value) if key in _STEP_NAMES else 1 / float(value)
            aside.remove(name)
    if aside:
        context.note(
            "ignored-arrays", f"Left out {count(len(aside), 'array')} of another size: {listing(aside)}."
        )
    if len(table.names) > longest and longest < 30 and any(len(shapes[name]) == 2 for name in kept):
        context.note(
            "few-samples",
            f"The arrays were read as {count(longest, 'sample')} of {len(table.names):,} channels. If "
            "samples run along the rows, transpose them.",
            "warning",
        )
    return table


def _shape(array: Any) -> tuple[int, ...]:
    return array.shape if isinstance(array, np.ndarray) else (len(array),)


def _is_text(array: Any) -> bool:
    return array.dtype.kind in "US" if isinstance(array, np.ndarray) else pa.types.is_string(array.type)


def _as_array(name: str, value: Any, context: Context) -> Any:
    """A numpy array, or a pyarrow one for a list of mixed cells."""
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(float), np.nan)
    if not isinstance(value, list | tuple):
        value = np.asarray(value)
        if value.dtype.kind != "O" or not value.ndim:
            return value
        value = value.tolist()
    if not any(isinstance(cell, list | tuple | np.ndarray) for cell in value):
        return column_of(value)
    try:
        return np.array(value, dtype=float)
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            "mismatched-arrays", f"The rows of {name!r} must be lists of numbers, all of one length."
        ) from None


def column_of(cells: list[Any] | tuple[Any, ...]) -> pa.Array:
    """Python values as numbers if they all are, else as text."""
    if all(
        type(cell) in (float, bool, type(None)) or (type(cell) is int and abs(cell) < 1e300) for cell in cells
    ):
        return pa.array(
            np.array(cells, dtype=float), mask=np.array([cell is None for cell in cells], dtype=bool)
        )
    return pa.array(map(spell, cells), pa.string())


def _fill(arrays: dict[str, Any], shapes: dict[str, tuple[int, ...]], rows: int, context: Context) -> Table:
    names: list[str] = []
    for name in arrays:
        shape = shapes[name]
        is_time = shape[1:] == (1,) and (words.is_time_name(name) or words.may_be_time_name(name))
        names += (
            [""] * math.prod(shape[1:]) if not name else [name] if is_time else channel_names(name, shape)
        )
    table, at = Table(names, rows, context.limits), 0
    for name, array in arrays.items():
        width = math.prod(shapes[name][1:])
        if not isinstance(array, np.ndarray):
            set_column(table, at, array, context)
        elif array.dtype.kind in "biuf":
            matrix, target = array.reshape(rows, width), table.values[:, at : at + width]
            for block in column_blocks(min(rows, 2048), width):  # tiles keep the transposition in the cache
                for top in range(0, rows, 2048):
                    target[top : top + 2048, block] = matrix[top : top + 2048, block]
        elif array.dtype.kind in "USMm":
            for offset, cells in enumerate(array.reshape(rows, width).T):
                set_column(table, at + offset, _from_numpy(cells), context)
        else:
            raise InputError(
                "invalid-dataset", f"The array {name!r} must hold real numbers, not {array.dtype}."
            )
        at += width
    return table


def _from_numpy(cells: np.ndarray) -> pa.Array:
    if cells.dtype.kind in "Mm":
        return pa.array(cells.astype(f"{cells.dtype.kind}8[ns]"), from_pandas=True)
    return column_of(
        (np.strings.decode(cells, "utf-8", "replace") if cells.dtype.kind == "S" else cells).tolist()
    )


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


def from_frame(frame: Any, context: Context) -> Table:
    """A pandas DataFrame, whose index counts if it has a name or holds times."""

    def convert(series: Any) -> pa.Array:
        try:
            return pa.array(series, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            return column_of(
                [None if absent else cell for cell, absent in zip(series, series.isna(), strict=True)]
            )

    def label(name: Any) -> str:
        return ".".join(str(part) for part in name if part != "") if isinstance(name, tuple) else str(name)

    frame = frame.to_frame() if frame.ndim == 1 else frame
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    columns = [
        (str(own.name or "time"), convert(own)) for own in levels if own.name or own.dtype.kind in "Mm"
    ]
    columns += [(label(name), convert(series)) for name, series in frame.items()]
    return from_columns(columns, len(frame), context)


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
    for block in column_blocks(metadata.num_rows // 16, len(flat)):
        part = parquet.read([field.name for field in flat[block]])
        if part.shape != (len(table), block.stop - block.start):
            raise InputError(
                "corrupt-file", "The Parquet file repeats a column's name or miscounts its rows."
            )
        for column, cells in enumerate(part.columns, block.start):
            set_column(table, column, cells, context)
    return table
