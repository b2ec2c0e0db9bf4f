"""MATLAB files into a table."""

import re
import struct
from collections import Counter
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from netsid.errors import InputError
from netsid.reading.cells import vocabulary as words
from netsid.reading.containers.arrays import from_arrays, from_series, select
from netsid.reading.containers.child import convert_in_child
from netsid.reading.containers.modelica import is_modelica, read_modelica
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.wording import count, listing

_SIGNAL = re.compile(r"(\.signals|\))\.(values|[dD]ata)$")
_LABEL_FIELDS = ("label", "name", "Name", "title")
_LABEL = re.compile(rf"\.({'|'.join(_LABEL_FIELDS)}|blockName)$")


def is_matlab(head: bytes) -> bool:
    """Level 4 has no mark, so its first matrix must look the part: type, rows, columns, a flag and a name."""
    if head[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI") or head[512:516] == b"\x89HDF":
        return True
    for order, machine in (("<", 0), (">", 1000)):
        kind, rows, columns, is_complex, length = struct.unpack(order + "5i", head[:20].ljust(20, b"\xff"))
        is_matrix = 0 <= kind - machine <= 52 and min(rows, columns) >= 0 and is_complex in (0, 1)
        if is_matrix and length > 1 and re.fullmatch(rb"[!-~][ -~]*\0+", head[20 : 20 + length]):
            return True
    return False


def read_matlab(file: BinaryIO, size: int, context: Context) -> Table:
    path, result = convert_in_child("matlab", "MATLAB", file, 20_000 * size, context)
    with np.load(path, allow_pickle=False) as stored:  # the child wrote it, within the limits
        arrays: dict[str, np.ndarray] = dict(stored)
    context.limits.check_shape(
        sum(array.size for array in arrays.values()), 1, "The file, taken as one column,"
    )
    if is_modelica(arrays):
        context.add_format("modelica")
        return read_modelica(arrays, context)
    context.add_format(f"matlab v{result['version']}")
    labels = {name: "".join(own.flat).strip() for name, own in arrays.items() if own.dtype.kind == "U"}
    numeric = [name for name in arrays if name not in labels]
    unread: dict[str, int] = result["unread"]
    if not numeric:
        raise InputError(
            "no-data",
            f"The MATLAB file holds no numeric arrays, only {listing([*unread, *labels]) or 'nothing'}. "
            "Convert tables and other objects first, as with table2array, or export them with writetable.",
        )
    signals = _name_signals({name: arrays[name] for name in numeric}, labels)
    if skipped := [*unread, *(name for name in labels if not _LABEL.search(name))]:
        message = f"Left out {count(len(skipped), 'variable')} with no plain numbers: {listing(skipped)}."
        context.note("ignored-arrays", message)
    return _as_table(signals, unread, context)


class _Variable(NamedTuple):
    path: str
    name: str
    array: np.ndarray


def _name_signals(arrays: dict[str, np.ndarray], labels: dict[str, str]) -> list[_Variable]:
    """In Simulink's structures, each signal's `values` have a `label` beside them."""
    variables = []
    for path, array in arrays.items():
        owner, _, field = path.rpartition(".")
        if field == "dimensions" and f"{owner}.values" in arrays:
            continue
        name = path
        if _SIGNAL.search(path):
            # Frames are stored with time along the last of three axes.
            array = (
                array.reshape(-1, array.shape[2], order="F").T if array.ndim == 3 and array.size else array
            )
            label = next(filter(None, (labels.get(f"{owner}.{key}") for key in _LABEL_FIELDS)), "")
            name = label.strip("<>") or re.sub(r"\.signals\b|[()]", "", owner)
            if array.shape[1:] == (1,):
                array = array.ravel()
            elif name[-1].isdigit():  # its columns will be numbered too
                name += "."
        variables.append(_Variable(path, name, array))
    uses = Counter(own.name for own in variables)
    return [own if uses[own.name] == 1 else own._replace(name=own.path) for own in variables]


def _as_table(variables: list[_Variable], unread: dict[str, int], context: Context) -> Table:
    """A structure's own time is that of the arrays in it."""
    timed = [own for own in variables if "." in own.path and _is_time(own)]
    clocks = {own.path.rpartition(".")[0] + ".": own for own in reversed(timed)}
    wanted = set(select([*(own.path for own in variables), *(own.name for own in variables)], context))
    chosen = [own for own in variables if own.path in wanted or own.name in wanted]
    has_matrix = any(own.array.ndim == 2 and min(own.array.shape) > 1 for own in chosen)
    series: dict[str | None, dict[str, np.ndarray]] = {}
    for own in chosen:
        owner = max((prefix for prefix in clocks if own.path.startswith(prefix)), key=len, default=None)
        series.setdefault(owner, {})[own.name] = _as_vector(own, has_matrix)
    places = {own.path.rpartition(".")[0] for own in chosen if own.array.size > 1}
    if not series.keys() - {None} or (len(places) < 2 and all(own.name == own.path for own in chosen)):
        arrays = {name: array for own in series.values() for name, array in own.items()}
        return from_arrays(_without_shared_prefix(arrays), context, unread)
    rest = series.pop(None, {})
    parts = [
        (
            clocks[owner].array.ravel(),
            {name: own for name, own in arrays.items() if name != clocks[owner].name},
        )
        for owner, arrays in series.items()
        if owner
    ]
    return from_series(parts, rest, context, unread)


def _is_time(variable: _Variable) -> bool:
    field, array = variable.path.rpartition(".")[2], variable.array
    if not (words.is_time_name(field) or field == "t") or not 1 < array.size == max(array.shape):
        return False
    return array.dtype.kind in "iuf" and bool(np.mean(np.diff(array.ravel()) >= 0) > 0.9)


def _as_vector(variable: _Variable, has_matrix: bool) -> np.ndarray:
    """MATLAB has no vectors, only thin matrices. Next to a matrix y, the column u is still u1."""
    array = variable.array
    is_numbered = has_matrix and len(variable.path.rpartition(".")[2]) == 1 and array.shape[1:] == (1,)
    return array.ravel() if array.ndim == 2 and 1 in array.shape and not is_numbered else array


def _without_shared_prefix(arrays: dict[str, Any]) -> dict[str, Any]:
    """Where all arrays are fields of one structure, their own names are enough."""
    lists = [name for name, own in arrays.items() if own.size > 1]
    prefixes = {name[: name.rfind(".") + 1] for name in lists}
    prefix = prefixes.pop() if len(prefixes) == 1 and len(lists) > 1 else ""
    short = {name.removeprefix(prefix): own for name, own in arrays.items()}
    return short if len(short) == len(arrays) else arrays
