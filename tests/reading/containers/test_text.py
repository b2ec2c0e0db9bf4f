import numpy as np
import pytest

from netsid.reading import read
from netsid.reading.containers.text import delimited
from tests.reading.helpers import NAMES, VALUES, codes, equal, is_the_record, lines, refused, table, text

NAN = np.nan
HEAD, *BODY = PLAIN = lines()


def comma(value):
    return f"{value:g}".replace(".", ",")


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


SAME = {
    "plain": text(PLAIN),
    "byte-order mark": text(PLAIN, "utf-8-sig"),
    "utf-16": text(lines("\t"), "utf-16", "\r\n"),
    "utf-16 without a mark": text(PLAIN, "utf-16-le"),
    "utf-32": text(PLAIN, "utf-32"),
    "crlf": text(PLAIN, end="\r\n"),
    "cr": text(PLAIN, end="\r"),
    "doubled cr": text(PLAIN, end="\r\r\n"),
    "no last line end": text(PLAIN)[:-1],
    "end-of-file mark and padding": text(PLAIN) + b"\x1a\0\0\0",
    "semicolons": text(lines(";")),
    "pipes": text(lines("|")),
    "spaces after commas": text(lines(", ")),
    "aligned with blanks": text(lines("   ")),
    "decimal commas": text(lines(";", comma)),
    "decimal commas and tabs": text(lines("\t", comma)),
    "quoted decimal commas": text(lines(",", lambda value: f'"{comma(value)}"')),
    "thousands points": text(lines(";", german)),
    "thousands commas": text(lines(",", lambda value: f'"{value:,.2f}"')),
    "thousands spaces": text(lines(";", lambda value: german(value).replace(".", "\xa0"))),
    "thousands apostrophes": text(lines(";", lambda value: f"{value:,.2f}".replace(",", "'"))),
    "fortran exponents": text(lines(",", lambda value: f"{value:+.6E}".replace("E", "D"))),
    "typographic minus": text(lines(",", lambda value: f"{value:g}".replace("-", "\u2212"))),
    "brackets": text(lines(",", lambda value: f"({-value:g})" if value < 0 else f"{value:g}")),
    "units in cells": text(lines(",", "{:g} kW".format)),
    "all quoted": text(['"' + line.replace(",", '","') + '"' for line in PLAIN]),
    "declared separator": text(["sep=;", *lines(";")]),
    "title": text(["Boiler house; north, line 2", "", *PLAIN]),
    "padded title": text(["Boiler house,,,", ",,,", *PLAIN]),
    "settings": text(["Exported,2024-03-15 08:00:00", "Rows,16", "Gains,1,2,3", *PLAIN]),
    "many settings": text([*(f"Setting {n},{n}" for n in range(200)), *PLAIN]),
    "comments": text(["# logger 7, firmware 1.2", HEAD, *BODY[:5], "# paused, 1, 2, 3", *BODY[5:]]),
    "commented header": text(["# " + HEAD, *BODY]),
    "group row": text([",Inputs,Outputs,", *PLAIN]),
    "units row": text([HEAD, ",%,°C,m3/h", *BODY]),
    "rule under the names": text([HEAD, "----,----,----,----", *BODY]),
    "blank rows": text([HEAD, "", *BODY[:3], "", "  ", ",,,", *BODY[3:], ",,,", ""]),
    "trailing separators": text([line + "," for line in PLAIN]),
    "trailing separators below the header": text([HEAD, *(line + ",," for line in BODY)]),
    "leading separators": text(["," + line for line in PLAIN]),
    "row numbers": text(["," + HEAD, *(f"{row},{line}" for row, line in enumerate(BODY))]),
    "row names of R": text([HEAD, *(f'"{row}",{line}' for row, line in enumerate(BODY, 1))]),
    "footer": text([*PLAIN, "", "Total,1,2,3", "Average,1,2,3", "16 rows exported, 0 errors", "End"]),
    "sums without a label": text([*PLAIN, ",1,2,3"]),
    "repeated header": text([HEAD, *BODY[:7], HEAD, *BODY[7:]]),
    "last line cut short": text(PLAIN) + b"2024-03-14 13:10:00,4",
    "remarks": text([HEAD + ",note", *(f'{line},"two\nlines, {n} here"' for n, line in enumerate(BODY))]),
    "a mode in words": text([HEAD + ",mode", *(f"{line},{'AM'[n % 2]}" for n, line in enumerate(BODY))]),
}


