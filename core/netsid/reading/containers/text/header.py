"""The rows above the data: names, units, and settings."""

import re
from collections import Counter

from netsid.errors import InputError
from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.numbers import parse_number
from netsid.reading.containers.text.rows import (
    COMMENT,
    EXAMINED_COLUMNS,
    NUMBER,
    SPACE,
    TIME,
    VALUES,
    WORD,
    Row,
    is_comment,
    kind_of,
)
from netsid.reading.context import Context
from netsid.reading.wording import count, quote


def find_header(above: list[Row], first: Row, sample: list[list[str]], context: Context) -> int | None:
    """Of the rows just above the `first` of data, the one that is most like a row of names."""
    told = context.options.header_row
    if told is not None:
        at = next((at for at, row in enumerate(above) if row.line == told), None)
        if told and at is None:
            raise InputError("invalid-request", f"header_row: line {told} is empty. Count lines from 1.")
        return at
    used = sorted({at for cells in sample for at, cell in enumerate(cells[:EXAMINED_COLUMNS]) if cell})
    scores = _scores(above, used)
    if not scores:
        _refuse_misfit(above, first, sample, len(used))
        return None
    best = max(reversed(scores), key=scores.__getitem__)
    tied = [best]
    while scores.get(tied[0] - 1) == scores[best] and _follows(above, tied[0]):
        tied.insert(0, tied[0] - 1)
    # Descriptions follow the names; but above two columns, a row as wide is more often a setting.
    best = tied[0] if len(used) > 2 else tied[-1]
    if (lowest := _below_groups(above, best, used)) != best:
        return lowest
    if len(tied) > 1 and len(used) > 1:
        context.note(
            "header-assumed",
            f"Lines {above[tied[0]].line} to {above[tied[-1]].line} could each hold the names. Line "
            f"{above[best].line} was taken; for another, set header_row.",
            "warning",
        )
    return best


def _below_groups(above: list[Row], at: int, used: list[int]) -> int:
    """Merged cells leave gaps in a row, or repeat. Such a row holds groups, and the names are below it."""

    def over_columns(row: Row) -> list[str]:
        return [row.cells[column] if column < len(row.cells) else "" for column in used]

    for below in range(at + 1, len(above)):
        row = above[below]
        upper, lower = over_columns(above[at]), over_columns(row)
        first = next(column for column, cell in enumerate(upper) if cell)
        spanned = sum(
            column > first
            and upper[column] in ("", upper[column - 1])
            and lower[column].strip("-") not in ("", lower[column - 1])
            for column in range(1, len(used))
        )
        # Names such as T and p look like units; but a row of units does not make up for many names.
        is_units = _unit_share(row) >= 0.4 and (spanned < 2 or 3 * spanned < len(used))
        has_gaps = "" in lower[1:]
        if not _follows(above, below) or is_comment(row.cells) or TIME in row.kinds:
            break
        if spanned and not is_units:
            at = below
        elif not has_gaps:
            break
    return at


def _scores(above: list[Row], used: list[int]) -> dict[int, float]:
    """For each row that has a cell over most of the `used` columns, how much it is like names."""
    filled = [[row.cells[at] for at in used if at < len(row.cells) and row.cells[at]] for row in above]
    scores: dict[int, float] = {}
    for at in range(max(0, len(above) - 20), len(above)):
        row, cells = above[at], filled[at]
        if len(cells) <= (len(used) - (not row.cells[0])) / 2:
            continue
        is_under_names = at - 1 in scores and _follows(above, at) and len(filled[at - 1]) >= len(cells) - 1
        units = _unit_share(row) if is_under_names else 0
        names_time = any(cells.count(c) == 1 and (words.is_time_name(c) or c == "t") for c in cells[:3])
        # Between the names and the data there may be units and descriptions, but not titles.
        later = range(at + 1, len(above))
        titles = sum(len(filled[own]) < 2 <= len(used) and not is_comment(above[own].cells) for own in later)
        scores[at] = round(
            (len(cells) + len(set(cells))) / 2 / len(used)
            + 0.5 * (names_time and units < 0.4)
            - units
            - 0.6 * is_comment(row.cells)
            - 0.6 * sum(map(row.kinds.count, NUMBER + TIME)) / len(row.kinds)
            - 0.3 * (titles + row.cells[0].endswith(":")),
            6,
        )
    return scores


