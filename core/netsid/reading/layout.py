"""The shape of delimited text, from its first lines: separator, names, units, first row of data."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from netsid.errors import InputError
from netsid.reading import vocabulary as words
from netsid.reading.cells import parse_number
from netsid.reading.dates import looks_like_time
from netsid.reading.table import Context, count, quote

SPACE = " "
"""As a separator: any run of blanks."""

# The kinds of cell. A state is a boolean or a number with a unit: a value in some columns, a word in others.
BLANK, MISSING, NUMBER, STATE, TIME, WORD = "-", "m", "n", "s", "t", "w"
VALUES = NUMBER + STATE + TIME

_EXAMINED_COLUMNS = 60
_COMMENT = re.compile(r"(#+|//|%+|!|;)\s*")
_SPACED_CELL = re.compile(
    r'"([^"]*)"|((?:\d+[-/.]\w+[-/.]\d+ +)?\d+:\d\d[\d:.,+Z-]*(?: [AP]M\b)?(?!\S)|[^ \t\r\n]+)'
)


class Row(NamedTuple):
    line: int
    """Where it starts, counted from 1."""
    cells: list[str]
    """Without the empty ones at the end."""
    kinds: str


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
    return bool(_COMMENT.match(cells[0])) and kind_of(cells[0][:100]) != MISSING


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
    above = [_as_header(row, lines, separator, width) for row in above]

    at = _find_header(above, data[0], sample, context)
    names = [] if at is None else _names(above, at, sample, lines)
    if at is None or separator != ",":  # unquoted decimal commas also make rows longer than the header
        names += [""] * ((lengths[-1] if at is None else width) - len(names))
    below = [] if at is None else above[at + 1 :]
    units = next((row.cells for row in below if _unit_share(row) >= 0.4), [])
    _report_skipped(above, at, width, context)
    context.facts |= {"header_row": None if at is None else above[at].line, "first_data_row": data[0].line}
    return Layout(
        separator=separator,
        names=names,
        units=[unit.strip("[]()") or None for unit in (units + [""] * len(names))[: len(names)]],
        kinds="".join(_column_kind(sample, column) for column in range(len(names))),
        key=min(key, len(names) - 1),
        first_line=data[0].line,
        headers=[row.cells for row in above],
        sample=sample,
        sample_time=_stated_sample_time(above),
    )


def _is_prose(rows: list[Row], separator: str) -> bool:
    """Whether these are only words with the odd number among them."""
    kinds = "".join(row.kinds for row in rows)
    mostly_words = TIME not in kinds and kinds.count(WORD) >= kinds.count(NUMBER) + kinds.count(MISSING)
    return mostly_words and WORD in kinds and (separator == SPACE or (len(rows) == 1 and rows[0].line == 1))


def _rows(lines: list[str], separator: str) -> list[Row]:
    rows = (row for row in split_rows(lines, separator) if row[1])
    return [Row(line, cells, "".join(map(kind_of, cells[:_EXAMINED_COLUMNS]))) for line, cells in rows]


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
    return max(scores, key=scores.__getitem__)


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


def _as_header(row: Row, lines: list[str], separator: str, width: int) -> Row:
    """Names between blanks may hold blanks themselves, and may follow a comment mark."""
    if separator != SPACE or len(row.cells) == width:
        return row
    line = _COMMENT.sub("", lines[row.line - 1].strip(), count=1) if is_comment(row.cells) else None
    line = line or lines[row.line - 1].strip()
    for pattern in (r"\S+", r"\S+(?: \S+)*", r"(?i)date +time\b|\S+(?: +[(\[][^)\]]*[)\]])?"):
        if len(cells := re.findall(pattern, line.replace("\t", "  "))) == width:
            return Row(row.line, cells, "".join(map(kind_of, cells[:_EXAMINED_COLUMNS])))
    return Row(row.line, [line], WORD)


def _unit_share(row: Row) -> float:
    cells = [cell for cell in row.cells[:_EXAMINED_COLUMNS] if cell]
    return sum(map(words.is_unit, cells)) / len(cells)


def _find_header(above: list[Row], first: Row, sample: list[list[str]], context: Context) -> int | None:
    """Of the rows just above the data, the one that is most like a row of names."""
    told = context.options.header_row
    if told is not None:
        at = next((at for at, row in enumerate(above) if row.line == told), None)
        if told and at is None:
            raise InputError("invalid-request", f"header_row: line {told} is empty. Count lines from 1.")
        return at
    used = sorted({at for cells in sample for at, cell in enumerate(cells[:_EXAMINED_COLUMNS]) if cell})

    def filled(row: Row) -> list[str]:
        return [row.cells[at] for at in used if at < len(row.cells) and row.cells[at]]

    scores = {}
    for at, row in list(enumerate(above))[-20:]:
        cells = filled(row)
        if len(cells) <= (len(used) - (not row.cells[0])) / 2:
            continue
        score = (len(cells) + len(set(cells))) / 2 / len(used)
        score += 0.5 * any(
            cells.count(cell) == 1 and (words.is_time_name(cell) or cell == "t") for cell in cells[:3]
        )
        # Between the names and the data there may be units and descriptions, but not titles or settings.
        score -= 0.3 * sum(
            len(filled(own)) < 2 <= len(used) and not is_comment(own.cells) for own in above[at + 1 :]
        )
        score -= 0.3 * (is_comment(row.cells) and row.cells[0] != "#") + 0.3 * row.cells[0].endswith(":")
        score -= 0.6 * sum(map(row.kinds.count, NUMBER + TIME)) / len(row.kinds)
        if at and above[at - 1].line == row.line - 1 and len(filled(above[at - 1])) >= len(cells) - 1:
            score -= _unit_share(row) * (at - 1 in scores)
        scores[at] = round(score, 6)
    if not scores:
        last = above[-1] if above and above[-1].line == first.line - 1 else first
        if (
            last is not first
            and len(last.cells) > 1
            and not last.kinds.strip(WORD)
            and not is_comment(last.cells)
        ):
            raise InputError(
                "malformed-table",
                f"Line {last.line} has {count(len(last.cells), 'name')}, but the rows below "
                f"have {len(used)} cells. If numbers have decimal commas, export with another separator. "
                "If that line is no header, set header_row to 0.",
            )
        return None
    best = max(reversed(scores), key=scores.__getitem__)
    if (
        scores.get(best - 1) == scores[best]
        and above[best - 1].line == above[best].line - 1
        and len(used) > 1
    ):
        context.note(
            "header-assumed",
            f"Lines {above[best - 1].line} and {above[best].line} could both hold the names. The second was "
            f"taken; for the first, set header_row to {above[best - 1].line}.",
            "warning",
        )
    return best


def _names(above: list[Row], at: int, sample: list[list[str]], lines: list[str]) -> list[str]:
    names = list(above[at].cells)
    if names[0].startswith(("#", "% ", "//")) and lines[above[at].line - 1][:1] != '"':
        names[0] = _COMMENT.sub("", names[0], count=1) or names[0]
    width = max(map(len, sample))
    if width == len(names) + 1 and all(cells[0] == str(row) for row, cells in enumerate(sample[:20], 1)):
        names.insert(0, "")  # R writes row names without a name for them
    groups = above[at - 1].cells if at and above[at - 1].line == above[at].line - 1 else []
    if len(groups) > 1 and not is_comment(
        groups
    ):  # a row of group names, each over its first column, tells equal names apart
        repeated = {name for name, times in Counter(names).items() if name and times > 1}
        group = ""
        for column, name in enumerate(names):
            own = groups[column] if column < len(groups) else ""
            group = own or group
            names[column] = f"{group}.{name}" if group and name in repeated else name or own
    return names


def _column_kind(sample: list[list[str]], column: int) -> str:
    kinds = Counter(kind_of(cells[column]) for cells in sample[:100] if column < len(cells))
    del kinds[BLANK], kinds[MISSING]
    return kinds.most_common(1)[0][0] if kinds else BLANK


def _report_skipped(above: list[Row], header: int | None, width: int, context: Context) -> None:
    """Rows of numbers that were left out above the data may have been data."""

    def is_full(row: Row) -> bool:
        return len(row.cells) >= width and sum(map(row.kinds.count, VALUES)) > 0.5 * len(row.kinds)

    if context.options.header_row:
        above = above[header:]
    doubtful = [
        row for at, row in enumerate(above) if is_full(row) and row.kinds[0] in VALUES and at != header
    ]
    doubtful += [] if header is None else [row for row in above[header + 1 :] if is_full(row)]
    if doubtful and not context.options.header_row:
        context.note(
            "skipped-rows",
            f"Numbers above the table were left out, first on line {doubtful[0].line}: "
            f"{quote(' '.join(doubtful[0].cells))}. If they are data, set header_row.",
            "warning",
        )
    if header is None and context.options.header_row is None:
        context.note("no-header", "The file has no row of names, so its columns are named c1, c2, ...")


def _stated_sample_time(above: list[Row]) -> float | None:
    """From a line such as "Delta_X 0.001" or "Sample rate: 50 Hz"."""
    for row in above:
        match = re.match(
            r"\W*(delta_x|dt|sampl(?:e|ing)[ _]?(?:time|interval|period|rate|frequency))"
            r"(?: ?[(\[](\w+)[)\]])?[\s:=,;]+([\d.,]+(?:e[+-]?\d+)?) ?([^\W\d]+)?",
            words.plain(" ".join(row.cells[:3])),
        )
        number = parse_number(match[3]) if match else None
        if not match or not number or (number.is_ambiguous and "," in match[3]):
            continue
        value, unit = number.values[number.mark or "."], match[2] or match[4]
        unit = unit or ("s" if match[1] in ("delta_x", "dt") else "")
        if unit in ("hz", "khz") and value:
            value = 1 / value / (1000 if unit == "khz" else 1)
        else:
            value *= words.SECONDS.get(words.time_unit(unit) or "", 0)
        if 1e-12 < value < 1e9:
            return value
    return None
