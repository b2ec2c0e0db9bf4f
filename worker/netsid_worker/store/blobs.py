"""Large values, written once under a key: whole or not at all."""

import errno
import logging
import os
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Protocol

from netsid_worker.errors import SetupError, StorageFullError, UnavailableError
from netsid_worker.settings import Settings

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


def open_blobs(settings: Settings) -> Blobs:
    if settings.blob_url is None:
        return Folder(settings.data_dir / "blobs")
    try:
        from netsid_worker.store.bucket import Bucket
    except ImportError as error:
        raise SetupError("missing-extra", "Blobs on S3 need netsid's `s3` extra.") from error
    return Bucket(settings)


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


class Folder:
    """Blobs as files."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def put(self, key: str, chunks: Iterable[Chunk]) -> None:
        path = self.root / key
        partial = path.with_name(f"partial-{secrets.token_hex(8)}")
        with _translated():
            if not path.parent.is_dir():
                path.parent.mkdir(parents=True, exist_ok=True)
                _sync(self.root)
            try:
                with partial.open("wb") as file:
                    file.writelines(chunks)
                    file.flush()
                    os.fsync(file.fileno())
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
            _sync(path.parent)

    def get(self, key: str) -> bytes:
        with _translated():
            return (self.root / key).read_bytes()

    def ranges(self, key: str, spans: Sequence[tuple[int, int]]) -> list[bytes]:
        parts = []
        with _translated(), (self.root / key).open("rb") as file:
            for start, size in spans:
                file.seek(start)
                parts.append(file.read(size))
        return parts

    def delete(self, key: str) -> None:
        with _translated():
            (self.root / key).unlink(missing_ok=True)

    def scan(self, folder: str) -> Iterator[tuple[str, float]]:
        with _translated():
            for path in (self.root / folder).glob("*"):
                with suppress(FileNotFoundError):
                    yield f"{folder}/{path.name}", path.stat().st_mtime


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise StorageFullError from error
        raise unavailable(error) from error
