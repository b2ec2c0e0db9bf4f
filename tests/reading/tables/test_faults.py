"""Fault codes, statuses, and numbers that were not understood."""

import numpy as np
import pandas as pd
import pytest

from netsid.reading import read
from tests.reading.helpers import codes, equal, mentions, refused, table

Y = np.round(50 + 9 * np.sin(np.arange(40) / 3), 2)
BAD = [7, 8, 23]


def spoiled(values, mark):
    return [mark if row in BAD else value for row, value in enumerate(values)]


@pytest.mark.parametrize(
    "code",
    [
        "-9999",
        "-7999",
        "-99999",
        "-999.9",
        "-999.25",
        "3.4e38",
        "-3.402823E+38",
        "9.9e37",
        "1e20",
        "32767",
        "9999",
        "-127",
    ],
)
def test_a_fault_code_is_missing(code):
    content = table("t,u,y", range(40), Y, spoiled(Y, code))
    dataset = read(content)
    equal(dataset.values, np.c_[Y, spoiled(Y, np.nan)])
    assert mentions(dataset, "fault-codes", "'y'", "3 values", "line 9", "missing to 'none'")
    equal(read(content, {"missing": "none"})["y"], spoiled(Y, float(code)))


@pytest.mark.parametrize("values", [Y * 1000 - 41_000, Y * 2000, 0 * Y, np.r_[np.inf, Y[1:]]])
def test_whatever_the_range_of_the_channel(values):
    expected = np.where(np.isinf(values), np.nan, spoiled(values, np.nan))
    equal(read({"y": spoiled(values, -9999.0)})["y"], expected)


def test_several_codes_single_precision_and_a_dead_sensor():
    y = np.array([9.9e37, -7999, *spoiled(Y, -999.9)[2:]], dtype=np.float32)
    dataset = read({"y": y, "dead": np.full(40, -9999)})
    equal(np.flatnonzero(np.isnan(dataset["y"])), [0, 1, *BAD])
    assert np.isnan(dataset["dead"]).all()


@pytest.mark.parametrize(
    "values",
    [
        spoiled(Y - 10_030, -9999),
        spoiled(Y * 1500 - 75_000, -9999),
        spoiled(Y * 500, 32767),
        spoiled(0 * Y, 65535),
        spoiled(Y * 16, 999),
        spoiled(Y, -5000),
        Y * 1e31,
    ],
)
def test_a_value_among_its_like_stays(values):
    dataset = read({"y": values})
    equal(dataset["y"], values)
    assert not codes(dataset, "warning")


def test_codes_are_gone_before_resampling():
    dataset = read({"time": np.arange(40), "y": spoiled(Y, -9999.0)}, {"sample_time": 2})
    assert 40 < np.nanmin(dataset["y"]) < np.nanmax(dataset["y"]) < 60


def test_each_tag_is_judged_by_its_own_range():
    values = np.c_[spoiled(Y, -9999), spoiled(Y - 10_030, -9999)]
    dataset = read(table("time,tag,value", np.repeat(range(40), 2), "ab" * 40, values.ravel()))
    equal(dataset.values, np.c_[spoiled(Y, np.nan), values[:, 1]])


def test_listed_numbers_replace_the_known_codes():
    equal(read({"y": [1, -9999, 0, 2]}, {"missing": "0"})["y"], [1, -9999, np.nan, 2])


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Status", ["{ok}"], '"{down,stale}"'),
        ("Status", ["{ok} @ 16", "{overridden}", '"{alarm,unackedAlarm}"'], "{fault}"),
        ("Status", ["{ }"], "{disabled}"),
        ("Status", [""], "down"),
        ("Status", ["OK", "Heating"], "Sensor fault"),
        ("State", ["OK"], "DOWN"),
    ],
)
def test_a_row_with_a_bad_status_is_missing(name, good, bad):
    content = table(f"t,{name},y", range(40), spoiled(np.resize(good, 40), bad), spoiled(Y, 0))
    dataset = read(content)
    equal(dataset.values, np.c_[spoiled(Y, np.nan)])
    assert "bad-quality" in codes(dataset)
    equal(read(content, {"missing": "none"})["y"], spoiled(Y, 0))


def test_a_status_in_the_cell_or_after_each_channel():
    equal(
        read(table("t,y", range(40), spoiled(map("{} °C {{ok}}".format, Y), "0.0 °C {down}")))["y"],
        spoiled(Y, np.nan),
    )
    dataset = read(
        table("t,u,Status,y,Status", range(40), Y, ["{ok}"] * 40, Y, spoiled(["{ok}"] * 40, "{down}"))
    )
    equal(dataset.values, np.c_[Y, spoiled(Y, np.nan)])


def test_numbers_among_words_are_not_dropped_in_silence():
    worded = [f"T={value}" for value in Y]
    content = table("t,n,a,b", range(40), range(40), worded, worded)
    refused(content, "mostly-unread", "'a', 'b'", "value_column")
    assert read(content, {"value_column": "n"}).names == ("n",)
    assert mentions(read(table("t,u,y,a", range(40), Y, Y, worded)), "unread-numbers", "'a'")
    labels = table("t,y,id,version", range(40), Y, map("A-{}".format, range(40)), ["v 1.5"] * 40)
    assert not codes(read(labels), "warning")


def test_parquet_whose_numbers_are_in_lists():
    frame = pd.DataFrame({"time": range(40), "n": Y, "spectrum": [[1.0, 2.0, 3.0]] * 40})
    refused(frame.to_parquet(), "mostly-unread", "'spectrum'", "value_column")
