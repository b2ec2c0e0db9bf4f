import numpy as np
import pytest

from netsid.errors import LimitError
from netsid.reading import read
from netsid.reading.containers.text import delimited
from tests.reading.helpers import (
    NAMES,
    START,
    TIMES,
    VALUES,
    codes,
    equal,
    is_the_record,
    lines,
    mentions,
    refused,
    table,
    text,
)

HEAD, *BODY = lines()
GROUPED = "A.temp A.flow B.temp B.flow"


@pytest.mark.parametrize(
    ("header", "names"),
    [
        (["Time,A,,B,", ",temp,flow,temp,flow"], GROUPED),
        (["Plant log", "", "Time,A,,B,", ",temp,flow,temp,flow", "s,°C,l/s,°C,l/s"], GROUPED),
        ([",A,,B,", "Time,temp,flow,temp,flow"], GROUPED),
        (["Time,A,A,B,B", "Time,temp,flow,temp,flow"], GROUPED),
        (["line,A,A,B,B", "quantity,temp,flow,temp,flow", "Time,,,,"], GROUPED),
        (["Time,A,,B,", ",T,h,T,h"], "A.T A.h B.T B.h"),
        (["Time,Kiln,,Cooler,", ",temp,feed,level,speed"], "temp feed level speed"),
        (["Time,A,,,Ambient", ",temp,flow,level,"], "temp flow level Ambient"),
        (["Time,N,,S,", ",A,,A,", ",temp,flow,temp,flow"], "N.A.temp N.A.flow S.A.temp S.A.flow"),
        (["Time,a,,c,d", "s,V,A,K,W"], "a c3 c d"),
    ],
)
def test_merged_cells_above_the_names(header, names):
    dataset = read(text([*header, *(f"{row},1,2,3,{row % 3}" for row in range(9))]))
    assert (dataset.names, dataset.sample_time) == (tuple(names.split()), 1)
    equal(dataset.values[4], [1, 2, 3, 1])


def test_a_header_that_does_not_name_the_time():
    is_the_record(read(text([",".join(NAMES), *BODY])))


def test_settings_beside_the_table():
    is_the_record(read(text([HEAD, BODY[0], BODY[1] + ",,Gain,5", *BODY[2:]])))
    left = ["Points,16", "Step,0.25", "Source,CH2", ",", "Unit,V", *[","] * 11]
    dataset = read(table("", left, [""] * 16, np.arange(16) / 4, VALUES[:, 1]))
    assert (dataset.names, dataset.sample_time) == (("c5",), 0.25)
    equal(dataset["c5"], VALUES[:, 1])


GARBLES = {
    "run together": lambda line: line[:-3] + line[5:],
    "an extra cell": lambda line: line + ",7",
    "an open quote": lambda line: line.replace(",", ',"', 1),
    "a wrong year": lambda line: "2014" + line[4:],
    "a wrong day": lambda line: line.replace("-14 ", "-17 "),
    "a clock that was not set": lambda line: "1970-01-01 00:00:00" + line[19:],
    "a year out of range": lambda line: "8383" + line[4:],
}


@pytest.mark.parametrize(
    ("garble", "row"),
    [(own, row) for own in GARBLES for row in (0, 1, 9, 15) if (own, row) != ("an open quote", 15)],
)
def test_one_bad_row_is_left_out_and_named(garble, row):
    rows = [HEAD, "", *BODY[:row], GARBLES[garble](BODY[row]), *BODY[row + 1 :]]
    dataset, expected = read(text(rows)), VALUES.copy()
    expected[row] = np.nan
    assert (dataset.names, dataset.sample_time, dataset.start) == (NAMES, 300, START + 300 * (row == 0))
    equal(dataset.values, expected[row == 0 : 16 - (row == 15)])
    assert any(f"line {row + 3}" in own.message for own in dataset.findings if own.severity == "warning")


def test_the_line_is_right_in_a_later_block(monkeypatch):
    monkeypatch.setattr(delimited, "_block_size", lambda line: 100)
    rows = [HEAD, *BODY[:3], "", "# note", *BODY[3:12], "2014" + BODY[12][4:], *BODY[13:]]
    assert mentions(read(text(rows, end="\r\n")), "stray-times", "line 16", "2014-03-14")


@pytest.mark.parametrize(
    "noise", [b"ERROR: timeout, retrying", b"E,sensor,lost,retry", b"\xfe\xf0\x9c\xe3x\x02"]
)
def test_a_line_of_noise_is_no_second_table(noise):
    dataset = read(text([HEAD, *BODY[:8]]) + noise + b"\n" + text(BODY[8:]))
    equal(dataset.values, VALUES)
    assert any("line 10" in finding.message for finding in dataset.findings)


@pytest.mark.parametrize("garbled", ["5,105,205,6,106,206", "5,206", "5,1"])
@pytest.mark.parametrize("separator", [",", " "])
def test_without_time_a_bad_row_keeps_its_place_and_adds_no_channel(garbled, separator):
    values = np.arange(20.0)[:, None] + [0, 100, 200]
    rows = [",".join(map("{:g}".format, row)) for row in values]
    dataset = read(text(row.replace(",", separator) for row in [*rows[:5], garbled, *rows[6:]]))
    values[5] = np.nan
    equal(dataset.values, values)
    assert mentions(dataset, "garbled-rows", "line 6")


@pytest.mark.parametrize("wrong", [0, 31, 99_999_999])
def test_a_wrong_number_for_a_time_overwrites_no_other_row(wrong):
    dataset = read(table("time,y", [*range(20), wrong, *range(21, 40)], range(40)))
    equal(dataset["y"], [*range(20), np.nan, *range(21, 40)])
    assert mentions(dataset, "stray-times", "line 22")


def test_zero_bytes_after_a_power_cut():
    is_the_record(read(text([HEAD, *BODY[:8]]) + bytes(300) + text(BODY[8:])))


def test_rows_that_are_only_out_of_order_are_kept():
    order = [*range(5), 30, *range(6, 30), 5, *range(31, 40)]
    equal(read(table("time,y", order, order))["y"], range(40))


def test_a_stray_date_in_a_long_table():
    times = np.repeat(TIMES, 2)
    times[9] = times[9].replace(year=2014)
    dataset = read(table("time,tag,value", times, "ab" * 16, range(32)))
    equal(dataset.values.ravel(), [*range(9), np.nan, *range(10, 32)])
    assert codes(dataset, "warning") == {"stray-times"}


def test_many_far_rows_do_not_allocate_years():
    content = text([HEAD, *BODY, *("2042" + line[4:] for line in BODY)])
    assert isinstance(refused(content, "grid-too-large", "2042-03-14 11:50:00", "until"), LimitError)
    is_the_record(read(content, {"until": "2024-12-31"}))
