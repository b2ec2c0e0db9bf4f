"""The lagged-product form against the plain one: Hankel matrices, QR and an SVD."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import netsid
from benchmarks.plants import chain, identify, joined, rooms
from netsid.kernels.lagged import Window


def hankel(signals, lags, rows):
    return np.hstack([signals[rows - lag] for lag in lags])


def least_squares(regressors, targets):
    Q, R = np.linalg.qr(regressors)
    return scipy.linalg.solve_triangular(R, Q.T @ targets).T


def plain_algorithm(u, y, neighbors, order, past, future, ridge):
    """The paper's four steps with PBSID-opt, for one input and one output per subsystem."""
    u, y = ((s - s.mean(axis=0)) / s.std(axis=0) for s in (u, y))
    rows, states, errors, Cs = np.arange(past, len(u)), [], [], []
    one = np.ones((len(rows), 1))
    for i, near in enumerate(neighbors):
        omega = np.column_stack([y[:, [i, *near]], u[:, i]])
        Z, target = hankel(omega, range(1, past + 1), rows), y[rows, i : i + 1]
        centered = Z - Z.mean(axis=0)
        penalty = np.diag(np.sqrt(ridge) * np.linalg.norm(centered, axis=0))
        theta = least_squares(
            np.vstack([centered, penalty]), np.vstack([target, np.zeros((len(penalty), 1))])
        )[0]
        width = omega.shape[1]
        M = np.array([np.pad(theta[a * width :], (0, a * width)) for a in range(future)])
        U = np.linalg.svd(M @ centered.T, full_matrices=False)[0][:, :order]
        states.append(Z @ M.T @ U)
        Cs.append(least_squares(np.hstack([states[i], one]), target))
        errors.append(target - np.hstack([states[i], one]) @ Cs[i].T)
    blocks = []
    for i, near in enumerate(neighbors):
        terms = [*(states[j] for j in (i, *near)), u[rows, i : i + 1], one, *(errors[j] for j in (i, *near))]
        blocks.append(least_squares(np.hstack(terms)[:-1], states[i][1:]))

    def block(i, j):
        return blocks[i][:, order * [i, *neighbors[i]].index(j) :][:, :order]

    Bs = [blocks[i][:, [order * (1 + len(near))]] for i, near in enumerate(neighbors)]
    return joined(neighbors, block, Bs, [C[:, :order] for C in Cs])


def markov_parameters(A, B, C):
    return np.array([C @ np.linalg.matrix_power(A, k) @ B for k in range(30)])


@pytest.mark.parametrize("record", ["noisy", "noise-free", "oversampled"])
def test_the_same_model_as_hankel_matrices_and_qr(record):
    rng = np.random.default_rng(5)
    known = rooms(chain(4), rng)
    if record == "oversampled":
        known = replace(known, A=np.eye(8) + 0.05 * (known.A - np.eye(8)))
    u, y = known.record(rng, 2000, {"noisy": 0.05, "noise-free": 0, "oversampled": 1e-3}[record])
    plain = plain_algorithm(u, y, known.neighbors, order=2, past=12, future=8, ridge=1e-8)
    model = identify(known, u, y, method="subspace", order=2, past=12, future=8, regularization=1e-8).model
    expected = y.std(axis=0)[:, None] * markov_parameters(plain.A, plain.B, plain.C) / u.std(axis=0)
    found = markov_parameters(*(matrix.toarray() for matrix in (model.A, model.B, model.C)))
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


@given(st.integers(1, 4), st.integers(1, 9), st.integers(20, 90), st.floats(0.2, 1), st.integers(0, 999))
def test_lagged_products_and_filters_equal_the_hankel_matrix(channels, depth, samples, share, seed):
    rng = np.random.default_rng(seed)
    signals = 2 + rng.normal(size=(channels, samples))
    kept = (rng.random(samples) < share) & (np.arange(samples) >= depth - 1)
    kept[-2:] = True
    rows = np.flatnonzero(kept)
    matrix = np.hstack([hankel(signal[:, None], range(depth), rows) for signal in signals])
    window, weights = Window(list(signals), depth), rng.normal(size=(2, channels * depth))
    np.testing.assert_allclose(window.covariance(kept), np.cov(matrix.T, bias=True), atol=1e-10)
    filtered = np.empty((2, samples))
    window.filter(weights, filtered)
    np.testing.assert_allclose(filtered[:, rows], weights @ matrix.T, atol=1e-10)


def test_singular_values_show_the_order_and_orders_may_differ():
    rng = np.random.default_rng(1)
    own = [np.array([[0.6]]), np.array([[0.7, 0.4], [-0.4, 0.7]])] * 2
    known = joined(
        [[]] * 4, lambda i, j: own[i], [np.ones((len(A), 1)) for A in own], [np.eye(1, len(A)) for A in own]
    )
    model = identify(known, *known.record(rng), method="subspace").model
    assert model.orders.tolist() == [1, 2, 1, 2]
    first, second, third = model.subsystem("s2").singular_values[:3]
    assert first > second > 10 * third


def test_shared_inputs_and_subsystems_without_any():
    rng = np.random.default_rng(2)
    known = rooms(chain(3), rng)
    known = replace(
        known, B=np.column_stack([known.B[:, 0] + known.B[:, 2], np.tile([0.2, 0.1], 3)]), D=np.zeros((3, 2))
    )
    plant = {
        "subsystems": [
            {"name": "a", "inputs": ["u1"], "outputs": ["y1"], "neighbors": ["b"]},
            {"name": "b", "outputs": ["y2"], "neighbors": ["a", "c"]},
            {"name": "c", "inputs": ["u1"], "outputs": ["y3"], "neighbors": ["b"]},
        ],
        "shared_inputs": ["u2"],
    }
    u, y = known.record(rng, 2000)
    model = netsid.identify(netsid.Dataset.from_arrays(u=u, y=y), plant, {"method": "subspace"}).model
    assert known.fit(model).min() > 99.8
    assert model.subsystem("b").inputs == ["u2"]


def test_orders_are_compared_on_a_record_too_long_to_be_fitted_twice():
    rng = np.random.default_rng(0)
    known = rooms(chain(3), rng)
    result = identify(known, *known.record(rng, 9000), method="subspace")
    assert len(result.settings.trials) > 1
    assert known.fit(result.model).min() > 99.9
