from datetime import timedelta

import numpy as np
import pytest

from netsid.reading import read
from tests.reading.helpers import (
    FIRST,
    NAMES,
    TIMES,
    VALUES,
    codes,
    equal,
    is_the_record,
    refused,
    table,
    text,
)

NAN = np.nan
CELLS = [(time, name, VALUES[row, at]) for row, time in enumerate(TIMES) for at, name in enumerate(NAMES)]


def long(**series):
    rows = sorted((time, tag, value) for tag, own in series.items() for time, value in zip(*own, strict=True))
    return table("time,tag,value", *zip(*rows, strict=True))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,tag,value", "{0},{1},{2}"),
        ("TagName;DateTime;Value;Quality", "{1};{0};{2};192"),
        ("Zeit,Messstelle,Zahl", "{0},{1},{2}"),
        ("time,site,tag,description,value,unit,status", "{0},north,{1},about {1},{2},K,Good"),
        ("time,tag,value,min,max", "{0},{1},{2},0,1"),
        ("", "{0},{1},{2}"),
    ],
)
@pytest.mark.parametrize("by_tag", [False, True])
def test_long_tables(header, row, by_tag):
    cells = sorted(CELLS, key=lambda cell: NAMES.index(cell[1])) if by_tag else CELLS
    dataset = read(text([header, *(row.format(*cell) for cell in cells)]))
    is_the_record(dataset)
    assert dataset.reading.shape == "long"


def test_several_tag_and_value_columns():
    times, rooms = np.repeat(range(6), 2), ["a", "b"] * 6
    dataset = read(table("time,room,u,y", times, rooms, range(12), range(12, 24)))
    assert dataset.names == ("a.u", "a.y", "b.u", "b.y")
    equal(dataset["b.y"], range(13, 24, 2))
    both = table(
        "time,room,field,value", np.repeat(range(6), 4), ["a", "a", "b", "b"] * 6, "uy" * 12, range(24)
    )
    equal(read(both)["y.a"], range(1, 24, 4))
    equal(read(both, {"tag_column": "room,field"})["a.y"], range(1, 24, 4))


def test_tags_that_are_numbers_keep_their_spelling():
    dataset = read(table("time,id,value", np.repeat(range(6), 2), ["007", "1.10"] * 6, range(12)))
    assert dataset.names == ("007", "1.10")


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("quality", "Good", "Bad_NoCommunication"),
        ("Quality", 192, 24),
        ("valid", "true", "false"),
        ("status", 0, 8),
    ],
)
def test_bad_quality_is_missing(name, good, bad):
    marks = [bad if row == 4 else good for row in range(12)]
    content = table(f"time,tag,value,{name}", np.repeat(range(6), 2), "ab" * 6, range(12), marks)
    dataset = read(content)
    equal(dataset["a"], [0, 2, NAN, 6, 8, 10])
    assert "bad-quality" in codes(dataset)
    assert read(content, {"quality_column": "none"})["a"][2] == 4


def test_unclear_quality_is_asked_about():
    content = table("time,tag,value,quality", np.repeat(range(6), 2), "ab" * 6, range(12), [0, 0, 1, 1] * 3)
    refused(content, "ambiguous-quality", "good_quality")
    equal(read(content, {"good_quality": "0"})["a"], [0, NAN, 4, NAN, 8, NAN])


def test_quality_beside_each_channel():
    dataset = read(table("t,u,u Quality,y,y Quality", range(3), [1, 2, 3], "GBG", [4, 5, 6], [192, 192, 0]))
    equal(dataset.values, [[1, 4], [NAN, 5], [3, NAN]])


def test_a_measured_quality_stays_a_channel():
    assert read(table("t,quality,status", range(3), [0.9, 0.8, 0.7], [1, 1, 0])).names == (
        "quality",
        "status",
    )


def test_tags_logged_at_different_instants():
    times = np.arange(0, 1000, 10)
    dataset = read(
        long(
            **{tag: (times + lag, np.sin((times + lag) / 100)) for tag, lag in [("a", 0), ("b", 4), ("c", 7)]}
        )
    )
    assert (dataset.sample_time, dataset.start, dataset.samples) == (10, 0, 100)
    np.testing.assert_allclose(dataset.values[1:], np.sin(times[1:, None] / 100) * np.ones(3), atol=0.002)


