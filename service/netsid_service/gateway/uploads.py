"""A request's file, raw or in a form, streamed to disk."""

import fcntl
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import anyio
from fastapi import Request
from python_multipart import MultipartParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header

from netsid.errors import InputError

_WRITE_BYTES = 1 << 20  # each write is a trip to a thread, so small chunks are gathered first


@dataclass(frozen=True)
class Upload:
    path: Path
    size: int
    filename: str | None


@asynccontextmanager
async def received(request: Request, folder: Path) -> AsyncIterator[Upload]:
    """The request's file, in `folder` until the block ends. Little of it is ever in memory."""
    kind, parameters = parse_options_header(request.headers.get("content-type"))
    form = _Form(parameters.get(b"boundary")) if kind.lower() == b"multipart/form-data" else None
    path = folder / f"netsid-{secrets.token_hex(8)}"
    await anyio.Path(folder).mkdir(parents=True, exist_ok=True)
    try:
        async with await anyio.open_file(path, "xb") as file:
            fcntl.flock(file.wrapped, fcntl.LOCK_EX)  # tells `clear_leftovers` that it has an owner
            size, pending = 0, bytearray()
            async for chunk in form.file(request.stream()) if form else request.stream():
                pending += chunk
                if len(pending) >= _WRITE_BYTES:
                    size += await file.write(pending)
                    pending.clear()
            size += await file.write(pending)
            await file.flush()
            yield Upload(path, size, form.filename if form else None)
    finally:
        with anyio.CancelScope(shield=True):
            await anyio.Path(path).unlink(missing_ok=True)


def clear_leftovers(folder: Path) -> None:
    """Delete the uploads of gateways that were killed, and spare those of others that share the folder."""
    for path in folder.glob("netsid-" + 16 * "[0-9a-f]"):
        with suppress(OSError), path.open("r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            path.unlink()


class _Form:
    """A multipart form with one part. Starlette's parser would spool a second copy of it."""

    def __init__(self, boundary: bytes | None) -> None:
        self.filename: str | None = None
        self._boundary = boundary
        self._header, self._value = bytearray(), bytearray()
        self._content: list[bytes] = []
        self._parts = 0
        self._complete = False

    async def file(self, body: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
        if not self._boundary:
            raise _malformed("its content type names no boundary")
        try:
            parser = MultipartParser(
                self._boundary,
                {
                    "on_part_begin": self._begin_part,
                    "on_header_field": lambda data, start, end: self._header.extend(data[start:end]),
                    "on_header_value": lambda data, start, end: self._value.extend(data[start:end]),
                    "on_header_end": self._end_header,
                    "on_part_data": lambda data, start, end: self._content.append(data[start:end]),
                    "on_end": self._end,
                },
            )
            async for chunk in body:
                parser.write(chunk)
                yield b"".join(self._content)
                self._content.clear()
        except FormParserError as error:
            raise _malformed("it is not valid multipart/form-data") from error
        if not self._complete or not self._parts:
            raise _malformed("it ends before its file does" if self._parts else "it holds no file")

    def _begin_part(self) -> None:
        self._parts += 1
        if self._parts > 1:
            raise _malformed("it has more than one part, and options belong in the query string")

    def _end_header(self) -> None:
        if self._header.lower() == b"content-disposition":
            filename = parse_options_header(bytes(self._value))[1].get(b"filename", b"")
            self.filename = filename.decode(errors="replace").replace("\0", "")[:200] or None
        self._header.clear()
        self._value.clear()

    def _end(self) -> None:
        self._complete = True


def _malformed(cause: str) -> InputError:
    return InputError(
        "invalid-form",
        f"The form cannot be used: {cause}. Send one file, as with `curl -F file=@log.csv`, or a raw body.",
    )
