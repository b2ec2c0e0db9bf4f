"""Files as plants export them, read into datasets. docs/data.md states the rules."""

import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from netsid.dataset import Dataset, Reading
from netsid.errors import InputError
from netsid.reading.options import ReadLimits, ReadOptions
from netsid.reading.writing import write_csv

__all__ = ["ReadLimits", "ReadOptions", "read", "write_csv"]


def read(
    source: Any,
    options: ReadOptions | Mapping[str, Any] | None = None,
    limits: ReadLimits | Mapping[str, Any] | None = None,
) -> Dataset:
    """The dataset in a path, bytes, a binary file, a DataFrame or a mapping of arrays."""
    import pyarrow as pa
    import pyarrow.csv

    step = ReadOptions.parse(options).sample_time
    if isinstance(source, str | os.PathLike):
        source = Path(source).read_bytes()
    elif hasattr(source, "read"):
        source = source.read()
    try:
        if not isinstance(source, bytes):
            kind, arrays = "arrays", {name: np.asarray(source[name]) for name in source}
        elif source.startswith(b"PK"):
            kind, arrays = "npz", dict(np.load(io.BytesIO(source)))
        else:
            table = pyarrow.csv.read_csv(pa.BufferReader(source))
            kind, arrays = "text", {name.strip(): table[name].to_numpy() for name in table.column_names}
    except Exception as error:
        raise InputError("unreadable-file", f"The file cannot be read: {error}") from None
    start = None
    if (name := next(iter(arrays), "")).lower().startswith("time"):
        times = arrays.pop(name)
        times = times.astype("datetime64[us]").astype(float) / 1e6 if times.dtype.kind == "M" else times
        start, step = float(times[0]), float(np.median(np.diff(times)))
    plain = Dataset.from_arrays(**arrays)
    return Dataset(plain.names, plain.values, step, start, reading=Reading(format=kind))
