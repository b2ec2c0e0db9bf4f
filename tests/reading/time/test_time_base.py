"""Times that could be taken for something else. Each case must give the true step and start."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from netsid.reading import read
from tests.reading.helpers import codes, equal, mentions, refused, table, text

Y = np.round(50 + 9 * np.sin(np.arange(40) / 3), 2)
EVENING = datetime(2024, 3, 18, 21, tzinfo=UTC)


def log(header, stamp, step=600, first=EVENING):
    times = [first + timedelta(seconds=step * row) for row in range(len(Y))]
    return table(f"{header},y", map(stamp.format if isinstance(stamp, str) else stamp, times), Y)


def is_read(content, step, start, options=None, names=("y",)):
    dataset = read(content, options)
    assert (dataset.names, dataset.sample_time) == (names, step)
    assert dataset.start == pytest.approx(start, abs=1e-3)
    equal(dataset["y"], Y)
    return dataset


def ticks(rate, zero=0):
    return lambda time: round(time.timestamp() + zero) * rate


def hhmm(time):
    return 100 * time.hour + time.minute


DATED = [
    ("TIMESTAMP", "{:%Y%m%d%H%M}"),
    ("Time (s)", "{:%Y%m%d%H%M}"),
    ("MESS_DATUM", "{:%Y%m%d%H%M}"),
    ("when", "{:%Y%m%d%H%M%S}"),
    ("time", "{:%Y%m%d%H%M%S}.0"),
    ("time", "{:%Y%m%d%H%M%S}000"),
    ("time", "{:%y%m%d%H%M}"),
    ("time", "{:%y%m%d%H%M%S}"),
    ("time", '"{:%Y%m%d %H%M}"'),
    ("time", "{:%Y%m%d:%H%M}"),
    ("time", "{:%Y%m%dT%H%MZ}"),
    ("time", "{:%Y-%m-%d %H%M}"),
    ("time", "{:%d/%m/%Y %Hh%M}"),
    ("time", "{:%Y-%jT%H:%M}"),
    ("time", "{:%Y:%j:%H:%M:%S}"),
    ("TIMESTAMP_START,TIMESTAMP_END", lambda t: f"{t:%Y%m%d%H%M},{t + timedelta(minutes=10):%Y%m%d%H%M}"),
    ("UTC_DATE,UTC_TIME", "{:%Y%m%d,%H%M}"),
    ("Date,Time", "{:%Y%m%d,%H%M%S}"),
    ("Date,Time", "{:%d%m%Y,%H%M%S}"),
    ("Date,Time", "{:%d%m%y,%H%M%S}"),
    ("Time,Date", "{:%H%M,%Y%m%d}"),
    ("Date,Time", "{:%Y%j,%H%M}"),
    ("YYYYMMDD,HH,MM", "{:%Y%m%d,%H,%M}"),
    ("Date,HrMn", "{:%Y%m%d,%H%M}"),
    ("Date,Time", lambda t: f"{t:%Y-%m-%d},{hhmm(t)}"),
    ("Date,Time", lambda t: f"{t:%Y-%m-%d},{60 * t.hour + t.minute}"),
    ("Year,DOY,HHMM", "{:%Y,%j,%H%M}"),
    ("Year,Day,Time", "{:%Y,%j,%H%M}"),
    ("Year,Julian Day,Time", "{:%Y,%j,%H:%M}"),
    ("Year_RTM,Day_RTM,Hour_Minute_RTM", lambda t: f"{t:%Y,%j},{hhmm(t)}"),
    ("year,day of year,hour,minute", "{:%Y,%j,%H,%M}"),
    ("Year,DoY,Hour", lambda t: f"{t:%Y,%j},{t.hour + t.minute / 60:.9f}"),
    ("year,doy", lambda t: f"{t.year},{int(f'{t:%j}') + t.hour / 24 + t.minute / 1440:.10f}"),
    ("#YY,MM,DD,hh,mm", "{:%y,%m,%d,%H,%M}"),
    ("YEAR,MO,DY,HR,MN", "{:%Y,%m,%d,%H,%M}"),
    ("Day,Month,Year,Time", "{:%d,%m,%Y,%H:%M}"),
    ("t_stamp", ticks(1000)),
    ("created_at", ticks(1)),
    ("x1", ticks(10**6)),
    ("time", ticks(10**7, 62_135_596_800)),
    ("time", ticks(10**7, 11_644_473_600)),
    ("time", ticks(1, 2_082_844_800)),
]


@pytest.mark.parametrize(("header", "stamp"), DATED)
def test_dates_in_digits_parts_and_ticks(header, stamp):
    assert not codes(is_read(log(header, stamp), 600, EVENING.timestamp()), "warning")


@pytest.mark.parametrize("stamp", ["{:%Y%m%d%H}", "{:%Y-%m-%dT%H}"])
def test_stamps_that_end_with_the_hour(stamp):
    is_read(log("time", stamp, 3600), 3600, EVENING.timestamp())


def test_epoch_seconds_that_also_spell_a_date_stay_seconds():
    is_read(table("time,y", range(1710171200, 1710171240), Y), 1, 1710171200)


def test_a_meter_is_no_clock():
    total = 1_700_000_000 + np.cumsum(np.round(Y * 10))
    assert read(table("energy,y", total, Y)).names == ("energy", "y")


def test_hours_from_0100_to_2400():
    def stamp(time):
        return f"{time - timedelta(hours=1):%m/%d/%Y},{time.hour or 24:02}00"

    is_read(log("Date,Hour", stamp, 3600), 3600, EVENING.timestamp())


def test_the_options_name_year_day_and_clock():
    content = log("a,b,c", "{:%Y,%j,%H%M}")
    is_read(content, 600, EVENING.timestamp(), {"time_column": "a,b,c"})


def test_a_daily_minimum_is_no_minute():
    dataset = is_read(
        log("year,month,day,min", "{:%Y,%m,%d},3", 86400), 86400, 1710720000, names=("min", "y")
    )
    equal(dataset["min"], 3)


def test_a_time_centuries_ahead_is_never_silent():
    content = table("time,y", 5e11 + 1000 * np.arange(40), Y)
    refused(content, "ambiguous-time", "year 17814", "time_unit")
    is_read(content, 0.001, 5e5, {"time_unit": "us"})
    assert "implausible-time" in codes(read(content, {"time_unit": "s"}), "warning")
    assert "implausible-time" in codes(read(log("time", "2567-{:%m-%d %H:%M}")), "warning")


@pytest.mark.parametrize(
    ("header", "stamp", "step", "first", "is_sure"),
    [
        ("Time (mm:ss)", "{:%M:%S}", 10, 0, True),
        ("t [min:sec]", "{:%M:%S}", 10, 3500, True),
        ("Time (min)", "{:%M:%S}", 10, 0, True),
        ("Time", "{:%M:%S}.0", 10, 0, True),
        ("Time", lambda t: f"{t:%H:%M:%S}".removeprefix("00:"), 10, 3500, True),
        ("Time", "{:%M:%S}", 60, 0, False),
        ("Elapsed", "{:%M:%S}", 10, 0, False),
        ("Time (hh:mm)", "{:%H:%M}", 600, 0, True),
        ("Time", "{:%H:%M}", 600, 75_600, True),
        ("Time", "{:%H:%M}", 600, 0, False),
        ("Time", "0d {:%H:%M:%S}", 10, 0, True),
        ("HHMM", hhmm, 600, 75_600, True),
        ("Time", hhmm, 600, 75_600, False),
        ("Time", "{:%H%M%S}.00", 1, 45_340, False),
    ],
)
def test_clocks_without_a_date(header, stamp, step, first, is_sure):
    dataset = is_read(log(header, stamp, step, datetime.fromtimestamp(first, UTC)), step, first)
    assert codes(dataset, "warning") == (set() if is_sure else {"time-unit-assumed"})


def test_time_unit_settles_a_short_clock():
    content = log("Time", "{:%M:%S}", 10)
    assert not is_read(content, 10, 0, {"time_unit": "min"}).findings
    assert not is_read(content, 600, 0, {"time_unit": "h"}).findings


@pytest.mark.parametrize(
    "stamp",
    [
        lambda t: f" {t - timedelta(hours=1):%m/%d}  {t.hour or 24:02}:00:00",
        "{:%b %d %H:%M:%S}",
        "{:%d.%m. %H:%M}",
        "{:%d-%b %H:%M}",
    ],
)
@pytest.mark.parametrize("first", [(2023, 7, 2), (2023, 2, 28), (2024, 2, 28), (2023, 12, 31)])
def test_dates_without_a_year(stamp, first):
    first = datetime(*first, 5)
    start = (first - datetime(first.year, 1, 1)).total_seconds()
    assert "no-year" in codes(is_read(log("Date/Time", stamp, 3600, first), 3600, start))


@pytest.mark.parametrize(
    ("header", "stamp", "step"),
    [
        ("Date/Time", " {:%m/%d}", 86400),
        ("Date,Time", "{:%m/%d,%H:%M}", 3600),
        ("Month,Day,Hour", "{:%m,%d,%H}", 3600),
        ("DOY,Time", "{:%j,%H%M}", 600),
    ],
)
def test_days_without_a_year(header, stamp, step):
    is_read(log(header, stamp, step, datetime(2023, 3, 14)), step, 72 * 86400)


def test_midnight_as_24_00():
    content = log("time", lambda t: f"{t - timedelta(hours=1):%Y-%m-%d} {t.hour or 24:02}:00:00", 3600)
    is_read(content, 3600, EVENING.timestamp())


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("datetime,tz_cd", "{:%Y-%m-%d %H:%M,%Z}"),
        ("datetime,code", "{:%Y-%m-%d %H:%M,%Z}"),
        ("Time zone,Date,Time", "America/Denver,{:%Y-%m-%d,%H:%M}"),
        ("time,offset", lambda t: f"{t:%Y-%m-%d %H:%M},{t.isoformat()[-6:]}"),
        ("time,UTC offset", lambda t: f"{t:%Y-%m-%d %H:%M},{t.utcoffset().total_seconds() / 3600}"),
        ("time (America/Denver)", "{:%Y-%m-%d %H:%M}"),
    ],
)
def test_a_zone_in_a_column_holds_through_the_repeated_hour(header, stamp):
    first, write = datetime(2024, 11, 3, 5, tzinfo=UTC), stamp.format if isinstance(stamp, str) else stamp
    content = log(header, lambda time: write(time.astimezone(ZoneInfo("America/Denver"))), first=first)
    is_read(content, 600, first.timestamp())


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("DATE,MST", "{:%m/%d/%Y,%H:%M}"),
        ("Time (MST)", "{:%Y-%m-%d %H:%M}"),
        ("Year,DOY,MST", "{:%Y,%j,%H%M}"),
    ],
)
def test_a_zone_in_a_name(header, stamp):
    is_read(log(header, stamp), 600, EVENING.timestamp() + 7 * 3600)
    is_read(log(header, stamp), 600, EVENING.timestamp(), {"timezone": "UTC"})


def test_what_is_no_zone_moves_nothing():
    is_read(log("time,zone", "{:%Y-%m-%d %H:%M},west"), 600, EVENING.timestamp())
    is_read(log("time UTC,tz", "{:%Y-%m-%d %H:%M},EST"), 600, EVENING.timestamp())
    unknown = is_read(log("time,tz", "{:%Y-%m-%d %H:%M},IST"), 600, EVENING.timestamp())
    assert mentions(unknown, "zone-not-known", "'IST'", "timezone")


@pytest.mark.parametrize(
    ("name", "scale", "step", "pattern"),
    [
        ("Test (Sec)", 1, 0.25, "%Y-%m-%d %H:%M:%S"),
        ("Test_Time(s)", 1, 1.5, "%m/%d/%Y %H:%M:%S"),
        ("millis", 1000, 0.75, "%H:%M:%S"),
        ("elapsed", 1000, 7, "%Y-%m-%d %H:%M"),
        ("Time (h)", 1 / 3600, 18_000, "%Y-%m-%d"),
    ],
)
def test_an_exact_count_wins_over_a_coarse_stamp(name, scale, step, pattern):
    first = datetime(2024, 3, 18, tzinfo=UTC)

    def stamp(time):
        return f"{(500 + (time - first).total_seconds()) * scale},{time.strftime(pattern)}"

    is_read(log(f"{name},Stamp", stamp, step, first), step, first.timestamp() if "%d" in pattern else 0)


def test_epoch_numbers_win_over_a_coarse_stamp():
    is_read(log("date,epoch", lambda t: f"{t:%Y-%m-%d %H:%M},{t.timestamp()}", 7), 7, EVENING.timestamp())


@pytest.mark.parametrize(
    "header",
    [
        "time,y,time,level",
        "time,y,time.1,level",
        "t1,y,t2,level",
        "y time,y,level time,level",
        "Time kiln,y,Time tank,level",
        "Time - Plot 0,y,Time - Plot 1,level",
        "time,y,timestamp,level",
        "X_Value,y,X_Value,level",
        "y,time,level,time",
    ],
)
def test_each_channel_keeps_its_own_time(header):
    slow = [*range(25), *[""] * 15]
    columns = [np.arange(40) / 2, Y, slow, slow]
    dataset = read(table(header, *(columns if header[:2] != "y," else [Y, columns[0], slow, slow])))
    assert (dataset.names, dataset.sample_time) == (("y", "level"), 0.5)
    equal(dataset.values, np.c_[Y, np.arange(40) / 2])


@pytest.mark.parametrize(
    ("name", "stamp"), [("time", ticks(1)), ("Time", "{:%Y-%m-%d %H:%M}"), ("Date,Time", "{:%Y-%m-%d,%H:%M}")]
)
def test_several_channels_under_each_time(name, stamp):
    fast = log(name, stamp, 60).decode().splitlines()
    slow = log(name, stamp, 120).decode().replace(",y", ",level").splitlines()
    rows = [f"{a},{'u' if row == 0 else row},{b}" for row, (a, b) in enumerate(zip(fast, slow, strict=True))]
    dataset = is_read(text(rows), 60, EVENING.timestamp(), names=("y", "u", "level"))
    equal(dataset["level"][::2], Y[:20])


def test_a_copy_of_the_time_or_hours_of_running_are_no_second_time():
    is_read(table("time,u,time,y", range(40), Y, range(40), Y), 1, 0, names=("u", "y"))
    running = table("time,u,run time,y", range(40), Y, range(0, 80, 2), Y)
    is_read(running, 1, 0, names=("u", "run time", "y"))


def test_channels_that_are_named_like_parts_of_a_time_stay():
    habits = table(
        "t,month,day,hour,y", 3600 * np.arange(40), [3] * 40, 1 + np.arange(40) // 24, np.arange(40) % 24, Y
    )
    is_read(habits, 3600, 0, names=("month", "day", "hour", "y"))
    is_read(
        log("year,month,day,hour,mm", "{:%Y,%m,%d,%H},0.5", 3600),
        3600,
        EVENING.timestamp(),
        names=("mm", "y"),
    )


def test_a_count_of_seconds_settles_a_short_clock():
    content = log("Time,Seconds", lambda t: f"{t:%M:%S},{t.timestamp() - EVENING.timestamp()}", 10)
    assert not is_read(content, 10, 0, names=("Seconds", "y")).findings
