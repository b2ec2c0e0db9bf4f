import contextlib
import dataclasses
import time
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import netsid
from netsid.errors import InputError
from netsid.monitoring.online.memory import stored_bytes
from netsid.monitoring.online.monitor import changes, resumed
from tests.monitoring.plants import dataset, drafty_log, drafty_model, heat, layout_plant, log, run, with_gain

START = 1.7e9
PLANT = layout_plant([4])
TRUTH = heat(PLANT, np.random.default_rng(0))


@pytest.fixture
def rng():
    return np.random.default_rng(4)


@cache
def quick_model(method="auto"):
    record = dataset(TRUTH, *log(TRUTH, np.random.default_rng(1), 2000))
    return netsid.identify(record, PLANT, {"order": 2, "method": method}).model


def timed(u, y, first=0, last=None):
    return dataset(TRUTH, u[first:last], y[first:last], sample_time=10, start=START + 10 * first)


def named(alarms):
    return [(alarm.subsystem, alarm.kind, alarm.onset) for alarm in alarms]


def test_a_bias_is_raised_once_in_real_time_and_clears(rng):
    u, y = drafty_log(rng, 900)
    y[100:500, 2] += 0.3
    y[700:, 2] -= 0.3
    monitor = drafty_model().monitor()
    first = monitor.update(timed(u, y, 0, 450))
    (alarm,) = first.alarms
    assert (alarm.channel, alarm.onset_time, alarm.raised_time) == ("y3", START + 1000, START + 1080)
    assert (monitor.status().alarms, monitor.status().subsystems[0].name) == ([alarm], "s3")
    second = monitor.update(timed(u, y, 450))
    assert [(alarm.number, alarm.cleared_time) for alarm in second.cleared] == [(1, START + 5080)]
    assert [(alarm.number, alarm.onset) for alarm in second.alarms] == [(2, 700)]
    scores = monitor.scores(["s3"])
    above = scores.scores[:, 0] > monitor.status().threshold
    assert above[108:508].all() and not above[:108].any() and not above[520:708].any()


def spoil_bias(u, y):
    y[:, 1] += 0.2


def spoil_stuck(u, y):
    y[:, 1] = y[0, 1]


def spoil_actuator(u, y):
    u[:, 1] *= 2


@pytest.mark.parametrize("method", ["auto", "subspace"])
@pytest.mark.parametrize(
    ("spoil", "kind"),
    [(spoil_bias, "sensor-bias"), (spoil_stuck, "sensor-stuck"), (spoil_actuator, "actuator")],
)
def test_each_fault_gets_one_alarm_which_clears_after_it(method, spoil, kind, rng):
    u, y = log(TRUTH, rng, 900)
    spoil(u[200:450], y[200:450])
    update = quick_model(method).monitor().update((u, y))
    (alarm,), (cleared,) = update.alarms, update.cleared
    assert (alarm.subsystem, alarm.onset_time) == ("s2", None)
    assert kind in (alarm.kind, *alarm.alternatives)
    assert abs(alarm.onset - 200) < 25 and 200 < alarm.raised < 250 and cleared.cleared >= 450


def test_a_bias_outlasts_a_gap_and_one_that_ends_in_a_gap_clears(rng):
    u, y = log(TRUTH, rng, 900)
    y[100:600, 1] += 0.4
    u[200:300] = y[200:300] = y[590:610] = np.nan
    update = quick_model().monitor().update((u, y))
    assert named(update.alarms) == [("s2", "sensor-bias", 100)]
    assert 610 < update.cleared[0].cleared < 700


def test_spikes_gaps_and_lost_inputs_raise_nothing(rng):
    u, y = log(TRUTH, rng, 500)
    y[100, 0], y[150:152, 1], y[200, 2] = 5, -3, 1e30
    u[250:260] = y[250:260] = u[300:303, 1] = y[350:400, 3] = np.nan
    assert quick_model().monitor().update((u, y)).alarms == []


@pytest.mark.parametrize("model", [drafty_model, quick_model])
def test_healthy_spans_keep_the_rate(model, rng):
    record = drafty_log(rng, 4000) if model is drafty_model else log(TRUTH, rng, 4000)
    monitor = model().monitor({"false_alarm_rate": 0.1, "span": 200 * (model().sample_time or 1)})
    assert len(monitor.update(record).alarms) <= 2
    assert monitor.status().threshold == pytest.approx(np.log10(4 * 200 / 0.1), abs=0.05)


@cache
def eventful():
    u, y = drafty_log(np.random.default_rng(5), 420)
    y[40:120, 0] += 0.5
    y[70:160, 3] = y[70, 3]
    u[330:, 1] += 20
    u[170:175] = y[170:175] = u[200:270] = y[200:270] = u[290, 2] = np.nan
    monitor = drafty_model().monitor()
    return u, y, monitor, monitor.update(timed(u, y))


@settings(max_examples=4, phases=[Phase.generate])  # shrinking would take minutes
@given(st.sets(st.integers(1, 419), min_size=5, max_size=60), st.integers(0, 30))
def test_pieces_that_overlap_and_come_from_storage_give_what_all_rows_give(cuts, overlap):
    u, y, whole, expected = eventful()
    blank, parts, updates = drafty_model().monitor(), {}, []
    for first, last in pairwise([0, *sorted(cuts), len(u)]):
        monitor = resumed(blank, parts.get)
        updates.append(monitor.update(timed(u, y, max(first - overlap, 0), last)))
        parts |= changes(monitor)
    assert [alarm.subsystem for alarm in expected.alarms[:3]] == ["s1", "s4", "s2"]
    assert [alarm for update in updates for alarm in update.alarms] == expected.alarms
    assert [alarm for update in updates for alarm in update.cleared] == expected.cleared
    assert sum(update.accepted for update in updates) == expected.accepted == 345
    np.testing.assert_array_equal(monitor.state().x, whole.state().x)
    np.testing.assert_array_equal(monitor.scores().scores, whole.scores().scores)


