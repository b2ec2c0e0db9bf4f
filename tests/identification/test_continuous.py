"""Plants that are sparse in continuous time, whose effects cross several subsystems within a sample."""

import numpy as np
import pytest

import netsid
from benchmarks import published, situations
from benchmarks.plants import chain, codes, grid
from netsid.identification import pipeline
from netsid.plant import tiles
from tests import needs


@pytest.fixture(scope="module")
def plate():
    made = situations.diffusion(grid(2, 4), np.random.default_rng(1))
    return made, made.identify()


def test_a_sampled_plate_is_found_by_itself(plate):
    made, result = plate
    assert made.fit(result.model).min() > 99.97
    assert (result.settings.coupling, result.orders, result.findings) == ("continuous", {2: 8}, [])


def test_the_papers_form_can_be_asked_for_and_says_what_it_misses(plate):
    made, _ = plate
    result = made.identify(coupling="direct", order=2)
    assert result.settings.coupling == "direct"
    assert result.model.subsystem("s1").E.keys() == {"s2", "s5"}
    assert made.fit(result.model).min() < 99.9
    assert ("missed-dynamics", "warning") in {(f.code, f.severity) for f in result.findings}


@pytest.mark.parametrize("make", [situations.vibration, situations.rod])
def test_vibration_and_a_rod_of_close_sensors(make):
    made = make(np.random.default_rng(2), size=6 if make is situations.vibration else 16)
    result = made.identify()
    assert made.fit(result.model).min() > 99.95
    assert result.settings.coupling == "continuous"
    assert codes(result) <= {"spikes"}


def test_a_measured_boundary_moves_between_samples():
    """The rod is sampled at every tenth step of smooth end temperatures, so nothing holds them."""
    rng = np.random.default_rng(3)
    fine = situations.rod(rng, size=8, rate=0.3)
    u = np.column_stack(
        [np.interp(np.arange(15000), np.arange(0, 15000, 10), rng.normal(size=1500)) for _ in "ab"]
    )
    y = fine.known.respond((u + np.roll(u, -1, axis=0)) / 2)[::10]
    record = netsid.Dataset.from_arrays(u=u[::10], y=y + 0.003 * rng.normal(size=y.shape))
    result = netsid.identify(record, fine.listed)
    assert (result.settings.coupling, result.settings.feedthrough) == ("continuous", True)
    assert np.abs(result.model.simulate(u[::10]) - y)[50:].max() < 0.01


def test_the_views_are_an_explicit_model_that_runs(plate):
    made, result = plate
    views = {name: result.model.subsystem(name) for name in result.model.network.names}
    x, y = {name: np.zeros(len(view.A)) for name, view in views.items()}, []
    for row in made.u[:40]:
        u = {name: row[[int(k[1:]) - 1 for k in view.inputs]] - view.u0 for name, view in views.items()}
        y.append([view.C @ x[name] + view.D @ u[name] + view.y0 for name, view in views.items()])
        x = {
            name: view.A @ x[name] + sum(E @ x[j] for j, E in view.E.items()) + view.B @ u[name] + view.f
            for name, view in views.items()
        }
    np.testing.assert_allclose(np.squeeze(y), result.model.simulate(made.u[:40]), atol=1e-10)
    assert result.model.network.neighbors[0] == (1, 4)


def test_checks_files_and_the_analysis_work_on_it(plate, tmp_path):
    made, result = plate
    result.model.save(tmp_path / "model.npz")
    model, rng = netsid.Model.load(tmp_path / "model.npz"), np.random.default_rng(4)
    later = situations.step_test(made.known, rng, 8, 800)
    assert model.check((later.u, later.y)).alarms == []
    later.y[400:, 5] += 0.5 * later.y[:, 5].std()
    assert model.check((later.u, later.y)).alarms[0].subsystem == "s6"
    decay = netsid.analyze(model).decay
    assert all(hop.norm <= hop.norm_bound for hop in decay.row)


def test_tiles_with_dead_times_join_into_one_model(monkeypatch):
    monkeypatch.setattr(tiles, "_LARGEST_TILE", 14)
    monkeypatch.setattr(tiles, "_WHOLE_SEARCH", 10)
    monkeypatch.setattr(tiles, "_SAMPLE", 1)
    monkeypatch.setattr(pipeline, "_DENSE_STATES", 10)
    monkeypatch.setattr(pipeline, "_DENSE_TILE", 4)
    monkeypatch.setattr(pipeline, "_DEEPEST_HALO", 3)
    made = situations.diffusion(chain(26), np.random.default_rng(5))
    made = situations.Experiment(made.known, made.u[2:1500], made.y[:1498], made.hold, lead=2)
    result = made.identify(delay=2)
    assert result.settings.coupling == "continuous"
    assert result.model.assessment.tiles.max() >= 1
    assert made.fit(result.model).min() > 99.9


@pytest.mark.parametrize("other", [{"method": "subspace"}, {"identical": True}])
def test_what_gives_the_papers_form_refuses_continuous_coupling(other):
    with pytest.raises(netsid.InputError, match="direct coupling"):
        netsid.Options.parse({"coupling": "continuous"} | other)


def test_a_fit_of_sea_ice_does_not_creep_after_the_growth_of_the_ice():
    """Its errors fall a little with each of many iterations, towards a slow mode that ruins free runs."""
    ice = next(plant for plant in published.plants(needs.shared_data()) if "sea ice" in plant.name)
    model = netsid.identify(netsid.Dataset.from_arrays(u=ice.u[:460], y=ice.y[:460]), ice.description).model
    assert max(row.time_constant or 0 for row in model.gains()) < 50
