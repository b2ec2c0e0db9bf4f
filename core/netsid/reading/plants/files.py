"""Telling the form of a plant file from its content."""

import re
import zipfile
from typing import Any, BinaryIO

from netsid.errors import InputError
from netsid.reading.containers.damage import parsing
from netsid.reading.containers.json_text import is_json, parse_json
from netsid.reading.containers.text.decoding import decode
from netsid.reading.containers.workbooks import XLS_MARK, sheets_as_text, workbook_kind
from netsid.reading.context import Context
from netsid.reading.plants.table import from_text
from netsid.reading.plants.yaml_text import from_yaml
from netsid.reading.wording import listing

_YAML = re.compile(r"""(?m)^[ -]*["']?(subsystems|layout|outputs)["']? *:(\s|$)|^ *- +\{?name *: """)


def plant_fields(file: BinaryIO, context: Context) -> Any:
    """The fields of a `Plant`, not yet checked."""
    file.seek(0)
    head = file.read(4)
    file.seek(0)
    if head == XLS_MARK or head.startswith(b"PK\3"):
        return _from_workbook(file, head, context)
    try:
        with decode(file, context) as decoded:
            text = decoded.file.read().decode()
    except InputError as error:
        raise _unknown_form() if error.code == "unknown-format" else error from None
    text = re.sub(r"(?m)^```.*", "", text)  # as copied from a chat or a manual
    if is_json(text[:4096].encode()) or text.lstrip().startswith(("{", "[")):
        return _from_json(text)
    if not _YAML.search(text) and (fields := from_text(text, context.options.separator)):
        return fields
    if _YAML.search(text) or re.search(r"(?m)^\w+:\s", text):
        return from_yaml(text)
    raise _unknown_form()


def _from_json(text: str) -> Any:
    try:
        return parse_json(text)
    except InputError as error:
        if error.code == "corrupt-file" and re.match(r"\s*\{\s*\w+: ", text):  # YAML has braces too
            return from_yaml(text)
        lead = "The plant is not valid JSON. " if error.code == "corrupt-file" else ""
        raise InputError("invalid-plant", lead + error.message) from None


def _from_workbook(file: BinaryIO, head: bytes, context: Context) -> Any:
    kind: str | None = "xls"
    size = context.scratch.size
    if head != XLS_MARK:
        with parsing("xlsx"):
            archive = zipfile.ZipFile(file)
        kind, size = workbook_kind(archive.namelist()), sum(info.file_size for info in archive.infolist())
        context.unpack(size)
    sheets = sheets_as_text(file, kind, size, context) if kind else {}
    tables = {name: own for name, path in sheets.items() if (own := from_text(path.read_text("utf-8"), ","))}
    if len(tables) > 1:
        raise InputError(
            "several-tables", f"The sheets {listing(tables)} all hold a plant. Set sheet to one."
        )
    if not tables:
        raise _unknown_form()
    return tables.popitem()[1]


def _unknown_form() -> InputError:
    return InputError(
        "invalid-plant",
        "The file holds no plant. Write it as JSON or YAML with 'subsystems' or 'layout', or as a table "
        "(CSV or xlsx) with the columns name, inputs, outputs and neighbors.",
    )
