"""Checks on a plant like a real one: slow, finely sampled, and pushed about by what no input records."""

import dataclasses

import numpy as np
import pytest

import netsid
from netsid.data.combining import combine
from netsid.monitoring import baseline, regions
from netsid.monitoring.calibration import calibrate
from netsid.monitoring.jumps import AFTER, BEFORE
from netsid.monitoring.scores import score
from tests.monitoring.plants import dataset, drafty_log, drafty_model, heat, layout_plant, log


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def named(check):
    return [(alarm.channel, alarm.kind, alarm.onset) for alarm in check.alarms]


@pytest.mark.parametrize("sensor", range(4))
def test_a_jump_far_below_the_models_own_error_is_named_dated_and_measured(sensor, rng):
    u, y = drafty_log(rng, 300)
    assert drafty_model().check((u, y)).alarms == []
    y[170:, sensor] -= 0.2
    check = drafty_model().check((u, y))
    assert named(check) == [(f"y{sensor + 1}", "sensor-bias", 170)]
    assert check.alarms[0].size == pytest.approx(-0.2, rel=0.2)
    assert check.alarms[0].score > check.threshold


@pytest.mark.parametrize("size", [0.3, 30, 1e30])
@pytest.mark.parametrize("width", [1, 2])
def test_a_spike_is_no_jump(size, width, rng):
    u, y = drafty_log(rng, 300)
    y[100 : 100 + width, 1] += size
    assert drafty_model().check((u, y)).alarms == []


def test_jumps_side_by_side_and_back_get_one_alarm_each(rng):
    u, y = drafty_log(rng, 300)
    y[60:200, 1] += 1
    y[120:, 2] -= 0.3
    check = drafty_model().check((u, y))
    assert named(check) == [("y2", "sensor-bias", 60), ("y3", "sensor-bias", 120)]
    assert "again in row 200" in check.alarms[0].message


def test_a_sensor_that_jumps_as_it_sticks_is_stuck(rng):
    u, y = drafty_log(rng, 300)
    y[150:, 2] = y[150, 2] + 1
    assert named(drafty_model().check((u, y)))[0] == ("y3", "sensor-stuck", 150)


def test_noise_that_the_predictor_follows_is_named(rng):
    u, y = drafty_log(rng, 300)
    y[150:, 1] += 0.1 * rng.normal(size=150)
    assert named(drafty_model().check((u, y))) == [("y2", "unexplained", pytest.approx(150, abs=3))]


def test_a_fine_sensor_is_stuck_even_where_the_plant_moves_little(rng):
    u = 0.15 * drafty_log(rng, 300)[0]
    y = drafty_model().simulate(u) + 0.005 * rng.normal(size=u.shape)
    y[150:, 2] = y[150, 2]
    healthy = drafty_model().assessment.baseline.copy()
    healthy[:, baseline.POWER] = 0.005**2 * healthy[:, baseline.SWING]
    assessment = dataclasses.replace(drafty_model().assessment, baseline=healthy)
    check = dataclasses.replace(drafty_model(), assessment=assessment).check((u, y))
    assert named(check)[0] == ("y3", "sensor-stuck", 150)


def test_a_new_experiment_is_no_jump(rng):
    model, (u, y) = drafty_model(), drafty_log(rng, 300)
    y[150:, 0] += 0.2
    parts = [dataset(model, u[rows], y[rows]) for rows in (slice(150), slice(150, None))]
    assert model.check(combine(parts)).alarms == []


def test_a_model_stored_without_witnesses_is_still_checked(rng, tmp_path):
    drafty_model().save(tmp_path / "new.npz")
    with np.load(tmp_path / "new.npz") as file:
        members = {name: file[name] for name in file if name != "witnesses"}
    np.savez(tmp_path / "old.npz", **members | {"baseline": members["baseline"][:, : baseline.MEASURED]})
    u, y = drafty_log(rng, 300)
    y[100:, 3] = y[100, 3]
    assert named(netsid.Model.load(tmp_path / "old.npz").check((u, y))) == [("y4", "sensor-stuck", 100)]


def test_the_stored_weights_mean_what_the_format_says(rng):
    assessment, z = drafty_model().assessment, np.hstack(drafty_log(rng, 40)[::-1])
    expected = assessment.baseline[:, baseline.JUMP_OFFSET].copy()
    for output, channel, *weights in assessment.witnesses[:, :8]:
        expected[int(output)] += z[20 - BEFORE : 21 + AFTER, int(channel)] @ weights
    steps = regions.jump_filter(drafty_model(), [2, 0])
    np.testing.assert_allclose(steps.sizes(z[:, steps.channels])[20], expected[[2, 0]], atol=1e-9)
    assert (3, 2, slice(24, 27), 23) == (BEFORE, AFTER, baseline.JUMP, baseline.UNREST)


def test_upsets_of_the_healthy_record_calm_only_their_own_subsystem(rng):
    truth = heat(layout_plant([3]), rng)
    network, (u, y) = truth.network, log(truth, rng, 1024)
    e = 0.02 * rng.normal(size=y.shape)
    healthy = baseline.summarize(network, u[768:], y[768:], e[768:])
    e[128:256, 0] += 0.03
    table = calibrate(network.cut(range(3)), 3, [0, 1, 2], u, y, e, healthy)[0]
    again = 0.02 * rng.normal(size=(128, 3)) + 0.03
    scores = score(network, u[:128], y[:128], again, table)[1]
    assert scores[0] < np.log10(3 / 0.01) < scores[1:].min()


def test_a_jump_at_the_seam_of_tiles_is_named_once(rng, monkeypatch):
    truth = heat(layout_plant([100]), rng)
    u, y = log(truth, rng, 600)
    e = y - truth.simulate(dataset(truth, u, y))
    healthy = baseline.summarize(truth.network, u, y, e)
    healthy, terms = calibrate(truth.network.cut(range(100)), 100, list(range(100)), u, y, e, healthy)
    assessment = dataclasses.replace(drafty_model().assessment, baseline=healthy, witnesses=terms)
    monkeypatch.setattr(regions, "TILE_CELLS", 1)
    u, y = log(truth, rng, 200)
    y[190:, 24] += 0.4  # too late for the innovations' mean to show it
    assert named(dataclasses.replace(truth, assessment=assessment).check((u, y))) == [
        ("y25", "sensor-bias", 190)
    ]
