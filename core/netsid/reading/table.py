"""What every format is parsed into."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from netsid.arrays import Floats, Ints
from netsid.data.record import find_channels
from netsid.errors import InputError, suggest
from netsid.reading.cells.strings import Strings
from netsid.reading.cells.vocabulary import unescape
from netsid.reading.options import ReadLimits
from netsid.reading.wording import listing, quote

_LONGEST_NAME = 1000


class Table:
    """Named columns of equal length. Those in `text` are not, or not yet, numbers in `values`."""

    def __init__(self, names: Sequence[str], rows: int, limits: ReadLimits) -> None:
        limits.check_shape(rows, len(names))
        check_names(names)
        self.names = [name.replace("\0", "").strip() for name in names]
        """As in the file: perhaps empty, repeated or escaped."""
        self.units: list[str | None] = [None] * len(names)
        self.text: dict[int, Strings] = {}
        self.words: defaultdict[int, Counter[str]] = defaultdict(Counter)
        """What stood in place of numbers, by column."""
        self.decimals: set[str] = set()
        """The decimal marks that the file is known to use."""
        self.sample_time: float | None = None
        """As the file states it outside the columns."""
        self.has_blanks = False
        """Whether the format tells a cell that was not logged from a missing value, as text does."""
        self.has_blank_rows = False
        """Whether a row without entries is a matter of layout, as in a spreadsheet, and not a sample."""
        self.lines: dict[int, Sequence[int] | Ints] = {}
        """Of a text: the line of each row, in runs under their first row."""
        self.spoiled: list[int] = []
        """Rows that were emptied because they were garbled. They still stand for a sample."""
        self.unread: dict[str, int] = {}
        """How many numbers the file has under each name that gave no column."""
        # Room in front of the columns lets `rewrite` lengthen them in place. Untouched, it costs no memory.
        self._stride, self._spare = rows, rows // 2
        self._buffer = np.empty((rows + self._spare) * len(names))
        self.values: Floats = self._buffer[self._spare * len(names) :].reshape((rows, len(names)), order="F")

    def __len__(self) -> int:
        return len(self.values)

    def name(self, column: int) -> str:
        """The name that users see; a column without one is named after its position."""
        return unescape(self.names[column]) or f"c{column + 1}"

    def place(self, row: int) -> str:
        """Where a user finds a row."""
        first = max((first for first in self.lines if first <= row), default=None)
        return f"data row {row + 1:,}" if first is None else f"line {self.lines[first][row - first]:,}"

    def heading(self, column: int) -> str:
        """A column's name with its unit."""
        return f"{self.names[column]} {self.units[column] or ''}".strip()

    def numbers(self, column: int) -> Floats:
        """A copy of a column with NaN for whatever cannot be part of a time."""
        values = self.values[:, column]
        return np.where(np.abs(values) < 1e25, values, np.nan)

    def show(self, columns: Sequence[int], row: int) -> str:
        """Some cells of a row, for a message."""
        cells = [self.text[at][row].as_py() if at in self.text else self.values[row, at] for at in columns]
        known = [cell for cell in cells if isinstance(cell, str) or (cell is not None and np.isfinite(cell))]
        return quote(" ".join(cell if isinstance(cell, str) else f"{cell:.15g}" for cell in known))

    def find(self, wanted: str, parameter: str) -> list[int]:
        """The columns that an option names: one, or several separated by commas."""
        names = [self.name(column) for column in range(len(self.names))]
        for parts in ([wanted], wanted.split(",")):
            found = find_channels(names, [part.strip() for part in parts])
            if None not in found:
                return list(dict.fromkeys(column for column in found if column is not None))
        absent = parts[found.index(None)]
        raise InputError(
            "unknown-column", f"{parameter}: the table has no column {absent!r}. {suggest(absent, names)}"
        )

    def rewrite(self, columns: Sequence[int], rows: int, make: Callable[[int], Floats] | None) -> Floats:
        """The matrix of `make(column)` for ascending `columns`, in the table's own memory, which it uses up.

        Without `make` the columns are taken as they are.
        """
        if make is None and columns[-1] - columns[0] == len(columns) - 1 and self.values.flags.f_contiguous:
            return self.values[:, columns[0] : columns[-1] + 1]
        growth = max(0, rows - self._stride)
        if growth > self._spare:
            result = np.empty((rows, len(columns)), order="F")
        else:
            first = self._spare * len(self.names) - growth * len(columns)
            result = self._buffer[first : first + rows * len(columns)].reshape((rows, -1), order="F")
        for target, column in enumerate(columns):
            result[:, target] = self.values[:, column] if make is None else make(column)
        return result


def check_names(names: Sequence[str]) -> None:
    if len(longest := max(names, key=len, default="")) > _LONGEST_NAME:
        raise InputError(
            "malformed-table",
            f"The name {quote(longest)} has more than {_LONGEST_NAME:,} characters. Shorten it, or set "
            "separator or header_row.",
        )


def unread_numbers(names: list[str], unread: int, read: int, parameter: str) -> InputError:
    """The refusal of a file of which only the lesser part was understood."""
    return InputError(
        "mostly-unread",
        f"Most of the file's numbers were not understood: about {unread:,} in {listing(names)}, against "
        f"{read:,} that were. Save them as plain columns or arrays, or set {parameter} to those to read.",
    )
