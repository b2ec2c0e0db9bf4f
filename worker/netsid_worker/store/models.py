"""Stored models. The blob is the model file itself."""

import threading
from collections import OrderedDict
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from pydantic import Field
from sqlalchemy import select

from netsid.model import Model, from_bytes
from netsid.spec import Report
from netsid_worker.naming import Naming
from netsid_worker.store import schema
from netsid_worker.store.blobs import Blobs
from netsid_worker.store.database import Database
from netsid_worker.store.lifecycle import release
from netsid_worker.store.resources import Draft, Stored, new_id

_CACHED_MODELS = 8
_CACHED_BYTES = 256 * 2**20  # of their files; the latest is kept whatever its size


@dataclass(frozen=True)
class ModelEntry:
    id: str
    created_at: datetime
    job_id: str | None
    subsystems: int
    size: int  # of the file, in bytes
    name: str | None
    labels: dict[str, str]


class UsedDataset(Report):
    """A dataset as it was when it was used. It may have been deleted since."""

    id: str
    name: str | None = None
    samples: int | None = None


class Provenance(Report):
    """What made a model. What does not apply or was not recorded is null or empty."""

    release: str | None = None
    """Of netsid."""
    datasets: list[UsedDataset] = Field(default=[])
    plant: dict[str, Any] | None = None
    """As it was submitted. The graph in force may have more or other neighbors."""
    simulation: dict[str, Any] | None = None
    options: dict[str, Any] | None = None
    """Those that were set. The summary's `settings` has those that were chosen."""
    parent: str | None = None
    """The model that this one was resized from, or that was identified again."""


class Models(Stored[ModelEntry]):
    kind = "model"
    table = schema.models
    entry = ModelEntry
    suffixes = ("npz",)

    def __init__(self, database: Database, blobs: Blobs) -> None:
        super().__init__(database, blobs)
        self._parsed: OrderedDict[str, tuple[Model, int]] = OrderedDict()
        self._cache_lock = threading.Lock()
        self._parse_lock = threading.Lock()

    def add(self, content: bytes, parent: str | None = None) -> ModelEntry:
        """Store a model file that no job made."""
        return self._publish(self.draft(content, Provenance(release=release(), parent=parent), Naming()))

    def draft(self, content: bytes, provenance: Provenance, naming: Naming) -> Draft:
        columns = {"subsystems": len(from_bytes(content).network.names), "size": len(content)}
        told = {"name": naming.name, "labels": naming.labels, "provenance": provenance.model_dump()}
        draft = Draft(new_id(self.kind), columns | told)
        self._blobs.put(self.blob_keys(draft.id)[0], [content])
        return draft

    def update(self, id: str, naming: Naming) -> ModelEntry:
        """Change the name, the labels or both: whichever is set."""
        with self._database.write() as connection:
            self.find(connection, id)
            if changes := naming.model_dump(exclude_unset=True):
                connection.execute(self.table.update().filter_by(id=id).values(changes))
            return self.find(connection, id)

    def provenance(self, id: str) -> Provenance:
        """It is not in the entry, as a plant may be large."""
        with self._database.read() as connection:
            self.find(connection, id)
            recorded = connection.scalar(select(self.table.c.provenance).filter_by(id=id))
        return Provenance.model_validate(recorded or {})

    def content(self, id: str) -> bytes:
        return self._content(id, self.blob_keys(id)[0])

    def load(self, id: str) -> Model:
        """The latest few stay parsed, so that paging through a large model is quick."""
        size = self.get(id).size
        if (model := self._cached(id)) is not None:
            return model
        with self._parse_lock:  # many requests for one large model parse it once
            if (model := self._cached(id)) is None:
                model = from_bytes(self.content(id))
                self._remember(id, model, size)
        return model

    def _cached(self, id: str) -> Model | None:
        with self._cache_lock:
            if id not in self._parsed:
                return None
            self._parsed.move_to_end(id)
            return self._parsed[id][0]

    def _remember(self, id: str, model: Model, size: int) -> None:
        with self._cache_lock:
            parsed = self._parsed
            parsed[id] = model, size
            while len(parsed) > _CACHED_MODELS or (
                len(parsed) > 1 and sum(size for _, size in parsed.values()) > _CACHED_BYTES
            ):
                parsed.popitem(last=False)
