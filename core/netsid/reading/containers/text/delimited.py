"""Delimited text into a table, block by block.

pyarrow parses each block straight to numbers if it can. Only a block with something odd in it is gone
through row by row.
"""

import io
from collections import Counter
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from netsid.errors import InputError
from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.numbers import LOST, Cells, parse_number
from netsid.reading.cells.strings import encode, tidy
from netsid.reading.containers.text.decoding import Text
from netsid.reading.containers.text.layout import Layout, find_layout
from netsid.reading.containers.text.rows import (
    BLANK,
    MISSING,
    NUMBER,
    SPACE,
    STATE,
    TIME,
    VALUES,
    WORD,
    is_comment,
    kind_of,
    split_rows,
    unclosed_quote,
)
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.wording import count, quote

_LONGEST_LINE = 2**26
_PLAIN_KEY = r"^ *[-+\d][-+\d:.,eETZ/ ]*$|^ *[\w\"].*\d:\d\d"


def read_delimited(text: Text, context: Context, separator: str | None = None) -> Table:
    """The table in a text. `separator` is for text of our own making."""
    start = text.file.tell()
    head = _head(text.file, context)
    layout = find_layout([line.decode() for line in head], context, separator)
    if separator is None:
        context.facts["separator"] = {"\t": "tab", SPACE: "space"}.get(layout.separator, layout.separator)
    text.file.seek(start + sum(map(len, head[: layout.first_line - 1])))
    body = _Body(layout, text.lines - layout.first_line + 1, context)
    for block in _blocks(text.file, _block_size(len(head[-1]))):
        body.add(block)
    return body.finish()


def _head(file: BinaryIO, context: Context) -> list[bytes]:
    lines: list[bytes] = []
    skipped, size = context.options.header_row or 0, 0
    while line := file.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise InputError("malformed-table", f"Line {len(lines) + 1} has no end. Give each row a line.")
        if len(line) > context.limits.max_channels:
            context.limits.check_shape(1, max(map(line.count, b",;\t|")), f"Line {len(lines) + 1}")
        lines.append(line)
        size += len(line)
        examined = len(lines) - skipped
        if examined >= 1000 or (examined >= 30 and size > 2**17) or (examined >= 6 and size > 2**21):
            break
    return lines


def _block_size(line: int) -> int:
    """Each block has a cost for each column, so long lines need large blocks."""
    return min(max(2**23, 2000 * line), _LONGEST_LINE)


def _blocks(file: BinaryIO, size: int) -> Iterator[bytes]:
    """Whole rows, also where a quoted cell has a line break in it."""
    while block := file.read(size):
        block += file.readline()
        if b'"' in block and block.count(b'"') % 2:
            more: list[bytes] = []
            while len(more) < 100 and (line := file.readline()):
                more.append(line)
                if line.count(b'"') % 2:
                    break
            block += b"".join(more)
        yield block


