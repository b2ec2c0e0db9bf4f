"""One experiment in memory, and the description of it that users see."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from netsid.arrays import Floats
from netsid.data.record import require_channels
from netsid.data.resampling import is_date
from netsid.errors import InputError, optional
from netsid.findings import Finding
from netsid.spec import Report


class Channel(Report):
    """A channel's statistics, which are null where it has no values."""

    name: str
    unit: str | None = None
    missing: int
    """Samples without a value."""
    min: float | None
    max: float | None
    mean: float | None
    std: float | None


class Reading(Report):
    """How a file was understood. What does not apply to its format is null or empty."""

    format: str
    """Outermost first, as in "gzip, text"."""
    parts: tuple[str, ...] = ()
    """The sheet, or the files of an archive, that were read."""
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    """The line with the names, counted from 1."""
    first_data_row: int | None = None
    rows: int | None = None
    """Rows of data in the file."""
    shape: Literal["wide", "long"] = "wide"
    time_columns: tuple[str, ...] = ()
    time_format: str | None = None
    timezone: str | None = None
    tag_columns: tuple[str, ...] = ()
    value_columns: tuple[str, ...] = ()
    quality_columns: tuple[str, ...] = ()
    ignored_columns: tuple[str, ...] = ()
    grid: str | None = None
    """The rule that put the rows on one time grid."""


class Description(Report):
    """Everything about a dataset but its samples."""

    samples: int
    sample_time: float | None
    """Seconds between rows, if known."""
    start: float | None
    """Time of the first row in seconds (since 1970 UTC for dates), if the rows have times."""
    channels: list[Channel]
    findings: list[Finding]
    reading: Reading | None
    """Null for a dataset that did not come from a file."""


