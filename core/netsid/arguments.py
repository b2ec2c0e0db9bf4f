"""What users pass as data, brought into shape: files, frames, datasets, lists of these, and arrays."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeGuard

import numpy as np

from netsid.arrays import Floats
from netsid.data.combined import Combined
from netsid.data.dataset import Dataset
from netsid.data.record import Record, column_label, doubts, find_channels
from netsid.data.resampling import SAME_RATE
from netsid.errors import InputError
from netsid.reading import read


def combine(records: Any) -> Dataset:
    """One dataset from a list of datasets, or of anything that `read` takes.

    Those with different channels are joined on time, over the span that all cover, or by row where there is
    no time. Those with the same channels are separate experiments, whose rows follow one another; `lengths`
    counts them. The result has the longest of the sample times.
    """
    if isinstance(records, Sequence) and not isinstance(records, str | bytes | bytearray | memoryview):
        parts = [_read(source, f"Item {at} of the list") for at, source in enumerate(records)]
    else:
        parts = [records if is_record(records) else read(records)]
    return parts[0] if len(parts) == 1 and isinstance(parts[0], Dataset) else Combined(parts)


def _read(source: Any, place: str) -> Record:
    try:
        return source if is_record(source) else read(source)
    except InputError as error:
        place = os.fsdecode(source)[:300] if isinstance(source, str | os.PathLike) else place
        raise type(error)(error.code, f"{place}: {error.message}") from None


def is_record(value: object) -> TypeGuard[Record]:
    return hasattr(value, "lengths") and hasattr(value, "read")


def is_data(value: Any) -> bool:
    """Whether it names its channels, as an array or a list of rows does not."""
    if isinstance(value, list | tuple):
        return bool(value) and not isinstance(value[0], list | tuple) and all(map(is_data, value))
    is_stream = hasattr(value, "__arrow_c_stream__") and not hasattr(value, "__array__")
    is_file = isinstance(value, str | bytes | os.PathLike) or hasattr(value, "read")
    return is_file or is_stream or isinstance(value, Mapping) or hasattr(value, "columns")


def is_array(value: Any, channels: int) -> bool:
    """A frame of numbers with one column for each channel counts as one: its rows are taken as they stand."""
    if not hasattr(value, "columns"):
        return not is_data(value)
    try:
        return len(value.columns) == channels and numbers("", value).ndim == 2
    except InputError:
        return False


def warn_of_reading(given: Any, record: Record) -> None:
    """For calls that return a bare array, where a user would never see what casts doubt on a file."""
    if not all(map(is_record, given if isinstance(given, list | tuple) else [given])):
        for finding in doubts(record):
            warnings.warn(finding.message, stacklevel=3)


def numbers(name: str, values: Any) -> Floats:
    try:
        array = np.asanyarray(values)
        if array.dtype.kind in "biufO":
            return np.asarray(np.ma.filled(array.astype(float, copy=False), np.nan))
    except (TypeError, ValueError):
        pass
    raise InputError("invalid-array", f"{name} must be an array of real numbers, with rows of one length.")


def signals(name: str, values: Any, channels: Sequence[str], role: str, step: float | None) -> Floats:
    """Samples by `channels`. A frame's columns go by name if they are these, and otherwise by position."""
    array = numbers(name, values)
    if array.ndim == 1 and len(channels) == 1:  # only here can a vector mean nothing else
        return array[:, None]
    if array.ndim != 2 or array.shape[1] != len(channels):
        hint = " Transpose it." if array.ndim == 2 and len(array) == len(channels) else ""
        raise InputError(
            "invalid-array",
            f"{name} has the shape {array.shape}, but must be samples by {len(channels)} {role}.{hint}",
        )
    if not hasattr(values, "columns"):
        return array
    _warn_of_rate(name, getattr(values, "index", None), step)
    labels = [column_label(label) for label in getattr(values, "column_names", values.columns)]
    found = find_channels(labels, channels)
    if len(set(found) - {None}) == len(channels):
        return array[:, np.array(found, dtype=int)]
    if moved := [(k, at) for k, at in enumerate(found) if at not in (None, k)]:
        k, at = moved[0]
        warnings.warn(
            f"Only some columns of {name} are named as the model's {role}, so all are taken by position, and "
            f"{channels[k]!r} stands in for {channels[at or 0]!r}. Name them all as the model does.",
            stacklevel=3,
        )
    return array


def _warn_of_rate(name: str, index: Any, step: float | None) -> None:
    if step and getattr(getattr(index, "dtype", None), "kind", None) in ("M", "m") and len(index) > 1:
        spacing = np.median(np.diff(index.values) / np.timedelta64(1, "s"))
        if abs(spacing / step - 1) > SAME_RATE:
            warnings.warn(
                f"The rows of {name} are {spacing:g} s apart, but each is taken as a step of {step:g} s. "
                f"Pass netsid.read({name}, {{'sample_time': {step:g}}}) to resample them.",
                stacklevel=4,
            )
