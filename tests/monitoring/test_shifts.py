"""A plant whose sensors are so noisy that a bias shows in no single row, and whose model explains little."""

import dataclasses
from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter

from netsid.monitoring import baseline, regions, shifts
from netsid.monitoring.calibration import calibrate
from tests.monitoring.plants import drafty_model, heat, layout_plant

BIAS = 0.8  # half a standard deviation


def rattling_log(rng, samples):
    """All sensors feel one slow load that no input records."""
    load = lfilter([0.3], [1, -0.98], rng.normal(size=(samples + 200, 1)), axis=0)[200:]
    return np.zeros((samples, 3)), load + 0.6 * rng.normal(size=(samples, 3))


@cache
def rattling_model():
    size, rng = 3, np.random.default_rng(0)
    model, (u, y) = heat(layout_plant([size]), rng), rattling_log(rng, 4000)
    healthy, members = baseline.summarize(model.network, u, y, y), list(range(size))
    healthy, terms = calibrate(model.network.cut(members), size, members, u, y, y, healthy)
    assessment = dataclasses.replace(drafty_model().assessment, baseline=healthy, witnesses=terms)
    return dataclasses.replace(model, assessment=assessment)


@pytest.fixture
def rng():
    return np.random.default_rng(6)


@pytest.mark.parametrize("sensor", range(3))
def test_a_bias_within_the_noise_is_named_dated_and_measured(sensor, rng):
    u, y = rattling_log(rng, 600)
    assert rattling_model().check((u, y)).alarms == []
    y[300:, sensor] -= BIAS
    (alarm,) = rattling_model().check((u, y)).alarms
    assert (alarm.channel, alarm.kind) == (f"y{sensor + 1}", "sensor-bias")
    assert (alarm.onset, alarm.size) == (pytest.approx(300, abs=25), pytest.approx(-BIAS, rel=0.25))


def test_gaps_and_a_spike_neither_feign_nor_hide_a_bias_from_before_the_record(rng):
    u, y = rattling_log(rng, 600)
    y[rng.random(y.shape) < 0.03] = y[200:230] = np.nan
    y[500, 0] = 1e30
    assert rattling_model().check((u, y)).alarms == []
    y[:, 1] += BIAS
    assert [alarm.channel for alarm in rattling_model().check((u, y)).alarms] == ["y2"]


def test_healthy_scores_keep_their_rate(rng):
    steps = regions.shift_filter(rattling_model(), range(3))
    scores = np.array([steps.find(rattling_log(rng, 400)[1], np.inf)[1] for _ in range(100)])
    assert (scores > 0).all() and (scores > np.log10(400 * shifts.TESTS_PER_ROW / 0.1)).mean() <= 0.1


def test_a_monitor_raises_a_shift_once_and_clears_it(rng):
    u, y = rattling_log(rng, 1600)
    y[400:1000, 1] += BIAS
    update = rattling_model().monitor({"span": 1600}).update((u, y))
    (alarm,), (cleared,) = update.alarms, update.cleared
    assert (alarm.channel, alarm.onset) == ("y2", pytest.approx(400, abs=25))
    assert alarm.raised < 650 and 1000 < cleared.cleared < 1300


def test_the_stored_weights_mean_what_the_format_says(rng):
    assessment, y = rattling_model().assessment, rattling_log(rng, 55)[1]
    window = np.array([*range(1, 9), *range(7, 0, -1)]) / 64
    blocks = np.array([window @ y[row : row + 15] for row in range(0, 41, 8)])
    expected = assessment.baseline[:, 27].copy()
    for output, channel, *weights in assessment.witnesses:
        expected[int(output)] += blocks[:, int(channel)] @ weights[6:]
    filters = regions.shift_filter(rattling_model(), range(3)).filters
    np.testing.assert_allclose(filters.residuals(shifts.means(y), shifts.NOW)[-1], expected)


def test_sensors_whose_jumps_are_plain_to_see_get_no_filter():
    assert not regions.shift_filter(drafty_model(), range(4)).filters
