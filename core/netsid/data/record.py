"""Signals on one time grid, wherever they are kept."""

from collections.abc import Sequence
from typing import Protocol

from netsid.arrays import Floats
from netsid.data.hints import channel_hint
from netsid.errors import InputError
from netsid.findings import Finding


class Record(Protocol):
    """A dataset in memory, a stored one, several combined, or a simulation run on demand.

    Only `read` touches the samples, so a step holds no more than the channels it asks for.
    """

    @property
    def names(self) -> Sequence[str]:
        """The channels."""

    @property
    def lengths(self) -> Sequence[int]:
        """Samples in each experiment."""

    @property
    def sample_time(self) -> float | None:
        """Seconds between rows, if known."""

    @property
    def start(self) -> float | None:
        """Time of the first row in seconds (since 1970 for dates), if the rows have times."""

    def read(self, columns: Sequence[int]) -> Floats:
        """A new array of samples by `columns`, experiments one after another, NaN where missing."""


def doubts(*records: Record) -> tuple[Finding, ...]:
    """The warnings from reading the records' files, where they carry any as `findings`."""
    found = (finding for record in records for finding in getattr(record, "findings", ()))
    return tuple(dict.fromkeys(finding for finding in found if finding.severity == "warning"))


def units_of(record: Record) -> Sequence[str | None]:
    """The unit of each channel, where the record carries any as `units`."""
    return getattr(record, "units", None) or (None,) * len(record.names)


def find_channels(available: Sequence[str], wanted: Sequence[str]) -> list[int | None]:
    """The column of each wanted name. Case and stray spaces are ignored where that leaves one match."""
    exact = {name: column for column, name in enumerate(available)}
    columns = [exact.get(name) for name in wanted]
    if None not in columns:
        return columns
    loose: dict[str, int | None] = {}
    for column, name in enumerate(available):
        key = fold_name(name)
        loose[key] = None if key in loose else column
    return [
        loose.get(fold_name(name)) if at is None else at for name, at in zip(wanted, columns, strict=True)
    ]


def require_channels(available: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """As `find_channels`, but a name with no match is an InputError that offers the nearest."""
    columns = find_channels(available, wanted)
    if None in columns:
        name = wanted[columns.index(None)]
        others = columns.count(None) - 1
        raise InputError(
            "unknown-channel",
            f"The dataset has no channel {name!r}. {channel_hint(name, available, wanted)}"
            + (f" {others} more of the channels asked for are absent too." if others else ""),
        )
    return [column for column in columns if column is not None]


def fold_name(name: str) -> str:
    """Without case and spaces."""
    return "".join(name.split()).casefold()


def column_label(name: object) -> str:
    """The channel that a DataFrame's column stands for. Several levels are joined by dots."""
    return ".".join(str(part) for part in name if part != "") if isinstance(name, tuple) else str(name)
