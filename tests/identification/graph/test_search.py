"""The graph that is found, without the identification that follows."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal

from benchmarks.graph import (
    cells,
    edges,
    masses,
    outcome,
    record,
    right,
    ring,
    sampled_masses,
    shuffled,
    tree,
)
from benchmarks.plants import chain, grid, lags, noisy, rooms, tangled
from netsid.identification.graph import search


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def no_trial(monkeypatch):
    """`complete` goes without its trial of models."""
    monkeypatch.setattr(search, "_TRIED", 0)


def discovered(known, u, y):
    return outcome(known.plant, u, y)[1].neighbors


def statuses(found, network):
    return {(edge.subsystem, edge.source): edge.status for edge in found.edges.named(network)}


@pytest.mark.parametrize(
    ("make", "hold"),
    [(rooms, None), (masses, None), (cells, 10), (cells, None), (sampled_masses, 3)],
    ids=["heat", "masses", "sampled steps", "sampled white", "sampled masses"],
)
def test_second_neighbors_are_no_neighbors(rng, make, hold):
    known = make(shuffled(grid(3, 5), rng), rng)
    assert edges(discovered(known, *record(known, rng, hold))) == edges(known.neighbors)


def test_coupling_through_hidden_states(rng):
    known = tangled(shuffled(tree(16, rng), rng), [2] * 16, rng)
    assert right(known.neighbors, discovered(known, *record(known, rng))) > 95


def test_a_triangle_of_true_edges_stays(rng):
    known = cells([[j for j in range(8) if 0 < abs(i - j) <= 2] for i in range(8)], rng)
    assert edges(discovered(known, *record(known, rng, 10))) == edges(known.neighbors)


def test_edges_are_directed(rng):
    known = lags([[(i - 1) % 6] for i in range(6)], lambda i: 0.6, 0.3)
    assert edges(discovered(known, *record(known, rng))) == edges(known.neighbors)


def test_a_line_that_is_driven_only_at_its_head(rng):
    known = lags([[], [0], [1], [2], [3]], lambda i: 0.6 + 0.03 * i, 0.35)
    u = rng.normal(size=(3000, 5)) * np.eye(1, 5)
    plant = known.plant
    for subsystem in plant["subsystems"][1:]:
        subsystem["inputs"] = []
    assert outcome(plant, u, noisy(known.respond(u), rng))[1].neighbors == ((), (0,), (1,), (2,), (3,))


@pytest.mark.parametrize("logged", [False, True])
def test_what_reaches_all_subsystems_joins_none(rng, logged):
    known = rooms([[1], [0], [3], [2], [], [], [], []], rng)
    u = rng.normal(size=(3000, 8))
    weather = scipy.signal.lfilter([0.1], [1, -0.95], rng.normal(size=(3000, 1)), axis=0)
    y = noisy(known.respond(u, weather), rng, 0.02)
    plant = known.plant | {"shared_inputs": ["u9"] * logged}
    assert edges(outcome(plant, np.hstack([u, weather]), y)[1].neighbors) == edges(known.neighbors)


def test_inputs_that_move_together_give_no_edges(rng):
    known = rooms(chain(6), rng)
    u = np.repeat(rng.normal(size=(3000, 1)), 6, axis=1)
    found, network = outcome(known.plant, u, noisy(known.respond(u), rng))
    assert not edges(network.neighbors)
    assert found.unexcited.tolist() == list(range(6))


def test_gaps_dead_times_and_a_dead_sensor(rng):
    known = rooms(ring(6), rng)
    u, y = record(known, rng)
    u[:, 2] = np.roll(u[:, 2], -9)
    y[rng.random(y.shape) < 0.01] = np.nan
    u[900:1100] = y[900:1100] = np.nan
    assert edges(discovered(known, u, y)) == edges(known.neighbors)
    y[:, 4] = 1.0
    found, network = outcome(known.plant, u, y)
    assert found.unjudged.tolist() == [4]
    assert not network.neighbors[4]


def test_the_held_out_rows_are_not_read(rng):
    known = rooms(chain(4), rng)
    u, y = record(known, rng, samples=1000)
    first = outcome(known.plant, u, y)[0]
    y[750:] = rng.normal(size=(250, 4))
    assert np.array_equal(outcome(known.plant, u, y)[0].edges.strengths, first.edges.strengths)


def test_blocks_give_the_graph_of_the_whole(rng, monkeypatch):
    known = rooms(shuffled(chain(20), rng), rng)
    u, y = record(known, rng, samples=1500)
    u[400:500, :7] = y[400:500, :7] = np.nan  # an outage of the first block alone
    monkeypatch.setattr(search, "_LARGEST_BLOCK", 7)
    assert edges(discovered(known, u, y)) == edges(known.neighbors)


def test_a_hub_has_more_neighbors_than_one_short_list(rng):
    known = lags([list(range(1, 15)), *[[]] * 14], lambda i: 0.5, 0.15)
    assert edges(discovered(known, *record(known, rng))) == edges(known.neighbors)


def test_complete_keeps_what_is_listed_and_judges_it(rng):
    known = rooms(chain(6), rng)
    B = known.B.copy()
    B[0, 4] = 0.3
    u, y = record(replace(known, B=B), rng)
    plant = replace(known, neighbors=[[1], [0], [1, 3, 5], [2, 4], [3, 5], [4]]).plant
    found, network = outcome(plant, u, y, graph="complete")
    doubted = {pair: status for pair, status in statuses(found, network).items() if status != "confirmed"}
    assert doubted == {("s2", "s3"): "found", ("s1", "u5"): "found", ("s3", "s6"): "no-effect"}
    assert network.neighbors[:3] == ((1,), (0, 2), (1, 3, 5))
    assert network.inputs[:2] == ((0, 4), (1,))


def test_a_listed_neighbor_that_never_moves_is_undecided(rng):
    known = lags([[1], []], lambda i: 0.5, 0.3)
    u = rng.normal(size=(1000, 2)) * [1, 0]
    y = known.respond(u) + 0.02 * rng.normal(size=u.shape)
    assert statuses(*outcome(known.plant, u, y, graph="complete")) == {("s1", "s2"): "undecided"}
