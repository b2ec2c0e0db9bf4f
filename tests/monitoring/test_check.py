import contextlib
import dataclasses
import io
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import netsid
from netsid.data.combining import combine
from netsid.errors import InputError
from netsid.monitoring import Check, baseline, check_pipeline, regions
from netsid.pipeline import RESULT, TABLE, run_in_process
from tests.monitoring.plants import (
    assemble,
    changed,
    dataset,
    generic,
    heat,
    in_plant_units,
    layout_plant,
    log,
    with_gain,
)

PLANT = layout_plant([6])
TRUTH = heat(PLANT, np.random.default_rng(0))


@cache
def identified():
    record = dataset(TRUTH, *log(TRUTH, np.random.default_rng(1), 2000))
    return netsid.identify(record, PLANT, {"order": 2}).model


def knowing(model, u, y, e):
    """`model` with the baseline of a healthy record whose innovations are `e`."""
    healthy = baseline.summarize(model.network, u, y, e)
    return dataclasses.replace(
        model, assessment=dataclasses.replace(identified().assessment, baseline=healthy)
    )


def exact(model, rng):
    u, y = log(model, rng, noise=0)
    e = 0.02 * rng.normal(size=y.shape)
    return knowing(model, u, y + e, e)


def verdict(check):
    return [(alarm.subsystem, alarm.kind) for alarm in check.alarms]


def codes(check):
    return {finding.code for finding in check.findings}


@pytest.fixture
def rng():
    return np.random.default_rng(2)


@pytest.mark.parametrize(
    ("kind", "size", "spoil"),
    [
        ("sensor-bias", -0.15, lambda y, rng: y - 0.15),
        ("sensor-drift", 0.3, lambda y, rng: y + np.linspace(0, 0.3, len(y))),
        ("sensor-gain", 0.3, lambda y, rng: 1.3 * y),
        ("sensor-stuck", None, lambda y, rng: np.full_like(y, 0.1)),
        ("sensor-stuck", None, lambda y, rng: 0.02 * rng.normal(size=len(y))),
        ("unexplained", None, lambda y, rng: y + 0.1 * rng.normal(size=len(y))),
    ],
)
def test_a_sensor_fault_is_named_and_measured(kind, size, spoil, rng):
    u, y = log(TRUTH, rng)
    y[:, 2] = spoil(y[:, 2], rng)
    check = identified().check((u, y))
    assert verdict(check) == [("s3", kind)]
    assert check.alarms[0].size == (size and pytest.approx(size, rel=0.1))
    assert check.subsystems[0].name == "s3"


def test_a_weak_actuator_is_told_from_changed_dynamics(rng):
    weak = identified().check(log(changed(TRUTH, "B", 3, 0.8), rng))
    assert (verdict(weak), weak.alarms[0].channel) == ([("s4", "actuator")], "u4")
    assert weak.alarms[0].size == pytest.approx(-0.2, abs=0.02)
    assert verdict(identified().check(log(changed(TRUTH, "A", 3, 1.1), rng))) == [("s4", "dynamics")]


def test_the_culprit_comes_first_even_where_a_neighbor_shows_more(rng):
    truth = generic(PLANT, np.random.default_rng(5))
    # The third subsystem's sensor barely sees it.
    truth = dataclasses.replace(truth, C=truth.C.multiply(np.array([1, 1, 0.02, 1, 1, 1])[:, None]).tocsr())
    check = exact(truth, rng).check(log(changed(truth, "B", 2, 0.8), rng))
    assert verdict(check) == [("s3", "actuator")]
    assert check.subsystems[0].name != "s3"
    assert check.subsystems[0].name in check.alarms[0].affected


@pytest.mark.parametrize("sensor", [2, 3])
def test_a_strong_fault_that_no_kind_fits_gets_one_alarm(sensor, rng):
    truth = with_gain(generic(PLANT, np.random.default_rng(5), 0.7), (0.1, 0.1))
    u, y = log(truth, rng, 300, noise=0)
    y[:, sensor] += 3 * rng.normal(size=300)
    assert verdict(exact(truth, rng).check((u, y))) == [(f"s{sensor + 1}", "unexplained")]


def test_two_faults_are_ranked_and_dated(rng):
    u, y = log(changed(TRUTH, "B", 0, 0.8), rng)
    y[850:, 4] += 0.6
    check = identified().check((u, y))
    assert verdict(check) == [("s5", "sensor-bias"), ("s1", "actuator")]
    assert [alarm.onset for alarm in check.alarms] == [850, None]


def test_what_the_data_cannot_tell_apart_is_said(rng):
    alone = heat(layout_plant([1]), rng)
    (alarm,) = exact(alone, rng).check(log(changed(alone, "B", 0, 0.7), rng)).alarms
    assert {alarm.kind, *alarm.alternatives} == {"sensor-gain", "actuator"}


