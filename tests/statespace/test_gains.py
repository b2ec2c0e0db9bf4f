"""Gains, time constants and dead times of models whose matrices are known."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm
from scipy.sparse.linalg import splu

import netsid
from netsid.statespace import gains as listing
from netsid.statespace.gains import gains, pair_count
from tests.report.models import delayed, first_order, graph, layout, with_intervals


def column(rows, name):
    return np.array([getattr(row, name) for row in rows], dtype=float)


def rise(model, row):
    """When a simulated step passes 63 % of its last value, in seconds."""
    network, u = model.network, np.zeros((200, len(model.u0)))
    still = model.simulate(u)
    u[:, network.input_names.index(row.input)] = 1
    y = (model.simulate(u) - still)[:, network.output_names.index(row.output)]
    at = np.argmax(y / y[-1] >= 1 - 1 / np.e)
    return np.interp((1 - 1 / np.e) * y[-1], y[at - 1 : at + 1], [at - 1, at]) * model.sample_time


@pytest.mark.parametrize(("pole", "sample_time"), [(0.8, 10.0), (0.9999, 0.5), (0.8, None)])
def test_a_lag_has_its_textbook_gain_and_time_constant(pole, sample_time):
    (row,) = dataclasses.replace(first_order(graph([[]]), pole), sample_time=sample_time).gains()
    assert row.gain == pytest.approx(1 / (1 - pole))
    assert row.time_constant == pytest.approx(-(sample_time or 1) / np.log(pole), rel=0.01)
    assert (row.low, row.high, row.dead_time, row.grade) == (None, None, 0, "unknown")


def test_a_plant_in_continuous_time_has_the_gains_of_its_equation():
    F = np.array([[-0.3, 0.2, 0], [0.1, -0.4, 0.2], [0, 0.3, -0.5]])
    A = expm(F)
    B = np.linalg.solve(F, A - np.eye(3))
    model = dataclasses.replace(first_order(layout("chain", 3)), A=sp.csr_array(A), B=sp.csr_array(B))
    rows = model.gains()
    assert [(row.output, row.input) for row in rows[:4]] == [
        ("y1", "u1"),
        ("y1", "u2"),
        ("y1", "u3"),
        ("y2", "u1"),
    ]
    np.testing.assert_allclose(column(rows, "gain"), -np.linalg.inv(F).ravel())
    np.testing.assert_allclose(column(rows, "time_constant"), [rise(model, row) for row in rows], rtol=0.01)


def test_dead_times_are_told_apart_from_time_constants():
    prompt = first_order(graph([[], [0], [1]]), coupling=0.1)
    model = delayed(prompt, [(4,), (0,), (25,)])
    rows = model.gains()
    np.testing.assert_allclose(column(rows, "gain"), column(prompt.gains(), "gain"))
    felt = [row for row in rows if row.gain]
    assert [row.dead_time for row in felt] == [40, 40, 0, 40, 0, 250]
    for row in felt:
        assert row.dead_time + row.time_constant == pytest.approx(rise(model, row), rel=0.01)
    assert {row.time_constant for row in rows if not row.gain} == {None}


def test_a_shared_input_has_the_dead_time_of_each_subsystem():
    plant = layout("chain", 2, inputs=()) | {"shared_inputs": ["sun"]}
    rows = delayed(first_order(plant, coupling=0.1), [(2,), (7,)]).gains()
    assert [(row.gain, row.dead_time) for row in rows] == [(pytest.approx(10), 20), (pytest.approx(10), 70)]


def test_an_integrator_has_no_gain_and_a_plant_without_inputs_no_rows():
    (row,) = first_order(graph([[]]), pole=1.0).gains()
    assert (row.gain, row.time_constant) == (None, None)
    assert first_order(layout("chain", 3, inputs=())).gains() == []


@pytest.mark.parametrize("shape", [("chain", 5000), ("grid", 70, 70)])
def test_a_large_network_lists_nearby_pairs_with_the_figures_of_the_whole(shape):
    plant = layout(*shape) | {"shared_inputs": ["sun"]}
    model = first_order(plant, pole=0.7, coupling=0.04)
    network = model.network
    assert pair_count(model) == sum(2 + len(neighbors) for neighbors in network.neighbors)
    first = listing.first_rows(model)
    rows = gains(model, slice(first[2495], first[2497]))  # across two blocks of subsystems
    assert {row.input for row in rows if row.output == "y2496"} == {
        *("sun", "u2496"),
        *(f"u{j + 1}" for j in network.neighbors[2495]),
    }
    whole = splu(sp.csc_array(sp.eye_array(len(network)) - model.A))
    for row in rows:
        drive = model.B[:, [network.input_names.index(row.input)]].toarray()[:, 0]
        assert row.gain == pytest.approx(whole.solve(drive)[int(row.output[1:]) - 1], rel=1e-6)
    for row in rows[:: len(rows) // 3]:
        assert row.time_constant == pytest.approx(rise(model, row), rel=0.02)
    (alone,) = gains(model, slice(first[2495] + 1, first[2495] + 2))
    assert alone.model_dump() == pytest.approx(rows[1].model_dump())


def test_a_page_touches_no_more_of_a_larger_network():
    class Counted(tuple):
        reads = 0

        def __getitem__(self, at):
            Counted.reads += 1
            return super().__getitem__(at)

        def __iter__(self):
            Counted.reads += len(self)
            return super().__iter__()

    def reads(size):
        model = first_order(layout("chain", size))
        network = dataclasses.replace(model.network, inputs=Counted(model.network.inputs))
        model = dataclasses.replace(model, network=network, delays=Counted(model.delays))
        gains(model, slice(0, 1))  # counts the rows, once
        Counted.reads = 0
        gains(model, slice(9000, 9010))
        return Counted.reads

    assert reads(6000) == reads(18_000) > 0


def test_stored_margins_become_bounds_and_grades():
    model = with_intervals(
        first_order(graph([[], []])), [0.5, 0, np.inf, 2], ["settled", "negligible", "unsettled", "rough"]
    )
    assert [(row.low, row.high, row.grade) for row in model.gains()] == [
        (pytest.approx(4.5), pytest.approx(5.5), "settled"),
        (0, 0, "negligible"),
        (None, None, "unsettled"),
        (pytest.approx(3), pytest.approx(7), "rough"),
    ]


def test_a_file_of_the_first_release_has_gains_without_intervals():
    """It holds a chain of three lags with a pole of 0.5, a coupling of 0.1 and an input gain of 0.4."""
    model = netsid.Model.load(Path(__file__).with_name("model-v1.npz"))
    rows = model.gains()
    true = 0.4 * np.linalg.inv(0.5 * np.eye(3) - 0.1 * (np.eye(3, k=1) + np.eye(3, k=-1)))
    np.testing.assert_allclose(column(rows, "gain"), true.ravel(), atol=0.005)
    assert [row.dead_time for row in rows] == [0, 20, 0] * 3
    for row in rows:
        assert row.dead_time + row.time_constant == pytest.approx(rise(model, row), rel=0.01)
    assert {(row.low, row.high, row.grade) for row in rows} == {(None, None, "unknown")}
