"""Text in any encoding and with any line ends, as UTF-8 with line feeds."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from netsid.errors import InputError
from netsid.reading.context import Context
from netsid.reading.wording import quote

_CHUNK = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_SCRIPTS = ("cp1251", "cp1250", "gbk", "shift_jis", "cp949")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are taken as Windows-1252, so a file with parts in both reads rightly."""
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.start + 1].decode("cp1252", "replace"), error.start + 1


codecs.register_error("netsid.cp1252", _as_western)


@dataclass(frozen=True)
class Text:
    """A UTF-8 file, positioned at its first character."""

    file: BinaryIO
    lines: int


@contextmanager
def decode(file: BinaryIO, context: Context) -> Iterator[Text]:
    """The file itself where it is fit to parse, else a temporary copy."""
    head = file.read(2**16)
    encoding = _marked_encoding(head) or _chosen_encoding(context.options.encoding)
    context.facts["encoding"] = encoding or "utf-8"
    # A logger that loses power leaves a run of zero bytes.
    sample = re.sub(r"\0{16,}", "", head.decode(encoding or "latin-1", "replace")).rstrip("\0")
    if len(_CONTROL.findall(sample)) > 0.02 * len(sample) + 2:
        raise InputError(
            "unknown-format",
            "The file is neither text nor a known format. Export it as CSV, xlsx, Parquet, npz, MATLAB or "
            "JSON; if it is text, set encoding.",
        )
    start = len(codecs.BOM_UTF8) * head.startswith(codecs.BOM_UTF8)
    file.seek(start)
    lines = _count_lines(file) if encoding in (None, "utf-8") else None
    file.seek(start)
    if lines is not None:
        yield Text(file, lines)
        return
    with context.scratch.new_path().open("w+b") as copy:
        lines = 1
        for piece in _transcode(
            file, encoding or "utf-8", "strict" if encoding else "netsid.cp1252", context
        ):
            lines += piece.count("\n")
            copy.write(piece.encode(errors="replace"))
        copy.seek(0)
        yield Text(copy, lines)


def _marked_encoding(head: bytes) -> str | None:
    if marked := next((name for mark, name in _MARKS if head.startswith(mark)), None):
        return marked
    even, odd = head[0:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > 0.3 * len(head[:400]) and min(even, odd) < 0.1 * max(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _chosen_encoding(name: str | None) -> str | None:
    if name is None:
        return None
    try:
        b"1234".decode(name, "replace")  # refuses codecs that are not for text
        return codecs.lookup(name).name.removesuffix("-sig")
    except (LookupError, ValueError):
        raise InputError(
            "invalid-request", f"encoding: {name!r} is not known. Use a name such as 'cp1252' or 'utf-16'."
        ) from None


def read_lines(file: BinaryIO, size: int) -> bytes:
    """`size` bytes and the rest of their last line. Finding its end first spares a copy of them all."""
    start = file.tell()
    file.seek(start + size)
    size += len(file.readline(2**28))
    file.seek(start)
    return file.read(size)


def _count_lines(file: BinaryIO) -> int | None:
    """An upper bound; None unless the file is UTF-8 with line ends that need no rewriting."""
    lines = 1
    while chunk := read_lines(file, _CHUNK):
        if not chunk.isascii() and _guessed_word(chunk):
            return None
        codes = np.frombuffer(chunk, np.uint8)
        feeds = codes == ord("\n")
        lines += int(np.count_nonzero(feeds))
        if b"\r" in chunk and (((codes[:-1] == ord("\r")) > feeds[1:]).any() or chunk.endswith(b"\r")):
            return None
        if b"\0" in chunk or b"\x1a" in chunk:
            return None
    return lines


def _transcode(file: BinaryIO, encoding: str, errors: str, context: Context) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    held, line, guessed = "", 1, False
    while True:
        chunk = file.read(_CHUNK) + file.readline(_CHUNK)
        try:
            text = decoder.decode(chunk, final=not chunk)
        except UnicodeError as error:
            line += chunk[: getattr(error, "start", 0)].count(b"\n")
            raise InputError(
                "wrong-encoding", f"Line {line:,} is not valid {encoding}. Set encoding to the file's own."
            ) from None
        if errors != "strict" and not guessed and (example := _guessed_word(chunk)):
            guessed = True
            _refuse_other_scripts(chunk)
            context.facts["encoding"] = "cp1252"
            context.note(
                "encoding-assumed",
                f"The file is not UTF-8 and was read as Windows-1252, which gives {quote(example)}. "
                "Numbers are not affected. If names look wrong, set encoding.",
                "warning",
            )
        text, held = held + text, ""
        if chunk and text.endswith("\r"):  # its line feed may be in the next chunk
            text, held = text[:-1], "\r"
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        line += text.count("\n")
        yield text.replace("\0", "").replace("\x1a", "")
        if not chunk:
            return


def _refuse_other_scripts(chunk: bytes) -> None:
    """Western languages have an accent here and there. Runs of such bytes are another script."""
    lines = chunk[: 2**16].splitlines()
    foreign = [at for at, line in enumerate(lines) if not line.isascii() and _guessed_word(line)]
    if len(foreign) == 1 and foreign[0] > 1:  # noise on the line, if it comes after rows of one pattern
        before = {re.sub(rb"[-+.\d]+", b"0", line) for line in lines[foreign[0] - 2 : foreign[0]]}
        if len(before) == 1 and b"0" in before.pop():
            return
    for cell in re.split(rb"[,;\t\r\n]", chunk[: 2**16]):
        if re.search(rb"[\x80-\xff]{3}", cell) and (western := _guessed_word(cell)):
            readings = {name: cell.decode(name, "replace") for name in _OTHER_SCRIPTS}
            shown = "".join(
                f"{quote(text)} in {name}, " for name, text in readings.items() if "\ufffd" not in text
            )
            raise InputError(
                "ambiguous-encoding",
                f"The file is not UTF-8, and does not say what it is: one cell is {shown}{quote(western)} in "
                "cp1252. Set encoding to the one that is right.",
            )


def _guessed_word(chunk: bytes) -> str | None:
    """The first cell that is not UTF-8, as Windows-1252."""
    try:
        chunk.decode()
    except UnicodeDecodeError as error:
        before = re.split(rb"[,;\t\r\n]", chunk[max(0, error.start - 30) : error.start])[-1]
        after = re.split(rb"[,;\t\r\n]", chunk[error.start : error.start + 30])[0]
        return (before + after).decode("utf-8", "netsid.cp1252")
    return None