def _follows(rows: list[Row], at: int) -> bool:
    return at > 0 and rows[at - 1].line == rows[at].line - 1


def _refuse_misfit(above: list[Row], first: Row, sample: list[list[str]], width: int) -> None:
    """A table may lack names, but not have them in the wrong number or the wrong direction."""
    cells = above[-1].cells if above and above[-1].line == first.line - 1 else []
    if len(cells) > 1 and not is_comment(cells) and not above[-1].kinds.strip(WORD):
        raise InputError(
            "malformed-table",
            f"Line {above[-1].line} has {count(len(cells), 'name')}, but the rows below have {width} "
            "cells. If numbers have decimal commas, export with another separator. If that line is no "
            "header, set header_row to 0.",
        )
    labels = {cells[0] for cells in sample if kind_of(cells[0]) == WORD}
    if len(labels) == len(sample) < len(first.cells):
        raise InputError(
            "malformed-table",
            f"Each row starts with a name, such as {quote(first.cells[0])}, so samples seem to run along the "
            "rows. Transpose the table, or set header_row to 0 to read it as it is.",
        )


def _unit_share(row: Row) -> float:
    cells = [cell for cell in row.cells[:EXAMINED_COLUMNS] if cell]
    return sum(map(words.is_unit, cells)) / len(cells)


def read_units(below: list[Row], width: int) -> list[str | None]:
    """From the rows between the names and the data."""
    units = next((row.cells for row in below if _unit_share(row) >= 0.4), [])
    return [unit.strip("[]()") if unit.strip("[]()-") else None for unit in (units + [""] * width)[:width]]


def read_names(above: list[Row], at: int, sample: list[list[str]], line: str, separator: str) -> list[str]:
    """A name, perhaps empty, for each column. `line` is the header as it stands in the file."""
    names, width = list(above[at].cells), max(map(len, sample))
    if is_comment(names) and not line.startswith('"'):
        bare = COMMENT.sub("", names[0], count=1)
        names[0] = bare if names[0].startswith(("#", "//")) or words.is_time_name(bare) else names[0]
    if line.rstrip("\r\n").endswith(separator) and line.count(separator) >= width - 1:
        names += [""] * (width - len(names))
    is_numbered = all(cells[0] == str(row) for row, cells in enumerate(sample[:20], 1))
    is_stamped = kind_of(sample[0][0]) == TIME and not words.hints_at_time(names[0])
    if separator == ",":  # or else a decimal comma may be what makes the extra cell
        is_stamped = is_stamped and any("." in cell for cells in sample for cell in cells[1:])
    if width == len(names) + 1 and (is_numbered or is_stamped):
        names.insert(0, "")  # R writes row names without a name for them
    for row in above[at + 1 :]:  # pandas names its index on a line of its own
        if len(row.cells) == 1 and words.is_time_name(row.cells[0]):
            names[0] = row.cells[0]
    return _with_groups(names, above, at)


def _with_groups(names: list[str], above: list[Row], at: int) -> list[str]:
    """Rows of group names, each over its first column, tell equal names apart and fill in for absent ones."""
    for level in range(at, 0, -1):
        groups = above[level - 1].cells
        if not _follows(above, level) or len(groups) < 2 or is_comment(groups):
            break
        if level < at and any(kind in above[level - 1].kinds for kind in VALUES):
            break
        repeated = {name for name, times in Counter(names).items() if name and times > 1}
        group = ""
        for column, name in enumerate(names):
            own = groups[column] if column < len(groups) else ""
            group = own or group
            names[column] = f"{group}.{name}" if group and name in repeated else name or own
    return names


def as_header(row: Row, lines: list[str], separator: str, width: int) -> Row:
    """Names between blanks may hold blanks themselves, and may follow a comment mark."""
    if separator != SPACE or len(row.cells) == width:
        return row
    line = COMMENT.sub("", lines[row.line - 1].strip(), count=1) if is_comment(row.cells) else None
    line = line or lines[row.line - 1].strip()
    for pattern in (r"\S+", r"\S+(?: \S+)*", r"(?i)date +time\b|\S+(?: +[(\[][^)\]]*[)\]])?"):
        if len(cells := re.findall(pattern, line.replace("\t", "  "))) == width:
            return Row.of(row.line, cells)
    return Row(row.line, [line], WORD)


def report_skipped(above: list[Row], header: int | None, width: int, context: Context) -> None:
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


def stated_sample_time(above: list[Row]) -> float | None:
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