@pytest.mark.parametrize("form", SAME)
def test_every_ordinary_form_gives_the_same_dataset(form):
    is_the_record(read(SAME[form]))


@pytest.mark.parametrize("form", ["comments", "footer", "remarks", "repeated header", "thousands points"])
def test_block_borders_change_nothing(form, monkeypatch):
    monkeypatch.setattr(delimited, "_block_size", lambda line: 60)
    is_the_record(read(SAME[form]))


def test_the_reading_says_how_the_file_was_understood():
    dataset = read(text(["Title", *lines(";", comma)[:1], ";%;[°C];m3/h", *lines(";", comma)[1:]]))
    reading = dataset.reading
    assert (reading.format, reading.separator, reading.decimal) == ("text", ";", ",")
    assert (reading.header_row, reading.first_data_row, reading.rows) == (2, 4, 16)
    assert (reading.time_columns, dataset.units) == (("Time",), ("%", "°C", "m3/h"))


def test_code_pages():
    is_the_record(read(text(PLAIN, "cp1252")), warnings=["encoding-assumed"])
    russian = "Температура,b\n1,2\n3,4\n".encode("cp1251")
    refused(russian, "ambiguous-encoding", "encoding", "'Температура' in cp1251")
    assert read(russian, {"encoding": "cp1251"}).names == ("Температура", "b")
    refused(russian, "wrong-encoding", "Line 1", options={"encoding": "utf-8"})
    refused(russian, "invalid-request", "encoding", options={"encoding": "base64"})