@pytest.mark.parametrize("hold", [1, 30])
def test_the_false_alarm_rate_holds_for_an_identified_model(hold, rng):
    checks = [
        identified().check(log(TRUTH, rng, 500, hold=hold), {"false_alarm_rate": 0.2}) for _ in range(15)
    ]
    assert sum(bool(check.alarms) for check in checks) <= 3
    assert checks[0].threshold == pytest.approx(np.log10(6 / 0.2))


@pytest.mark.parametrize(("pole", "least"), [(0, 0.005), (0.9, 0)])
def test_scores_are_calibrated_or_for_colored_noise_cautious(pole, least, rng):
    model = heat(layout_plant([300]), rng)

    def record():
        u, y = log(model, rng, 800, noise=0)
        e = 0.02 * lfilter([1], [1, -pole], rng.normal(size=y.shape), axis=0)
        return u, y + e, e

    check = knowing(model, *record()).check(record()[:2])
    scores = np.array([health.score for health in check.subsystems])
    assert (len(scores), check.alarms) == (300, [])
    assert least <= (scores > 1).mean() <= 0.1


def test_a_slight_lean_of_errors_that_come_in_bursts_is_no_news(rng):
    u, y = log(TRUTH, rng, 4000, noise=0)
    steady = 0.02 * rng.normal(size=y.shape)
    bursts = steady * np.where(np.arange(4000) % 500 < 50, 3.0, 0.33)[:, None]
    lean = np.array([0, 0, 0.005, 0, 0, 0])
    found = [verdict(knowing(TRUTH, u, y + e, e).check((u, y + e + lean))) for e in (steady, bursts)]
    assert found == [[("s3", "sensor-bias")], []]


def test_an_error_that_lingers_is_carried_into_predictions(rng):
    u, y = log(TRUTH, rng, noise=0)
    e = 0.02 * lfilter([1], [1, -0.98], rng.normal(size=y.shape), axis=0)
    predicted = knowing(TRUTH, u, y + e, e).predict((u[:-2], (y + e)[:-2]), inputs=u[-2:])
    np.testing.assert_allclose(predicted - y[-2:], [0.98 * e[-3], 0.96 * e[-3]], rtol=0.06)


def test_a_predictor_follows_gaps_spikes_and_experiments_in_plant_units(rng):
    plain = with_gain(heat(PLANT, rng, 0.15, spread=0.02))
    model, convert = in_plant_units(plain, rng)
    record = dataset(model, *convert(*log(plain, rng, 2000)))
    plant_model = netsid.identify(record, PLANT, {"method": "subspace", "order": 2}).model

    def spoiled(truth):
        u, y = log(truth, rng, 400)
        u[rng.random(u.shape) < 0.01] = y[rng.random(y.shape) < 0.01] = u[100:150] = y[100:150] = np.nan
        y[300, 1] += 20
        return dataset(model, *convert(u, y))

    healthy = plant_model.check(combine([spoiled(plain), spoiled(plain)]))
    assert (healthy.alarms, codes(healthy)) == ([], {"missing-inputs", "spikes"})
    assert min(health.vaf_prediction for health in healthy.subsystems) > 99
    assert plant_model.check(spoiled(changed(plain, "B", 4, 0.7))).alarms[0].subsystem == "s5"


def test_a_bias_on_an_integrating_plant_is_measured_in_full(rng):
    def block(i, j):
        return [[0.95 - 0.05 * (0 < i < 3), 0.1], [0, 0.5]] if i == j else [[0.05, 0], [0, 0]]

    tanks = assemble(layout_plant([4]), block, lambda: [0.1, 0.3], lambda: [1, 0])
    u, y = log(tanks, rng, 600)
    check = exact(tanks, rng).check((u, y + np.array([0, 0.3, 0, 0])))
    assert verdict(check) == [("s2", "sensor-bias")]
    assert check.alarms[0].size == pytest.approx(0.3, rel=0.03)


def test_a_coarse_sensor_at_rest_is_not_stuck(rng):
    u, y = log(TRUTH, rng, noise=0)
    model = knowing(TRUTH, u, y.round(1), y.round(1) - y)
    u[500:] = 0
    assert model.check((u, TRUTH.simulate(u).round(1))).alarms == []


def test_an_absent_output_is_a_finding_and_no_alarm(rng):
    u, y = log(TRUTH, rng, 200)
    record = netsid.Dataset.from_arrays(u=u, y=y[:, :5])
    check = identified().check(record)
    assert (check.alarms, check.checked, codes(check)) == ([], 5, {"not-checked"})
    assert (check.subsystems[-1].name, check.subsystems[-1].score) == ("s6", None)


def test_a_model_without_a_baseline_is_taken_as_exact(rng):
    assert TRUTH.check(log(TRUTH, rng, noise=0)).alarms == []
    check = TRUTH.check(log(changed(TRUTH, "B", 1, 0.8), rng))
    assert (verdict(check), codes(check)) == ([("s2", "actuator")], {"no-baseline"})


