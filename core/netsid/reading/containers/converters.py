"""Workbooks into CSV and MATLAB files into npz, as a script in a process of its own.

Their parsers are native code that a damaged file can crash, hang or send after all memory. This file
imports nothing from netsid, so that it starts quickly. It prints one JSON object: the result or a refusal.
"""

import csv
import datetime
import json
import math
import re
import sys
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

_NUMERIC = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}


class Refusal(Exception):
    """A code and a message for the user."""


def convert_workbook(source: Path, target: Path, most_cells: int) -> dict[str, Any]:
    """Write each sheet to a numbered CSV file in the folder `target`."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    target.mkdir()
    with source.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    for index, own in enumerate(sheets):
        sheet = book.get_sheet_by_name(own.name)
        _check_cells(f"The sheet {own.name!r}", (sheet.height, sheet.width), most_cells)
        with (target / str(index)).open("w", encoding="utf-8", newline="") as text:
            if sheet.height:
                csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in sheet.iter_rows())
    hidden = [sheet.name for sheet in sheets if sheet.visible != SheetVisibleEnum.Visible]
    return {"sheets": [sheet.name for sheet in sheets], "hidden": hidden}


def _cell(value: object) -> str:
    if isinstance(value, float):  # 1.234 gets a fourth decimal, so that it cannot pass for 1234
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value).removesuffix(".0"))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, datetime.datetime) and value.microsecond:  # day numbers are not finer than this
        return (value + datetime.timedelta(microseconds=500)).isoformat(" ", "milliseconds")
    return str(value).replace("\r", "").replace("\0", "")


def convert_matlab(source: Path, target: Path, most_cells: int) -> dict[str, Any]:
    """Write the arrays of numbers and of text, those in structures too, to the npz file `target`.

    They are named as MATLAB would reach them. Of other variables, the result counts the numbers.
    """
    import numpy as np

    with source.open("rb") as file:
        head = file.read(520)
    version = "7.3" if head[512:516] == b"\x89HDF" else "4" if 0 in head[:4] else "5"
    unread = {}
    with zipfile.ZipFile(target, "w") as archive:
        walk = _hdf5_variables if version == "7.3" else _v5_variables
        for name, array in dict(walk(source, most_cells)).items():
            if isinstance(array, int):
                unread[name] = array
                continue
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return {"version": version, "unread": unread}


def _v5_variables(source: Path, most_cells: int) -> Iterator[tuple[str, Any]]:
    """Each name with its array, where text is a matrix of letters, or with the count of its numbers."""
    import numpy as np
    import scipy.io

    def numbers_in(value: Any) -> int:
        if not isinstance(value, np.ndarray):
            return int(getattr(value, "nnz", 0))
        if value.dtype.names:
            return sum(numbers_in(value[field]) for field in value.dtype.names)
        if value.dtype.kind == "O":
            return sum(map(numbers_in, value.flat))
        return value.size * (value.dtype.kind in "biufc")

    def walk(name: str, value: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(value, scipy.io.matlab.MatlabOpaque):  # tables and the like share one store
            own = value["s0"].item().decode(errors="replace") if name == "None" else name
            yield own, int(np.size(variables.get("__function_workspace__", ())) // 8)
        elif (
            type(value) is np.ndarray
            and value.dtype.names
            and _is_list_of_signals(value.size, value.dtype.names)
        ):
            for index, element in enumerate(value.flat, 1):
                for field in value.dtype.names:
                    yield from walk(f"{_element(name, index, value.size)}.{field}", element[field])
        else:
            is_plain = type(value) is np.ndarray and value.dtype.kind in "biufcU"
            yield name, value if is_plain else numbers_in(value)

    with source.open("rb") as file:
        try:
            declared = scipy.io.whosmat(file)
        except TypeError:  # it cannot size MATLAB's objects, such as tables
            declared = []
        for name, shape, kind in declared:
            _check_cells(f"The variable {name!r}", () if kind == "sparse" else shape, most_cells)
        file.seek(0)
        variables = scipy.io.loadmat(file, chars_as_strings=False)
    for name, value in variables.items():
        if not name.startswith("__"):
            yield from walk(name, value)


def _is_list_of_signals(size: int, fields: Iterable[str]) -> bool:
    """One structure, or one for each signal as Simulink logs them, rather than one for each sample."""
    return size == 1 or (size <= 10_000 and bool({"values", "data"} & set(map(str.lower, fields))))


def _element(name: str, index: int, size: int) -> str:
    return name if size == 1 else f"{name}({index})"


def _hdf5_variables(source: Path, most_cells: int) -> Iterator[tuple[str, Any]]:
    """As `_v5_variables`."""
    import h5py

    def kind_of(item: Any) -> str:
        kind = item.attrs.get("MATLAB_class", b"")
        return kind.decode() if isinstance(kind, bytes) else str(kind)

    def members(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for key in group:
            is_here = isinstance(group.get(key, getlink=True), h5py.HardLink)
            yield key, checked(prefix + key, group[key] if is_here else None)

    def checked(name: str, item: Any) -> Any:
        if item is None or (isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)):
            raise Refusal(
                "external-data",
                f"The variable {name!r} points to data elsewhere, which is never followed. Save the "
                "values in the file itself.",
            )
        return item

    def numbers_in(name: str, item: Any, depth: int = 0) -> int:
        if "MATLAB_object_decode" in item.attrs:  # tables and the like share one store
            item, depth = file.get("#refs#", {}), 2
        if depth > 3:
            return 0
        if not isinstance(item, h5py.Dataset):
            return sum(numbers_in(name, own, depth + 1) for _, own in members(item, name + "."))
        if h5py.check_ref_dtype(item.dtype) and item.size < 10**6:
            some = item[...].ravel()[:100]
            return (
                sum(numbers_in(name, file[own], depth + 1) for own in some)
                * int(item.size)
                // max(len(some), 1)
            )
        return int(item.size) * (kind_of(item) != "char")

    def walk(name: str, item: Any) -> Iterator[tuple[str, Any]]:
        kind = kind_of(item)
        if isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs and name.count(".") < 8:
            for key, own in members(item, name + "."):
                # In an array of structures, each field holds a reference for each element.
                is_array = (
                    isinstance(own, h5py.Dataset) and h5py.check_ref_dtype(own.dtype) and not kind_of(own)
                )
                if not is_array or not _is_list_of_signals(own.size, item):
                    yield from walk(f"{name}.{key}", own)
                    continue
                for index, reference in enumerate(own[...].ravel(), 1):
                    inner = f"{_element(name, index, own.size)}.{key}"
                    yield from walk(inner, checked(inner, file[reference]))
        elif item.attrs.get("MATLAB_empty"):
            yield name, 0
        elif isinstance(item, h5py.Dataset) and kind in {*_NUMERIC, "", "char"} and item.dtype.kind in "biuf":
            _check_cells(f"The variable {name!r}", item.shape, most_cells)
            if item.size > 10_000 * (item.id.get_storage_size() + 100):
                raise Refusal("corrupt-file", f"The variable {name!r} declares data that the file lacks.")
            array = item[...].T  # MATLAB is column-major
            yield name, array.astype("u4", order="C").view("U1") if kind == "char" else array
        else:
            yield name, numbers_in(name, item)

    with h5py.File(source, "r") as file:
        for name, item in members(file, ""):
            if not name.startswith("#"):
                yield from walk(name, item)


def _check_cells(what: str, shape: tuple[int, ...], most: int) -> None:
    if math.prod(map(int, shape)) > most:
        size = " by ".join(f"{length:,}" for length in shape)
        raise Refusal("too-many-cells", f"{what} is {size}; the limit max_cells is {most:,}. Split the file.")


def _limit(memory: int, output: int) -> None:
    if sys.platform == "win32":
        return
    import contextlib
    import resource

    for kind, most in (
        (resource.RLIMIT_AS, memory),
        (resource.RLIMIT_FSIZE, output),
        (resource.RLIMIT_CORE, 0),
    ):
        with contextlib.suppress(ValueError, OSError, OverflowError):  # a lower limit may be in force already
            resource.setrlimit(kind, (most, most))


def main(kind: str, source: str, target: str, cells: str, memory: str, output: str) -> dict[str, Any]:
    import errno

    _limit(int(memory), int(output))
    try:
        convert = convert_workbook if kind == "workbook" else convert_matlab
        return convert(Path(source), Path(target), int(cells))
    except Refusal as refusal:
        return {"refusal": refusal.args}
    except ImportError:
        raise
    except Exception as error:
        code = getattr(error, "errno", None)
        if code == errno.EFBIG:
            return {"overflow": True}
        if code in (errno.ENOSPC, errno.EDQUOT):
            return {"errno": code}
        return {"failure": str(error).replace(source, "the file")[:200] or type(error).__name__}


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
