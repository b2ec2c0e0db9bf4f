"""Files as plants export them, read into datasets. docs/data.md states the rules.

`formats` finds the format, whose module in `containers` parses it into a `Table`. `assembly` then has
`tables` give the columns their roles, and `time` put the rows on a grid. `plants` reads plant files.
"""

import contextlib
import errno
import functools
import io
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from netsid.data.dataset import Dataset
from netsid.errors import InputError, LimitError
from netsid.plant.description import Plant
from netsid.reading.context import Context, Scratch
from netsid.reading.options import ReadLimits, ReadOptions
from netsid.reading.writing import write_csv

__all__ = ["ReadLimits", "ReadOptions", "read", "read_plant", "write_csv"]

_BAD_PATH = (errno.ENOENT, errno.EISDIR, errno.ENOTDIR, errno.EACCES, errno.EPERM, errno.ENAMETOOLONG)


def read(
    source: Any,
    options: ReadOptions | Mapping[str, Any] | None = None,
    limits: ReadLimits | Mapping[str, Any] | None = None,
) -> Dataset:
    """The dataset in a path, bytes, a binary file, a DataFrame, an array or a mapping of arrays.

    The format is found from the content. A dataset that is already read takes `exclude` and `prefix`.
    Raises InputError where the source cannot be read, or could be read in two ways, and LimitError where it
    is too large.
    """
    from netsid.reading.time.stretches import without  # pyarrow is slow to import

    with contextlib.ExitStack() as stack, np.errstate(all="ignore"):
        context = _context(options, limits, stack)
        dataset = _dataset(source, stack, context)
        if context.options.exclude:
            dataset = without(dataset, context.options.exclude)
        return _prefixed(dataset, context)


def _dataset(source: Any, stack: contextlib.ExitStack, context: Context) -> Dataset:
    from netsid.reading import assembly, formats
    from netsid.reading.containers import arrays, frames

    if isinstance(source, Dataset):
        if late := context.options.model_dump(exclude_none=True, exclude={"exclude", "prefix"}):
            raise InputError(
                "invalid-request", f"{next(iter(late))}: this dataset is already read. Read its file with it."
            )
        return source
    if isinstance(source, np.ndarray | Mapping):
        context.add_format("arrays")
        given = (
            {str(name): own for name, own in source.items()} if isinstance(source, Mapping) else {"": source}
        )
        table = arrays.from_arrays(
            {name: given[name] for name in arrays.select(list(given), context)}, context
        )
    elif hasattr(source, "iloc") or hasattr(source, "__arrow_c_stream__"):
        context.add_format("dataframe")
        table = (frames.from_frame if hasattr(source, "iloc") else frames.from_arrow)(source, context)
    else:
        return formats.read_file(_open(source, stack, context), context)
    return assembly.assemble(table, context)


def read_plant(
    source: Any,
    options: ReadOptions | Mapping[str, Any] | None = None,
    limits: ReadLimits | Mapping[str, Any] | None = None,
) -> Plant:
    """The plant in a path, bytes or a binary file: JSON, YAML, or a table with a row for each subsystem.

    A `Plant` or a dict of its fields is taken as it is. Of the options, `encoding`, `separator` and `sheet`
    apply. Raises InputError.
    """
    if not isinstance(source, str | os.PathLike | bytes | bytearray) and not hasattr(source, "read"):
        return Plant.parse(source)
    from netsid.reading.plants.files import plant_fields  # pyarrow is slow to import

    with contextlib.ExitStack() as stack:
        context = _context(options, limits, stack)
        return Plant.parse(plant_fields(_open(source, stack, context), context))


def _context(options: Any, limits: Any, stack: contextlib.ExitStack) -> Context:
    folder = functools.cache(lambda: Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="netsid-"))))
    return Context(ReadOptions.parse(options), ReadLimits.parse(limits), Scratch(folder))


def _prefixed(dataset: Dataset, context: Context) -> Dataset:
    if not (prefix := context.options.prefix):
        return dataset
    if len(dataset.lengths) > 1:
        raise InputError("invalid-request", "prefix: give it for each experiment, before they are combined.")
    return Dataset(
        [prefix + name for name in dataset.names],
        dataset.values,
        dataset.sample_time,
        dataset.start,
        units=dataset.units,
        findings=[
            own.model_copy(update={"channel": own.channel and prefix + own.channel})
            for own in dataset.findings
        ],
        reading=dataset.reading,
    )


def _open(source: Any, stack: contextlib.ExitStack, context: Context) -> BinaryIO:
    """A seekable binary file that holds just the source."""
    if isinstance(source, str | os.PathLike):
        try:
            source = stack.enter_context(Path(source).open("rb"))  # noqa: SIM115
        except OSError as error:
            if error.errno not in _BAD_PATH:
                raise
            shown = os.fspath(source)[:300]
            raise InputError("no-file", f"{shown!r} cannot be opened: {error.strerror}.") from None
    elif isinstance(source, bytes | bytearray | memoryview):
        source = io.BytesIO(source)
    elif not hasattr(source, "read") or not isinstance(source.read(0), bytes):
        raise InputError(
            "invalid-request",
            f"A {type(source).__name__} cannot be read. Give a path, bytes, a file opened with 'rb', a "
            "DataFrame or a mapping of arrays.",
        )
    most = context.limits.max_bytes
    file: BinaryIO = source
    if not (hasattr(source, "seekable") and source.seekable() and source.tell() == 0):
        file = stack.enter_context(context.scratch.new_path().open("w+b"))
        while file.tell() <= most and (chunk := source.read(2**20)):
            file.write(chunk)
    context.scratch.size = file.seek(0, io.SEEK_END)
    if context.scratch.size > most:
        raise LimitError(
            "too-large", f"The file is larger than the limit max_bytes of {most:,}. Compress or split it."
        )
    return file
