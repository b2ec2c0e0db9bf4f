"""Named vectors and matrices into a table."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from netsid.data.dataset import channel_names, column_blocks
from netsid.errors import InputError, suggest
from netsid.reading.cells import vocabulary as words
from netsid.reading.containers.columns import column_of, set_column
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.wording import count, listing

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


def from_arrays(given: Mapping[str, Any], context: Context, unread: Mapping[str, int] | None = None) -> Table:
    """Vectors and matrices of samples by channels, side by side. A scalar may state the sample time.

    `unread` counts the numbers in the rest of the file.
    """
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
    table.unread = dict(unread or {})
    table.unread |= {name: math.prod(shapes[name]) for name in aside if len(shapes[name]) > 2}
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


def from_series(
    series: list[tuple[np.ndarray, dict[str, np.ndarray]]],
    rest: dict[str, np.ndarray],
    context: Context,
    unread: dict[str, int],
) -> Table:
    """Arrays under times of their own, as a table that runs time, values, time, values."""
    rows = max(len(times) for times, _ in series)
    context.limits.check_shape(
        rows, sum(1 + sum(a.size // len(t) for a in own.values()) for t, own in series)
    )
    columns: dict[str, np.ndarray] = {}
    aside: dict[str, np.ndarray] = {}
    for index, (times, arrays) in enumerate(series):
        own = {name: array for name, array in arrays.items() if array.shape[:1] == times.shape}
        aside |= {name: array for name, array in arrays.items() if name not in own}
        for name, array in {f"time ({index + 1})" if index else "time": times, **own}.items() if own else ():
            padding = np.full((rows - len(array), *array.shape[1:]), np.nan)
            columns[name] = np.concatenate([array, padding]) if len(padding) else array
    # An array without a time belongs to the only one there is; a copy of that time adds nothing.
    is_shared = all(np.array_equal(times, series[0][0]) for times, _ in series)
    rest = {name: array for name, array in rest.items() if not np.array_equal(array.ravel(), series[0][0])}
    columns |= {name: array for name, array in rest.items() if is_shared and array.shape[:1] == (rows,)}
    aside |= {name: array for name, array in rest.items() if name not in columns}
    if aside:
        context.note(
            "ignored-arrays", f"Left out {count(len(aside), 'array')} with no time: {listing(aside)}."
        )
    return from_arrays(columns, context, unread | {name: array.size for name, array in aside.items()})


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