def test_signals_far_beyond_the_healthy_ones_are_reported(rng):
    u, y = log(TRUTH, rng, noise=0.002)
    check = identified().check((10 * u, 10 * y))
    assert (check.alarms, codes(check)) == ([], {"outside-experience"})


def test_what_cannot_be_checked_is_refused(rng):
    u, y = log(TRUTH, rng, 50)
    for record, options, message in [
        ((u[:5], y[:5]), None, "20 samples or more"),
        ((u, y * np.nan), None, "No output has"),
        (dataset(TRUTH, u), None, "no channel 'y1'"),
        ((u, y[:-1]), None, "same rows"),
        (u, None, r"\(u, y\)"),
        ((u, y), {"false_alarm_rate": 1}, "false_alarm_rate"),
    ]:
        with pytest.raises(InputError, match=message):
            TRUTH.check(record, options)


@settings(max_examples=25)
@given(
    st.sampled_from([np.nan, 0.0, 1e-300, 7.0, -9999.0, 1e38, 1e300]),
    st.tuples(st.integers(0, 60), st.integers(0, 60)),
    st.sets(st.integers(0, 3), min_size=1),
    st.booleans(),
    st.booleans(),
)
def test_any_value_anywhere_gives_an_answer_or_a_clear_error(value, rows, columns, gain, known):
    rng = np.random.default_rng(0)
    model = with_gain(heat(layout_plant([2]), rng), (0.5 * gain, 0))
    model = exact(model, rng) if known else model
    values = np.hstack(log(model, rng, 60))
    values[min(rows) : max(rows) + 1, list(columns)] = value
    with contextlib.suppress(InputError):
        check = model.check((values[:, :2], values[:, 2:]))
        assert all(np.isfinite([alarm.score, alarm.severity]).all() for alarm in check.alarms)
    with contextlib.suppress(InputError):
        assert np.isfinite(model.predict((values[:, :2], values[:, 2:]))).all()


def test_tiles_find_a_fault_at_a_seam_once_and_bound_the_result(rng, monkeypatch):
    truth = heat(layout_plant([224]), rng)
    record = dataset(truth, *log(changed(truth, "A", 31, 1.15), rng, 300))
    monkeypatch.setattr(regions, "TILE_CELLS", 1)
    pipeline = check_pipeline(exact(truth, rng), record)
    artifacts = run_in_process(pipeline)
    check, table = Check.model_validate_json(artifacts[RESULT]), np.load(io.BytesIO(artifacts[TABLE]))
    assert (pipeline.stages[0].steps, verdict(check), len(check.subsystems)) == (
        7,
        [("s32", "dynamics")],
        200,
    )
    assert table["names"].tolist() == ["subsystem", "score", "vaf_simulation", "vaf_prediction"]
    worst = next(health for health in check.subsystems if health.name == "s32")
    assert table["values"].shape == (224, 4)
    assert table["values"][31].tolist() == [32, worst.score, worst.vaf_simulation, worst.vaf_prediction]


def test_columns_that_a_later_release_appends_are_ignored(rng):
    model = identified()
    wider = np.pad(model.assessment.baseline, ((0, 0), (0, 2)))
    later = dataclasses.replace(model, assessment=dataclasses.replace(model.assessment, baseline=wider))
    u, y = log(TRUTH, rng, 300)
    y[:, 2] += y[:, 2].std()
    assert later.check((u, y)).alarms == model.check((u, y)).alarms != []


def test_the_stored_columns_keep_their_meaning(rng):
    network = heat(layout_plant([2]), rng).network
    u, prediction, e = rng.normal(size=(3, 640, 2))
    e[:, 0] += 0.5
    y = prediction + e
    y[10:17, 0] = 1.0
    e[3:, 1] = np.nan
    first, second = baseline.summarize(network, u, y, e)
    level = (y - e)[:, 0]
    probes = np.column_stack(
        [np.ones(640), level, np.diff(level, prepend=level[0]), np.append(0, u[:-1, 0] - u[:, 0].mean())]
    )
    q, r = np.linalg.qr(probes)
    z = np.sign(r.diagonal()) * (q.T @ e[:, 0])
    scatter = (q * (e[:, 0] - q @ (q.T @ e[:, 0]))[:, None]).reshape(32, 20, 4).sum(axis=1)
    expected = [640, np.mean(e[:, 0] ** 2), (e[:, 0] @ e[:, 0] - z @ z) / 636, 32, level.mean(), level.var()]
    np.testing.assert_allclose(first[:6], expected, rtol=1e-6)
    np.testing.assert_allclose(first[10:18], [*z, *(scatter**2).sum(axis=0) * 32 / 31], rtol=1e-5)
    assert (first[7], len(first), second[0]) == (7, 23, 3)
    assert first[22] == pytest.approx(e[1:, 0] @ e[:-1, 0] / (e[:, 0] @ e[:, 0]))
    assert np.isnan(second[1:]).all()
