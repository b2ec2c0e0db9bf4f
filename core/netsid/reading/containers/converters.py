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
from collections.abc import Iterator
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
    """Write the numeric variables, and those in structures, to the npz file `target`."""
    import numpy as np

    with source.open("rb") as file:
        is_hdf5 = file.read(520)[512:516] == b"\x89HDF"
    found = dict(_hdf5_variables(source, most_cells) if is_hdf5 else _v5_variables(source, most_cells))
    arrays = {name: array for name, array in found.items() if array is not None}
    has_matrix = any(array.ndim == 2 and min(array.shape) > 1 for array in arrays.values())
    with zipfile.ZipFile(target, "w") as archive:
        for name, array in arrays.items():
            # MATLAB has no vectors, only thin matrices. Next to a matrix y, the column u is still u1.
            is_numbered = has_matrix and len(name.rpartition(".")[2]) == 1 and array.shape[1:] == (1,)
            if array.ndim == 2 and 1 in array.shape and not is_numbered:
                array = array.ravel()
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return {"version": "7.3" if is_hdf5 else "5", "skipped": [name for name in found if name not in arrays]}


def _v5_variables(source: Path, most_cells: int) -> Iterator[tuple[str, Any]]:
    import numpy as np
    import scipy.io

    def walk(name: str, value: Any) -> Iterator[tuple[str, Any]]:
        if type(value) is np.ndarray and value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from walk(f"{name}.{field}", value[field].item())
        else:
            yield name, value if type(value) is np.ndarray and value.dtype.kind in "biufc" else None

    with source.open("rb") as file:
        try:
            declared = scipy.io.whosmat(file)
        except TypeError:  # it cannot size MATLAB's objects, such as tables
            declared = []
        for name, shape, kind in declared:
            _check_cells(f"The variable {name!r}", () if kind == "sparse" else shape, most_cells)
        file.seek(0)
        variables = scipy.io.loadmat(file)
    for name, value in variables.items():
        if not name.startswith("__"):
            yield from walk(name, value)


def _hdf5_variables(source: Path, most_cells: int) -> Iterator[tuple[str, Any]]:
    import h5py

    def walk(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for key in group:
            name = prefix + key
            if key.startswith("#"):
                continue
            item = group[key] if isinstance(group.get(key, getlink=True), h5py.HardLink) else None
            if item is None or (isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)):
                raise Refusal(
                    "external-data",
                    f"The variable {name!r} points to data elsewhere, which is never followed. Save the "
                    "values in the file itself.",
                )
            kind = item.attrs.get("MATLAB_class", b"double")
            kind = kind.decode() if isinstance(kind, bytes) else kind
            if isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs and prefix.count(".") < 8:
                yield from walk(item, name + ".")
            elif (
                isinstance(item, h5py.Dataset)
                and kind in _NUMERIC
                and item.dtype.kind in "biuf"
                and not item.attrs.get("MATLAB_empty")
            ):
                _check_cells(f"The variable {name!r}", item.shape, most_cells)
                if item.size > 10_000 * (item.id.get_storage_size() + 100):
                    raise Refusal("corrupt-file", f"The variable {name!r} declares data that the file lacks.")
                yield name, item[...].T  # MATLAB is column-major
            else:
                yield name, None

    with h5py.File(source, "r") as file:
        yield from walk(file, "")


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
