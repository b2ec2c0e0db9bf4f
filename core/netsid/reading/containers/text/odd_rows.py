"""The lines among the data that are no samples: remarks, footers, repeated headers and garbled rows."""

import io
from collections import Counter

import numpy as np
import pyarrow.compute as pc

from netsid.errors import InputError
from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.numbers import Cells
from netsid.reading.containers.text.layout import Layout
from netsid.reading.containers.text.rows import (
    BLANK,
    MISSING,
    NUMBER,
    SPACE,
    STATE,
    TIME,
    VALUES,
    WORD,
    bad_rows_allowed,
    is_comment,
    kind_of,
    split_rows,
)
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.wording import count, quote


class RowSorter:
    """Goes through blocks row by row, and remembers what it left out."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.width = layout, len(layout.names)
        self._least = len(layout.kinds.rstrip(BLANK))
        self._skipped: list[tuple[int, str]] = []
        self._garbled: list[tuple[int, str]] = []
        self._short: dict[int, int] = {}
        """The line of each row with too few cells."""
        self._spoiled: list[int] = []
        self.labeled: list[tuple[int, list[str]]] = []
        """Rows with a word for a key, or cut short: data if more data follow, else a footer."""
        self.new_header: tuple[int, int] | None = None
        """The line and length of a row of other names."""

    def sort(self, block: bytes, line: int, row: int, unfinished: bool) -> tuple[list[list[str]], list[int]]:
        """The rows of a block that starts at this line and row, all of one width, and the line of each."""
        lines = io.StringIO(block.decode(), newline="\n").readlines()
        rows: list[list[str]] = []
        numbers = []
        for number, split in split_rows(lines, self.layout.separator, line, self.width):
            cells = self._cells(split, lines[number - line], number, row + len(rows), unfinished)
            if cells is not None:
                rows.append((cells + [""] * self.width)[: self.width])
                numbers.append(number)
        return rows, numbers

    def _cells(
        self, cells: list[str] | None, raw: str, line: int, row: int, unfinished: bool
    ) -> list[str] | None:
        """None for a line that is no row."""
        layout = self.layout
        if cells is None:
            return self._spoil(line, row, f"a quotation mark that is never closed: {quote(raw.strip())}")
        cells = self._without_margins(cells)
        if not cells:
            return [] if self.width == 1 or layout.separator in raw.strip(" \r\n") else None
        label = self._label(cells)
        if label is not None and not self._may_be_data(label, cells, line):
            self._skipped.append((line, " ".join(cells[:8])))
            return None
        written = len(cells) if layout.separator == SPACE else raw.count(layout.separator) + 1
        is_short = label is None and written < self._least and not raw.count('"') % 2
        if is_short:
            self._short[row] = line
        if label is not None or (is_short and (unfinished or written == 1)):
            self.labeled.append((line, cells))
            return cells
        self._refuse_second_table(cells)
        if len(cells) > self.width:
            return self._spoil(line, row, f"{len(cells)} cells, not {self.width}: {quote(raw.strip())}")
        self.labeled.clear()
        return cells

    def _without_margins(self, cells: list[str]) -> list[str]:
        """Notes beside the table are set off from it by an empty column."""
        if margin := self.layout.margin:
            cells = [""] * margin + cells[margin:] if cells[margin:] else []
        beyond = cells[self.width :]
        return cells[: self.width] if beyond and not beyond[0] and WORD in map(kind_of, beyond) else cells

    def _spoil(self, line: int, row: int, cause: str) -> list[str]:
        self._garbled.append((line, cause))
        self._spoiled.append(row)
        self.labeled.clear()
        return []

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
            if self._may_be_names([cell.lstrip("#% ") for cell in cells]):
                self.new_header = line, len(cells)
            return False
        is_note = len(cells) == 1 < self.width or len(cells) > self.width
        return not is_note and layout.kinds[layout.key] in (NUMBER, STATE) and layout.kinds[0] != BLANK

    def _may_be_names(self, cells: list[str]) -> bool:
        """Of another table. A logger's message has no name for the time, nor any of the present names."""
        names = self.layout.names
        if cells == names[: len(cells)]:
            return False
        has_time = any(map(words.is_time_name, names))
        return not has_time or any(cell in names or words.hints_at_time(cell) for cell in cells)

    def _refuse_second_table(self, cells: list[str]) -> None:
        if self.new_header and any(kind_of(cell) not in (WORD, BLANK, MISSING) for cell in cells):
            (line, names), self.new_header = self.new_header, None
            if len(cells) <= names:
                raise InputError(
                    "several-tables",
                    f"Line {line:,} starts another table, with other names. Put each table in a file of its "
                    "own; they can be uploaded together in a zip.",
                )

    def drop_footer(self, table: Table, rows: int) -> int:
        """The rows that are left without a footer, and the blank rows in it."""
        for line, cells in reversed(self.labeled):
            while _is_blank(table, rows - 1):
                rows -= 1
            rows -= 1
            self._short.pop(rows, None)
            self._skipped.append((line, " ".join(cells[:8])))
            for column, cell in enumerate(cells):
                table.words[column] -= Counter([cell])
        return rows

    def report(self, table: Table, context: Context) -> None:
        """Say what was left out. Refuse a table in which too many rows are garbled."""
        if self._short and len(self._short) + len(self._garbled) <= bad_rows_allowed(len(table)):
            self._spoil_torn_rows(table)
        table.spoiled = self._spoiled
        if self._garbled:
            line, cause = min(self._garbled)
            if len(self._garbled) > bad_rows_allowed(len(table)):
                raise InputError(
                    "malformed-table",
                    f"Line {line:,} has {cause}. Such rows are {len(self._garbled):,} of {len(table):,}. "
                    "Quote cells that hold the separator, or set separator or header_row.",
                )
            context.note(
                "garbled-rows",
                f"Left out the values of {count(len(self._garbled), 'garbled row')}. The first is line "
                f"{line:,}, which has {cause}.",
                "warning",
            )
        if self._skipped:
            line, example = min(self._skipped)
            context.note(
                "skipped-rows",
                f"Left out {count(len(self._skipped), 'line')} with no data, such as comments, repeated "
                f"headers, totals or a last line cut short. The first is line {line:,}: {quote(example)}.",
            )
        if self._short:
            context.note(
                "short-rows",
                f"Found {count(len(self._short), 'row')} with too few cells, first on line "
                f"{min(self._short.values()):,}. The last columns were taken to be empty there; check that "
                "no other cell was dropped.",
                "warning",
            )

    def _spoil_torn_rows(self, table: Table) -> None:
        """A short row may just lack its last values. One with a value unlike all others lost its middle."""
        rows = np.array(list(self._short))
        is_torn = np.zeros(len(rows), dtype=bool)
        for column in (at for at, kind in enumerate(self.layout.kinds) if kind == NUMBER):
            text = table.text.get(column)
            values = table.values[:, column] if text is None else Cells.parse(text).resolve(".")[0]
            values = np.where(np.isfinite(values), values, np.nan)
            own, values[rows] = values[rows], np.nan
            low, high = np.fmin.reduce(values), np.fmax.reduce(values)
            is_torn |= (np.abs(own - (low + high) / 2) > high - low) & (high > low)
        for row in rows[is_torn].tolist():
            self._spoil(self._short.pop(row), row, "too few cells, with values unlike their columns'")
        is_kept = ~np.isin(np.arange(len(table)), rows[is_torn])
        table.values[~is_kept] = np.nan
        table.text = {column: pc.if_else(is_kept, cells, None) for column, cells in table.text.items()}


def _is_blank(table: Table, row: int) -> bool:
    numbers = np.delete(table.values[row], list(table.text))
    return bool(np.isnan(numbers).all()) and not any(cells[row].is_valid for cells in table.text.values())
