"""Lines of text as rows of cells, and the kind of each cell."""

import contextlib
import csv
import re
import statistics
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.dates import looks_like_time
from netsid.reading.cells.numbers import parse_number

SPACE = " "
"""As a separator: any run of blanks."""

# The kinds of cell. A state is a boolean or a number with a unit: a value in some columns, a word in others.
BLANK, MISSING, NUMBER, STATE, TIME, WORD = "-", "m", "n", "s", "t", "w"
VALUES = NUMBER + STATE + TIME

EXAMINED_COLUMNS = 60
COMMENT = re.compile(r"(#+(?!\d)|//|%+(?![^\W_])|!|;)\s*")
_SPACED_CELL = re.compile(
    r'"([^"]*)"|((?:\d+[-/.]\w+[-/.]\d+ +)?\d+:\d\d[\d:.,+Z-]*(?: [AP]M\b)?(?!\S)|[^ \t\r\n]+)'
)


class Row(NamedTuple):
    line: int
    """Where it starts, counted from 1."""
    cells: list[str]
    """Without the empty ones at the end."""
    kinds: str
    """Of its first cells, a letter each."""

    @classmethod
    def of(cls, line: int, cells: list[str]) -> "Row":
        return cls(line, cells, "".join(map(kind_of, cells[:EXAMINED_COLUMNS])))


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> str:
    if not cell:
        return BLANK
    if number := parse_number(cell):
        return STATE if number.unit else NUMBER
    if words.plain(cell) in words.BOOLEANS:
        return STATE
    if words.is_missing_word(cell):
        return MISSING
    return TIME if looks_like_time(cell) else WORD


def is_comment(cells: Sequence[str]) -> bool:
    return bool(COMMENT.match(cells[0])) and kind_of(cells[0][:100]) != MISSING


def split_rows(
    lines: Sequence[str], separator: str, first_line: int = 1, width: int | None = None
) -> Iterator[tuple[int, list[str] | None]]:
    """Each row's line number and cells, trimmed, without the empty ones at the end.

    A line whose quotation mark would swallow the rows below it has None. Rows have about `width` cells.
    """
    if separator == SPACE:
        for number, line in enumerate(lines, first_line):
            is_remark = line.startswith(("# ", "% "))
            yield number, [line.strip()] if is_remark else list(map("".join, _SPACED_CELL.findall(line)))
        return
    width = width or 1 + (statistics.median_low(line.count(separator) for line in lines) if lines else 0)
    at = 0
    while at < len(lines):
        first, rest = at, map(lines.__getitem__, range(at, len(lines)))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True)
        with contextlib.suppress(csv.Error):
            for row in reader:
                spans_lines = first + reader.line_num > at + 1
                # A lone column has no separators to tell by, but its name may well take two lines.
                is_name = width == 1 and at == 0 and reader.line_num == 2
                if (
                    spans_lines
                    and not is_name
                    and any("\n" in cell and cell.count(separator) >= width - 1 for cell in row)
                ):
                    break
                cells = [cell.strip().lstrip("\ufeff") for cell in row]
                while cells and not cells[-1]:
                    cells.pop()
                yield first_line + at, cells
                at = first + reader.line_num
        if at < len(lines):
            yield first_line + at, None
            at += 1


def bad_rows_allowed(rows: int) -> int:
    """With more than these, the fault is in how the table is read, and not in some rows."""
    return max(rows // 10, rows >= 5)
