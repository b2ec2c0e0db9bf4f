"""Each kernel against a plain numpy twin."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from netsid.kernels.banded.adjoint import Adjoint
from netsid.kernels.banded.table import Table
from netsid.kernels.dense import run_backward, run_forward
from netsid.kernels.exponential import sample
from netsid.kernels.filters import lowpass
from netsid.kernels.growth import free_growth
from netsid.kernels.lagged import ridge_solve
from netsid.kernels.lanes import Lanes, dots
from netsid.kernels.recursion import Observer, observe, respond
from netsid.kernels.sensitivities import Sensitivities
from netsid.kernels.series import Series
from netsid.kernels.summaries import centered, steps_of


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


@pytest.mark.parametrize(("terms", "n"), [(1, 4), (2, 4), (2, 19)])
def test_sensitivities_equal_a_run_for_each_entry(terms, n):
    rng, steps, kept = np.random.default_rng(0), np.array([0, 1, 6, 8, 13]), np.array([0, 2, 4])
    A, C = 0.6 * rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(2, n))
    drives, z = rng.normal(size=(3, terms, n)), rng.normal(size=(5, terms, 14))
    rows, columns = [0, 0, 2], np.array([4, 1, 1])
    out, places = np.zeros((len(kept), 2, 3 + n), np.float32), rng.permutation(3 + n)
    Sensitivities(A, C, drives, np.array([2, 0, 1]), columns, 5).run(z, steps, kept, places, out)
    runs = [respond(A, z[b].T @ drives[a]) for a, b in zip(rows, columns, strict=True)]
    runs += [respond(A, np.zeros((14, n)), start) for start in np.eye(n)]
    np.testing.assert_allclose(
        out[:, :, places], np.transpose([C @ x[steps[kept]].T for x in runs]), atol=1e-5
    )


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


def plain_observer(T, x0, u, y, feeds, lengths, *, backward=False):
    """z, the errors, and the states after each run."""
    n, r = len(x0), len(y)
    z, errors, after = np.empty((T.shape[1], len(y.T))), np.empty(y.shape), np.empty(x0.shape)
    for run, samples in enumerate(np.split(np.arange(len(y.T)), np.cumsum(lengths)[:-1])):
        x = x0[:, run]
        for k in samples[::-1] if backward else samples:
            errors[:, k] = y[:, k] - T[n:, :-r] @ np.append(x, u[:, k])
            z[:, k] = np.concatenate([x, u[:, k], errors[:, k] * feeds[:, k]])
            x = after[:, run] = T[:n] @ z[:, k]
    return z, errors, after


def random_table(rng, n, known, r, pole):
    """Its rows come in bands of several heights."""
    T = 0.3 * rng.normal(size=(n + r, n + known + r))
    T[:n, :n], T[:n, -r:], T[n:, -r:] = pole * np.eye(n) + 1e-5 * T[:n, :n], 0.1 * T[n:, :n].T, 0.0
    T[rng.integers(n), rng.integers(n)] = 0.0
    return T


def banded(T, n):
    return Table.of(*np.indices(T.shape).reshape(2, -1), T.ravel() != 0, n, len(T) - n)


RUNS = st.lists(st.sampled_from([1, 7, 40, 150, 1300]), min_size=1, max_size=4)


@given(
    RUNS, st.integers(1, 9), st.sampled_from([0.2, 0.999]), st.sampled_from([(float, 1e-10), ("f4", 3e-4)])
)
def test_the_observer_takes_runs_and_gaps(lengths, n, pole, precision):
    rng, (dtype, tolerance) = np.random.default_rng(sum(lengths)), precision
    T, x0 = random_table(rng, n, 2, 2, pole), rng.normal(size=(n, len(lengths)))
    u, y = rng.normal(size=(2, 2, sum(lengths)))
    feeds, kept = rng.random((2, *y.shape)) > 0.3
    z, errors, _ = plain_observer(T, x0, u, y, feeds, lengths)

    lanes = Lanes(lengths, dtype)
    signals = lanes.fold(u, lanes.empty(len(z)), n), lanes.fold(y), lanes.fold(feeds)
    observer = Observer(lanes, banded(T, n), *signals, lanes.empty(2), lanes.fold(kept))
    observer.run(T.ravel(), x0)
    np.testing.assert_allclose(lanes.unfold(observer.z, len(z)), z, atol=tolerance * np.abs(z).max())
    np.testing.assert_allclose(
        lanes.unfold(observer.errors, 2), errors * kept, atol=tolerance * np.abs(z).max()
    )


@given(RUNS, st.integers(1, 9), st.sampled_from([0.2, 0.999]), st.sampled_from([0, 20, 200]), st.booleans())
def test_the_adjoint_is_right_whatever_memory_it_is_told(lengths, n, pole, memory, apart):
    rng = np.random.default_rng(sum(lengths))
    T, y, z = random_table(rng, n, 0, 2, pole), *(rng.normal(size=(rows, sum(lengths))) for rows in (2, 6))
    feeds, scales, rest = rng.random(y.shape) > 0.3, rng.normal(size=2), np.zeros((n, len(lengths)))
    costates, _, initial = plain_observer(T, rest, y[:0], scales[:, None] * y, feeds, lengths, backward=True)
    products = costates @ z.T

    lanes, wanted = Lanes(lengths, np.float32), banded(products * (rng.random(products.shape) > 0.05), n)
    adjoint = Adjoint(lanes, banded(T, n), wanted, lanes.fold(z), lanes.fold(feeds), n)
    pulled = adjoint.pull(T.ravel(), lanes.fold(y), scales, memory, apart=apart)
    found, tolerance = pulled.sums.sum(axis=(0, 2)), 2e-3 * np.abs(products).max() + 1e-20
    np.testing.assert_allclose(found, products.ravel()[wanted.entries], atol=tolerance)
    np.testing.assert_allclose(pulled.initial, initial, atol=2e-3 * np.abs(costates).max() + 1e-20)


def test_a_diverging_run_is_right_until_it_overflows():
    x = respond(sp.eye_array(40, format="csr") * 10.0, np.zeros((400, 40)), np.ones(40))
    np.testing.assert_allclose(x[:300, 0], 10.0 ** np.arange(300), rtol=1e-12)
    assert not np.isfinite(x[320:]).any()


@given(st.integers(1, 3000))
def test_folded_rows_are_multiplied(samples):
    rng, lanes = np.random.default_rng(samples), Lanes([samples], np.float32)
    left, right = rng.normal(size=(3, samples)), rng.normal(size=(samples, 3)).T
    np.testing.assert_allclose(dots(lanes.fold(left), lanes.fold(right)), np.vecdot(left, right), atol=1e-4)


@given(st.integers(0, 3), st.integers(2, 200))
def test_summaries_of_channels(rows, samples):
    rng = np.random.default_rng(samples)
    series, seen = rng.normal(size=(samples, rows)).round(1).T, rng.random((rows, samples)) > 0.5
    steps = np.abs(np.diff(series))
    np.testing.assert_array_equal(steps_of(series), [steps.max(axis=1), (steps == 0).sum(axis=1)])
    means = (series * seen).sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True).clip(1)
    np.testing.assert_allclose(
        centered(np.where(seen, series, np.nan), seen), (series - means) * seen, atol=1e-12
    )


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
