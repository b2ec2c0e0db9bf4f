"""Blobs on S3, for workers that share no disk."""

import errno
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

import obstore
from obstore.exceptions import BaseError, PermissionDeniedError, UnauthenticatedError
from obstore.store import S3Store

from netsid_worker.settings import Settings
from netsid_worker.store.blobs import Chunk

_PART = 8 * 2**20


class Bucket:
    def __init__(self, settings: Settings) -> None:
        secret = settings.s3_secret_access_key
        options: dict[str, Any] = {
            "region": settings.s3_region,
            "access_key_id": settings.s3_access_key_id,
            "secret_access_key": secret and secret.get_secret_value(),
        }
        if settings.s3_endpoint:
            options["endpoint"] = settings.s3_endpoint
        self._store = S3Store.from_url(
            str(settings.blob_url),
            client_options={"allow_http": str(settings.s3_endpoint).startswith("http://"), "timeout": "120s"},
            retry_config={"max_retries": 3, "retry_timeout": timedelta(seconds=10)},
            **options,
        )

    def put(self, key: str, chunks: Iterable[Chunk]) -> None:
        # One request for a small blob; a large one goes in parts and appears when the last has arrived.
        pieces, head, size = _pieces(chunks), [], 0
        for piece in pieces:
            head.append(piece)
            if (size := size + len(piece)) > _PART:
                break
        with _translated():
            if size <= _PART:
                obstore.put(self._store, key, b"".join(head), use_multipart=False)
            else:
                parts = (piece for source in (head, pieces) for piece in source)
                obstore.put(self._store, key, parts, chunk_size=_PART, max_concurrency=4)

    def get(self, key: str) -> bytes:
        with _translated():
            return obstore.get(self._store, key).bytes().to_bytes()

    def ranges(self, key: str, spans: Sequence[tuple[int, int]]) -> list[bytes]:
        filled = [(start, size) for start, size in spans if size]  # S3 has no empty range
        if not filled:
            return [b""] * len(spans)
        starts, sizes = zip(*filled, strict=True)
        with _translated():
            parts = iter(obstore.get_ranges(self._store, key, starts=starts, lengths=sizes, coalesce=2**18))
        return [next(parts).to_bytes() if size else b"" for _, size in spans]

    def delete(self, key: str) -> None:
        with suppress(FileNotFoundError), _translated():
            obstore.delete(self._store, key)

    def scan(self, folder: str) -> Iterator[tuple[str, float]]:
        with _translated():
            for page in obstore.list(self._store, folder):
                yield from ((item["path"], item["last_modified"].timestamp()) for item in page)


def _pieces(chunks: Iterable[Chunk]) -> Iterator[bytes]:
    for chunk in chunks:
        for start in range(0, len(chunk), _PART):
            yield bytes(chunk[start : start + _PART])


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except (PermissionDeniedError, UnauthenticatedError) as error:
        raise PermissionError(errno.EACCES, "S3 denies access") from error
    except BaseError as error:
        raise OSError from error
