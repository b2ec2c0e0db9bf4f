"""One small record, and ways to write and check it."""

import io
import zipfile
from datetime import UTC, datetime, timedelta

import h5py
import numpy as np
import openpyxl
import pytest

from netsid.errors import InputError
from netsid.reading import read

FIRST = datetime(2024, 3, 14, 11, 50)
START = FIRST.replace(tzinfo=UTC).timestamp()
TIMES = [FIRST + timedelta(minutes=5 * row) for row in range(16)]
NAMES = ("Heater 1 (%)", "Température (°C)", "flow")
VALUES = np.array(
    [
        [row * 37 % 100, round(20 + 3 * np.sin(row / 3), 2), round(1500 * np.cos(row / 5), 1)]
        for row in range(16)
    ]
)


def lines(separator=",", number="{:g}".format, stamp=str):
    rows = [[stamp(time), *map(number, row)] for time, row in zip(TIMES, VALUES, strict=True)]
    return [separator.join(row) for row in [["Time", *NAMES], *rows]]


def text(rows, encoding="utf-8", end="\n"):
    return (end.join(rows) + end).encode(encoding)


def table(header, *columns):
    return text([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def saved(write, *arguments, **keywords):
    buffer = io.BytesIO()
    write(buffer, *arguments, **keywords)
    return buffer.getvalue()


def codes(dataset, severity=None):
    return {finding.code for finding in dataset.findings if severity in (None, finding.severity)}


def equal(actual, expected):
    np.testing.assert_array_equal(actual, expected)


def is_the_record(dataset, start=START, warnings=()):
    assert (dataset.names, dataset.sample_time, dataset.start) == (NAMES, 300, start)
    equal(dataset.values, VALUES)
    assert codes(dataset, "warning") == set(warnings)


def refused(source, code, *words, options=None, limits=None):
    with pytest.raises(InputError) as caught:
        read(source, options, limits)
    assert caught.value.code == code, caught.value.message
    assert all(word in caught.value.message for word in words), caught.value.message
    return caught.value


def mentions(dataset, code, *words):
    """Whether a warning of this kind has all the words."""
    found = [own for own in dataset.findings if (own.code, own.severity) == (code, "warning")]
    return any(all(word in finding.message for word in words) for finding in found)


def matlab_v73(fill):
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=512) as file:
        fill(file)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + buffer.getvalue()[128:]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)