def test_tags_scanned_in_turn_keep_their_values():
    times, values = np.arange(50.0), np.random.default_rng(0).normal(size=(3, 50))
    dataset = read(long(**{tag: (times + 0.05 * at, values[at]) for at, tag in enumerate("abc")}))
    equal(dataset.values, values.T)


@pytest.mark.parametrize("changes", [[0, 13, 20, 71, 72, 150], [0, 40, 80, 120, 160], [0], [-90_000, 50]])
@pytest.mark.parametrize("shape", ["long", "wide"])
def test_a_tag_logged_on_change_is_held(changes, shape):
    times, levels = np.arange(200), [10, 30, 20, 50, 0, 40][: len(changes)]
    content = long(y=(times, np.sin(times / 9)), u=(changes, levels))
    if shape == "wide":
        rows = sorted({*times, *changes})
        cells = dict(zip(changes, levels, strict=True))
        y = [np.sin(row / 9) if row >= 0 else "" for row in rows]
        content = table("time,y,u", rows, y, [cells.get(row, "") for row in rows])
    dataset = read(content)
    equal(dataset["u"], np.array(levels)[np.searchsorted(changes, times, side="right") - 1])
    equal(dataset["y"], np.sin(times / 9))


def test_every_tag_logged_on_change():
    random = np.random.default_rng(4)
    signals = np.cumsum(random.random((3, 300)) < 0.4, axis=1) % 2
    signals[:, -1] = 1 - signals[:, -2]
    changed = [np.flatnonzero(np.diff(signal, prepend=-1)) for signal in signals]
    dataset = read(
        long(**{tag: (5 * at, own[at]) for tag, own, at in zip("abc", signals, changed, strict=True)})
    )
    assert dataset.sample_time == 5
    equal(dataset.values, signals.T)


def test_outages_are_not_held_through():
    times = np.r_[0:100, 300:400]
    own = np.r_[0:40, 70:100, 300:400]
    dataset = read(long(y=(times, np.sin(times)), z=(own, np.cos(own)), u=([0, 30, 350], [1, 2, 3])))
    assert np.isnan(dataset.values[100:300]).all()
    assert np.isnan(dataset["z"][40:70]).all()
    equal(dataset["u"][[29, 99, 300, 399]], [1, 2, 2, 3])


def test_a_slow_tag_is_interpolated_and_a_bad_value_is_not_held():
    fast, slow = np.arange(61), np.arange(0, 61, 10)
    dataset = read(long(y=(fast, np.sin(fast)), ambient=(slow, slow / 2), u=([0, 7, 30], ["1", "Bad", "2"])))
    np.testing.assert_allclose(dataset["ambient"], fast / 2)
    equal(dataset["u"], [1] * 7 + [NAN] * 23 + [2] * 31)


def test_a_time_column_for_each_channel():
    times = [FIRST + timedelta(seconds=10 * row) for row in range(9)]
    dataset = read(table("u Time,u,y Time,y", times[:8], range(8), times[1:], range(8)))
    equal(dataset.values, np.c_[[*range(8), NAN], [NAN, *range(8)]])


def test_a_long_table_needs_time():
    refused(table("n,tag,value", range(8), "ab" * 4, range(8)), "no-time", "time_column")


@pytest.mark.parametrize(
    ("name", "cells"),
    [("mode", ["auto", "manual"] * 4), ("status", ["Normal", "Heating"] * 4), ("id", "abcdefgh")],
)
def test_a_column_of_words_does_not_make_a_table_long(name, cells):
    dataset = read(table(f"t,y,{name}", range(8), range(8), cells))
    equal(dataset.values, np.c_[0:8])


def test_tags_that_look_like_comments_and_values_that_are_words():
    times = np.repeat(TIMES[:4], 3)
    dataset = read(
        table("tag,time,value", ["%MW1", "pump", "batch"] * 4, times, [5, "ON", "B7x", 6, "OFF", "B8x"] * 2)
    )
    assert dataset.names == ("%MW1", "pump")
    equal(dataset.values, [[5, 1], [6, 0]] * 2)


def test_filling_a_channel_that_may_just_be_failing_is_a_warning():
    random = np.random.default_rng(0)
    y = np.where(random.random(200) < 0.3, random.normal(size=200), NAN)
    content = table("t,u,y", range(200), range(200), ["" if np.isnan(value) else value for value in y])
    assert "empty-cells-filled" in codes(read(content), "warning")
    equal(read(content, {"fill": "none"})["y"], y)
