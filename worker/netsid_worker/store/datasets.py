"""Stored datasets: a description, and samples laid out so that one channel is one range of bytes."""

import json
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from netsid.arrays import Floats
from netsid.data.dataset import Dataset
from netsid.data.record import Record, doubts, units_of
from netsid.findings import Finding
from netsid_worker.errors import BlobError, NotFoundError, SetupError
from netsid_worker.store import schema
from netsid_worker.store.blobs import Blobs, Chunk
from netsid_worker.store.resources import Draft, Stored, new_id

MAGIC = b"netsid-d"
VERSION = 1
_PREAMBLE = struct.Struct("<8sIQ")  # magic, version, size of the JSON header
_VALUE = np.dtype("<f8")
_BATCH_BYTES = 32 * 2**20


@dataclass(frozen=True)
class DatasetEntry:
    """What a list shows; its size does not grow with the channels."""

    id: str
    created_at: datetime
    name: str | None
    job_id: str | None
    samples: int
    channels: int
    sample_time: float | None


class Datasets(Stored[DatasetEntry]):
    kind = "dataset"
    table = schema.datasets
    entry = DatasetEntry
    suffixes = ("samples", "json")

    def add(self, dataset: Dataset, name: str | None = None) -> DatasetEntry:
        return self._publish(self.draft(dataset), name=name)

    def draft(self, dataset: Dataset) -> Draft:
        shape = {"samples": dataset.samples, "channels": len(dataset.names)}
        draft = Draft(new_id(self.kind), shape | {"sample_time": dataset.sample_time})
        keys = self.blob_keys(draft.id)
        try:
            self._blobs.put(keys[0], _Encoded(dataset))
            self._blobs.put(keys[1], [dataset.describe().model_dump_json().encode()])
        except BaseException:
            self._blobs.discard(keys)
            raise
        return draft

    def description(self, id: str) -> bytes:
        """The JSON of a `netsid.dataset.Description`."""
        return self._content(id, self.blob_keys(id)[1])

    def record(self, id: str) -> Record:
        self.get(id)
        return StoredRecord(self._blobs, id, self.blob_keys(id)[0])


def _batch(record: Record) -> int:
    return max(1, _BATCH_BYTES // max(1, sum(record.lengths) * _VALUE.itemsize))


@dataclass(frozen=True)
class _Encoded:
    """The chunks of a record's blob, made afresh for each try at writing it."""

    record: Record

    def __iter__(self) -> Iterator[Chunk]:
        record = self.record
        header = json.dumps(
            {
                "names": list(record.names),
                "lengths": [int(length) for length in record.lengths],
                "sample_time": record.sample_time,
                "start": record.start,
                "units": list(units_of(record)),
                "findings": [finding.model_dump() for finding in doubts(record)],
            }
        ).encode()
        yield _PREAMBLE.pack(MAGIC, VERSION, len(header)) + header
        columns, batch = range(len(record.names)), _batch(record)
        for first in columns[::batch]:
            channels = np.ascontiguousarray(record.read(columns[first : first + batch]).T, _VALUE)
            yield channels.ravel().view(np.uint8).data


class StoredRecord:
    """Fetches only the channels that are asked for, and adjacent ones in one piece."""

    def __init__(self, blobs: Blobs, id: str, key: str) -> None:
        self._blobs, self._id, self._key = blobs, id, key
        magic, version, size = _PREAMBLE.unpack(self._fetch([(0, _PREAMBLE.size)])[0])
        if magic != MAGIC:
            raise BlobError(key, "is damaged")
        if version > VERSION:
            raise SetupError(
                "newer-dataset", f"The dataset {id} was stored by a newer netsid. Upgrade this one."
            )
        header = json.loads(self._fetch([(_PREAMBLE.size, size)])[0])
        self._offset = _PREAMBLE.size + size
        self.names: Sequence[str] = tuple(header["names"])
        self.lengths: Sequence[int] = tuple(header["lengths"])
        self.sample_time: float | None = header["sample_time"]
        self.start: float | None = header["start"]
        self.units: Sequence[str | None] | None = header.get("units")
        self.findings = [Finding(**finding) for finding in header["findings"]]

    def read(self, columns: Sequence[int]) -> Floats:
        samples, batch = sum(self.lengths), _batch(self)
        width = samples * _VALUE.itemsize
        wanted = np.asarray(columns, dtype=np.int64)
        order = np.argsort(wanted, kind="stable")
        values = np.empty((len(wanted), samples))
        for first in range(0, len(order), batch):
            places = order[first : first + batch]
            distinct, source = np.unique(wanted[places], return_inverse=True)
            runs = np.split(distinct, np.flatnonzero(np.diff(distinct) > 1) + 1)
            parts = self._fetch([(self._offset + int(run[0]) * width, len(run) * width) for run in runs])
            values[places] = np.frombuffer(b"".join(parts), _VALUE).reshape(len(distinct), samples)[source]
        return values.T

    def _fetch(self, spans: Sequence[tuple[int, int]]) -> list[bytes]:
        try:
            return self._blobs.ranges(self._key, spans)
        except FileNotFoundError:
            raise NotFoundError("dataset", self._id) from None
