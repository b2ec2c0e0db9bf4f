"""Each kernel against a plain numpy twin."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from netsid.kernels.dense import run_backward, run_forward, sensitivities
from netsid.kernels.exponential import sample
from netsid.kernels.filters import lowpass
from netsid.kernels.growth import free_growth
from netsid.kernels.lagged import ridge_solve
from netsid.kernels.lanes import Lanes, products
from netsid.kernels.recursion import Observer, Table, observe, respond
from netsid.kernels.series import Series


@given(st.sampled_from([1, 7, 130]), st.integers(1, 900), st.sampled_from([0.3, 1.0]), st.booleans())
def test_folded_recursions_equal_a_plain_loop(states, samples, radius, gaps):
    rng = np.random.default_rng(samples)
    A = sp.csr_array(radius * (0.8 * np.eye(states) + 0.2 * np.roll(np.eye(states), 1, axis=0)))
    C = sp.csr_array(np.eye(1, states))
    drive, y, x0 = rng.normal(size=(samples, states)), rng.normal(size=(samples, 1)), rng.normal(size=states)
    y[gaps & (rng.random(samples) < 0.2)] = np.nan
    free, observed = [x0], [x0]
    for k in range(samples - 1):
        free.append(A @ free[k] + drive[k])
        observed.append(A @ observed[k] + drive[k] + 0.3 * C.T @ np.nan_to_num(y[k] - C @ observed[k]))
    np.testing.assert_allclose(respond(A, drive, x0), free, atol=1e-7)
    np.testing.assert_allclose(observe(A, 0.3 * C.T, C, drive, y, x0), observed, atol=1e-7)


@given(st.integers(1, 20), st.integers(0, 3), st.integers(1, 60))
def test_the_dense_predictor_and_its_adjoint(n, r, samples):
    rng = np.random.default_rng(samples)
    A, K, C = (rng.normal(size=shape) / (2 * n) for shape in ((n, n), (n, r), (r, n)))
    x0, seen = rng.normal(size=n), rng.random((samples, r)) > 0.3
    d, y = rng.normal(size=(samples, n)), rng.normal(size=(samples, r))
    x, e, later, pull = [x0], [], [np.zeros(n)], []
    for k in range(samples):
        e.append(seen[k] * (y[k] - C @ x[k]))
        x.append(A @ x[k] + K @ e[k] + d[k])
        pull.append(seen[-1 - k] * (y[-1 - k] + K.T @ later[k]))
        later.append(A.T @ later[k] - C.T @ pull[k] + d[-1 - k])

    states, errors = d.copy(), y.copy()
    run_forward(A, K, C, x0, states, errors, seen)
    np.testing.assert_allclose(np.hstack([states, errors]), np.hstack([x[:-1], e]), atol=1e-12)
    first = run_backward(A, K, C, d, y, seen)
    np.testing.assert_allclose(np.hstack([d, y])[::-1], np.hstack([later[:-1], pull]), atol=1e-12)
    np.testing.assert_allclose(first, later[-1], atol=1e-12)


@pytest.mark.parametrize("terms", [1, 2])
def test_sensitivities_equal_a_run_for_each_entry(terms):
    rng, n, at = np.random.default_rng(0), 4, np.array([0, 1, 6, 8, 13])
    A, C = 0.3 * rng.normal(size=(n, n)), rng.normal(size=(2, n))
    drives, z = rng.normal(size=(3, terms, n)), rng.normal(size=(5, 14, terms))
    rows, columns = [0, 0, 2], np.array([4, 1, 1])
    powers = np.array([np.linalg.matrix_power(A, j).T for j in range(6)])
    pushes = np.ascontiguousarray(np.einsum("aqn,jnm->ajqm", drives, powers[4::-1]))
    out = np.empty((len(at), 2, 3 + n))
    sensitivities(powers, pushes, C, z, np.array([0, 2, 2, 3]), columns, at, out)
    runs = [respond(A, z[b] @ drives[a]) for a, b in zip(rows, columns, strict=True)]
    runs += [respond(A, np.zeros((14, n)), start) for start in np.eye(n)]
    np.testing.assert_allclose(out, np.transpose([C @ x[at].T for x in runs]), atol=1e-12)


def test_lowpass_starts_each_run_at_rest():
    series, pole = np.random.default_rng(0).normal(size=(2, 30)), np.exp(-1 / 4)
    plain = series.copy()
    for k in set(range(30)) - {0, 11}:
        plain[:, k] = pole * plain[:, k - 1] + (1 - pole) * series[:, k]
    np.testing.assert_allclose(lowpass(series, 4, np.array([0, 11])), plain)


@pytest.mark.parametrize("rate", [0.0, 0.01, 3.0, 200.0])
@pytest.mark.parametrize("sparse", [False, True])
def test_sampling_equals_the_exponential(rate, sparse):
    F = rate * sp.diags_array([1.0, -2.01, 1.0], offsets=[-1, 0, 1], shape=(60, 60), format="csr")
    ramps = np.eye(180, k=60)
    ramps[:60, :60] = F.toarray()
    found = sample(F, 1e-9) if sparse else sample(F.toarray())
    found = np.hstack([part.toarray() if sparse else part for part in found])
    np.testing.assert_allclose(found, scipy.linalg.expm(ramps)[:60], atol=1e-7 if sparse else 1e-11)


def test_a_sampled_chain_stays_sparse():
    A = sample(sp.diags_array([2.0, -4.1, 2.0], offsets=[-1, 0, 1], shape=(5000, 5000), format="csr"), 1e-8)[
        0
    ]
    assert A.nnz < 35 * 5000


@given(
    st.lists(st.integers(1, 150), min_size=1, max_size=4),
    st.sampled_from([0.2, 0.999]),
    st.sampled_from([(float, 1e-10), (np.float32, 1e-4)]),
    st.booleans(),
)
def test_the_observer_takes_runs_gaps_and_either_direction(lengths, pole, precision, backward):
    rng, (n, known, r), (dtype, tolerance) = np.random.default_rng(sum(lengths)), (3, 2, 2), precision
    T = 0.3 * rng.normal(size=(n + r, n + known + r))
    T[:n, :n], T[:n, -r:], T[n:, -r:] = pole * np.eye(n), 0.1 * T[n:, :n].T, 0.0
    u, y = (rng.normal(size=(rows, sum(lengths))) for rows in (known, r))
    feeds, kept, scales = rng.random(y.shape) > 0.3, rng.random(y.shape) > 0.3, rng.normal(size=r)
    x0 = rng.normal(size=(n, len(lengths)))
    z, errors, after = np.empty((n + known + r, len(y.T))), np.empty(y.shape), np.empty(x0.shape)
    for run, samples in enumerate(np.split(np.arange(len(y.T)), np.cumsum(lengths)[:-1])):
        x = x0[:, run]
        for k in samples[::-1] if backward else samples:
            error = scales * y[:, k] - T[n:, :-r] @ np.append(x, u[:, k])
            z[:, k], errors[:, k] = np.concatenate([x, u[:, k], error * feeds[:, k]]), error * kept[:, k]
            x = after[:, run] = T[:n] @ z[:, k]

    lanes, (rows, columns) = Lanes(lengths, dtype), np.indices(T.shape).reshape(2, -1)
    observer = Observer(
        lanes,
        Table.of(rows, columns, T.ravel() != 0, n + r),
        lanes.fold(u, lanes.empty(len(z)), n),
        lanes.fold(y),
        lanes.fold(feeds),
        lanes.empty(r),
        lanes.fold(kept),
    )
    np.testing.assert_allclose(observer.run(T.ravel(), x0, scales, backward=backward), after, atol=tolerance)
    np.testing.assert_allclose(lanes.unfold(observer.z, len(z)), z, atol=tolerance)
    np.testing.assert_allclose(lanes.unfold(observer.errors, r), errors, atol=tolerance)


def test_a_diverging_run_is_right_until_it_overflows():
    x = respond(sp.eye_array(40, format="csr") * 10.0, np.zeros((400, 40)), np.ones(40))
    np.testing.assert_allclose(x[:300, 0], 10.0 ** np.arange(300), rtol=1e-12)
    assert not np.isfinite(x[320:]).any()


@given(st.integers(1, 3000), st.integers(1, 9))
def test_folded_products_add_up(samples, pairs):
    rng, lanes = np.random.default_rng(samples), Lanes([samples], np.float32)
    left, right = rng.normal(size=(3, samples)), rng.normal(size=(samples, 4)).T
    rows, columns = rng.integers(3, size=pairs), rng.integers(4, size=pairs)
    folded, wanted = (lanes.fold(left), lanes.fold(right), rows, columns), (left @ right.T)[rows, columns]
    np.testing.assert_allclose(products(*folded), wanted, atol=1e-3)
    np.testing.assert_allclose(products(*folded, span=7).sum(axis=0), wanted, atol=1e-3)


@given(st.integers(4, 1200), st.integers(1, 9), st.booleans())
def test_products_and_sums_of_shifted_signals(samples, count, symmetric):
    rng = np.random.default_rng(samples)
    signals, counted = rng.normal(size=(3, samples)), rng.random(samples) > 0.3
    rows, lags = rng.integers(3, size=count + 2), rng.integers(-3, 4, size=count + 2)
    padded = np.pad(signals, [(0, 0), (3, 3)])
    shifted = np.array([padded[row, 3 - lag :][:samples] for row, lag in zip(rows, lags, strict=True)])
    series = Series(signals, margin=3)
    places, weights, out = series.places(rows, lags), rng.normal(size=(3, count + 2)), np.empty((3, samples))
    found = series.products(places[:count], places, counted, symmetric=symmetric)
    np.testing.assert_allclose(found, (shifted[:count] * counted) @ shifted.T, atol=1e-10)
    series.sums(places, weights, out)
    np.testing.assert_allclose(out, weights @ shifted, atol=1e-12)


def test_the_growth_of_a_free_response_is_that_of_its_largest_mode():
    rng = np.random.default_rng(0)
    A = sp.diags_array([0.5, -1.2, 0.9]) + sp.coo_array(([0.3], ([0], [1])), shape=(3, 3))
    rate, energy = free_growth(A, rng.normal(size=3), 200)
    poles, modes = np.linalg.eig(A.toarray())
    assert rate == pytest.approx(1.2)
    np.testing.assert_allclose(energy / 100, modes[:, np.argmax(np.abs(poles))] ** 2, atol=1e-12)


@pytest.mark.parametrize("size", [5, 40])
@pytest.mark.parametrize("sign", [1, -1], ids=["definite", "indefinite"])
def test_stacked_systems_are_solved(size, sign):
    rng = np.random.default_rng(0)
    terms, right = rng.normal(size=(3, size, 200)), rng.normal(size=(3, size, 2))
    gram = terms @ terms.swapaxes(1, 2)
    gram[1, 0, 0] *= sign
    np.testing.assert_allclose(gram @ ridge_solve(gram, right), right, atol=1e-8)
