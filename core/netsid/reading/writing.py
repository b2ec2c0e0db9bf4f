"""A record as CSV."""

import re
import tempfile
from collections.abc import Iterator

import numpy as np

from netsid.arrays import Floats
from netsid.data.record import Record
from netsid.data.resampling import is_date
from netsid.reading.cells.vocabulary import needs_apostrophe

_HELD_CELLS = 2**24
_CELLS_PER_PIECE = 2**18


def write_csv(record: Record) -> Iterator[bytes]:
    """UTF-8 CSV in pieces, which `read` turns into the same values and a spreadsheet can open safely.

    The first column is `time`, if the record has a sample time. Missing values are NaN.
    """
    names = [_escape(name) for name in record.names]
    if record.sample_time is not None:
        names.insert(0, _time_name(record))
    header = ",".join(names)
    # Without a byte-order mark Excel takes UTF-8 for a legacy code page.
    yield (header + "\n").encode("utf-8" if header.isascii() else "utf-8-sig", "replace")
    row = 0
    for values in _pieces(record):
        lines = _format(values)
        if record.sample_time is not None:
            times = _times(record.start or 0.0, record.sample_time, row, len(values))
            lines = [f"{time},{line}" for time, line in zip(times, lines, strict=True)]
        row += len(values)
        yield ("\n".join(lines) + "\n").encode()


def _time_name(record: Record) -> str:
    start, taken = record.start or 0, set(record.names)
    # Without their unit, large numbers of seconds could pass for day numbers or dates.
    name = "time" if start < 10_000 or is_date(start) else "time (s)"
    while name in taken:
        name = "_" + name
    return name


def _escape(name: str) -> str:
    """A leading apostrophe marks a name as plain text, for spreadsheets and for `read` alike."""
    text = "'" + name if needs_apostrophe(name) else name
    # A spreadsheet set to another separator would start a new cell, perhaps a formula, inside the name.
    text = re.sub(r"(?<=[;\t\r\n])(?=['\s\"]*[=+\-@])", "'", text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;|\t\r\n]', text) else text


def _pieces(record: Record) -> Iterator[Floats]:
    """Runs of rows. A record is read by channel, so a large one is turned around in a temporary file."""
    rows, columns = sum(record.lengths), len(record.names)
    height, width = max(1, _HELD_CELLS // columns), max(1, _HELD_CELLS // rows)
    piece = max(1, _CELLS_PER_PIECE // columns)
    if rows <= height:
        values = record.read(range(columns))
        yield from (values[row : row + piece] for row in range(0, rows, piece))
        return
    groups = [range(first, min(first + width, columns)) for first in range(0, columns, width)]
    with tempfile.TemporaryFile() as file:
        for group in groups:
            file.write(np.ascontiguousarray(record.read(group)).data)
        for top in range(0, rows, height):
            values = np.empty((min(height, rows - top), columns))
            for group in groups:
                file.seek(8 * (group.start * rows + top * len(group)))
                block = np.frombuffer(file.read(8 * len(values) * len(group)))
                values[:, group.start : group.stop] = block.reshape(len(values), -1)
            yield from (values[row : row + piece] for row in range(0, len(values), piece))


def _format(values: Floats) -> list[str]:
    import pyarrow as pa
    import pyarrow.compute as pc

    flat = values.ravel()
    cells = pa.array(flat, mask=~np.isfinite(flat)).cast(pa.string()).fill_null("NaN")
    rows = pa.ListArray.from_arrays(np.arange(0, flat.size + 1, values.shape[1], dtype=np.int32), cells)
    return list(pc.binary_join(rows, ",").to_pylist())


def _times(start: float, step: float, first: int, count: int) -> list[str]:
    offsets = step * np.arange(first, first + count)
    if not is_date(start) or not is_date(start + offsets[-1]):
        return [f"{time:.15g}" for time in start + offsets]
    origin, nanoseconds = round(start * 1e6) * 1000, step * 1e9
    stamps = (origin + np.rint(offsets * 1e9).astype(np.int64)).astype("datetime64[ns]")
    units = (("s", 10**9), ("ms", 10**6), ("us", 10**3))
    unit = next((unit for unit, size in units if origin % size == 0 and nanoseconds % size == 0), "ns")
    return [f"{stamp}Z" for stamp in stamps.astype(f"datetime64[{unit}]").astype(str)]
