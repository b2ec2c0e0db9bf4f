from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from netsid.reading import read
from tests.reading.helpers import START, TIMES, codes, equal, is_the_record, lines, refused, table, text

NAN = np.nan


def epoch(time):
    return time.replace(tzinfo=UTC).timestamp()


def serial(time):
    return epoch(time) / 86400 + 25569


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%d %H:%M:%S,000",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %I:%M%p",
        "%d.%m.%Y %H:%M:%S",
        "%d.%m.%y %H:%M",
        "%d.%m.%Y %H.%M.%S",
        "%d-%b-%y %H:%M:%S",
        "%d-%b-%Y %H:%M:%S.000",
        "%B %d, %Y %I:%M %p",
        "%d. März %Y %H:%M",
        "%a %b %d %H:%M:%S %Y",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M%S",
        "%Y%m%d %H:%M",
        "%Y-%m-%d_%H-%M-%S",
        "%Y年%m月%d日 %H:%M",
    ],
)
def test_spellings_of_time(pattern):
    is_the_record(read(text(lines(";", stamp=lambda time: time.strftime(pattern)))))


@pytest.mark.parametrize(
    "stamp",
    [
        lambda time: f"{epoch(time):.0f}",
        lambda time: f"{epoch(time) * 1e3:.0f}",
        lambda time: f"{epoch(time) * 1e9:.0f}",
        lambda time: f"{serial(time):.10f}",
        lambda time: f"{serial(time):.5f}",
        lambda time: f"{serial(time) + 693960:.9f}",
        lambda time: f"{time + timedelta(hours=5.5):%Y-%m-%dT%H:%M:%S}+05:30",
        lambda time: f"{time - timedelta(hours=8):%d/%m/%Y %H:%M} -0800",
        lambda time: f"{time + timedelta(hours=1)} CET",
    ],
)
def test_numbers_and_zones(stamp):
    is_the_record(read(text(lines(stamp=stamp))))


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("Date,Time", "{:%Y-%m-%d,%H:%M:%S}".format),
        ("Uhrzeit,Datum", "{:%I:%M %p,%d.%m.%Y}".format),
        ("Date,Time", "{:%Y-%m-%d 00:00:00,%H:%M}".format),
        ("Date,Time", "{:%Y%m%d,%H:%M}".format),
        ("Date,Time", lambda time: f"{serial(time) // 1:.0f},{serial(time) % 1:.9f}"),
        ("Year,Month,Day,Hour,Minute", "{:%Y,%m,%d,%H,%M}".format),
        ("Date,Hour,Minute", "{:%Y-%m-%d,%H,%M}".format),
        ("exported,time", "2024-04-01 00:00:00,{}".format),
        ('"Date Time, GMT+01:00"', lambda time: str(time + timedelta(hours=1))),
    ],
)
def test_time_in_several_columns(header, stamp):
    head, *body = lines(stamp=stamp)
    is_the_record(read(text([head.replace("Time", header, 1), *body])))


@pytest.mark.parametrize(
    ("header", "cells", "step", "start"),
    [
        ("Time (ms)", [0, 20, 40, 60], 0.02, 0),
        ("time_min", [1, 2, 3, 4], 60, 60),
        ("t [h]", [0, 0.5, 1, 1.5], 1800, 0),
        ("seconds", [0.1, 0.2, 0.30000000000000004, 0.4], 0.1, 0.1),
        ("Time", [45000, 45001, 45002, 45003], 1, 45000),
        ("Date", [45000, 45001, 45002, 45003], 86400, (45000 - 25569) * 86400),
        ("clock", ["23:59:40", "23:59:50", "00:00:00", "00:00:10"], 10, 86380),
        ("elapsed", ["59:59.0", "59:59.5", "00:00.0", "00:00.5"], 0.5, 3599),
        ("time", [f"2024-03-14T11:50:00.00000{n}" for n in range(4)], 1e-6, START),
        (
            "time",
            ["13/03/2024 23:00", "14/03/2024", "14/03/2024 01:00", "14/03/2024 02:00"],
            3600,
            1710370800,
        ),
    ],
)
def test_units_and_clocks(header, cells, step, start):
    dataset = read(table(f"{header},y", cells, [5, 1, 7, 2]))
    assert (dataset.names, dataset.sample_time, dataset.start) == (("y",), step, start)
    equal(dataset["y"], [5, 1, 7, 2])


@pytest.mark.parametrize("name", ["T", "Residence time", "t1", "min", "Time constant (s)"])
def test_a_rising_channel_is_not_taken_for_time(name):
    assert read(table(f"{name},y", [20, 21, 22, 23], [5, 1, 7, 2])).names == (name, "y")


