"""With no options, a right model in each situation that plants present."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import netsid
from benchmarks.plants import chain, codes, generic, grid, identify, lags, noisy, places, rooms, tangled


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.mark.parametrize("seed", range(3))
def test_a_healthy_record_gives_the_plant_and_no_finding(seed):
    rng = np.random.default_rng(seed)
    known = rooms(grid(2, 3), rng)
    result = identify(known, *known.record(rng))
    assert known.fit(result.model).min() > 99.98
    assert result.orders == {2: 6}
    assert result.findings == []
    assert result.vaf.simulation.mean == pytest.approx(100 - 100 * 0.05**2, abs=0.05)
    assert result.vaf.held_out_samples == 375


def test_refinement_cures_generic_coupling(rng):
    known = tangled(chain(8), [2] * 8, rng)
    record = known.record(rng)
    alone, refined = (identify(known, *record, method=method) for method in ("subspace", "auto"))
    assert known.fit(alone.model).min() < 99.8 < 99.95 < known.fit(refined.model).min()
    assert refined.settings.refined
    assert not alone.settings.refined


def test_strong_coupling_is_grown_from_zero_where_the_subspace_step_misleads():
    rng = np.random.default_rng(4)
    known = generic(chain(16), 2, rng, coupling=0.6)
    result = identify(known, *known.record(rng, 2500), order=2, coupling="direct")
    first, *_, last = (trial for trial in result.settings.trials if trial.kept)
    assert last.change == {"start": "uncoupled"}
    assert first.vaf_simulation < 99.5 < 99.7 < last.vaf_simulation
    assert known.fit(result.model).min() > 99.99


def test_orders_differ_between_subsystems(rng):
    orders = [1, 1, 2, 2, 3, 2, 2, 1]
    known = tangled(chain(8), orders, rng)
    result = identify(known, *known.record(rng, 2500))
    assert np.count_nonzero(result.model.orders == orders) >= 6
    assert (result.model.orders >= orders).all()
    assert known.fit(result.model).min() > 99.95


def test_several_inputs_and_outputs_on_a_one_way_graph(rng):
    known = tangled([[], [0], [0, 1], [2]], [3] * 4, rng, inputs=2, outputs=2)
    result = identify(known, *known.record(rng))
    assert result.orders == {3: 4}
    assert known.fit(result.model).min() > 99.95


def test_feedthrough_is_found(rng):
    known = replace(rooms(chain(4), rng), D=0.3 * np.eye(4))
    result = identify(known, *known.record(rng))
    assert result.settings.feedthrough
    np.testing.assert_allclose(result.model.D.toarray(), known.D, atol=0.01)


def test_dead_times_are_found_and_become_states(rng):
    known, delays = rooms(chain(4), rng), [0, 3, 21, 1]
    u, y = known.record(rng, 2000)
    early = np.array([np.roll(column, -delay) for column, delay in zip(u.T, delays, strict=True)]).T
    model = identify(known, early[:-21], y[:-21]).model
    assert model.delays == tuple((delay,) for delay in delays)
    assert model.A.shape == (8 + 25, 8 + 25)
    assert np.abs(model.simulate(early) - known.respond(u))[100:-21].max() < 0.05


def test_feedback_with_disturbances_does_not_bias_the_model(rng):
    known = rooms(chain(4), rng)
    u, y = known.controlled(rng, gain=1.2, samples=5000)
    result, biased = identify(known, u, y), identify(known, u, y, criterion="simulation", feedthrough=True)
    assert known.fit(biased.model).mean() < 98.5 < 99.5 < known.fit(result.model).mean()
    assert places(result, "feedback") == {"s1", "s2", "s3", "s4"}
    assert not result.settings.feedthrough
    assert result.model.K.nnz


def test_a_drifting_disturbance_does_not_bias_the_model(rng):
    known = rooms(chain(5), rng)
    u = rng.normal(size=(3000, 5))
    drift = lfilter([0.03], [1, -0.99], rng.normal(size=(3000, 1)), axis=0)
    result = identify(known, u, known.respond(u, drift) + 0.02 * rng.normal(size=u.shape))
    assert known.fit(result.model).min() > 99.3
    assert result.settings.prefilter == "difference"
    assert "drifting-disturbance" in codes(result)
    assert result.vaf.simulation.mean < 90 < result.vaf.prediction.mean


def test_a_real_offset_survives_a_drifting_disturbance(rng):
    known = rooms(chain(3), rng)
    u = rng.normal(size=(2000, 3))
    drift = lfilter([0.03], [1, -0.99], rng.normal(size=(2000, 1)), axis=0)
    model = identify(known, u, 80 + known.respond(u, drift) + 0.02 * rng.normal(size=u.shape)).model
    np.testing.assert_allclose(model.simulate(np.zeros((300, 3)))[-1], 80, atol=2)


def test_units_offsets_and_a_start_in_motion(rng):
    known = rooms(chain(4), rng)
    u = rng.normal(size=(1500, 4))
    y = noisy(known.respond(u, x0=20.0), rng, 0.02)
    su, sy = np.array([1e-7, 1, 1e3, 1e8]), np.array([1e9, 1e-6, 1, 40])
    model = identify(known, (u + 1000) * su, (y - 273) * sy).model
    found = model.simulate((u + 1000) * su) / sy + 273
    assert np.abs(found - known.respond(u))[200:].max() < 0.03


def test_a_noise_free_record_gives_the_exact_poles(rng):
    known = rooms(chain(3), rng)
    result = identify(known, *known.record(rng, 600, noise=0))
    poles = [np.sort_complex(np.linalg.eigvals(A)) for A in (result.model.A.toarray(), known.A)]
    np.testing.assert_allclose(*poles, atol=1e-3)
    assert result.findings == []


def test_integrating_tanks(rng):
    graph = chain(4)
    known = lags(graph, lambda i: 1 - 0.1 * len(graph[i]), 0.1)
    u = rng.normal(size=(2000, 4))
    result = identify(known, u + 5, known.respond(u) + 0.05 * rng.normal(size=u.shape))
    assert 0.9995 < result.summary.spectral_radius < 1
    assert np.abs(np.linalg.eigvals(result.model.A.toarray())).max() < 1
    assert result.vaf.simulation.min > 99.5
    assert codes(result) == {"integrating"}


def test_a_plant_that_only_feedback_holds_is_reported_unstable(rng):
    known = lags(chain(3), lambda i: 1.02, 0.06)
    result = identify(known, *known.controlled(rng, gain=1.5, disturbance=0.03))
    assert result.summary.spectral_radius == pytest.approx(np.linalg.eigvalsh(known.A).max(), abs=0.01)
    assert "unstable-plant" in codes(result)
    assert (result.vaf.scored_by, result.vaf.simulation) == ("prediction", None)
    assert result.vaf.prediction.min > 99


def test_experiments_are_fitted_together_each_from_its_own_state(rng):
    known = rooms(chain(3), rng)
    experiments = []
    for x0 in (5.0, -5.0, 0.0, 3.0, -8.0):
        u = rng.normal(size=(160, 3))
        y = known.respond(u, x0=x0) + 0.02 * rng.normal(size=u.shape)
        experiments.append(netsid.Dataset.from_arrays(u=u, y=y))
    result = netsid.identify(experiments, known.plant)
    assert known.fit(result.model).min() > 99.97
    assert result.vaf.held_out_samples == 5 * 40


def test_held_out_samples_do_not_reach_the_scored_fit(rng):
    known = lags(chain(2), lambda i: 0.5, 0.1)
    u, y = known.record(rng, 800, noise=0.01)
    y[600:] *= -1
    result = identify(known, u, y, order=1, criterion="simulation")
    trace = result.model.assessment.traces[0]
    truth = known.respond(u)[trace.rows, int(trace.channel[1:]) - 1]
    np.testing.assert_allclose(trace.simulated, truth, atol=0.01)
    assert result.vaf.simulation.mean == 0


def test_what_is_set_is_obeyed_and_reported(rng):
    known = rooms(chain(3), rng)
    given = {
        "past": 7,
        "future": 4,
        "regularization": 1e-3,
        "form": "ssarx",
        "criterion": "prediction",
        "prefilter": "difference",
        "feedthrough": True,
        "validation": 0.4,
    }
    result = identify(known, *known.record(rng, 800), order={"s1": 3, "s3": 1}, delay={"u2": 2}, **given)
    assert result.settings.model_dump(include=set(given)) == given
    assert result.model.orders[[0, 2]].tolist() == [3, 1]
    assert result.model.delays == ((0,), (2,), (0,))
    assert result.vaf.held_out_samples == 320
    assert result.settings.trials[0].kept
