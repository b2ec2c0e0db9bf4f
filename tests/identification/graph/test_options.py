"""The option `graph`, from a request to its model."""

import io
from dataclasses import replace

import numpy as np
import pytest

import netsid
from benchmarks.graph import cells, edges, record, shuffled
from benchmarks.plants import chain, codes, identify, lags, places, rooms
from netsid.identification import pipeline
from netsid.identification.graph import search
from netsid.model import from_bytes
from netsid.pipeline import MODEL, Step, run_in_process
from netsid.statespace import model_file


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_discovered_plant_can_be_submitted_again(rng):
    known = rooms(shuffled(chain(5), rng), rng)
    u, y = record(known, rng, samples=2000)
    result = identify(replace(known, neighbors=[[1], [], [], [], [0]]), u, y, graph="discover")
    assert known.fit(result.model).min() > 99.9
    assert codes(result) == {"discovered-graph"}
    assert result.settings.graph == "discover"
    graph = result.summary.graph
    assert graph.counts == {"found": 8, "undecided": 0, "no-effect": 0, "confirmed": 0}
    assert all(edge.evidence > 5 and 5 < edge.share < 100 for edge in graph.edges)
    again = netsid.identify(netsid.Dataset.from_arrays(u=u, y=y), result.model.plant)
    assert edges(again.model.network.neighbors) == edges(known.neighbors)
    assert again.summary.graph is None
    assert (again.model.A != result.model.A).nnz == 0


def test_complete_adds_an_input_that_only_a_model_can_tell_from_a_neighbor(rng):
    known = lags([[1], [0]], lambda i: 0.5, 0.2)
    known = replace(known, D=np.array([[0.3, 0.3], [-0.3, 0.3]]))
    result = identify(known, *record(known, rng, samples=600), graph="complete")
    assert places(result, "added-input") == {"u1", "u2"}
    assert known.fit(result.model).min() > 99.8


def test_a_shared_draft_helps_a_prediction_but_fails_the_trial(rng):
    known = lags([[], []], lambda i: 0.7, 0.0)
    u = np.repeat(rng.normal(size=(900, 1)), 2, axis=1)  # neither input can vouch for its owner
    y = known.respond(u, 0.2 * rng.normal(size=(900, 1))) + 0.05 * rng.normal(size=u.shape)
    result = identify(known, u, y, graph="complete")
    assert not edges(result.model.network.neighbors)
    assert result.summary.graph.counts["undecided"] > 0


def test_a_given_graph_is_told_what_it_lacks_but_not_changed(rng):
    known = lags(chain(6), lambda i: 0.5, 0.2)
    B = known.B.copy()
    B[0, 4] = 0.2
    result = identify(known, *record(replace(known, B=B), rng, samples=1500), method="subspace")
    assert places(result, "unlisted-input") == {"u5"}
    assert "unlisted-neighbor" not in codes(result)
    assert result.model.network.inputs[0] == (0,)


def test_an_edge_that_is_lost_one_way_is_not_called_reversed(rng):
    known = rooms(chain(5), rng)
    lost = replace(known, neighbors=[[1], [0], [1, 3], [2, 4], [3]])
    result = identify(lost, *record(known, rng, samples=1500), method="subspace")
    assert places(result, "unlisted-neighbor") == {"y2"}
    assert "reversed-neighbor" not in codes(result)


def test_a_sampled_plant_in_the_papers_form_has_no_unlisted_neighbor(rng):
    known = cells(chain(8), rng)
    result = identify(known, *record(known, rng, 10, 2000), method="subspace")
    assert not codes(result) & {"unlisted-neighbor", "unlisted-input", "reversed-neighbor"}


def test_a_record_that_cannot_tell_says_so(rng):
    known = rooms(chain(3), rng)
    u = np.repeat(rng.normal(size=(1000, 1)), 3, axis=1)
    y = known.respond(u) + 0.02 * rng.normal(size=u.shape)
    result = identify(known, u, y, graph="discover", method="subspace")
    warned = {f.subsystem for f in result.findings if (f.code, f.severity) == ("undecided-graph", "warning")}
    assert warned == {"s1", "s2", "s3"}


def test_steps_of_a_found_graph_may_run_anywhere(rng, monkeypatch):
    monkeypatch.setattr(search, "_LARGEST_BLOCK", 8)
    monkeypatch.setattr(search, "tile_size", lambda *_, **__: 12)
    monkeypatch.setattr(pipeline, "tile_size", lambda *_, **__: 7)
    known = lags(shuffled(chain(20), rng), lambda i: 0.5, 0.2)
    u, y = record(known, rng, samples=800)
    request = netsid.Dataset.from_arrays(u=u, y=y), known.plant, {"graph": "discover", "method": "subspace"}
    together, apart = run_in_process(pipeline.Identification(*request)), {}
    for stage in pipeline.Identification(*request).stages:
        for index in reversed(range(stage.steps)):
            step = Step(stage.name, index, apart.__getitem__, lambda share: None)
            apart |= pipeline.Identification(*request).run(step)
    first, second = from_bytes(together[MODEL]), from_bytes(apart[MODEL])
    assert len(set(first.assessment.tiles)) == 3  # in two steps
    assert (first.A != second.A).nnz == 0
    assert known.fit(first).min() > 99.5


def test_a_layout_that_is_found_again_stays_a_layout():
    spec = {"layout": {"kind": "ring", "shape": [5]}, "samples": 1500}
    result = netsid.identify_simulated(spec, {"graph": "discover", "method": "subspace"})
    assert result.model.plant.layout.kind == "ring"
    assert result.summary.graph.counts["found"] == 10


def test_edges_are_stored_and_checked(rng):
    known = lags([[], [0]], lambda i: 0.5, 0.3)
    result = identify(known, *record(known, rng, samples=500), graph="discover", method="subspace")
    content = model_file.to_bytes(result.model)
    loaded = from_bytes(content)
    assert loaded.assessment.edges.named(loaded.network) == result.summary.graph.edges != []
    members, damaged = dict(np.load(io.BytesIO(content))), io.BytesIO()
    members["edge_places"][0, 1] = 2
    np.savez(damaged, **members)
    with pytest.raises(netsid.InputError, match="damaged"):
        from_bytes(damaged.getvalue())


@pytest.mark.parametrize(("size", "samples"), [(1, 300), (3, 60)])
def test_too_little_to_compare_still_gives_a_model(rng, size, samples):
    known = lags(chain(size), lambda i: 0.5, 0.2)
    result = identify(known, *record(known, rng, samples=samples), graph="discover", method="subspace")
    assert not edges(result.model.network.neighbors)
    assert ("undecided-graph" in codes(result)) == (size > 1)


def test_requests_that_are_refused(rng, monkeypatch):
    known = lags(chain(3), lambda i: 0.5, 0.2)
    u, y = record(known, rng, samples=300)
    with pytest.raises(netsid.InputError, match="'identical' needs the graph as given"):
        identify(known, u, y, graph="complete", identical=True)
    monkeypatch.setattr(search, "MOST_SUBSYSTEMS", 2)
    with pytest.raises(netsid.LimitError, match="up to 2 of them, but the plant has 3"):
        identify(known, u, y, graph="discover")
