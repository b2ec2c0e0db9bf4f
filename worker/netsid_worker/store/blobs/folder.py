"""Blobs as files."""

import errno
import os
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from netsid_worker.errors import StorageFullError
from netsid_worker.store.blobs import Chunk, unavailable


class Folder:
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
