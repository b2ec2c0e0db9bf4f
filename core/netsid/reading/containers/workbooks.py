"""The sheets of a workbook, each as CSV."""

from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

from netsid.errors import InputError, suggest
from netsid.reading.containers.child import convert_in_child
from netsid.reading.context import Context

XLS_MARK = b"\xd0\xcf\x11\xe0"


def workbook_kind(names: Iterable[str]) -> str | None:
    """From the names in a zip."""
    kinds = {"xl/workbook.xml": "xlsx", "xl/workbook.bin": "xlsx", "content.xml": "ods"}
    return next((kinds[name] for name in names if name in kinds), None)


def sheets_as_text(file: BinaryIO, label: str, size: int, context: Context) -> dict[str, Path]:
    """The sheet that the options name, or else the visible ones. `size` is that of the unpacked file."""
    folder, result = convert_in_child("workbook", label, file, 40 * size, context)
    context.add_format(label)
    sheets, told = result["sheets"], context.options.sheet
    wanted = [name for name in sheets if name not in result["hidden"]]
    if told:
        wanted = [told] if told in sheets else [name for name in sheets if name.casefold() == told.casefold()]
        if not wanted:
            raise InputError("unknown-sheet", f"sheet: the workbook has no {told!r}. {suggest(told, sheets)}")
    return {name: folder / str(sheets.index(name)) for name in wanted}
