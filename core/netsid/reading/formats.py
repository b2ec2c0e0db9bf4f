"""Telling a file's format from its content, and opening what holds other files."""

import bz2
import contextlib
import errno
import gzip
import io
import json
import lzma
import os
import re
import shutil
import subprocess
import sys
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any, BinaryIO

from netsid.data.dataset import Dataset
from netsid.errors import InputError, LimitError, NetsidError, suggest
from netsid.reading import arrays
from netsid.reading.archives import merge_files
from netsid.reading.assembly import assemble
from netsid.reading.decoding import Text, decode
from netsid.reading.delimited import read_delimited
from netsid.reading.json_tables import is_json, read_json
from netsid.reading.table import Context, Table, count, listing

_DEEPEST = 3
_COMPRESSIONS: dict[str, tuple[bytes, Callable[[BinaryIO], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\0", lzma.open),
}
_REFUSED = {
    rb"\x80[\x02-\x05]": "a Python pickle, which is never loaded",
    rb"\x89HDF": "HDF5, but not a MATLAB file",
    rb"%PDF-": "a PDF",
    rb"(?s).{257}ustar[\0 ]": "a tar archive",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "packed with 7-Zip, RAR or Zstandard",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": "XML or HTML",
}
_NOT_DATA = re.compile(
    r"(?i)(^|/)(__macosx/|\.[^/]|~\$|(readme|licen[cs]e|thumbs\.db|desktop\.ini|plant\.json)[^/]*$)|"
    r"\.(md|pdf|png|jpe?g|docx?|html?|py|m)$|/$"
)


def read_file(file: BinaryIO, context: Context, depth: int = 0) -> Dataset:
    """The dataset in a seekable file."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    head = file.read(1024)
    file.seek(0)
    if not head.strip():
        raise InputError("no-data", "The file is empty. Check the export, and that it was sent as the body.")
    if depth > _DEEPEST:
        raise InputError("unknown-format", "The file is an archive nested too deeply. Unpack it first.")
    for pattern, what in _REFUSED.items():
        if re.match(pattern, head):
            raise InputError(
                "unknown-format",
                f"The file is {what}. Export it as CSV, xlsx, Parquet, npz, MATLAB or JSON, perhaps in a "
                "zip or gzip.",
            )
    for name, (pattern, open_packed) in _COMPRESSIONS.items():
        if re.match(pattern, head):
            context.add_format(name)
            with _unpacked(lambda: open_packed(file), name, context) as inner:  # noqa: B023
                return read_file(inner, context, depth + 1)
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return _read_zip(file, context, depth)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return _read_workbook(file, "xls", size, context)
    return assemble(_table(file, head, size, context), context)


def _table(file: BinaryIO, head: bytes, size: int, context: Context) -> Table:
    if head.startswith(b"\x93NUMPY"):
        context.add_format("npy")
        with _parsing("npy"):
            return arrays.from_arrays({"": arrays.load_npy(file, size, "", context)}, context)
    if head.startswith(b"PAR1") and b"\0" in head:
        context.add_format("parquet")
        with _parsing("Parquet"):
            return arrays.from_parquet(file, context)
    if head[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI") or head[512:516] == b"\x89HDF":
        return _read_matlab(file, size, context)
    with decode(file, context) as text:
        start = text.file.tell()
        head = text.file.read(4096)
        text.file.seek(start)
        context.add_format("json" if is_json(head) else "text")
        return read_json(text, context) if is_json(head) else read_delimited(text, context)


@contextlib.contextmanager
def _parsing(kind: str) -> Iterator[None]:
    """Parsers raise errors of every type on a damaged file. A failing machine is another matter."""
    try:
        yield
    except (NetsidError, ImportError):
        raise
    except Exception as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EMFILE):
            raise
        raise _damaged(kind, str(error)[:200] or type(error).__name__) from None


def _damaged(kind: str, cause: str) -> InputError:
    cause = "".join(filter(str.isprintable, cause)).rstrip(". ")
    return InputError(
        "corrupt-file", f"The {kind} file is damaged, cut short or locked ({cause}). Save or send it again."
    )


@contextlib.contextmanager
def _unpacked(open_packed: Callable[[], IO[bytes]], kind: str, context: Context) -> Iterator[BinaryIO]:
    path = context.scratch.new_path()
    with path.open("w+b") as file:
        with _parsing(kind), open_packed() as packed:
            while chunk := packed.read(2**20):
                context.unpack(len(chunk))
                file.write(chunk)
        yield file
    path.unlink()


def _read_zip(file: BinaryIO, context: Context, depth: int) -> Dataset:
    with _parsing("zip"):
        archive = zipfile.ZipFile(file)
    names, declared = archive.namelist(), sum(info.file_size for info in archive.infolist())
    context.unpack(declared)  # refuse a bomb before unpacking any of it
    if {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(names):
        return _read_workbook(file, "ods" if "content.xml" in names else "xlsx", declared, context)
    if names and all(name.endswith(".npy") for name in names):
        context.add_format("npz")
        with _parsing("npz"):
            table = arrays.from_arrays(arrays.load_npz(archive, context), context)
        return assemble(table, context)
    context.unpack(-declared)
    context.add_format("zip")
    members = [info for info in archive.infolist() if not _NOT_DATA.search(info.filename)]
    if not members:
        raise InputError("no-data", "The zip holds no data files. Pack one for each subsystem.")
    context.limits.check_shape(1, len(members), "The zip, with a column for each file,")
    parts, cells = [], 0
    for info in members:
        try:
            with _unpacked(lambda: archive.open(info), "zip", context) as inner:  # noqa: B023
                parts.append(read_file(inner, context.for_part(), depth + 1))
        except InputError as error:
            raise type(error)(error.code, f"In {info.filename!r}: {error.message}") from None
        cells += parts[-1].values.size
        context.limits.check_shape(cells, 1, "The zip, taken as one column,")
    paths = [PurePosixPath(info.filename) for info in members]
    stems = [re.sub(r"(\.[A-Za-z]\w{0,6}){1,2}$", "", path.name) for path in paths]
    repeats = Counter(stems)
    labels = [
        f"{path.parent}/{stem}" if repeats[stem] > 1 else stem
        for path, stem in zip(paths, stems, strict=True)
    ]
    context.facts["parts"] = tuple(info.filename for info in members)
    return merge_files(labels, parts, context)


def _convert(
    kind: str, label: str, file: BinaryIO, memory: int, context: Context
) -> tuple[Path, dict[str, Any]]:
    """Run `converters.py` on a file, within bounds of memory, disk and time."""
    source, target, limits = context.scratch.new_path(), context.scratch.new_path(), context.limits
    file.seek(0)
    with source.open("wb") as copy:
        shutil.copyfileobj(file, copy)
    script = Path(__file__).with_name("converters.py")
    memory = 2**31 + min(memory, 32 * limits.max_cells, 4 * limits.max_unpacked_bytes)
    bounds = (limits.max_cells, memory, limits.max_unpacked_bytes)
    seconds = 60 + source.stat().st_size / 1e5
    # The child finds its libraries where this process does, and loads no HDF5 plugin that a file asks for.
    settings = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "HDF5_PLUGIN_PRELOAD": "::"}
    try:
        run = subprocess.run(
            [sys.executable, "-P", script, kind, source, target, *map(str, bounds)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=seconds,
            env=os.environ | settings | {"OPENBLAS_NUM_THREADS": "1"},
        )
    except subprocess.TimeoutExpired:
        raise _damaged(label, f"it was not read in {seconds:.0f} s") from None
    if b"ModuleNotFoundError" in run.stderr or b"ImportError" in run.stderr:
        raise ImportError(run.stderr.decode(errors="replace").splitlines()[-1])
    if run.returncode:
        raise _damaged(label, "its parser stopped, or ran out of the memory allowed for a file of this size")
    result: dict[str, Any] = json.loads(run.stdout.splitlines()[-1])
    if "errno" in result:
        raise OSError(result["errno"], os.strerror(result["errno"]))
    if "overflow" in result:
        context.unpack(limits.max_unpacked_bytes + 1)
    if "failure" in result:
        raise _damaged(label, result["failure"])
    if "refusal" in result:
        raise (LimitError if result["refusal"][0] == "too-many-cells" else InputError)(*result["refusal"])
    return target, result


def _read_matlab(file: BinaryIO, size: int, context: Context) -> Table:
    path, result = _convert("matlab", "MATLAB", file, 20_000 * size, context)
    context.add_format(f"matlab v{result['version']}")
    with zipfile.ZipFile(path) as archive:
        if not archive.namelist():
            raise InputError(
                "no-data",
                "The MATLAB file holds no numeric arrays. Convert tables and other objects first, as with "
                "table2array, or export them with writetable.",
            )
        if skipped := result["skipped"]:
            message = f"Left out {count(len(skipped), 'variable')} with no plain numbers: {listing(skipped)}."
            context.note("ignored-arrays", message)
        found = arrays.load_npz(archive, context)
    return arrays.from_arrays(arrays.without_shared_prefix(found), context)


def _read_workbook(file: BinaryIO, label: str, size: int, context: Context) -> Dataset:
    """The one sheet that holds a record."""
    folder, result = _convert("workbook", label, file, 40 * size, context)
    context.add_format(label)
    sheets, told = result["sheets"], context.options.sheet
    wanted = [name for name in sheets if name not in result["hidden"]]
    if told:
        wanted = [told] if told in sheets else [name for name in sheets if name.casefold() == told.casefold()]
        if not wanted:
            raise InputError("unknown-sheet", f"sheet: the workbook has no {told!r}. {suggest(told, sheets)}")
    paths = {name: folder / str(sheets.index(name)) for name in wanted}
    found: dict[str, Dataset | InputError] = {}
    sizes = {}
    for name, path in paths.items():
        own = context.for_part()
        own.facts = context.facts | {"parts": (name,)}
        with path.open("rb") as sheet:
            sizes[name] = sum(1 for _ in sheet)
            sheet.seek(0)
            try:
                found[name] = assemble(read_delimited(Text(sheet, sizes[name]), own, ","), own)
            except InputError as error:
                found[name] = type(error)(error.code, f"In the sheet {name!r}: {error.message}")
    # Sheets of notes and settings have no rows of numbers, or a handful.
    tables = [name for name, own in found.items() if isinstance(own, Dataset) or own.code != "no-data"]
    tables = [name for name in tables if sizes[name] >= min(10, max(map(sizes.__getitem__, tables)))]
    if len(tables) > 1:
        raise InputError("several-tables", f"The sheets {listing(tables)} all hold data. Set sheet to one.")
    outcome = found[tables[0]] if tables else next(iter(found.values()), None)
    if isinstance(outcome, Dataset):
        return outcome
    raise outcome or InputError("no-data", "The workbook has no visible sheet. Set sheet.")