@pytest.mark.parametrize(
    ("content", "names", "values"),
    [
        ("1,2\n3,4\n", "c1 c2", [[1, 2], [3, 4]]),
        (" 1.5e+000  2\n-3  4\n", "c1 c2", [[1.5, 2], [-3, 4]]),
        ("1,5 2,5\n3,5 4,5\n", "c1 c2", [[1.5, 2.5], [3.5, 4.5]]),
        ("A title\n1.5,2,3\n3,4,5\n", "c1 c2 c3", [[1.5, 2, 3], [3, 4, 5]]),
        ("y\n1,5\n2,25\n", "y", [[1.5], [2.25]]),
        ("A title\ny\n1\n2\n", "y", [[1], [2]]),
        ("# u y\n1 2\n3 4\n", "u y", [[1, 2], [3, 4]]),
        ("0,1\n0.5,2.5\n3.5,4.5\n", "0 1", [[0.5, 2.5], [3.5, 4.5]]),
        ("0,1\n1,0\n1,1\n", "c1 c2", [[0, 1], [1, 0], [1, 1]]),
        ("t,101,102\n0,1,2\n1,3,4\n", "101 102", [[1, 2], [3, 4]]),
        ("t\ta\tb\n0\t\t1\t2\n1\t\t3\t4\n", "a b", [[1, 2], [3, 4]]),
        ("a\tb\n10:00:00\t1\t2\n10:00:01\t3\t4\n", "a b", [[1, 2], [3, 4]]),
        (",a,b\nTime,degC,t/h\n10:00,1,2\n10:01,3,4\n", "a b", [[1, 2], [3, 4]]),
        ("#1,%open\n1,2\n3,4\n", "#1 %open", [[1, 2], [3, 4]]),
        ("u,y\n1,2\n3,4\n\n2\n", "u y", [[1, 2], [3, 4]]),
        ("A,V\n1,2\n3,4\n", "A V", [[1, 2], [3, 4]]),
        ("No,Error\n1,2\n3,4\n", "No Error", [[1, 2], [3, 4]]),
        ("u,y\nV,K\n1,2\n3,4\n", "u y", [[1, 2], [3, 4]]),
        ("u,y\n-,-\n1,2\n3,4\n", "u y", [[1, 2], [3, 4]]),
        ("a,,b,\nu,y,u,y\n1,2,3,4\n5,6,7,8\n", "a.u a.y b.u b.y", [[1, 2, 3, 4], [5, 6, 7, 8]]),
        ("u,y\nBad,Bad\n1,2\n3,4\n", "u y", [[NAN, NAN], [1, 2], [3, 4]]),
        ("u,y\n,2\n1,2\n3,\n", "u y", [[NAN, 2], [1, 2], [3, NAN]]),
        ("u,y\n1,2\nOdd Word,5\n3,4\n", "u y", [[1, 2], [NAN, 5], [3, 4]]),
        ("u,y\n1,2\n3,4\n\nSumma,6\n,\n", "u y", [[1, 2], [3, 4]]),
        ("u,y\n1,2\n#N/A,#N/A\n3,inf\n", "u y", [[1, 2], [NAN, NAN], [3, NAN]]),
        ("u,y\nTRUE,off\nfalse,On\n", "u y", [[1, 0], [0, 1]]),
        ("u;y\n1,234;0,5\n2,345;1,5\n", "u y", [[1.234, 0.5], [2.345, 1.5]]),
        ("u;y\n1.234,5;1\n1.234;2\n", "u y", [[1234.5, 1], [1234, 2]]),
        ("u;y\n1.5;2,5\n3.125;4,125\n", "u y", [[1.5, 2.5], [3.125, 4.125]]),
        ("u\ty\n1.125\t2.250\n3.375\t4.500\n", "u y", [[1.125, 2.25], [3.375, 4.5]]),
    ],
)
def test_small_tables(content, names, values):
    dataset = read(content.encode())
    assert dataset.names == tuple(names.split())
    equal(dataset.values, values)


@pytest.mark.parametrize("content", [b"u\ty\n1,234\t5\n987\t6\n", b'u,y\n"1,234",5\n987,6\n'])
def test_a_comma_before_three_digits_is_asked_about(content):
    refused(content, "ambiguous-decimal", "'1,234'", "decimal")
    equal(read(content, {"decimal": "."})["u"], [1234, 987])
    equal(read(content, {"decimal": ","})["u"], [1.234, 987])


def test_a_decimal_mark_that_the_column_contradicts_is_warned_of():
    content = b"time (s);u\n0;55,33\n1;1,234\n2;7,5\n"
    (finding,) = read(content, {"decimal": "."}).findings
    assert (finding.code, finding.severity) == ("decimal-assumed", "warning") and "'1,234'" in finding.message
    assert not read(content, {"decimal": ","}).findings


def test_evidence_for_the_decimal_mark_may_come_late():
    dataset = read(text(["u\ty", *["1,234\t5"] * 1500, "0,5\t5"]))
    equal(dataset["u"], [1.234] * 1500 + [0.5])


def test_words_are_missing_values_and_are_counted():
    cells = ["1", "Bad", "I/O Timeout", "null", "#N/A", "Bad", "2"]
    dataset = read(table("t,y", range(7), cells))
    equal(dataset["y"], [1, NAN, NAN, NAN, NAN, NAN, 2])
    (finding,) = [finding for finding in dataset.findings if finding.code == "words-as-missing"]
    assert (finding.channel, finding.severity) == ("y", "info")
    assert "5 cells" in finding.message


