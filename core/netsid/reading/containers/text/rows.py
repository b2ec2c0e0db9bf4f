"""Lines of text as rows of cells, and the kind of each cell."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from netsid.errors import InputError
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


def split_rows(lines: Iterable[str], separator: str, first_line: int = 1) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and cells, trimmed, without the empty ones at the end."""
    if separator == SPACE:
        for number, line in enumerate(lines, first_line):
            is_remark = line.startswith(("# ", "% "))
            yield (
                number,
                [line.strip()] if is_remark else ["".join(cell) for cell in _SPACED_CELL.findall(line)],
            )
        return
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), first_line
    try:
        for row in reader:
            cells = [cell.strip().lstrip("\ufeff") for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            yield number, cells
            number = first_line + reader.line_num
    except csv.Error:
        raise unclosed_quote(number) from None


def unclosed_quote(line: int) -> InputError:
    return InputError(
        "malformed-table",
        f"Line {line:,} has a quotation mark that is never closed, or a cell too long to be data. "
        "Mend the line, or set separator.",
    )