class _Body:
    """The rows below the header, gathered into a table."""

    def __init__(self, layout: Layout, most_rows: int, context: Context) -> None:
        self.layout, self.context = layout, context
        self.table = Table(layout.names, most_rows, context.limits)
        self.table.units, self.table.sample_time = layout.units, layout.sample_time
        self.table.has_blanks = self.table.has_blank_rows = True
        self.columns = [str(column) for column in range(len(layout.names))]
        self.mark, as_text = self._plan()
        self.text: dict[int, list[pa.Array]] = {column: [] for column in as_text}
        self.dirty: set[int] = set()
        """Columns of numbers that had words in the last block."""
        self.rows, self.line = 0, layout.first_line
        self.skipped: list[tuple[int, str]] = []
        self.short: list[int] = []
        self.labeled: list[tuple[int, list[str]]] = []
        """Rows with a word for a key, or cut short: data if more data follow, else a footer."""
        self.new_header: int | None = None

    def _plan(self) -> tuple[str, list[int]]:
        """The decimal mark, and the columns to keep as text until the whole file can say what they are."""
        layout, options = self.layout, self.context.options
        proven: Counter[str] = Counter()
        seen: dict[int, set[str]] = {}
        for column, kind in enumerate(layout.kinds):
            if kind in (NUMBER, BLANK):
                cells = {cells[column] for cells in layout.sample[:100] if column < len(cells)}
                numbers = [(cell, number) for cell in cells if (number := parse_number(cell))]
                marks = {number.mark for _, number in numbers if number.mark}
                proven.update(marks)
                doubts = {"," if "," in cell else "." for cell, number in numbers if number.is_ambiguous}
                seen[column] = marks | {"?" + doubt for doubt in doubts}
        self.table.decimals = set(proven)
        mark = options.decimal or (proven.most_common(1)[0][0] if proven else ".")
        known = bool(options.decimal) or set(proven) == {mark} or (layout.separator == "," and not proven)
        if proven or options.decimal:
            self.context.facts["decimal"] = mark
        tags = (
            self.table.find(options.tag_column, "tag_column")
            if options.tag_column not in (None, "none")
            else []
        )
        return mark, [
            column
            for column, name in enumerate(layout.names)
            if column not in seen
            or not seen[column] <= {mark, "?" + mark}
            or not (known or mark in seen[column])
            or column in tags
            or words.is_tag_name(name)
            or (layout.kinds[column] == BLANK and not name[-1:].isdigit())
        ]

    def add(self, block: bytes) -> None:
        lines = int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
        # The last line of a file may be cut off, and is where footers are.
        whole, last = (block, b"") if block.endswith(b"\n") else block.rpartition(b"\n")[::2]
        if whole:
            parsed = None if self.new_header else self._parse_quickly(whole, lines)
            if parsed is None:
                self._store(self._parse_by_row(whole))
            else:
                self.labeled.clear()
                self._store(parsed)
        self.line += lines
        if last:
            self._store(self._parse_by_row(last, unfinished=True))

    def _parse_quickly(self, block: bytes, lines: int) -> pa.Table | None:
        separator = self.layout.separator
        if separator == SPACE:
            if b'"' in block or b":" in block:
                return None
            separator, block = "\t", b"\n".join(b"\t".join(line.split()) for line in block.split(b"\n"))
        first = block[: block.find(b"\n")].rstrip(b"\r")
        spare = min(first.count(separator.encode()) + 1 - len(self.columns), 1000)
        extra = [f"x{column}" for column in range(spare) if first.endswith(separator.encode())]
        for strings in (self.dirty, range(len(self.columns))):
            types = dict.fromkeys(self.columns, pa.float64()) | dict.fromkeys(extra, pa.null())
            types |= {str(column): pa.string() for column in (*self.text, *strings)}
            try:
                parsed = pyarrow.csv.read_csv(
                    pa.BufferReader(block),
                    pyarrow.csv.ReadOptions(
                        column_names=self.columns + extra, block_size=max(2**20, 32 * len(first))
                    ),
                    pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=len(self.columns) > 1),
                    pyarrow.csv.ConvertOptions(column_types=types, null_values=[""], decimal_point=self.mark),
                )
            except pa.ArrowInvalid:
                continue
            swallowed = parsed.num_rows < lines and b'"' in block
            return None if swallowed or self._has_labels(parsed) else parsed.drop_columns(extra)
        return None

    def _has_labels(self, parsed: pa.Table) -> bool:
        """Whether a row may be no data, because it has a word where rows have their time or first number."""
        for column in {0, self.layout.key}:
            kind, cells = self.layout.kinds[column], parsed.column(column)
            if kind != WORD and cells.type == pa.string():
                odd = cells.filter(pc.invert(pc.match_substring_regex(cells, _PLAIN_KEY)))
                if any(kind_of(cell) == WORD for cell in encode(tidy(odd))[1]):
                    return True
            elif cells.type == pa.string() and pc.any(pc.starts_with(cells, "#")).as_py():
                return True
        return False

    def _parse_by_row(self, block: bytes, unfinished: bool = False) -> pa.Table:
        layout, width = self.layout, len(self.columns)
        rows: list[list[str]] = []
        lines = io.StringIO(block.decode(), newline="\n").readlines()
        for line, cells in split_rows(lines, layout.separator, self.line):
            raw = lines[line - self.line]
            if '"' in raw and any(
                "\n" in cell and cell.count(layout.separator) >= width - 1 for cell in cells
            ):
                raise unclosed_quote(line)
            if not cells:
                rows += [[""] * width] * (width == 1 or layout.separator in raw.strip(" \r\n"))
                continue
            label = self._label(cells)
            if label is not None and not self._may_be_data(label, cells, line):
                self.skipped.append((line, " ".join(cells[:8])))
                continue
            written = len(cells) if layout.separator == SPACE else raw.count(layout.separator) + 1
            is_short = label is None and written < len(layout.kinds.rstrip(BLANK)) and not raw.count('"') % 2
            if is_short:
                self.short.append(line)
            if label is not None or (is_short and (unfinished or written == 1)):
                self.labeled.append((line, cells))
            else:
                self._check_row(cells, line)
                self.labeled.clear()
            rows.append((cells + [""] * width)[:width])
        columns = zip(*rows, strict=True) if rows else [()] * width
        return pa.table([pa.array(cells, pa.string()) for cells in columns], names=self.columns)

    def _label(self, cells: list[str]) -> str | None:
        """The word that sets a row apart from the data."""
        layout = self.layout
        key = cells[layout.key] if layout.key < len(cells) else ""
        if kind_of(key) == TIME and layout.kinds[layout.key] == TIME:
            return cells[0] if is_comment(cells) and layout.kinds[0] != WORD else None
        if kind_of(cells[0]) == WORD and (layout.kinds[0] != WORD or not key or is_comment(cells)):
            return cells[0]
        return key if kind_of(key) == WORD or cells in layout.headers else None

    def _may_be_data(self, label: str, cells: list[str], line: int) -> bool:
        """Whether a row with a label may be a sample in which a historian's word replaces a number."""
        layout = self.layout
        if is_comment(cells) or cells in layout.headers or words.is_summary_word(label):
            return False
        pairs = [
            (cell, kind_of(cell)) for cell, kind in zip(cells, layout.kinds, strict=False) if kind in VALUES
        ]
        if len({cell for cell, _ in pairs}) > 1 and all(kind == WORD for _, kind in pairs):
            if [cell.lstrip("#% ") for cell in cells] != layout.names[: len(cells)]:
                self.new_header = line
            return False
        is_note = len(cells) == 1 < len(self.columns) or len(cells) > len(self.columns)
        return not is_note and layout.kinds[layout.key] in (NUMBER, STATE) and layout.kinds[0] != BLANK

    def _check_row(self, cells: list[str], line: int) -> None:
        if self.new_header and any(kind_of(cell) not in (WORD, BLANK, MISSING) for cell in cells):
            raise InputError(
                "several-tables",
                f"Line {self.new_header:,} starts another table, with other names. Put each table in a file "
                "of its own; they can be uploaded together in a zip.",
            )
        if len(cells) > len(self.columns):
            raise InputError(
                "malformed-table",
                f"Line {line:,} has {len(cells)} cells, but the table has only {len(self.columns)}: "
                f"{quote(self.layout.separator.join(cells))}. Quote cells that hold the separator, or set "
                "separator or header_row.",
            )

    def _store(self, parsed: pa.Table) -> None:
        values = self.table.values[self.rows : self.rows + parsed.num_rows]
        self.rows += parsed.num_rows
        self.dirty = set()
        for column, cells in enumerate(parsed.columns):
            if column in self.text:
                self.text[column] += cells.chunks
            elif cells.type == pa.string():
                values[:, column] = self._convert(column, cells)
            else:
                target = values[:, column]
                np.concatenate([chunk.to_numpy(zero_copy_only=False) for chunk in cells.chunks], out=target)
                if np.count_nonzero(absent := np.isnan(target)) > cells.null_count:
                    target[absent & np.asarray(cells.is_valid())] = LOST

    def _convert(self, column: int, cells: pa.ChunkedArray) -> np.ndarray:
        if self.mark == ".":
            try:
                numbers = cells.cast(pa.float64()).to_numpy()
                return np.where(np.isnan(numbers), LOST, numbers)
            except pa.ArrowInvalid:
                pass
        values, found = Cells.parse(cells).resolve(self.mark)
        self.table.words[column] += found
        if found:
            self.dirty.add(column)
        return values

    def finish(self) -> Table:
        table, rows = self.table, self.rows
        table.text = {
            column: tidy(pa.chunked_array(parts, pa.string())) for column, parts in self.text.items()
        }
        if self.labeled:  # a footer, and the blank rows in it
            for line, cells in reversed(self.labeled):
                while self._is_blank(rows - 1):
                    rows -= 1
                rows -= 1
                self.short = [own for own in self.short if own != line]
                self.skipped.append((line, " ".join(cells[:8])))
                for column, cell in enumerate(cells):
                    table.words[column] -= Counter([cell])
        table.values = table.values[:rows]
        table.text = {column: cells[:rows] for column, cells in table.text.items()}
        if self.skipped:
            line, example = min(self.skipped)
            self.context.note(
                "skipped-rows",
                f"Left out {count(len(self.skipped), 'line')} with no data, such as comments, repeated "
                f"headers, totals or a last line cut short. The first is line {line:,}: {quote(example)}.",
            )
        if self.short:
            self.context.note(
                "short-rows",
                f"Found {count(len(self.short), 'row')} with too few cells, first on line {self.short[0]:,}. "
                "The last columns were taken to be empty there; check that no other cell was dropped.",
                "warning",
            )
        return table

    def _is_blank(self, row: int) -> bool:
        numbers = np.delete(self.table.values[row], list(self.text))
        return bool(np.isnan(numbers).all()) and not any(c[row].is_valid for c in self.table.text.values())
