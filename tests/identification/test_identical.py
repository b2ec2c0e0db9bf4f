"""One set of matrices for all subsystems, and the paper's neighborhoods and forms."""

import numpy as np
import pytest

import netsid
from benchmarks.plants import chain, codes, grid, identify, joined, rooms
from netsid.plant import tiles

A = np.array([[0.5728, 0.1068], [0.1068, 0.5728]])
B, C = np.array([[0.2136], [0.1068]]), np.eye(1, 2)


def heat(graph, left=0.1068, right=0.1068):
    def block(i, j):
        return A if i == j else (left if j < i else right) * np.eye(2)

    return joined(graph, block, [B] * len(graph), [C] * len(graph))


def layout(*shape):
    kind = "chain" if len(shape) == 1 else "grid"
    return {"layout": {"kind": kind, "shape": shape}, "inputs": ["u{i}"], "outputs": ["y{i}"]}


def eigenvalues(matrix):
    return np.sort_complex(np.linalg.eigvals(matrix))


@pytest.fixture
def rng():
    return np.random.default_rng(11)


@pytest.mark.parametrize(("noise", "tolerance"), [(0.02, 0.01), (0.0, 0.001)])
def test_refinement_removes_the_bias_of_the_eigenvalues(rng, noise, tolerance):
    known = heat(chain(24))
    u, y = known.record(rng, 2000, noise)
    result = netsid.identify(netsid.Dataset.from_arrays(u=u, y=y), layout(24), {"identical": True})
    first, fifth = result.model.subsystem("s1"), result.model.subsystem("s5")
    np.testing.assert_allclose(eigenvalues(fifth.A), eigenvalues(A), atol=tolerance)
    np.testing.assert_allclose(eigenvalues(fifth.E["s6"]), 0.1068, atol=tolerance)
    np.testing.assert_allclose([first.A, first.E["s2"]], [fifth.A, fifth.E["s4"]], rtol=1e-9)
    np.testing.assert_allclose(first.B, fifth.B, rtol=1e-9)
    assert result.findings == []


def test_one_coupling_for_each_direction_and_another_size(rng):
    u, y = heat(chain(8), 0.18, 0.04).record(rng, 1500, 0.02)
    model = netsid.identify(
        netsid.Dataset.from_arrays(u=u, y=y), layout(8), {"identical": "directional"}
    ).model
    E = model.subsystem("s4").E
    np.testing.assert_allclose([np.trace(E["s3"]), np.trace(E["s5"])], [0.36, 0.08], atol=0.03)
    larger = model.resized({"kind": "chain", "shape": [20]})
    assert heat(chain(20), 0.18, 0.04).fit(larger).min() > 99.8


@pytest.mark.parametrize(("method", "least"), [("auto", 99.8), ("subspace", 99.0)])
def test_three_recorded_subsystems_give_the_whole_chain(rng, method, least):
    known = heat(chain(30))
    u, y = known.record(rng, 3000, 0.03)
    dataset = netsid.Dataset.from_arrays(u=u[:, :3], y=y[:, :3])
    result = netsid.identify(dataset, layout(30), {"identical": True, "method": method})
    assert known.fit(result.model).min() > least
    assert "unrecorded-subsystems" in codes(result)
    assert not codes(result) & {"dead-sensor", "constant-input"}
    assert result.model.subsystem("s20").vaf.simulation is None


def test_tiles_of_a_grid_share_one_basis(rng, monkeypatch):
    monkeypatch.setattr(tiles, "_LARGEST_TILE", 8)
    known = heat(grid(6, 6), 0.05, 0.05)
    u, y = known.record(rng, 600)
    model = netsid.identify(netsid.Dataset.from_arrays(u=u + 3, y=y), layout(6, 6), {"identical": True}).model
    assert model.assessment.tiles.max() > 1
    np.testing.assert_allclose(model.subsystem("s1").A, model.subsystem("s36").A, rtol=1e-9)
    assert np.abs(model.simulate(u + 3) - known.respond(u))[100:].max() < 0.03


def reach(outputs, output_lags, inputs, input_lags):
    return {
        "outputs": {"radius": outputs, "lags": output_lags},
        "inputs": {"radius": inputs, "lags": input_lags},
    }


@pytest.mark.parametrize("form", ["pbsid", "ssarx"])
@pytest.mark.parametrize(
    ("neighborhood", "least"),
    [
        ({}, 90),
        (reach(1, [0], 0, []), 99.9),
        (reach(1, [0, 1], 1, [1]), 99.8),
        (reach(4, [1], 4, [1]), 99.2),
        (reach(4, [0, 1], 4, [1]), 99.5),
        ({"p": 1, "t": 0}, 99.5),
    ],
    ids=["input 1", "input 2", "input 3", "input 4", "input 5", "p and t"],
)
def test_the_papers_inputs_in_both_forms(rng, neighborhood, least, form):
    known = heat(chain(8))
    options = {"method": "subspace", "order": 2, "past": 15, "future": 10}
    result = identify(known, *known.record(rng, 2000), neighborhood=neighborhood, form=form, **options)
    assert known.fit(result.model)[1] > least


def test_search_widens_only_where_that_helps(rng):
    known = rooms(chain(7), rng)
    u, y = known.record(rng, 3000, 0.01)
    y[:, 3] += y[:, 3].std() * rng.normal(size=len(y))  # its neighbors learn more of it from its input
    result = identify(known, u, y, method="subspace", neighborhood="search", order=2)
    kept = {
        name: next(w.t for w in tried if w.kept) for name, tried in result.model.assessment.widenings.items()
    }
    assert kept["s3"] is not None
    assert kept["s5"] is not None
    assert result.model.assessment.widenings["s1"][-1].t < 2  # it stopped by itself
    assert result.settings.neighborhood == "search"
