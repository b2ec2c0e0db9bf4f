import bz2
import gzip
import io
import json
import lzma
import pickle

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io

from netsid.errors import LimitError
from netsid.reading import read
from tests.reading.helpers import (
    NAMES,
    START,
    TIMES,
    VALUES,
    codes,
    equal,
    is_the_record,
    lines,
    matlab_v73,
    refused,
    saved,
    table,
    text,
    workbook,
    zipped,
)

CSV = text(lines())
FRAME = pd.DataFrame(VALUES, columns=NAMES, index=pd.DatetimeIndex(TIMES, name="Time"))
FLAT = FRAME.reset_index()
COLUMNS = {"Time": list(map(str, TIMES))} | dict(zip(NAMES, VALUES.T.tolist(), strict=True))
RECORDS = [dict(zip(COLUMNS, row, strict=True)) for row in zip(*COLUMNS.values(), strict=True)]
U, Y = np.arange(60.0).reshape(30, 2), np.arange(30.0).reshape(30, 1) / 7


class Stream(io.RawIOBase):
    def __init__(self, content):
        self.read = io.BytesIO(content).read


def dumped(document):
    return json.dumps(document).encode()


SAME = {
    "gzip": lambda: gzip.compress(CSV),
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "zip": lambda: zipped({"a/log.csv": CSV, "README.txt": "Hello", "__MACOSX/._log.csv": b"\0\5"}),
    "gzip in a zip": lambda: zipped({"log.csv.gz": gzip.compress(CSV)}),
    "file": lambda: io.BytesIO(CSV),
    "stream": lambda: Stream(CSV),
    "DataFrame": lambda: FLAT,
    "DataFrame with an index": lambda: FRAME.rename_axis(None),
    "DataFrame with a zone": lambda: FRAME.tz_localize("UTC").tz_convert("Asia/Tokyo"),
    "DataFrame of objects": lambda: FLAT.astype(object),
    "Arrow": lambda: pa.table(COLUMNS),
    "mapping": lambda: COLUMNS,
    "Parquet": lambda: FRAME.to_parquet(),
    "Parquet, long": lambda: FLAT.melt("Time", var_name="tag").astype({"tag": "category"}).to_parquet(),
    "npz": lambda: saved(np.savez, **COLUMNS | {"Time": np.array(TIMES, "datetime64[s]")}),
    "structured npy": lambda: saved(np.save, FRAME.to_records()),
    "JSON columns": lambda: dumped(COLUMNS),
    "JSON records": lambda: dumped(RECORDS),
    "JSON in UTF-16": lambda: json.dumps(RECORDS).encode("utf-16"),
    "JSON lines": lambda: text(map(json.dumps, RECORDS)),
    "JSON rows": lambda: dumped([list(COLUMNS), *(list(record.values()) for record in RECORDS)]),
    "JSON wrapped records": lambda: dumped({"count": 16, "meta": {"site": "north"}, "data": RECORDS}),
    "JSON wrapped columns": lambda: dumped({"site": "north", "data": COLUMNS}),
    "JSON by tag": lambda: dumped(
        [{"tag": name, "points": [{"time": r["Time"], "value": r[name]} for r in RECORDS]} for name in NAMES]
    ),
    "JSON pairs by tag": lambda: dumped({name: [[r["Time"], r[name]] for r in RECORDS] for name in NAMES}),
    "JSON with a comment and a comma": lambda: b"// log\n" + dumped(RECORDS)[:-1] + b",]",
    **{
        f"pandas {orient}": lambda orient=orient: FRAME.to_json(orient=orient, date_format="iso").encode()
        for orient in ("columns", "index", "split", "table")
    },
}


@pytest.mark.parametrize("form", SAME)
def test_every_format_gives_the_same_dataset(form):
    is_the_record(read(SAME[form]()))


def test_paths(tmp_path):
    (tmp_path / "log.xlsx").write_bytes(CSV)  # the name plays no part
    is_the_record(read(tmp_path / "log.xlsx"))
    refused(str(tmp_path / "absent.csv"), "no-file", "absent.csv")
    refused(io.StringIO("u\n1\n"), "invalid-request", "'rb'")


ROWS = [["Time", *NAMES], *([time, *row] for time, row in zip(TIMES, VALUES.tolist(), strict=True))]


def test_a_workbook_with_a_title_a_total_and_other_sheets():
    rows = [[], ["Boiler house"], *([None, *row] for row in ROWS), [None, "Total", 1, 2, 3]]
    dataset = read(workbook(Empty=[], Notes=[["Version", 3], ["By", "us"]], Log=rows))
    is_the_record(dataset)
    assert (dataset.reading.format, dataset.reading.parts, dataset.reading.header_row) == (
        "xlsx",
        ("Log",),
        3,
    )


def test_two_sheets_of_data_are_asked_about():
    other = [["Date", "Time", "y"], *([time.date(), time.time(), 1.234] for time in TIMES)]
    content = workbook(First=ROWS, Second=other)
    refused(content, "several-tables", "'First', 'Second'", "sheet")
    dataset = read(content, {"sheet": "second", "decimal": ","})
    assert (dataset.start, dataset.sample_time, dataset["y"][0]) == (START, 300, 1.234)


def test_a_workbook_cannot_claim_all_memory():
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    refused(saved(book.save), "corrupt-file", "xlsx")


def test_matrices_give_numbered_channels():
    dataset = read(saved(np.savez_compressed, u=U, y=Y, ambient=Y[:, 0], Ts=0.5, gains=[1, 2]))
    assert (dataset.names, dataset.sample_time) == (("u1", "u2", "y1", "ambient"), 0.5)
    equal(dataset.values, np.c_[U, Y, Y])
    assert "ignored-arrays" in codes(dataset)
    equal(read(saved(np.save, U.astype(">i2"))).values, U)
    assert read(U).names == ("c1", "c2")


