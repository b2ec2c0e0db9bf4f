"""What a user may say about a file, and how large a file may be."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from netsid.errors import LimitError
from netsid.spec import Spec

Text = Annotated[str, Field(min_length=1, max_length=1000, pattern=r"^[^\x00]*$")]


class ReadOptions(Spec):
    """Each settles something that a file may leave open. Most files need none."""

    sample_time: float | None = Field(default=None, ge=1e-9, le=1e9)
    """Seconds between rows. A file with times is resampled to it; for one without, it states the rate."""
    time_column: Text | None = None
    """The column with the time, or a date and a time column as "Date,Time", or "none"."""
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d", "excel", "matlab"] | None = None
    """The unit of a time column that holds numbers; excel and matlab are their day numbers.

    For times such as 12:30 without a date, it is the unit of the first part: h or min.
    """
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year in dates such as 01/02/2024."""
    timezone: Text | None = None
    """The zone of times that name none, as "Europe/Berlin" or "-08:00". UTC by default."""
    since: Text | None = None
    """Leave out rows before this time: an ISO date and time, or seconds."""
    until: Text | None = None
    """Leave out rows after this time: an ISO date and time, or seconds."""
    exclude: str | None = Field(default=None, min_length=1, max_length=5000, pattern=r"^[^\x00]*$")
    """Stretches known to be bad, as FROM/TO with commas between them: ISO dates and times, or seconds."""
    fill: Literal["hold", "linear", "none"] | None = None
    """How to fill grid points between a channel's samples. By default chosen for each channel."""
    max_gap: float | None = Field(default=None, gt=0)
    """The most seconds between two samples that may be filled. Longer gaps stay missing."""
    encoding: Text | None = None
    """The encoding of a text file, as "cp1251" or "shift_jis"."""
    separator: str | None = Field(default=None, pattern=r"^(tab|space|[\t !#-*,/:-@\\^_|~])$")
    """The character between cells, or "tab", or "space" for any run of blanks."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where a number such as 1,234 could be read both ways."""
    header_row: int | None = Field(default=None, ge=0, le=10_000)
    """The line with the channel names, counted from 1; 0 if there is none."""
    sheet: Text | None = None
    """The sheet of a workbook."""
    variables: Text | None = None
    """The arrays to read from an npz, MATLAB or JSON file, separated by commas."""
    tag_column: Text | None = None
    """In a long table, the columns that name the channel, separated by commas; "none" for a wide table."""
    value_column: Text | None = None
    """In a long table, the columns with the values, separated by commas."""
    quality_column: Text | None = None
    """The column that says whether a row's values are good, or "none"."""
    good_quality: Text | None = None
    """The entries of the quality column that mean good, separated by commas."""
    prefix: Text | None = None
    """Put before each channel's name, to tell apart units whose files use the same names."""
    missing: Text | None = None
    """Numbers that stand for a missing value, as "-9999,32767", or "none". By default, known fault codes."""

    @field_validator("exclude", mode="before")
    @classmethod
    def _write_pairs(cls, value: Any) -> Any:
        """In Python the stretches may be pairs of numbers, texts or times, with None for an open end."""
        if not isinstance(value, list | tuple):
            return value
        if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in value):
            raise ValueError("give a list of pairs, as in [(600, 900)]")
        return ",".join("/".join("" if end is None else str(end) for end in pair) for pair in value) or None


class ReadLimits(Spec):
    """Bounds on what one file may cost."""

    max_bytes: int = Field(default=8 * 2**30, gt=0)
    """The size of the file."""
    max_unpacked_bytes: int = Field(default=16 * 2**30, gt=0)
    """The size of everything in a compressed file or an archive."""
    max_compression: float = Field(default=500, ge=1)
    """Unpacked bytes for each byte of the file, once it unpacks to more than 256 MiB."""
    max_channels: int = Field(default=1_000_000, gt=0)
    """The columns of a table, or the tags of a long one."""
    max_cells: int = Field(default=1_000_000_000, gt=0)
    """Rows times columns, in the file and on the time grid. A cell takes 8 bytes of memory."""
    max_grid_growth: float = Field(default=100, ge=1)
    """Grid rows for each time in the file, once the grid has more than 100,000."""

    def check_shape(self, rows: int, columns: int, what: str = "The table") -> None:
        """Raise LimitError for a table that is too large."""
        if columns > self.max_channels:
            raise LimitError(
                "too-many-channels",
                f"{what} has {columns:,} columns; the limit max_channels is {self.max_channels:,}. "
                "Check that samples run down the rows, or split the channels over several files.",
            )
        if rows * max(columns, 1) > self.max_cells:
            raise LimitError(
                "too-many-cells",
                f"{what} has {rows:,} rows of {columns:,} columns; the limit max_cells is "
                f"{self.max_cells:,}. Split the channels over several files, or use fewer rows.",
            )
