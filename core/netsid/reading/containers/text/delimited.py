"""Delimited text into a table, block by block.

pyarrow parses each block straight to numbers if it can. Only a block with something odd in it is gone
through row by row.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from netsid.arrays import Ints
from netsid.errors import InputError
from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.numbers import LOST, Cells, parse_number
from netsid.reading.cells.strings import encode, tidy
from netsid.reading.containers.text.decoding import Text, read_lines
from netsid.reading.containers.text.layout import Layout, find_layout
from netsid.reading.containers.text.odd_rows import RowSorter
from netsid.reading.containers.text.rows import BLANK, NUMBER, SPACE, WORD, kind_of
from netsid.reading.context import Context
from netsid.reading.table import Table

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
    while block := read_lines(file, size):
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
        self.sorter = RowSorter(layout)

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
            parsed = None if self.sorter.new_header else self._parse_quickly(whole, lines)
            if parsed is None:
                self._add_by_row(whole)
            else:
                self.sorter.labeled.clear()
                numbers: Sequence[int] | Ints = range(self.line, self.line + lines)
                if parsed.num_rows < lines:  # empty lines give no rows
                    numbers = self.line + np.flatnonzero(
                        [own.strip(b"\r") != b"" for own in whole.split(b"\n")]
                    )
                self._store(parsed, numbers)
        self.line += lines
        if last:
            self._add_by_row(last, unfinished=True)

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

    def _add_by_row(self, block: bytes, unfinished: bool = False) -> None:
        rows, lines = self.sorter.sort(block, self.line, self.rows, unfinished)
        columns = zip(*rows, strict=True) if rows else [()] * len(self.columns)
        parsed = pa.table([pa.array(cells, pa.string()) for cells in columns], names=self.columns)
        self._store(parsed, np.array(lines, dtype=np.int64))

    def _store(self, parsed: pa.Table, lines: Sequence[int] | Ints) -> None:
        self.table.lines[self.rows] = lines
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
        table = self.table
        table.text = {
            column: tidy(pa.chunked_array(parts, pa.string())) for column, parts in self.text.items()
        }
        rows = self.sorter.drop_footer(table, self.rows)
        table.values = table.values[:rows]
        table.text = {column: cells[:rows] for column, cells in table.text.items()}
        self.sorter.report(table, self.context)
        return table
