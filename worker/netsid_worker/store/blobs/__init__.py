"""Large values, written once under a key: whole or not at all. They lie in a folder or in a bucket."""

import logging
import re
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Protocol, TypeVar

from netsid_worker.errors import BlobError, StorageFullError, UnavailableError, first_line, is_disk_full

Chunk = bytes | memoryview
Value = TypeVar("Value")

_TRIES = 3  # after that many failures in a store that works, the blob itself is at fault
# The folder or the bucket may hold other people's files too. Only these names are netsid's.
_OWN_KEY = re.compile(
    r"datasets/dataset_[0-9a-f]{20}\.(samples|json)"
    r"|models/model_[0-9a-f]{20}\.npz"
    r"|scratch/(job_[0-9a-f]{20}|probe)\.[0-9a-f]{16}"
    r"|(datasets|models|scratch)/partial-[0-9a-f]{16}"
)

log = logging.getLogger(__name__)


class Backend(Protocol):
    """Does what `Blobs` offers, and raises OSError."""

    def put(self, key: str, chunks: Iterable[Chunk]) -> None: ...

    def get(self, key: str) -> bytes: ...

    def ranges(self, key: str, spans: Sequence[tuple[int, int]]) -> list[bytes]: ...

    def delete(self, key: str) -> None: ...

    def scan(self, folder: str) -> Iterator[tuple[str, float]]: ...


class Blobs:
    """Keys are `folder/name`. Reading a missing one raises FileNotFoundError.

    No error code tells an outage from one bad blob: EIO and S3's 403 can mean either. So a failure is
    followed by the probe that /readyz uses. If that fails too, the error is UnavailableError and callers
    may wait. Otherwise it is BlobError.
    """

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def put(self, key: str, chunks: Iterable[Chunk]) -> None:
        tries = 1 if isinstance(chunks, Iterator) else _TRIES  # a second try would get only the rest
        self._use(key, "written", lambda: self.backend.put(key, chunks), tries)

    def get(self, key: str) -> bytes:
        return self._use(key, "read", lambda: self.backend.get(key))

    def ranges(self, key: str, spans: Sequence[tuple[int, int]]) -> list[bytes]:
        """The bytes of each (start, size)."""
        parts = self._use(key, "read", lambda: self.backend.ranges(key, spans))
        if [len(part) for part in parts] != [size for _, size in spans]:
            raise BlobError(key, "is cut short")
        return parts

    def discard(self, keys: Iterable[str]) -> None:
        """Delete blobs that nothing refers to. The sweep gets those that cannot be deleted now."""
        with suppress(UnavailableError, StorageFullError):
            for key in keys:
                with suppress(BlobError):
                    self._use(key, "deleted", partial(self.backend.delete, key), tries=1)

    def scan(self, folder: str) -> Iterator[tuple[str, float]]:
        """Each key that netsid has made, with the time when it was written."""
        try:
            yield from (entry for entry in self.backend.scan(folder) if _OWN_KEY.fullmatch(entry[0]))
        except OSError as error:
            raise _outage(error) from error

    def probe(self) -> None:
        """Raises unless a new blob can be written, read and deleted."""
        key = f"scratch/probe.{secrets.token_hex(8)}"
        try:
            self.backend.put(key, [b"probe"])
            try:
                self.backend.get(key)
            finally:
                self.backend.delete(key)
        except OSError as error:
            raise (StorageFullError() if is_disk_full(error) else _outage(error)) from error

    def _use(self, key: str, verb: str, action: Callable[[], Value], tries: int = _TRIES) -> Value:
        while True:
            try:
                return action()
            except OSError as error:
                if verb == "read" and isinstance(error, FileNotFoundError):
                    raise
                if is_disk_full(error):
                    raise StorageFullError from error
                with suppress(StorageFullError):  # that is an answer too
                    self.probe()
                if not (tries := tries - 1):
                    log.warning("The blob %s cannot be %s: %s", key, verb, first_line(error))
                    # The rest of the error may hold paths and addresses, which are not for clients.
                    reason = error.strerror or "the log has the cause"
                    raise BlobError(key, f"cannot be {verb} ({reason})") from error


def _outage(cause: OSError) -> UnavailableError:
    log.warning("The blob store failed: %s", first_line(cause))
    return UnavailableError(
        "blobs-unavailable", "The service's file storage does not answer. Try again shortly."
    )
