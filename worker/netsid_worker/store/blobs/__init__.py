"""Large values, written once under a key: whole or not at all. They lie in a folder or in a bucket."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Protocol

from netsid_worker.errors import StorageFullError, UnavailableError

Chunk = bytes | memoryview

log = logging.getLogger(__name__)


class Blobs(Protocol):
    """Keys are `folder/name`. Reading a missing one raises FileNotFoundError."""

    def put(self, key: str, chunks: Iterable[Chunk]) -> None: ...

    def get(self, key: str) -> bytes: ...

    def ranges(self, key: str, spans: Sequence[tuple[int, int]]) -> list[bytes]:
        """The bytes of each (start, size)."""

    def delete(self, key: str) -> None: ...

    def scan(self, folder: str) -> Iterator[tuple[str, float]]:
        """Each key with the time when it was written."""


def discard(blobs: Blobs, keys: Iterable[str]) -> None:
    """Delete blobs that nothing refers to. The sweep gets those that cannot be deleted now."""
    with suppress(UnavailableError, StorageFullError):
        for key in keys:
            blobs.delete(key)


def unavailable(cause: Exception) -> UnavailableError:
    log.warning("The blob store failed: %s", str(cause).partition("\n")[0])
    return UnavailableError(
        "blobs-unavailable", "The service's file storage does not answer. Try again shortly."
    )