def test_a_number_in_a_strange_form_is_a_warning_not_a_guess():
    dataset = read(table("t,y", range(5), ["1", "<0.5", "404 Error", "2", "3"]))
    equal(dataset["y"], [1, NAN, NAN, 2, 3])
    assert "words-as-missing" in codes(dataset, "warning")


def test_a_channel_may_start_long_after_the_others():
    for filler in ("", "Unit Stopped"):
        dataset = read(table("t,u,y", range(1500), range(1500), [filler] * 1200 + ["2.5"] * 300))
        equal(dataset["y"], [NAN] * 1200 + [2.5] * 300)


def test_stated_missing_numbers():
    equal(read(b"y\n1\n-9999\n2\n", {"missing": "-9999"})["y"], [1, NAN, 2])


def test_doubts_are_warnings():
    assert codes(read(b"u,u\n1,2\n3,4\n"), "warning") == {"repeated-names"}
    assert read(b"u,u\n1,2\n3,4\n").names == ("u", "u (2)")
    assert codes(read(b"u,y,z\nGain,2,2\n1,2,3\n3,4,5\n"), "warning") == {"skipped-rows"}
    assert codes(read(b"u,y\n1,2\n,\n3,4\n"), "warning") == {"blank-rows"}
    assert codes(read(b"u,y,z\n1,2,3\n4,5\n6,7,8\n"), "warning") == {"short-rows"}
    assert codes(read(b"left,right\nfirst,second\n1,2\n3,4\n"), "warning") == {"header-assumed"}


def test_header_row_is_obeyed():
    assert read(b"left,right\nfirst,second\n1,2\n3,4\n", {"header_row": 1}).names == ("left", "right")
    assert read(b"101,102\n1,2\n3,4\n", {"header_row": 1}).names == ("101", "102")
    assert read(b"u,y\n1,2\n3,4\n", {"header_row": 0}).names == ("c1", "c2")


def test_a_sample_time_above_the_table():
    for line, step in [
        ("Delta_X\t0,25\t0,25", 0.25),
        ("Sample rate: 50 Hz", 0.02),
        ("Sample time,10 ms", 0.01),
    ]:
        assert read(text([line, "", "u\ty", "1\t2", "3\t4"])).sample_time == step


@pytest.mark.parametrize(
    ("content", "code", "mention"),
    [
        (b"", "no-data", "empty"),
        (text([HEAD]), "no-data", "header_row"),
        (b"Heater 1 (%),Pump on\n", "no-data", "header_row"),
        (b"Dear all, we met 3 times\nand talked for 2 hours.\n", "no-data", "header_row"),
        (b"u,y\n1,5,2,5\n3,5,4,5\n", "malformed-table", "decimal commas"),
        (b"u,y,z\n1,5,2,3\n3,5,4,5\n", "malformed-table", "Line 2"),
        (
            text([HEAD, *BODY[:8], *(line + ",7" for line in BODY[8:11]), *BODY[11:]]),
            "malformed-table",
            "Line 10",
        ),
        (b'u,y,note\n1,2,a\n3,4,"b\n5,6,c\n7,8,d\n', "malformed-table", "Line 3"),
        (b"u,y\n1,2\n3,4\ny,u\n5,6\n7,8\n", "several-tables", "Line 4"),
        (b"u;y\n1;2;3\n4;5;6\n", "malformed-table", "Line 2"),
        (b"time,0,1,2\nu,1,2,3\ny,5,6,7\n", "malformed-table", "Transpose"),
        (bytes(range(256)), "unknown-format", "encoding"),
        (b"<html><body>1,2</body></html>", "unknown-format", "HTML"),
    ],
)
def test_refusals_name_the_place_or_the_remedy(content, code, mention):
    refused(content, code, mention)


def test_columns_may_come_in_any_order():
    dataset = read(text([",".join(line.split(",")[::-1]) for line in [*PLAIN, ",1,2,Total"]]))
    assert dataset.names == NAMES[::-1]
    equal(dataset.values, VALUES[:, ::-1])
