"""Blobs as files."""

import os
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from netsid_worker.store.blobs import Chunk


class Folder:
    def __init__(self, root: Path) -> None:
        self.root = root

    def put(self, key: str, chunks: Iterable[Chunk]) -> None:
        path = self.root / key
        partial = path.with_name(f"partial-{secrets.token_hex(8)}")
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
        return (self.root / key).read_bytes()

    def ranges(self, key: str, spans: Sequence[tuple[int, int]]) -> list[bytes]:
        parts = []
        with (self.root / key).open("rb") as file:
            for start, size in spans:
                file.seek(start)
                parts.append(file.read(size))
        return parts

    def delete(self, key: str) -> None:
        (self.root / key).unlink(missing_ok=True)

    def scan(self, folder: str) -> Iterator[tuple[str, float]]:
        for path in (self.root / folder).glob("*"):
            with suppress(FileNotFoundError):
                yield f"{folder}/{path.name}", path.lstat().st_mtime


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
