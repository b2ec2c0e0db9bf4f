"""Stored models. The blob is the model file itself."""

import threading
from collections import OrderedDict
from dataclasses import dataclass
from datetime import datetime

from netsid.model import Model, from_bytes
from netsid_worker.store import schema
from netsid_worker.store.blobs import Blobs
from netsid_worker.store.database import Database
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

    def add(self, content: bytes) -> ModelEntry:
        """Store a model file that no job made."""
        return self._publish(self.draft(content))

    def draft(self, content: bytes) -> Draft:
        subsystems = len(from_bytes(content).network.names)
        draft = Draft(new_id(self.kind), {"subsystems": subsystems, "size": len(content)})
        self._blobs.put(self.blob_keys(draft.id)[0], [content])
        return draft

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
