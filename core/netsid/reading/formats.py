"""Telling a file's format from its content, and opening what holds other files."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import PurePosixPath
from typing import IO, Any, BinaryIO

from netsid.data.dataset import Dataset
from netsid.errors import InputError
from netsid.reading.assembly import assemble
from netsid.reading.containers.arrays import from_arrays
from netsid.reading.containers.damage import parsing
from netsid.reading.containers.frames import from_parquet
from netsid.reading.containers.json_tables import read_json
from netsid.reading.containers.json_text import is_json
from netsid.reading.containers.matlab import is_matlab, read_matlab
from netsid.reading.containers.npy import load_npy, load_npz
from netsid.reading.containers.text.decoding import Text, decode
from netsid.reading.containers.text.delimited import read_delimited
from netsid.reading.containers.workbooks import XLS_MARK, sheets_as_text, workbook_kind
from netsid.reading.context import Context
from netsid.reading.merging import merge_files
from netsid.reading.table import Table
from netsid.reading.wording import listing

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
    r"(?i)(^|/)(__macosx/|\.[^/]|~\$|(readme|licen[cs]e|thumbs\.db|desktop\.ini|plant\.(json|ya?ml))[^/]*$)|"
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
    if head.startswith(XLS_MARK):
        return _read_workbook(file, "xls", size, context)
    return assemble(_table(file, head, size, context), context)


def _table(file: BinaryIO, head: bytes, size: int, context: Context) -> Table:
    if head.startswith(b"\x93NUMPY"):
        context.add_format("npy")
        with parsing("npy"):
            return from_arrays({"": load_npy(file, size, "", context)}, context)
    if head.startswith(b"PAR1") and b"\0" in head:
        context.add_format("parquet")
        with parsing("Parquet"):
            return from_parquet(file, context)
    if is_matlab(head):
        return read_matlab(file, size, context)
    with decode(file, context) as text:
        start = text.file.tell()
        head = text.file.read(4096)
        text.file.seek(start)
        context.add_format("json" if is_json(head) else "text")
        return read_json(text, context) if is_json(head) else read_delimited(text, context)


@contextlib.contextmanager
def _unpacked(open_packed: Callable[[], IO[bytes]], kind: str, context: Context) -> Iterator[BinaryIO]:
    path = context.scratch.new_path()
    with path.open("w+b") as file:
        with parsing(kind), open_packed() as packed:
            while chunk := packed.read(2**20):
                context.unpack(len(chunk))
                file.write(chunk)
        yield file
    path.unlink()


def _read_zip(file: BinaryIO, context: Context, depth: int) -> Dataset:
    with parsing("zip"):
        archive = zipfile.ZipFile(file)
    names, declared = archive.namelist(), sum(info.file_size for info in archive.infolist())
    context.unpack(declared)  # refuse a bomb before unpacking any of it
    if kind := workbook_kind(names):
        return _read_workbook(file, kind, declared, context)
    if names and all(name.endswith(".npy") for name in names):
        context.add_format("npz")
        with parsing("npz"):
            table = from_arrays(load_npz(archive, context), context)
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


def _read_workbook(file: BinaryIO, label: str, size: int, context: Context) -> Dataset:
    """The one sheet that holds a record."""
    paths = sheets_as_text(file, label, size, context)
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
