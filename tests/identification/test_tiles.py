"""A network cut into tiles gives the model of the whole."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import netsid
from benchmarks.plants import chain, codes, generic, grid, identify, lags, rooms, tangled
from netsid.identification.evidence.tile_result import TileResult
from netsid.identification.pipeline import Identification
from netsid.identification.structure.fit import Fit
from netsid.identification.tiling import mending
from netsid.model import from_bytes
from netsid.pipeline import MODEL, Step, run_in_process
from netsid.plant import tiles
from netsid.plant.network import Network


def network_of(graph):
    return Network.of(netsid.Plant.parse(lags(graph, lambda i: 0.5, 0.1).plant))


@given(st.integers(1, 70), st.integers(0, 3), st.integers(3, 20), st.integers(0, 99))
def test_tiles_cover_any_graph_once(count, degree, size, seed):
    rng = np.random.default_rng(seed)
    graph = [sorted(set(rng.integers(0, count, degree).tolist()) - {i}) for i in range(count)]
    cut = tiles.cut_into_tiles(network_of(graph), size, 2)
    assert sorted(i for tile in cut for i in tile) == list(range(count))
    assert max(map(len, cut)) <= 1.3 * size


def test_tiles_of_a_shuffled_grid_are_compact():
    order = np.random.default_rng(0).permutation(400)
    plain = grid(20, 20)
    network = network_of([np.argsort(order)[plain[i]].tolist() for i in order])
    cut = tiles.cut_into_tiles(network, 50, 2)
    assert len(cut) == 8
    assert max(len(network.halo(tile, 1)) for tile in cut) <= 36  # a square of 50 has 28 around it


@pytest.mark.parametrize("graph", [chain(20), grid(4, 5), [[max(i - 1, 0)][: i > 0] for i in range(20)]])
def test_the_subspace_model_does_not_depend_on_the_tiles(graph, monkeypatch):
    rng = np.random.default_rng(0)
    known = rooms(graph, rng)
    u, y = known.record(rng, 800)
    whole = identify(known, u, y + 40, method="subspace", order=2, delay={"u7": 1}).model
    monkeypatch.setattr(tiles, "_LARGEST_TILE", 5)
    tiled = identify(known, u, y + 40, method="subspace", order=2, delay={"u7": 1}).model
    assert tiled.assessment.tiles.max() >= 3
    np.testing.assert_allclose(tiled.simulate(u)[100:], whole.simulate(u)[100:], atol=1e-4)


@pytest.mark.parametrize("hard", [False, True], ids=["grid of rooms", "tangled chain"])
def test_refined_tiles_are_no_worse_at_their_seams(hard, monkeypatch):
    rng = np.random.default_rng(1)
    known = tangled(chain(21), [2] * 21, rng) if hard else rooms(grid(3, 8), rng)
    monkeypatch.setattr(tiles, "_LARGEST_TILE", 8)
    result = identify(known, *known.record(rng, 1200))
    assert result.model.assessment.tiles.max() >= 2
    assert known.fit(result.model).min() > 99.95
    assert "seam-mismatch" not in codes(result)


def test_steps_read_only_their_tile_and_run_in_any_order(monkeypatch):
    monkeypatch.setattr(tiles, "_LARGEST_TILE", 10)
    rng = np.random.default_rng(2)
    known = rooms(chain(60), rng)
    u, y = known.record(rng, 400)
    dataset, widths = netsid.Dataset.from_arrays(u=u, y=y), []
    read = dataset.read
    monkeypatch.setattr(dataset, "read", lambda columns: widths.append(len(columns)) or read(columns))

    def job():
        return Identification(dataset, known.plant, {"method": "subspace"})

    artifacts = {}
    for stage in job().stages:
        for index in reversed(range(stage.steps)):
            artifacts |= job().run(Step(stage.name, index, artifacts.__getitem__, lambda share: None))
    shares = []
    expected = run_in_process(job(), lambda stage, share: shares.append(share))
    first, second = (from_bytes(a[MODEL]) for a in (artifacts, expected))
    assert (first.A != second.A).nnz == 0
    assert max(widths) < 80
    assert shares == sorted(shares)
    assert shares[-1] == pytest.approx(1)


def test_a_tile_unlike_the_searched_sample_finds_its_own_order(monkeypatch):
    monkeypatch.setattr(tiles, "_LARGEST_TILE", 6)
    rng = np.random.default_rng(4)
    orders = [2 if 12 <= i < 18 else 1 for i in range(48)]
    known = tangled([[]] * 48, orders, rng)
    result = identify(known, *known.record(rng, 500))
    assert result.model.orders.tolist() == orders
    assert known.fit(result.model).min() > 99.9


def spoiled_seam(dataset, plant, options):
    """The model as it is, and with the second tile's states at the seam made unrecognizable."""
    job = Identification(dataset, plant, options)
    artifacts = run_in_process(job)
    tile = TileResult.from_bytes(artifacts["tile-1"])
    own = tile.matrices.sketched >= tile.matrices.orders[: tile.matrices.own[0]].sum()
    tile.matrices.sketch[own] = np.random.default_rng(0).normal(size=tile.matrices.sketch[own].shape)
    spoiled = artifacts | {"tile-1": tile.to_bytes()}
    spoiled = job.run(Step(job.stages[-1].name, 0, spoiled.__getitem__, lambda share: None))
    return from_bytes(artifacts[MODEL]), from_bytes(spoiled[MODEL])


