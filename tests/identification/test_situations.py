"""What plants and their logs really do: the right model with no options, or a finding that says why not."""

import re

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import netsid
from benchmarks import situations
from benchmarks.plants import building, chain, codes, identify, lags, noisy, places, switching


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def warnings(result):
    return {finding.code for finding in result.findings if finding.severity == "warning"}


def message(result, code):
    return next(finding.message for finding in result.findings if finding.code == code)


def test_slow_rooms_keep_the_papers_form(rng):
    made = situations.step_test(building(3, rng), rng)
    result = made.identify()
    assert made.fit(result.model).min() > 99.9
    assert (result.settings.coupling, result.orders, warnings(result)) == ("direct", {2: 3}, set())


@pytest.mark.parametrize(
    ("make", "least"),
    [
        (situations.timers, 99),
        (situations.sunshine, 99),
        (situations.coarse_sensors, 99),
        (situations.slow_sensors, 99.7),
        (lambda rng: situations.slow_sensors(rng, 25), 99),
        (situations.input_gap, 99.8),
    ],
    ids=["timers", "sunshine", "coarse", "every 10th", "every 25th", "input gap"],
)
def test_ordinary_logs(rng, make, least):
    made = make(rng)
    result = made.identify()
    assert made.fit(result.model).min() > least
    assert not codes(result) & {"spikes", "frozen-sensor", "feedback", "unlisted-neighbor", "plant-changed"}


def test_a_long_dead_time(rng):
    made = situations.dead_time(rng, 190)
    model = made.identify().model
    assert model.delays == ((190,),) * 3
    assert made.fit(model).min() > 99.8


@pytest.mark.parametrize(
    ("closed", "moves", "least"),
    [((True,) * 3, 0.0, 70), ((False, True, False), 0.0, 85), ((True,) * 3, 0.5, 98)],
    ids=["still set points", "one loop", "moving set points"],
)
def test_a_pi_loop_is_noticed_and_not_learned(rng, closed, moves, least):
    made = situations.pi_control(rng, closed, moves)
    result = made.identify()
    assert places(result, "feedback") == {f"s{i + 1}" for i in np.flatnonzero(closed)}
    assert not result.settings.feedthrough
    assert made.fit(result.model).min() > least


def test_thermostats_are_noticed(rng):
    assert places(situations.thermostats(rng).identify(), "feedback") == {"s1", "s2", "s3"}


def test_a_plant_that_changes_says_where(rng):
    result = situations.changed_plant(rng).identify()
    row = re.search(r"row ([\d,]+)", message(result, "plant-changed"))[1].rstrip(",")
    assert abs(int(row.replace(",", "")) - 1700) < 300


def test_an_input_whose_log_sticks_says_where(rng):
    result = situations.stuck_input(rng).identify()
    assert places(result, "frozen-input") == {"u2"}
    rows = [
        int(row.replace(",", "")) for row in re.findall(r"row (\d[\d,]*\d)", message(result, "frozen-input"))
    ]
    np.testing.assert_allclose(rows, [1200, 1800], atol=150)


def test_an_input_that_really_rests_is_not_stuck(rng):
    known, u = building(3, rng), switching(rng, 3000, 3, 40)
    u[1200:1800, 1] = 1.0
    assert warnings(identify(known, u, noisy(known.respond(u), rng))) == set()


def test_an_input_that_hardly_moves_gets_no_gain_by_chance(rng):
    result = situations.idle_input(rng).identify()
    assert places(result, "weak-excitation") == {"u2"}
    assert result.model.B[:, [1]].count_nonzero() == 0


def test_a_missing_edge_on_a_slow_plant(rng):
    result = situations.missing_edge(rng).identify()
    found = {
        (f.subsystem, re.search(r"subsystem '(\w+)'", f.message)[1])
        for f in result.findings
        if f.code == "unlisted-neighbor"
    }
    assert found & {("s2", "s3"), ("s3", "s2")}


def test_two_sinusoids_are_too_few(rng):
    assert places(situations.sinusoids(rng).identify(), "weak-excitation") == {"u1", "u2", "u3"}


@pytest.mark.parametrize("integrates", [False, True], ids=["wandering sensors", "tanks"])
def test_the_predictor_beats_the_last_sample_from_a_cold_start(rng, integrates):
    graph = chain(3)
    known = lags(graph, lambda i: 1 - 0.1 * len(graph[i]), 0.1) if integrates else building(3, rng)
    u = switching(rng, 3000, 3, 40)
    wander = np.cumsum(0.004 * rng.normal(size=u.shape), axis=0) * (not integrates)
    y = 50 + known.respond(u, x0=3.0) + wander + 0.002 * rng.normal(size=u.shape)
    model = identify(known, u[:2000], y[:2000]).model
    x, errors = np.zeros(len(model.f)), []
    for inputs, outputs in zip(u[2000:] - model.u0, y[2000:], strict=True):
        errors.append(outputs - model.C @ x - model.D @ inputs - model.y0)
        x = model.A @ x + model.B @ inputs + model.f + model.K @ errors[-1]
    assert np.sqrt(np.mean(np.square(errors[250:]))) < 0.5 * np.diff(y, axis=0).std()


def test_a_candidate_that_fails_is_dropped(rng, monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError

    made = situations.step_test(building(2, rng), rng)
    monkeypatch.setattr("netsid.identification.families.lumped.regressed", fail)
    result = made.identify()
    assert result.settings.family == "blocks"
    assert made.fit(result.model).min() > 99.8
    monkeypatch.setattr("netsid.identification.families.blocks.from_states", fail)
    with pytest.raises(netsid.IdentificationError, match="failed numerically"):
        made.identify()


@settings(max_examples=14, phases=[Phase.generate])
@given(
    st.integers(60, 500),
    st.integers(-30, 30),
    st.integers(-14, -1),
    st.sampled_from([1, 30, 300]),
    st.booleans(),
)
def test_nearly_collinear_signals_of_any_scale_give_a_stable_model(samples, scale, apart, smooth, continuous):
    rng = np.random.default_rng(samples)
    common = np.convolve(rng.normal(size=samples + smooth), np.hanning(smooth + 2), "valid")[:, None]
    signals = (common + 10.0**apart * rng.normal(size=(len(common), 6))) * 10.0 ** (scale * rng.random(6))
    options = {"coupling": "continuous"} if continuous else {}
    model = identify(lags(chain(3), lambda i: 0.5, 0.1), signals[:, :3], signals[:, 3:], **options).model
    assert all(np.isfinite(matrix.data).all() for matrix in (model.A, model.B, model.C, model.D, model.K))
    assert model.assessment.summary.spectral_radius < 1 or "unstable-plant" in {
        f.code for f in model.assessment.findings
    }
