import csv
import gzip
import io
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from netsid.data.dataset import Dataset
from netsid.errors import InputError
from netsid.reading import read, write_csv, writing
from tests.reading.helpers import equal, lines, saved, table, text, zipped

AWKWARD = [
    "time",
    "t",
    "T",
    "=1+1",
    "-x",
    "'a",
    "'",
    "1.5",
    "Bad",
    "on",
    "tag",
    "value",
    "a;=b",
    "#",
    "quality",
]
AWKWARD += [
    "a,b",
    'a"b',
    "a\nb",
    "2024-01-01",
    "sep=;",
    "{",
    "Total",
    "year",
    "month",
    "day",
    "K",
    "5 kW",
    "a b",
]
NAME = st.sampled_from(AWKWARD) | st.text(st.characters(exclude_categories=["C"]), min_size=1, max_size=8)


@st.composite
def datasets(draw):
    names = draw(st.lists(NAME.map(str.strip).filter(bool), min_size=1, max_size=5, unique=True))
    shape = (draw(st.integers(2, 12)), len(names))
    values = draw(arrays(float, shape, elements=st.floats() | st.sampled_from([0, 1, 1.234, 192, 45000])))
    step = draw(st.sampled_from([None, 1e-4, 0.1, 1 / 3, 1, 600, 86400]))
    start = (
        None if step is None else draw(st.sampled_from([0, -2.5, 45000, 20240101, 1710417000, 1710417000.25]))
    )
    return Dataset(names, values, step, start)


def written(record):
    return b"".join(write_csv(record))


@pytest.mark.parametrize("name", ["^", "flow m^3", "~flow", "a\nb", "feed rate\n1 kg"])
def test_a_lone_name_is_not_cut_at_a_rare_separator_or_a_line_break(name):
    assert read(written(Dataset([name], np.array([[1.0], [2.0]])))).names == (name,)


@settings(max_examples=120)
@given(datasets())
def test_what_we_write_is_read_back_equal(dataset):
    again = read(written(dataset), {"missing": "none"})
    assert again.names == dataset.names
    equal(again.values, dataset.values)
    assert (again.sample_time or 0) == pytest.approx(dataset.sample_time or 0, rel=1e-6)
    assert (again.start or 0) == pytest.approx(dataset.start or 0, abs=1e-6)


@given(datasets(), st.sampled_from(",;\t"))
def test_no_name_becomes_a_formula(dataset, separator):
    header = next(csv.reader(io.StringIO(written(dataset).decode("utf-8-sig")), delimiter=separator))
    assert not any(cell.lstrip().startswith(("=", "+", "-", "@")) for cell in header)


def test_a_record_too_large_to_hold_is_written_the_same(monkeypatch):
    dataset = Dataset.from_arrays(u=np.random.default_rng(0).normal(size=(23, 7)), sample_time=0.1)
    expected = written(dataset)
    monkeypatch.setattr(writing, "_HELD_CELLS", 50)
    monkeypatch.setattr(writing, "_CELLS_PER_PIECE", 20)
    assert written(dataset) == expected


FRAME = pd.DataFrame({"time": np.arange(9.0), "u": np.arange(9), "note": list("abcabcabc")})
SEEDS = [
    text(lines()),
    text(lines(";", stamp="{:%d/%m/%Y %I:%M %p}".format), "utf-16"),
    table("time,tag,value,quality", np.repeat(range(9), 2), "ab" * 9, range(18), [192] * 18),
    gzip.compress(text(lines()), mtime=0),
    zipped({"a.csv": b"t,u\n0,1\n1,2\n", "b.csv": b"t,y\n0,1\n1,2\n"}),
    saved(np.savez, u=np.eye(4), t=np.arange(4)),
    saved(np.save, np.eye(4)),
    table("Year,DOY,HHMM,y", [2024] * 9, [78] * 9, range(1100, 2000, 100), [1, 2, -9999] * 3),
    table("time,u,time,y,tz", range(202403180800, 202403180809), range(9), range(9), range(9), ["EST"] * 9),
    json.dumps([{"name": tag, "data": [[1710748800 + t, t] for t in range(4)]} for tag in "ab"]).encode(),
    FRAME.to_parquet(),
    FRAME.to_json(orient="records").encode(),
]
CELLS = [
    "",
    "0",
    "1",
    "2",
    "3",
    "-1.5",
    "1,234",
    "1e308",
    "1e-300",
    "nan",
    "Bad",
    "a",
    "b",
    '"',
    "#",
    "on",
    "5 V",
]
CELLS += [
    "time",
    "t",
    "tag",
    "value",
    "quality",
    "Date",
    "10:00",
    "10:01",
    "01/02/2024",
    "2024-01-01 10:00:00Z",
]
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(CELLS),
    lambda inner: (
        st.lists(inner, max_size=4)
        | st.dictionaries(st.sampled_from([*CELLS, "data", "columns"]), inner, max_size=3)
    ),
)
OPTIONS = st.sampled_from(
    [
        {},
        {},
        {"sample_time": 2},
        {"fill": "hold"},
        {"header_row": 1},
        {"time_column": "c1"},
        {"tag_column": "tag"},
    ]
)


@st.composite
def damaged(draw):
    content = bytearray(draw(st.sampled_from(SEEDS)))
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(content)))
        content[at : at + draw(st.integers(0, 3))] = draw(st.binary(max_size=3))
    return bytes(content)


@st.composite
def jumbled(draw):
    rows = draw(st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=8))
    return text(map(draw(st.sampled_from(",; \t")).join, rows))


@settings(max_examples=300)
@given(st.binary() | damaged() | jumbled() | JSON.map(lambda value: json.dumps(value).encode()), OPTIONS)
def test_arbitrary_bytes_give_a_dataset_or_a_clear_error(content, options):
    try:
        description = read(content, options).describe()
    except InputError as error:
        assert error.code and len(error.message) > 20 and error.message.encode()
    else:
        assert description.samples > 0
        json.dumps(description.model_dump(), allow_nan=False, ensure_ascii=False).encode()
