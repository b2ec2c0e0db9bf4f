"""A monitor's new rows, read as an upload is.

The reader spends some 50 µs on each column to learn what it holds, which for one row of a large plant is
most of the request. So where a wide table plainly has the model's channels and numbers, the reader gets only
its time column.
"""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from netsid.data.dataset import Dataset
from netsid.errors import InputError
from netsid.reading import ReadLimits, ReadOptions, read
from netsid.reading.tables.fault_codes import may_be_code

_SMALL_BYTES = 2**20
_WIDE = 32  # channels
_OF_TIME = {"sample_time", "fill", "time_unit", "date_order", "timezone"}
_INDEX = "value"


def read_rows(
    path: Path, options: ReadOptions, limits: ReadLimits, *, channels: Collection[str], step: float | None
) -> Dataset:
    """Unless the options say otherwise, at the monitor's `step` and with nothing filled in.

    A few rows cannot show their own rate, and what is filled in would depend on how they were split.
    """
    fill = options.fill or (None if options.max_gap else "none")
    options = options.model_copy(update={"sample_time": options.sample_time or step, "fill": fill})
    if path.stat().st_size > _SMALL_BYTES:
        return read(path, options, limits)
    content = path.read_bytes().strip(b"\r\n ") if _is_text(path) else None
    records = _records(content) if content else None
    if (
        content
        and (table := _cells(content, records))
        and (plain := _plain(*table, options, limits, channels))
    ):
        return plain
    lone = content and records and content.startswith(b"{")
    return read(json.dumps(records).encode() if lone else path, options, limits)


def _is_text(path: Path) -> bool:
    with path.open("rb") as file:
        return b"\0" not in file.read(1024)


def _records(content: bytes) -> list[dict[str, Any]] | None:
    """JSON objects with one value for each name. A lone one is one row."""
    try:
        parsed = json.loads(content, object_pairs_hook=_flat) if content.startswith((b"{", b"[")) else None
    except (ValueError, RecursionError):
        return None
    records: list[Any] = parsed if isinstance(parsed, list) else [parsed]
    return records if records and all(isinstance(record, dict) for record in records) else None


def _flat(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(record := dict(pairs)) < len(pairs) or {dict, list} & set(map(type, record.values())):
        raise ValueError
    return record


def _cells(content: bytes, records: list[dict[str, Any]] | None) -> tuple[list[str], list[list[Any]]] | None:
    """The names and the rows."""
    if records:
        names = list(records[0])
        same = all(list(record) == names for record in records)
        return (names, [list(record.values()) for record in records]) if same else None
    if b'"' in content:
        return None
    names, *rows = (line.split(",") for line in content.decode("utf-8-sig", "replace").split("\n"))
    names[-1] = names[-1].rstrip("\r")
    return (names, rows) if rows and all(len(row) == len(names) for row in rows) else None


def _plain(
    names: list[str],
    rows: list[list[Any]],
    options: ReadOptions,
    limits: ReadLimits,
    channels: Collection[str],
) -> Dataset | None:
    """None wherever the reader might see more in the table than numbers under a time."""
    given = options.model_dump(exclude_none=True, exclude=_OF_TIME)
    others = [at for at, name in enumerate(names) if name not in channels]
    if given not in ({}, {"missing": "none"}) or options.fill != "none":
        return None
    if len(others) > 1 or not _WIDE <= len(set(names)) == len(names):
        return None
    limits.check_shape(len(rows), len(names))
    time_name, times = (names.pop(others[0]), [row.pop(others[0]) for row in rows]) if others else (None, [])
    try:
        values = np.array([[np.nan if cell == "" else cell for cell in row] for row in rows], dtype=float)
    except (ValueError, OverflowError):
        return None
    if not given and may_be_code(values).any():
        return None
    if time_name is None:
        return Dataset(names, values, options.sample_time)
    lines = [f"{time_name},{_INDEX}", *(f"{str(time).strip()},{at}" for at, time in enumerate(times))]
    try:
        narrow = read("\n".join(lines).encode(errors="replace"), options, limits)
    except InputError:
        return None
    index = narrow.values[:, 0]
    placed = ~np.isnan(index)
    if narrow.start is None or narrow.names != (_INDEX,) or sorted(index[placed]) != list(range(len(rows))):
        return None
    limits.check_shape(len(index), len(names))
    grid = np.full((len(index), len(names)), np.nan)
    grid[placed] = values[index[placed].astype(int)]
    findings = [finding for finding in narrow.findings if finding.channel is None]
    return Dataset(names, grid, narrow.sample_time, narrow.start, findings=findings, reading=narrow.reading)
