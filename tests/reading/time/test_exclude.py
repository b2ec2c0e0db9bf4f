"""Stretches that a user knows to be bad."""

from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

import netsid
from netsid import InputError, read

EXAMPLES = Path(__file__).parents[3] / "examples"
DATED = b"time,a\n" + b"".join(b"2026-01-05 08:%02d:00,%d\n" % (k, k) for k in range(10))


def gaps(dataset):
    return np.flatnonzero(np.isnan(dataset.values).all(axis=1)).tolist()


@pytest.mark.parametrize(
    ("source", "options", "rows"),
    [
        (DATED, {"exclude": "2026-01-05T08:02/2026-01-05T08:04, 2026-01-05 08:09/"}, [2, 3, 4, 9]),
        (DATED, {"exclude": [(None, datetime(2026, 1, 5, 8, 1))], "timezone": "Europe/Berlin"}, [0, 1]),
        (DATED, {"exclude": "2026-01-05T07:08Z/", "timezone": "+01:00", "fill": "linear"}, [8, 9]),
        ({"a": np.arange(9.0)}, {"exclude": [(3, 4)]}, [3, 4]),
        ({"a": np.arange(9.0)}, {"exclude": "0.3/0.6", "sample_time": 0.1}, [3, 4, 5, 6]),
        (netsid.Dataset(["a"], np.ones((9, 1)), 2, 100), {"exclude": "103/107"}, [2, 3]),
    ],
)
def test_the_rows_stay_without_their_values(source, options, rows):
    dataset = read(source, options)
    assert gaps(dataset) == rows
    assert f"of {len(rows)} rows" in dataset.findings[0].message


def test_resampling_does_not_spread_what_is_left_out():
    values = np.where((np.arange(600) >= 200) & (np.arange(600) <= 260), 5000.0, 1.0)
    dataset = read({"time": np.arange(600.0), "a": values}, {"exclude": "200/260", "sample_time": 10})
    assert gaps(dataset) == list(range(20, 27))
    assert np.nanmax(np.abs(dataset["a"] - 1)) < 1e-9


def test_a_change_that_was_logged_within_the_stretch_holds_after_it():
    changes = {0: 1, 32: 2, 71: 1}
    rows = [f"{k},{np.sin(k):.3f},{changes.get(k, '')}" for k in range(100)]
    dataset = read("\n".join(["time,y,mode", *rows]).encode(), {"exclude": "30/40"})
    assert gaps(dataset) == list(range(30, 41)) and dataset["mode"][41] == 2


def test_mistakes_are_told():
    for exclude, words in (
        ("2026-01-05T08:02", "as FROM/TO"),
        ("01/05/2026/01/06/2026", "as FROM/TO"),
        ("noon/", "exclude: give seconds or a time"),
        ("9/3", "ends before it begins"),
        ((3, 9), "list of pairs"),
        ("0/", "whole record, from 2026-01-05 08:00:00"),
    ):
        with pytest.raises(InputError, match=words):
            read(DATED, {"exclude": exclude})
    (finding,) = read(DATED, {"exclude": "60/120"}).findings
    assert (finding.code, finding.severity) == ("nothing-excluded", "warning")
    with pytest.raises(InputError, match="already read"):
        read(read(DATED), {"sample_time": 120})


def test_a_model_does_not_learn_from_them():
    good = read(EXAMPLES / "log.csv")
    values = good.values.copy()
    values[300:400, 3:] -= 3 * np.sin(np.arange(100) / 32)[:, None]  # open windows
    spoiled = netsid.Dataset(good.names, values, 10, 0)
    true, kept, left_out = (
        [
            row.gain
            for row in netsid.identify(data, EXAMPLES / "plant.json", {"method": "subspace"}).model.gains()
        ]
        for data in (good, spoiled, read(spoiled, {"exclude": "3000/4000"}))
    )
    assert left_out == pytest.approx(true, abs=0.001) and kept != pytest.approx(true, abs=0.005)