def test_missing_values_in_arrays_are_never_filled_or_dropped():
    y = np.where(np.arange(30) % 3, np.nan, 1.0)
    for arrays in ({"y": y}, {"time": np.arange(30), "y": y}, {"y": np.where(np.isnan(y), -np.inf, y)}):
        equal(read(saved(np.savez, **arrays))["y"], y)


def test_axes_are_never_guessed():
    content = saved(np.savez, u=U.T, y=Y)
    refused(content, "mismatched-arrays", "(2, 30)", "variables")
    assert read(content, {"variables": "y"}).names == ("y1",)
    refused({"u": np.ones(5000), "y": np.ones(100)}, "mismatched-arrays")
    assert "few-samples" in codes(read({"u": U.T}), "warning")
    refused({"u": U * 1j}, "invalid-dataset", "real numbers")


def test_very_many_channels():
    u = np.arange(3 * 20_000.0).reshape(3, -1)
    dataset = read(saved(np.savez, u=u, y=-u))
    equal(dataset["y20000"], -u[:, -1])


def test_matlab_v5():
    variables = {"log": {"t": np.arange(30) / 4, "u": Y, "y": U, "note": "hello"}, "gain": 2}
    dataset = read(saved(scipy.io.savemat, variables, do_compression=True))
    assert (dataset.names, dataset.sample_time) == (("u1", "y1", "y2"), 0.25)
    equal(dataset.values, np.c_[Y, U])


def test_matlab_v73_is_stored_transposed():
    dataset = read(matlab_v73(lambda file: file.update(u=U.T, speed=Y.T)))
    assert dataset.names == ("speed", "u1", "u2")
    equal(dataset.values, np.c_[Y, U])


def test_hdf5_cannot_reach_other_files_or_declare_what_it_lacks(tmp_path):
    (tmp_path / "other").write_bytes(U.tobytes())
    outside = [(str(tmp_path / "other"), 0, 80)]
    link = h5py.ExternalLink(str(tmp_path / "other"), "/u")
    refused(matlab_v73(lambda file: file.update(u=link)), "external-data")
    refused(
        matlab_v73(lambda file: file.create_dataset("u", (1, 10), "f8", external=outside)), "external-data"
    )
    refused(
        matlab_v73(lambda file: file.create_dataset("u", (10**6, 10**6), "f8", chunks=True)), "too-many-cells"
    )


def test_pickles_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    refused(pickle.dumps(Trap()), "unknown-format", "pickle")
    refused(saved(np.savez, u=np.array([Trap()])), "pickled-data", "'u'")
    assert not (tmp_path / "sprung").exists()


def test_a_declared_shape_is_checked_before_memory_is_taken():
    def declaring(shape):
        return saved(
            np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": shape}
        )

    refused(declaring((10**9, 10**5)), "too-many-cells", "max_cells")
    refused(zipped({"u.npy": declaring((10**8, 5))}), "corrupt-file", "cut short")


@pytest.mark.parametrize("form", ["gzip", "zip", "Parquet", "npz", "structured npy", "JSON records"])
def test_a_file_cut_short_is_refused(form):
    refused(SAME[form]()[:-30], "corrupt-file")


@pytest.mark.parametrize(
    ("source", "limits", "code"),
    [
        (CSV, {"max_bytes": 100}, "too-large"),
        (gzip.compress(b"0\n" * 10**6), {"max_unpacked_bytes": 10**5}, "too-large-unpacked"),
        (zipped({"a.csv": b"0\n" * 10**6}), {"max_unpacked_bytes": 10**5}, "too-large-unpacked"),
        (CSV, {"max_channels": 2}, "too-many-channels"),
        (
            table("time,tag,value", [0] * 5 + [1] * 5, "abcde" * 2, range(10)),
            {"max_channels": 4},
            "too-many-channels",
        ),
        (CSV, {"max_cells": 30}, "too-many-cells"),
        (FRAME.to_parquet(), {"max_cells": 30}, "too-many-cells"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_limits(source, limits, code):
    assert isinstance(refused(source, code, *limits, limits=limits), LimitError)


def test_archives_do_not_nest_without_end():
    content = CSV
    for _ in range(5):
        content = gzip.compress(content)
    refused(content, "unknown-format", "nested")


def test_a_zip_with_a_file_for_each_subsystem():
    left, right = (
        table("t,u1,y1", range(8), range(8), range(8)),
        table("t;y2", [f"{n};{-n}" for n in range(2, 9)]),
    )
    dataset = read(zipped({"left.csv": left, "right.txt": right}))
    assert (dataset.names, dataset.start, dataset.reading.parts) == (
        ("u1", "y1", "y2"),
        2,
        ("left.csv", "right.txt"),
    )
    equal(dataset["y2"], -dataset["y1"])
    refused(zipped({"left.csv": left, "bad.csv": b"u,y\n"}), "no-data", "'bad.csv'")


def test_files_with_the_same_names_are_told_apart_or_put_end_to_end():
    first = table("t,u,y", range(4), range(4), range(4))
    assert read(zipped({"a.csv": first, "b.csv": first})).names == ("a.u", "a.y", "b.u", "b.y")
    later = table("t,y,u", range(5, 9), range(5, 9), range(4))
    equal(read(zipped({"b.csv": later, "a.csv": first}))["y"], [0, 1, 2, 3, np.nan, 5, 6, 7, 8])


def test_a_bomb_is_refused_before_it_is_unpacked():
    content = bytearray(zipped({"a.csv": CSV}))
    size = content.index(b"PK\1\2") + 24
    content[size : size + 4] = (2**31).to_bytes(4, "little")
    refused(content, "too-large-unpacked", "max_compression")
