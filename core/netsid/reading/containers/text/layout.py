"""The shape of delimited text, from its first lines: separator, names, units, first row of data."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from netsid.errors import InputError
from netsid.reading.containers.text.first_row import first_data_row, key_column, typical_kinds
from netsid.reading.containers.text.header import (
    as_header,
    find_header,
    read_names,
    read_units,
    report_skipped,
    stated_sample_time,
)
from netsid.reading.containers.text.rows import (
    BLANK,
    MISSING,
    NUMBER,
    SPACE,
    TIME,
    WORD,
    Row,
    bad_rows_allowed,
    is_comment,
    kind_of,
    split_rows,
)
from netsid.reading.containers.text.separator import choose_separator
from netsid.reading.context import Context


@dataclass
class Layout:
    """Where the table is in the text."""

    separator: str
    names: list[str]
    units: list[str | None]
    kinds: str
    """Of each column, as most of its first cells are."""
    key: int
    """The column whose cell shows best whether a row is data: the time, or else the first number."""
    first_line: int
    headers: list[list[str]]
    """The rows above the data, which turn up again where files were joined."""
    sample: list[list[str]]
    sample_time: float | None
    margin: int
    """The leading columns that hold a block of settings, beside the table."""


def find_layout(lines: list[str], context: Context, separator: str | None = None) -> Layout:
    """Examine the first lines of a file."""
    if declared := re.fullmatch(r'"?sep=([\t,;|])"?\s*', lines[0] if lines else ""):
        separator, lines = separator or declared[1], ["\n", *lines[1:]]
    told = context.options.separator
    separator = separator or {"tab": "\t", "space": SPACE}.get(told or "", told) or choose_separator(lines)
    split = list(split_rows(lines, separator))
    rows = [Row.of(line, cells) for line, cells in split if cells]
    if margin := _margin(rows):
        rows = [Row.of(row.line, [""] * margin + row.cells[margin:]) for row in rows if row.cells[margin:]]
    header_row = context.options.header_row
    first = first_data_row(rows, after=header_row or 0)
    if first is None or _is_prose(rows[first:], separator):
        raise InputError(
            "no-data",
            "No rows of numbers were found at the start of the file. Check that the export holds data; "
            "if it does, set separator, or header_row to the line with the names.",
        )
    above, data = rows[:first], rows[first:]
    key = key_column(typical_kinds(data) or data[0].kinds)
    sound = [row for row in data if row.kinds[key : key + 1] != WORD and not is_comment(row.cells)]
    sample = _without_overlong(sound or data[:1], lines, separator)
    lengths = sorted(map(len, sample))
    width = lengths[len(lengths) // 2]
    above = [as_header(row, lines, separator, width) for row in above]

    at = find_header(above, data[0], sample, context)
    names = [""] * lengths[-1]
    if at is not None:
        names = read_names(above, at, sample, lines[above[at].line - 1], separator)
    elif margin and _is_abscissa([cells[margin] for cells in sample]):
        names[margin] = "time"
    first_line, unclosed = data[0].line, {line for line, cells in split if cells is None}
    while first_line - 1 in unclosed:
        first_line -= 1
    report_skipped(above, at, width, context)
    context.facts |= {"header_row": None if at is None else above[at].line, "first_data_row": first_line}
    return Layout(
        separator=separator,
        names=names,
        units=read_units([] if at is None else above[at + 1 :], len(names)),
        kinds="".join(_column_kind(sample, column) for column in range(len(names))),
        key=min(key, len(names) - 1),
        first_line=first_line,
        headers=[row.cells for row in above],
        sample=sample,
        sample_time=stated_sample_time(above),
        margin=margin,
    )


def _margin(rows: list[Row]) -> int:
    """Settings may stand left of the first rows, set off by an empty column, as oscilloscopes write them."""
    for gap in range(1, 5):
        if not any(row.kinds[gap : gap + 1].strip(BLANK) for row in rows):
            beside = [row.kinds for row in rows if row.kinds[gap:]]
            settings = [kinds for kinds in beside if kinds[:gap].strip(BLANK)]
            is_block = 2 <= len(settings) < len(beside) / 2 and settings[0] == beside[0]
            is_labeled = is_block and sum(kinds[0] == WORD for kinds in settings) > 0.8 * len(settings)
            return gap + 1 if is_labeled and NUMBER in beside[-1][gap:] else 0
    return 0


def _is_abscissa(cells: list[str]) -> bool:
    try:
        steps = np.diff(np.array(cells, dtype=float))
    except ValueError:
        return False
    return len(steps) > 2 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.01, atol=0)


def _without_overlong(rows: list[Row], lines: list[str], separator: str) -> list[list[str]]:
    """The odd row with more cells than the others have room for must not add columns."""

    def written(row: Row) -> int:
        return len(row.cells) if separator == SPACE else lines[row.line - 1].count(separator) + 1

    room = sorted(map(written, rows))[len(rows) - 1 - bad_rows_allowed(len(rows))]
    return [row.cells for row in rows if len(row.cells) <= room] or [rows[0].cells]


def _is_prose(rows: list[Row], separator: str) -> bool:
    """Whether these are only words with the odd number among them."""
    kinds = "".join(row.kinds for row in rows)
    mostly_words = TIME not in kinds and kinds.count(WORD) >= kinds.count(NUMBER) + kinds.count(MISSING)
    return mostly_words and WORD in kinds and (separator == SPACE or (len(rows) == 1 and rows[0].line == 1))


def _column_kind(sample: list[list[str]], column: int) -> str:
    kinds = Counter(kind_of(cells[column]) for cells in sample[:100] if column < len(cells))
    del kinds[BLANK], kinds[MISSING]
    return kinds.most_common(1)[0][0] if kinds else BLANK
