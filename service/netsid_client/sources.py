"""Data of any kind as the body of an upload that can be sent more than once."""

import io
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from netsid.data.dataset import Dataset
from netsid.errors import InputError
from netsid.findings import Finding
from netsid.pipeline import Progress
from netsid.reading import ReadOptions, read, write_csv

_CHUNK = 2**20


@dataclass(frozen=True)
class Body:
    """The rest of a seekable file, and what the service needs to read it."""

    file: IO[bytes]
    start: int
    size: int
    options: ReadOptions
    findings: tuple[Finding, ...] = ()  # of reading that was done here

    def chunks(self, progress: Progress) -> Iterator[bytes]:
        """Exactly `size` bytes, also of a log that is still growing."""
        self.file.seek(self.start)
        sent = 0
        while sent < self.size:
            if not (chunk := self.file.read(min(_CHUNK, self.size - sent))):
                raise OSError("The file shrank during its upload. Upload a copy of it.")
            yield chunk
            sent += len(chunk)
            progress("uploading" if sent < self.size else "reading", sent / self.size)


@contextmanager
def opened(source: Any, options: ReadOptions, *, from_zero: bool = True) -> Iterator[Body]:
    """Files go as they are. Tables in memory and pipes go through a temporary file.

    A table with a rate but no times gets times `from_zero`, or else goes without its rate.
    """
    if isinstance(source, str | os.PathLike):
        with Path(source).open("rb") as file, opened(file, options) as body:
            yield body
    elif isinstance(source, bytes):
        yield Body(io.BytesIO(source), 0, len(source), options)
    elif isinstance(source, io.BufferedReader | io.BytesIO) and source.seekable():
        start = source.tell()
        yield Body(source, start, source.seek(0, os.SEEK_END) - start, options)
    else:
        with tempfile.TemporaryFile() as spool:
            findings: tuple[Finding, ...] = ()
            if isinstance(source, io.BufferedIOBase | io.RawIOBase):
                shutil.copyfileobj(source, spool)
            elif _plain_arrays(source):
                np.savez(spool, **source)
            else:
                dataset = source if isinstance(source, Dataset) else read(source, options)
                if len(dataset.lengths) > 1:
                    raise InputError(
                        "cannot-combine",
                        "An upload holds one experiment, and this has several. Send each alone.",
                    )
                timed = from_zero or dataset.start is not None
                spool.writelines(write_csv(dataset if timed else Dataset(dataset.names, dataset.values)))
                findings, options = dataset.findings, options if dataset is source else ReadOptions()
                # A dataset's numbers are final: the service must not look for fault codes among them.
                options = options.model_copy(update={"missing": options.missing or "none"})
            yield Body(spool, 0, spool.tell(), options, findings)


def _plain_arrays(source: Any) -> bool:
    """Whether an npz, which is far quicker than text, keeps all that there is to know about it."""
    return isinstance(source, Mapping) and all(
        isinstance(name, str)
        and name.isidentifier()
        and name not in ("file", "allow_pickle")  # arguments of savez
        and type(array) is np.ndarray
        and array.dtype.kind in "biuf"
        for name, array in source.items()
    )
