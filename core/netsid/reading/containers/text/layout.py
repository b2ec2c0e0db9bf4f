"""The shape of delimited text, from its first lines: separator, names, units, first row of data."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from netsid.errors import InputError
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
    STATE,
    TIME,
    VALUES,
    WORD,
    Row,
    is_comment,
    kind_of,
    split_rows,
)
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


def find_layout(lines: list[str], context: Context, separator: str | None = None) -> Layout:
    """Examine the first lines of a file."""
    if declared := re.fullmatch(r'"?sep=([\t,;|])"?\s*', lines[0] if lines else ""):
        separator, lines = separator or declared[1], ["\n", *lines[1:]]
    told = context.options.separator
    separator = separator or {"tab": "\t", "space": SPACE}.get(told or "", told) or _choose_separator(lines)
    rows = _rows(lines, separator)
    header_row = context.options.header_row
    first = _first_data_row(rows, after=header_row or 0)
    if first is None or _is_prose(rows[first:], separator):
        raise InputError(
            "no-data",
            "No rows of numbers were found at the start of the file. Check that the export holds data; "
            "if it does, set separator, or header_row to the line with the names.",
        )
    above, data = rows[:first], rows[first:]
    key = _key(_typical_kinds(data) or data[0].kinds)
    sample = [row.cells for row in data if row.kinds[key : key + 1] != WORD and not is_comment(row.cells)]
    sample = sample or [data[0].cells]
    lengths = sorted(map(len, sample))
    width = lengths[len(lengths) // 2]
    above = [as_header(row, lines, separator, width) for row in above]

    at = find_header(above, data[0], sample, context)
    names = [""] * lengths[-1]
    if at is not None:
        names = read_names(above, at, sample, lines[above[at].line - 1], separator)
    report_skipped(above, at, width, context)
    context.facts |= {"header_row": None if at is None else above[at].line, "first_data_row": data[0].line}
    return Layout(
        separator=separator,
        names=names,
        units=read_units([] if at is None else above[at + 1 :], len(names)),
        kinds="".join(_column_kind(sample, column) for column in range(len(names))),
        key=min(key, len(names) - 1),
        first_line=data[0].line,
        headers=[row.cells for row in above],
        sample=sample,
        sample_time=stated_sample_time(above),
    )


def _is_prose(rows: list[Row], separator: str) -> bool:
    """Whether these are only words with the odd number among them."""
    kinds = "".join(row.kinds for row in rows)
    mostly_words = TIME not in kinds and kinds.count(WORD) >= kinds.count(NUMBER) + kinds.count(MISSING)
    return mostly_words and WORD in kinds and (separator == SPACE or (len(rows) == 1 and rows[0].line == 1))


def _rows(lines: list[str], separator: str) -> list[Row]:
    rows = (row for row in split_rows(lines, separator) if row[1])
    return [Row.of(line, cells) for line, cells in rows]


def _choose_separator(lines: list[str]) -> str:
    """The one that leaves most of the text in cells that are values; then the one that fits a header."""
    filled = [line[:2000] for line in lines if line.strip()]
    excerpt = filled if len(filled) <= 60 else filled[:30] + filled[-30:]

    def score(separator: str) -> tuple[float, bool, bool]:
        rows = [row for line in excerpt for row in _rows([line], separator)]
        cells = [pair for row in rows[len(rows) // 3 :] for pair in zip(row.cells, row.kinds, strict=False)]
        # Counting digits alone keeps the words of titles and remarks from having a say.
        digits = [(sum(map(str.isdigit, cell)) + (kind == STATE), kind in VALUES) for cell, kind in cells]
        share = sum(number for number, is_value in digits if is_value) / (sum(n for n, _ in digits) or 1)
        first = _first_data_row(rows)
        if first is None:
            return 0, False, False
        width = Counter(len(row.cells) for row in rows[first:]).most_common(1)[0][0]
        fits = any(len(row.cells) >= width for row in rows[max(0, first - 3) : first])
        return round(share * 20), fits, width > 1

    text = "".join(excerpt)
    present = [separator for separator in "\t;|,~^" if separator in text]
    # A separator that does not occur stands for a single column.
    absent = [separator for separator in ",;\t" if separator not in text][:1]
    scores = {separator: score(separator) for separator in (*present, *absent, SPACE)}
    # Blanks also cut remarks into words and numbers, so they count only where no separator gives a table.
    if any(wide and share >= 10 for separator, (share, _, wide) in scores.items() if separator != SPACE):
        share, fits, wide = scores[SPACE]
        scores[SPACE] = share - 3, fits, wide
    best = max(scores, key=scores.__getitem__)
    return SPACE if best == "\t" and _is_aligned(excerpt) else best


def _is_aligned(lines: list[str]) -> bool:
    """Whether runs of tabs only line up the columns: the rows have the same cells at different places."""
    rows = [[bool(cell) for cell in row.cells] for row in _rows(lines, "\t") if len(row.cells) > 1]
    has_names = any(WORD in row.kinds for row in _rows(lines[:1], "\t"))
    return (
        has_names
        and len(set(map(sum, rows))) == 1 < len(set(map(tuple, rows)))
        and all(row[0] for row in rows)
    )


def _typical_kinds(rows: Sequence[Row]) -> str:
    """The pattern of the rows that hold the most values; settings such as "Gain,5" count for little."""
    weights: dict[str, float] = {}
    for row in rows:
        values = sum(map(row.kinds.count, VALUES))
        setting = row.kinds[0] == WORD and (TIME not in row.kinds or values == 1)
        weight = 0 if is_comment(row.cells) else values * values * (0.05 if setting else 1)
        weights[row.kinds] = weights.get(row.kinds, 0) + weight
    return max(weights, key=weights.__getitem__) if any(weights.values()) else ""


def _key(kinds: str) -> int:
    return next(kinds.index(kind) for kind in (TIME, NUMBER, STATE, kinds[0]) if kind in kinds)


def _first_data_row(rows: list[Row], after: int = 0) -> int | None:
    """Find a typical row with data below it, then go up for as long as the rows are data."""
    top = sum(row.line <= after for row in rows)
    typical = _typical_kinds(rows[top:])
    if not typical:
        lost = [not row.kinds.strip(MISSING + BLANK) for row in rows]
        return lost.index(True, top) if any(lost[top:]) else None
    key = _key(typical)

    def is_data(row: Row) -> bool:
        kinds = row.kinds.ljust(len(typical), BLANK)
        if is_comment(row.cells) or (kinds[0] == WORD and typical[0] == BLANK):
            return False
        if kinds[key] == typical[key] != STATE:
            return True
        if not any(kind in kinds for kind in VALUES) and (typical[key] == TIME or _is_dashes(row)):
            return False
        pairs = [(own, usual) for own, usual in zip(kinds, typical, strict=False) if usual in VALUES]
        foreign = any(own in (WORD, STATE, TIME) and own != usual for own, usual in pairs)
        return (
            not foreign and any(own != BLANK for own, _ in pairs) and kinds.count(WORD) <= typical.count(WORD)
        )

    matches = [at for at in range(top, len(rows)) if rows[at].kinds == typical and is_data(rows[at])]
    if not matches:
        return None
    first = next((at for at in matches if all(map(is_data, rows[at + 1 : at + 2]))), matches[0])
    for at in range(first - 1, top - 1, -1):
        if is_data(rows[at]):
            first = at
        elif not _interrupts_data(rows, at, typical):
            break
    if first == top and not after and _is_numbered_header(rows[first:]):
        return first + 1
    return first


def _is_dashes(row: Row) -> bool:
    """A rule under the names, or a row of units where there are none."""
    return not "".join(row.cells).strip("-_")


def _interrupts_data(rows: list[Row], at: int, typical: str) -> bool:
    """Whether a row is a remark, a repeated header or a spoiled sample, and so not the top of the table."""
    if any(row.cells == rows[at].cells for row in rows[:at]):
        return True
    row = rows[at]
    if len(row.cells) == 1 < len(typical):
        return at > 0 and len(rows[at - 1].cells) > 1
    # A historian's word for a time or a first number, with data above it.
    is_sample = any(kind in row.kinds for kind in VALUES) or len(set(row.cells)) == 1
    return is_sample and at > 0 and rows[at - 1].kinds == typical and len(row.kinds) == len(typical)


def _is_numbered_header(rows: list[Row]) -> bool:
    """Whether the first row is 0,1,2,..., as pandas names columns, above columns of fractions."""
    cells = rows[0].cells[rows[0].cells[0] == "" :]
    if len(rows) < 3 or len(rows[0].cells) < 2 or cells != [str(i) for i in range(len(cells))]:
        return False
    return not any(cell.lstrip("-").isdigit() for row in rows[1:4] for cell in row.cells[-len(cells) :])


def _column_kind(sample: list[list[str]], column: int) -> str:
    kinds = Counter(kind_of(cells[column]) for cells in sample[:100] if column < len(cells))
    del kinds[BLANK], kinds[MISSING]
    return kinds.most_common(1)[0][0] if kinds else BLANK