class Dataset:
    """Samples by channels on one time grid, NaN where missing. It is a `Record`.

    `values` is read-only and column-major. An array that is already column-major float64 is
    shared, not copied. Infinite values count as missing.
    """

    def __init__(
        self,
        names: Sequence[str],
        values: ArrayLike,
        sample_time: float | None = None,
        start: float | None = None,
        *,
        units: Sequence[str | None] | None = None,
        findings: Sequence[Finding] = (),
        reading: Reading | None = None,
    ) -> None:
        matrix = np.asfortranarray(_real("values", values), dtype=np.float64)
        if matrix.ndim != 2 or matrix.shape[1] != len(names) or not matrix.size:
            raise InputError(
                "invalid-dataset",
                f"The values have the shape {matrix.shape}, but must be samples by channels, with at least "
                f"one sample and a column for each of the {len(names)} names.",
            )
        if len(set(names)) < len(names):
            name = Counter(names).most_common(1)[0][0]
            raise InputError("invalid-dataset", f"Two channels are named {name!r}. Rename one.")
        if units is not None and len(units) != len(names):
            raise InputError("invalid-dataset", f"Give one unit for each of the {len(names)} channels.")
        if sample_time is not None and not 0 < sample_time < math.inf:
            raise InputError("invalid-dataset", f"sample_time must be positive seconds, not {sample_time}.")
        if start is not None and (sample_time is None or not math.isfinite(start)):
            raise InputError("invalid-dataset", "start must be finite seconds, and needs a sample_time.")
        if any(np.isinf(matrix[:, block]).any() for block in column_blocks(*matrix.shape)):
            matrix = np.asfortranarray(np.where(np.isinf(matrix), np.nan, matrix))
        self.names = tuple(names)
        self.values: Floats = matrix.view()
        self.values.flags.writeable = False
        self.sample_time = None if sample_time is None else float(sample_time)
        self.start = None if start is None else float(start)
        self.units = (None,) * len(names) if units is None else tuple(units)
        self.findings = tuple(findings)
        self.reading = reading

    @classmethod
    def from_arrays(
        cls, *, sample_time: float | None = None, start: float | None = None, **arrays: ArrayLike
    ) -> Self:
        """A matrix `u` of samples by channels gives u1, u2, ...; a vector keeps its name."""
        given = {name: _real(name, array) for name, array in arrays.items()}
        shapes = {name: array.shape for name, array in given.items()}
        if len({shape[:1] for shape in shapes.values()}) != 1 or any(
            len(shape) not in (1, 2) for shape in shapes.values()
        ):
            raise InputError(
                "invalid-dataset",
                f"The arrays must be samples by channels, all with the same samples, but are {shapes}.",
            )
        names = [channel for name, shape in shapes.items() for channel in channel_names(name, shape)]
        values = np.empty((len(next(iter(given.values()))), len(names)), order="F")
        np.concatenate([a[:, None] if a.ndim == 1 else a for a in given.values()], axis=1, out=values)
        return cls(names, values, sample_time, start)

    @property
    def samples(self) -> int:
        return len(self.values)

    @property
    def lengths(self) -> tuple[int, ...]:
        """Samples in each experiment. Only `combine` gives more than one."""
        return (self.samples,)

    def read(self, columns: Sequence[int]) -> Floats:
        """A new column-major array of samples by `columns`."""
        return self.values.T[np.asarray(columns, dtype=np.intp)].T

    def __getitem__(self, name: str) -> Floats:
        """One channel's samples."""
        return self.values[:, require_channels(self.names, [name])[0]]

    def __repr__(self) -> str:
        every = "" if self.sample_time is None else f", every {self.sample_time:g} s"
        parts = f", in {len(self.lengths)} experiments" if len(self.lengths) > 1 else ""
        return f"<Dataset: {self.samples:,} samples of {len(self.names):,} channels{every}{parts}>"

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with a copy of the values, and the units in `attrs["units"]`.

        Its index is the time: dates in UTC, or else seconds. Without a sample time it counts the rows.
        Several experiments each count from 0, under a first level with their number.
        """
        pandas = optional("pandas", "to_pandas")
        index = np.concatenate([np.arange(length) for length in self.lengths])
        start = (self.start if len(self.lengths) == 1 else None) or 0.0
        if self.sample_time and is_date(start):
            micros = round(start * 1e6) + np.rint(index * self.sample_time * 1e6).astype(np.int64)
            index = pandas.DatetimeIndex(micros.astype("datetime64[us]"), tz="UTC", name="time")
        elif self.sample_time:
            index = pandas.Index(start + index * self.sample_time, name="time (s)")
        if len(self.lengths) > 1:
            experiment = np.repeat(np.arange(len(self.lengths)), self.lengths)
            index = pandas.MultiIndex.from_arrays([pandas.Index(experiment, name="experiment"), index])
        frame = pandas.DataFrame(self.values, index, list(self.names), copy=True)
        frame.attrs["units"] = {name: unit for name, unit in zip(self.names, self.units, strict=True) if unit}
        return frame

    def describe(self) -> Description:
        """The statistics of each channel, the findings and how the file was read; safe as JSON."""
        rows = np.vstack([_statistics(self.values[:, block]) for block in column_blocks(*self.values.shape)])
        cells = np.where(np.isfinite(rows), rows, np.array(None)).tolist()
        channels = [
            Channel(name=name, unit=unit, missing=missing, min=low, max=high, mean=mean, std=std)
            for name, unit, (missing, low, high, mean, std) in zip(self.names, self.units, cells, strict=True)
        ]
        return Description(
            samples=self.samples,
            sample_time=self.sample_time,
            start=self.start,
            channels=channels,
            findings=list(self.findings),
            reading=self.reading,
        )


def channel_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """The channels that an array gives."""
    return [name] if len(shape) == 1 else [f"{name}{i}" for i in range(1, shape[1] + 1)]


def column_blocks(rows: int, columns: int) -> Iterator[slice]:
    """Runs of columns small enough that temporaries of their size stay in the cache."""
    width = max(1, 2**18 // max(rows, 1))
    return (slice(first, min(first + width, columns)) for first in range(0, columns, width))


def _real(name: str, values: ArrayLike) -> Floats:
    try:
        array = np.asanyarray(values)
    except ValueError:
        raise InputError("invalid-dataset", f"The rows of {name!r} must have the same length.") from None
    if array.dtype.kind not in "biuf":
        raise InputError("invalid-dataset", f"{name!r} must hold real numbers, not {array.dtype}.")
    return np.ma.filled(array.astype(float), np.nan) if np.ma.isMaskedArray(array) else np.asarray(array)


def _statistics(block: Floats) -> Floats:
    """For each column: missing, min, max, mean, std."""
    absent = np.isnan(block)
    missing = absent.sum(axis=0)
    low, high = np.fmin.reduce(block, axis=0), np.fmax.reduce(block, axis=0)
    with np.errstate(all="ignore"):
        scale = np.maximum(np.maximum(-low, high), 1e-300)  # squares of 1e200 would overflow
        scaled = block / scale
        scaled[absent] = 0
        mean = scaled.sum(axis=0) / (len(block) - missing)
        scaled -= mean
        scaled[absent] = 0
        std = np.sqrt(np.einsum("ij,ij->j", scaled, scaled) / (len(block) - missing))
        return np.column_stack([missing, low, high, mean * scale, std * scale])
