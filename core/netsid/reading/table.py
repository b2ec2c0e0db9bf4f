"""What every format is parsed into."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from netsid.arrays import Floats
from netsid.data.record import find_channels
from netsid.errors import InputError, suggest
from netsid.reading.cells.strings import Strings
from netsid.reading.cells.vocabulary import unescape
from netsid.reading.options import ReadLimits
from netsid.reading.wording import quote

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
        # Room in front of the columns lets `rewrite` lengthen them in place. Untouched, it costs no memory.
        self._stride, self._spare = rows, rows // 2
        self._buffer = np.empty((rows + self._spare) * len(names))
        self.values: Floats = self._buffer[self._spare * len(names) :].reshape((rows, len(names)), order="F")

    def __len__(self) -> int:
        return len(self.values)

    def name(self, column: int) -> str:
        """The name that users see; a column without one is named after its position."""
        return unescape(self.names[column]) or f"c{column + 1}"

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