def test_a_seam_across_which_the_tiles_disagree_is_reported(monkeypatch):
    monkeypatch.setattr(tiles, "_LARGEST_TILE", 6)
    rng = np.random.default_rng(5)
    known = rooms(chain(12), rng)
    u, y = known.record(rng, 600)
    sound, spoiled = spoiled_seam(netsid.Dataset.from_arrays(u=u, y=y), known.plant, {"method": "subspace"})
    assert sound.assessment.findings == ()
    assert ("seam-mismatch", "s6") in {(found.code, found.subsystem) for found in spoiled.assessment.findings}


@pytest.mark.parametrize(
    "options",
    [{}, {"delay": {"u6": 2}, "feedthrough": True}, {"criterion": "prediction"}, {"prefilter": "difference"}],
    ids=lambda options: " ".join(options) or "plain",
)
def test_a_refined_seam_that_does_not_join_is_mended(options, monkeypatch):
    monkeypatch.setattr(tiles, "_LARGEST_TILE", 6)
    rng = np.random.default_rng(5)
    known = rooms(chain(12), rng)
    u, y = known.record(rng, 1000, noise=0.02)
    if "delay" in options:
        u[:, 5] = np.roll(u[:, 5], -2)
    u, y = 7 + u * np.geomspace(0.01, 100, 12), 300 + y * np.geomspace(50, 0.1, 12)
    options = {"order": 2, "coupling": "direct"} | options
    sound, mended = spoiled_seam(netsid.Dataset.from_arrays(u=u, y=y), known.plant, options)
    assert (mended.A != sound.A).nnz
    assert (((mended.simulate(u) - sound.simulate(u))[100:] ** 2).mean(axis=0) < 1e-3 * y.var(axis=0)).all()
    assert "seam-mismatch" not in {finding.code for finding in mended.assessment.findings}


def test_a_seam_that_cannot_be_mended_is_reported(monkeypatch):
    monkeypatch.setattr(tiles, "_LARGEST_TILE", 6)

    def stuck(unknowns, signals, tick):
        return Fit(unknowns.system(np.zeros(unknowns.size)), signals)

    monkeypatch.setattr(mending, "minimize", stuck)
    rng = np.random.default_rng(5)
    known = rooms(chain(12), rng)
    u, y = known.record(rng, 600)
    options = {"order": 2, "coupling": "direct"}
    spoiled = spoiled_seam(netsid.Dataset.from_arrays(u=u, y=y), known.plant, options)[1]
    assert ("seam-mismatch", "s6") in {(found.code, found.subsystem) for found in spoiled.assessment.findings}


def test_strong_coupling_is_no_worse_at_the_seams(monkeypatch):
    monkeypatch.setattr(tiles, "_LARGEST_TILE", 12)
    rng = np.random.default_rng(0)
    known = generic(chain(48), 3, rng)
    result = identify(known, *known.record(rng, 3000), order=3, coupling="direct")
    assert known.fit(result.model).min() > 99.9
    assert "seam-mismatch" not in codes(result)
