"""The short cut for wide rows gives what the reader gives."""

import json

import numpy as np
import pytest

import netsid
from netsid_service.gateway import new_rows

NAMES = [f"c{k}" for k in range(40)]
VALUES = np.random.default_rng(0).normal(size=(3, 40)).round(3)
DATES = ["2024-03-01T10:00:00+01:00", "2024-03-01T10:00:10+01:00", "2024-03-01T10:00:41+01:00"]


def csv(times, values=VALUES, end="\n"):
    rows = [[*times[at : at + 1], *row] for at, row in enumerate(values.tolist())]
    return end.join(",".join(map(str, row)) for row in [["time"] * bool(times) + NAMES, *rows]) + end


def spoiled(value):
    return np.where(np.arange(120).reshape(3, 40) == 45, value, VALUES)


@pytest.mark.parametrize(
    ("text", "short"),
    [
        (csv(DATES), True),
        (csv(DATES[::-1], end="\r\n"), True),
        (csv([1.7e12], VALUES[:1]), True),
        (csv([]), True),
        (csv(DATES, spoiled(np.nan)).replace("nan", ""), True),
        (json.dumps([dict(zip(["time", *NAMES], [DATES[0], *VALUES[0]], strict=True))]), True),
        (csv(DATES, spoiled(-9999)), False),
        (csv(DATES, spoiled(np.nan)).replace("nan", "Bad"), False),
        (csv([DATES[0], *DATES[:2]], VALUES[[0, 0, 1]]), False),
        (csv(DATES).replace(",", ";"), False),
        (csv([7, 3, 5]).replace("time", "other"), False),
    ],
    ids=range(11),
)
def test_both_ways_agree(text, short, tmp_path, monkeypatch):
    (path := tmp_path / "rows").write_text(text, newline="")
    expected, sources = netsid.read(path, {"sample_time": 10, "fill": "none"}), []
    monkeypatch.setattr(
        new_rows, "read", lambda source, *rest: sources.append(source) or netsid.read(source, *rest)
    )
    found = new_rows.read_rows(path, netsid.ReadOptions(), netsid.ReadLimits(), channels=set(NAMES), step=10)
    assert (found.names, found.start, found.sample_time) == (expected.names, expected.start, 10)
    np.testing.assert_array_equal(found.values, expected.values)
    assert (path not in sources) == short