def test_time_options():
    content = table("k,y", [0, 2, 4], [5, 1, 7])
    assert read(content, {"time_column": "K", "time_unit": "min"}).sample_time == 120
    assert read(content, {"sample_time": 0.5}).sample_time == 0.5
    assert read(b"time,y\n3,1\n1,2\n", {"time_column": "none"}).names == ("time", "y")
    refused(content, "unknown-column", "'k'", options={"time_column": "kk"})
    refused(b"time,y\nnoon,1\nlater,2\n", "unreadable-time", "'noon'", "time_column")


def test_day_or_month_first_is_asked_when_the_file_cannot_tell():
    content = table("time,y", [f"01/02/2024 10:0{n}" for n in range(4)], range(4))
    refused(content, "ambiguous-date", "01/02/2024", "date_order")
    assert read(content, {"date_order": "dmy"}).start == epoch(datetime(2024, 2, 1, 10))
    assert read(content, {"date_order": "mdy"}).start == epoch(datetime(2024, 1, 2, 10))
    refused(table("date,y", [f"0{n}/01/2024" for n in range(1, 9)], range(8)), "ambiguous-date")
    refused(text(lines(stamp="{:%d/%m/%Y %H:%M}".format)), "unreadable-time", options={"date_order": "mdy"})


@pytest.mark.parametrize("pattern", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%y-%m-%d %H:%M", "%d/%m/%y %H:%M"])
def test_a_record_through_midnight_tells_the_order(pattern):
    times = [datetime(2024, 2, 3, 22) + timedelta(hours=n) for n in range(5)]
    dataset = read(table("time,y", [time.strftime(pattern) for time in times], range(5)))
    assert (dataset.start, dataset.samples) == (epoch(times[0]), 5)


def berlin(first, minutes, rows):
    instants = [first.replace(tzinfo=UTC) + timedelta(minutes=minutes * n) for n in range(rows)]
    return [f"{instant.astimezone(ZoneInfo('Europe/Berlin')):%Y-%m-%d %H:%M}" for instant in instants]


@pytest.mark.parametrize("minutes", [10, 60])
@pytest.mark.parametrize("direction", [1, -1])
def test_the_repeated_hour(minutes, direction):
    first = datetime(2024, 10, 26, 22)
    content = table("time,y", berlin(first, minutes, 40)[::direction], range(40)[::direction])
    refused(content, "ambiguous-timezone", "timezone", "2024-10-27 02:00")
    dataset = read(content, {"timezone": "Europe/Berlin"})
    assert (dataset.start, dataset.sample_time) == (epoch(first), 60 * minutes)
    equal(dataset["y"], range(40))


def test_the_repeated_hour_in_a_long_table():
    times = berlin(datetime(2024, 10, 26, 22), 15, 24)
    content = table("time,tag,value", np.repeat(times, 2), ["a", "b"] * 24, range(48))
    refused(content, "ambiguous-timezone")
    equal(read(content, {"timezone": "Europe/Berlin"}).values, np.arange(48).reshape(24, 2))


def test_the_skipped_hour():
    content = table("time,y", berlin(datetime(2024, 3, 30, 22), 10, 40), range(40))
    assert "daylight-saving" in codes(read(content), "warning")
    equal(read(content, {"timezone": "Europe/Berlin"})["y"], range(40))
    refused(content, "invalid-request", "Europe/Berlin", options={"timezone": "Europe/Berlim"})


def test_order_and_repeats():
    head, *body = lines()
    is_the_record(read(text([head, *body[::-1]])))
    is_the_record(read(text([head, *body[8:], *body[:8]])))
    is_the_record(read(text([head, *body[:10], *body[4:]])))
    corrected = [head, *body[:3], f"{TIMES[3]},1,2,3", *body[3:]]
    is_the_record(read(text(corrected)), warnings=["repeated-times"])


def test_rows_of_two_experiments_or_two_sensors_are_not_mixed():
    refused(table("t,y", [*range(20)] * 2, range(40)), "repeated-times", "separate files")
    two = table("time,n,y", np.repeat(range(20), 2), [1, 2] * 20, range(40))
    refused(two, "repeated-times", "tag_column")
    equal(read(two, {"tag_column": "n"}).values, np.arange(40).reshape(20, 2))


def test_a_clock_without_seconds():
    times = [
        f"{datetime(2024, 3, 14, 10, 0, 30) + timedelta(seconds=10 * n):%Y-%m-%d %H:%M}" for n in range(40)
    ]
    dataset = read(table("time,y", times, range(40)))
    assert (dataset.sample_time, dataset.start) == (10, epoch(datetime(2024, 3, 14, 10, 0, 30)))
    equal(dataset["y"], range(40))
    assert "coarse-times" in codes(dataset, "warning")


@pytest.mark.parametrize("jitter", [0.01, 0.1, 0.2, 0.4])
def test_jitter_keeps_every_row_and_value(jitter):
    random = np.random.default_rng(1)
    times, values = 2 * (np.arange(300) + random.uniform(-jitter, jitter, 300)), random.normal(size=300)
    dataset = read({"time": times, "y": values})
    assert (dataset.sample_time, dataset.start) == (2, 0)
    equal(dataset["y"], values)


def test_a_drifting_clock_keeps_every_row():
    times = np.cumsum(1 + np.random.default_rng(0).exponential(0.004, 900))
    dataset = read({"time": times, "y": np.arange(900)})
    assert dataset.sample_time == pytest.approx(1.004, abs=5e-4)
    equal(dataset["y"], range(900))


@pytest.mark.parametrize("jitter", [0, 0.1, 0.3])
def test_an_outage_is_never_bridged(jitter):
    kept = np.r_[0:100, 101:150, 400:500]
    times = kept + np.random.default_rng(2).uniform(-jitter, jitter, len(kept))
    dataset = read({"time": times, "y": kept})
    expected = np.full(500, NAN)
    expected[kept] = kept
    equal(dataset["y"], expected)
    assert "outage" in codes(dataset)
    assert np.isnan(read({"time": times, "y": kept}, {"fill": "linear"})["y"][151:399]).all()
    assert np.isnan(read({"time": times, "y": kept}, {"sample_time": 5})["y"][31:79]).all()


def test_max_gap_fills_short_gaps_only():
    content = table("t,y", [0, 1, 2, 4, 5, 6, 10, 11], [0, 1, 2, 4, 5, 6, 10, 11])
    equal(read(content, {"fill": "linear", "max_gap": 2})["y"], [0, 1, 2, 3, 4, 5, 6, NAN, NAN, NAN, 10, 11])
    equal(read(content, {"fill": "hold", "max_gap": 4})["y"], [0, 1, 2, 2, 4, 5, 6, 6, 6, 6, 10, 11])


def test_a_row_between_the_regular_ones_shifts_nothing():
    times = np.sort(np.r_[0:400:10, 55, 203])
    equal(read({"time": times, "y": times})["y"], range(0, 400, 10))


def test_uneven_times_are_interpolated():
    times = np.cumsum(np.random.default_rng(3).uniform(0.4, 1.6, 400))
    dataset = read({"time": times, "y": np.sin(times / 10)})
    grid = dataset.start + dataset.sample_time * np.arange(dataset.samples)
    assert dataset.sample_time == 1
    np.testing.assert_allclose(dataset["y"], np.sin(grid / 10), atol=0.005)


@pytest.mark.parametrize("step", [1.0, 0.75])
def test_resampling_filters_against_aliasing(step):
    times = np.arange(3000) * 0.1
    slow, fast = np.sin(times / 5) + times / 50, np.sin(2 * np.pi * 1.05 * times + 1)
    dataset = read({"time": times, "y": slow + fast}, {"sample_time": step})
    grid = step * np.arange(dataset.samples)
    error = dataset["y"] - np.sin(grid / 5) - grid / 50
    assert (dataset.start, dataset.samples) == (0, int(299.9 / step) + 1)
    assert np.abs(error[10:-10]).max() < 0.005
    assert np.abs(error).max() < 0.5


def test_a_faster_grid_holds_steps_and_interpolates_curves():
    dataset = read(table("t,u,y", range(0, 12, 2), [0, 5, 5, 0, 0, 5], range(0, 12, 2)), {"sample_time": 1})
    equal(dataset["u"], [0, 0, 5, 5, 5, 5, 0, 0, 0, 0, 5])
    equal(dataset["y"], range(11))


def test_a_wrong_first_timestamp_does_not_hide_the_zone():
    head, *body = lines(stamp=lambda time: str(time + timedelta(hours=1)))
    content = text([head, "1970-01-01 00:00:00,1,2,3", *body])
    is_the_record(read(content, {"since": "2024-01-01", "timezone": "+01:00"}))


def test_an_unreadable_time_leaves_a_gap_and_a_warning():
    dataset = read(table("time,y", ["10:00:00", "10:00:01", "1O:00:02", "10:00:03", "10:00:04"], range(5)))
    equal(dataset["y"], [0, 1, NAN, 3, 4])
    assert codes(dataset, "warning")


def test_rounded_times_that_repeat_and_skip_lose_no_row():
    times = np.floor(np.arange(200) + np.random.default_rng(5).uniform(-0.03, 0.2, 200)) + 10
    dataset = read({"time": times, "y": np.arange(200)})
    assert (dataset.sample_time, dataset.start) == (1, 10)
    equal(dataset["y"], range(200))


def test_a_twelve_hour_clock_needs_am_or_pm():
    times = [f"2024-03-14 {hour}:00" for hour in (10, 11, 12, 1, 2)]
    refused(table("time,y", times, range(5)), "ambiguous-time", "AM or PM")


def test_of_two_time_columns_the_finer_is_taken():
    assert (
        read(table("Time (min),Time (s),y", np.round(np.arange(9) / 60, 2), range(9), range(9))).sample_time
        == 1
    )
