"""Several records as a dataset that users can look into."""

from collections.abc import Sequence
from functools import cached_property

from netsid.arrays import Floats
from netsid.data.combining import combine
from netsid.data.dataset import Dataset
from netsid.data.record import Record, doubts, require_channels, units_of


class Combined(Dataset):
    """Channels are joined only when they are read, so a clash of names that nobody uses does no harm."""

    def __init__(self, parts: Sequence[Record]) -> None:
        self.parts, self._record = tuple(parts), combine(parts)
        record = self._record
        self.names, self.sample_time, self.start = tuple(record.names), record.sample_time, record.start
        self.units, self.findings, self.reading = tuple(units_of(record)), doubts(record), None

    @cached_property
    def values(self) -> Floats:  # type: ignore[override]
        values = self.read(range(len(self.names)))
        values.flags.writeable = False
        return values

    @property
    def samples(self) -> int:
        return sum(self.lengths)

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(self._record.lengths)

    def read(self, columns: Sequence[int]) -> Floats:
        return self._record.read(columns)

    def __getitem__(self, name: str) -> Floats:
        return self.read(require_channels(self.names, [name]))[:, 0]
