import json

import numpy as np
import pytest

from netsid.data.combining import combine, refuse_clashes
from netsid.data.dataset import Dataset
from netsid.data.record import require_channels
from netsid.errors import InputError
from tests.reading.helpers import START, equal

NAN = np.nan


def ramp(names, first=0.0, step=1.0, rows=10):
    """Each channel's value is its time."""
    times = first + step * np.arange(rows)
    return Dataset(names.split(), np.outer(times, np.ones(len(names.split()))), step, first)


def everything(record):
    return record.read(range(len(record.names)))


def test_columns_are_shared_and_reads_are_copies():
    values = np.asfortranarray(np.arange(12.0).reshape(4, 3))
    dataset = Dataset("abc", values)
    assert np.shares_memory(dataset.values, values) and values.flags.writeable
    part = dataset.read([2, 0])
    equal(part, values[:, [2, 0]])
    assert part.flags.f_contiguous and part.flags.writeable and not np.shares_memory(part, values)


def test_from_arrays():
    dataset = Dataset.from_arrays(u=np.eye(3)[:, :2], ambient=[1, 2, 3], sample_time=2)
    assert (dataset.names, dataset.lengths, dataset.sample_time) == (("u1", "u2", "ambient"), (3,), 2)
    equal(dataset[" Ambient"], [1, 2, 3])


@pytest.mark.parametrize(
    "make",
    [
        lambda: Dataset("ab", np.ones((2, 3))),
        lambda: Dataset("aa", np.ones((3, 2))),
        lambda: Dataset("a", [["x"]]),
        lambda: Dataset("a", [[1]], sample_time=0),
        lambda: Dataset("a", [[1]], start=0),
        lambda: Dataset.from_arrays(u=np.ones((3, 2)), y=np.ones((2, 3))),
    ],
)
def test_invalid_datasets(make):
    with pytest.raises(InputError):
        make()


def test_statistics_are_right_and_safe_as_json():
    description = Dataset("abc", [[1, NAN, 1e300], [3, np.inf, -1e300], [NAN, NAN, 0]]).describe()
    a, b, c = description.channels
    assert (a.missing, a.min, a.max) == (1, 1, 3)
    assert (a.mean, a.std, c.std) == pytest.approx((2, 1, 1e300 * np.sqrt(2 / 3)))
    assert (b.missing, b.min, b.mean, b.std) == (3, None, None, None)
    json.dumps(description.model_dump(), allow_nan=False)


@pytest.mark.parametrize(
    ("first", "step", "expected"),
    [(3, 1, range(3, 100)), (2.5, 1, np.arange(2.5, 99)), (-1, 4, range(3, 100, 4))],
)
def test_units_are_joined_on_time(first, step, expected):
    joined = combine([ramp("u", rows=100), ramp("y", first, step, rows=100)])
    assert (joined.names, joined.start, joined.sample_time) == (("u", "y"), expected[0], step)
    np.testing.assert_allclose(everything(joined), np.c_[expected, expected], atol=1e-9)


def test_units_without_time_are_joined_by_row():
    joined = combine([Dataset("a", [[1], [2]]), Dataset("bc", [[3, 4], [5, 6]])])
    equal(joined.read([2, 0]), [[4, 1], [6, 2]])


def test_the_same_channels_are_separate_experiments():
    record = combine([Dataset("ab", [[1, 2]]), Dataset(["B", "a"], [[4, 3], [6, 5]])])
    assert record.lengths == (1, 2)
    equal(everything(record), [[1, 2], [3, 4], [5, 6]])


def test_experiments_take_the_longest_sample_time():
    record = combine([ramp("y", rows=21), ramp("y", step=2)])
    assert (record.sample_time, record.lengths) == (2, (11, 10))
    np.testing.assert_allclose(record.read([0])[:11, 0], range(0, 21, 2), atol=1e-9)


def test_units_times_experiments():
    listed = combine([ramp("u"), ramp("y"), ramp("u", rows=5), ramp("y", rows=5)])
    assert (listed.names, listed.lengths) == (("u", "y"), (10, 5))
    later = START + 1000
    dated = combine(
        [ramp("u", START), ramp("u", later), ramp("y", later), ramp("y", START), ramp("w", START, rows=2000)]
    )
    assert dated.lengths == (10, 10)
    equal(everything(dated), np.outer(np.r_[START : START + 10, later : later + 10], np.ones(3)))


def test_a_shared_channel_must_agree():
    equal(combine([ramp("ambient u"), ramp("ambient y", 2)]).read([0])[:, 0], range(2, 10))
    joined = combine([ramp("x u"), Dataset(["x", "y"], np.ones((10, 2)), 1, 0)])
    equal(joined.read([2]), np.ones((10, 1)))
    with pytest.raises(InputError, match="'x', with different values"):
        joined.read([0])


@pytest.mark.parametrize(
    ("records", "mention"),
    [
        ([], "at least one"),
        ([ramp("u"), ramp("y", 100)], "share none"),
        ([Dataset("u", [[1]]), Dataset("y", [[1], [2]])], "same rows"),
        ([ramp("u"), ramp("u"), ramp("y")], "pair up"),
    ],
)
def test_what_cannot_be_combined(records, mention):
    with pytest.raises(InputError, match=mention):
        combine(records)


def test_combining_reads_only_what_is_asked_for():
    class Unreadable:
        names, lengths, sample_time, start = ("y",), (10,), 1.0, 0.0

    equal(combine([ramp("u"), Unreadable()]).read([0])[:, 0], range(10))


def test_a_clash_is_found_ahead_only_among_the_wanted_channels():
    left, right = Dataset(["a", "b"], np.eye(4)[:, :2], 1, 0), Dataset(["b", "c"], np.eye(4)[:, 2:], 1, 0)
    refuse_clashes(combine([left, right]), lambda: ["a", "c"])
    for records in ([left, right], [left, right] * 2):
        with pytest.raises(InputError, match=r"'b'.*prefix"):
            refuse_clashes(combine(records), lambda: ["a", "B"])


@pytest.mark.parametrize(
    ("wanted", "offered"),
    [
        ("tmep1", "temp1"),
        ("heatter_2", "Heater 2 (%)"),
        ("debit", "débit"),
        ("temp3", None),
        ("temp11", None),
        ("weather.c3", None),
        ("T_out", None),
        ("south_flow", None),
        ("levelb", None),
        ("Power (right)", None),
        ("pmup", None),
    ],
)
def test_a_hint_offers_a_spelling_and_never_another_signal(wanted, offered):
    names = ["temp1", "Heater 2 (%)", "débit", "c3", "T_in", "north_flow", "levela", "Power (left)", "pump"]
    with pytest.raises(InputError) as caught:
        require_channels(names, ["pump", wanted])
    assert (f"Did you mean {offered!r}?" if offered else "in another file") in caught.value.message