def test_late_rows_and_refused_ones_change_nothing(rng):
    u, y = drafty_log(rng, 200)
    monitor = drafty_model().monitor()
    monitor.update(timed(u, y, 50, 100))
    before = changes(monitor)
    late = monitor.update(timed(u, y + 5, 0, 100))
    assert (late.accepted, late.ignored, late.findings[0].code) == (0, 100, "old-rows")
    for rows, message in [
        (dataset(TRUTH, u, y, sample_time=10, start=time.time() + 1e7), "in the future"),
        (dataset(TRUTH, u, y, sample_time=60, start=START + 1000), "sample_time=10"),
        (netsid.Dataset(["other"], [[1.0]]), "no channel 'y1'"),
        ((u, y * 1e70), "too large"),
        ((u, y[:, :3]), "4 outputs"),
    ]:
        with pytest.raises(InputError, match=message):
            monitor.update(rows)
    assert changes(monitor) == before
    assert monitor.update(timed(u, y, 90, 110)).accepted == 10


def test_storage_stops_growing(rng):
    blank, parts, sizes = quick_model().monitor(), {}, []
    for _ in range(3):
        monitor = resumed(blank, parts.get)
        monitor.update(log(TRUTH, rng, 1024))
        parts |= changes(monitor)
        sizes.append(sum(map(len, parts.values())))
    assert sizes[2] == pytest.approx(sizes[1], rel=0.02) and sizes[2] < stored_bytes(quick_model()) + 40_000
    assert monitor.scores().rows == list(range(2048, 3072))


@pytest.mark.parametrize("rows", [10, 400])
def test_the_state_and_the_forecast_are_the_plants(rows, rng):
    model, x0 = with_gain(TRUTH, (0.3, 0.1)), rng.normal(size=8)
    u = rng.normal(size=(rows + 6, 4))
    y = run(model, u, x0)
    monitor = model.monitor()
    with pytest.raises(InputError, match="no rows"):
        monitor.forecast()
    monitor.update((u[:rows], y[:rows]))
    np.testing.assert_allclose(model.simulate(u[rows:], monitor.state().x), y[rows:], atol=0.01)
    forecast = monitor.forecast(inputs=u[rows:], subsystems=["s2"])
    assert (forecast.first_row, forecast.outputs) == (rows, ["y2"])
    np.testing.assert_allclose(forecast.y, y[rows:, [1]], atol=0.01)


def test_bands_hold_what_comes_and_ignore_a_biased_sensor(rng):
    u, y = drafty_log(rng, 2000)
    read = y + np.outer(np.arange(2000) >= 50, [0, 3, 0, 0])
    monitor, inside = drafty_model().monitor(), []
    monitor.update((u[:80], read[:80]))
    for now in range(100, 1980, 20):
        monitor.update((u[now - 20 : now], read[now - 20 : now]))
        forecast = monitor.forecast(inputs=u[now : now + 20])
        inside.append((forecast.low <= y[now : now + 20]) & (y[now : now + 20] <= forecast.high))
    assert 0.85 < np.mean(inside) < 0.995
    width = forecast.high - forecast.low
    assert (width[-1] > 3 * width[0]).all()
    monitor.update((u[1960:1980], read[1960:1980] * [np.nan, 1, 1, 1]))
    blind = monitor.forecast(1)
    assert (blind.high - blind.low)[0, 0] > 3 * width[0, 0]


def test_bands_widen_where_small_errors_add_up(rng):
    """A load that the model lacks swings too slowly to show in one innovation, but not in thirty."""
    model = dataclasses.replace(with_gain(TRUTH, (0.6, 0.3)), assessment=quick_model().assessment)
    u, load = rng.normal(size=(630, 4)), 0.02 * np.sin(np.arange(630) / 25)[:, None]
    y = run(model, u, e=load + 0.02 * rng.normal(size=u.shape))
    monitor, inside = model.monitor({"false_alarm_rate": 1e-12}), []
    for before, now in pairwise([0, *range(240, 601, 30)]):
        monitor.update((u[before:now], y[before:now]))
        forecast = monitor.forecast(inputs=u[now : now + 30])
        inside.append((forecast.low <= y[now : now + 30]) & (y[now : now + 30] <= forecast.high))
    assert 0.93 < np.mean(inside) < 0.999


def test_a_model_that_cannot_follow_its_plant_is_refused():
    with pytest.raises(InputError, match="predictor diverges"):
        dataclasses.replace(TRUTH, A=2 * TRUTH.A).monitor()


@settings(max_examples=8, phases=[Phase.generate])
@given(
    st.sampled_from([np.nan, 0.0, 1e-300, 7.0, -9999.0, 1e38, 1e59]),
    st.tuples(st.integers(0, 80), st.integers(0, 80)),
    st.sets(st.integers(0, 7), min_size=1),
    st.booleans(),
)
def test_any_value_anywhere_leaves_a_monitor_that_answers(value, rows, columns, known):
    values = np.hstack(drafty_log(np.random.default_rng(0), 90))
    values[min(rows) : max(rows) + 1, list(columns)] = value
    blank = (drafty_model() if known else with_gain(TRUTH)).monitor()
    blank.update((values[:, :4], values[:, 4:]))
    monitor = resumed(blank, changes(blank).get)
    assert "null" not in monitor.status().model_dump_json(include={"subsystems"})
    assert np.isfinite(monitor.scores().scores).all()
    with contextlib.suppress(InputError):
        assert np.isfinite(monitor.forecast().high).all()
