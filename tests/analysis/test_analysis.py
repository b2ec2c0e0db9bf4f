from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from netsid.analysis import analysis_pipeline, analyze, gramian, observability_matrix, reconstruct_state
from netsid.errors import InputError, LimitError
from netsid.model import Model
from netsid.plant.description import Plant
from netsid.plant.network import Network
from netsid.simulation import simulate


def heat(*shape):
    return {"system": "heat", "layout": {"kind": "chain" if len(shape) == 1 else "grid", "shape": shape}}


def chain(size):
    return [[j for j in (i - 1, i + 1) if 0 <= j < size] for i in range(size)]


def random_model(graph, orders, rng, outputs=2, coupling=0.2, delay=0):
    """One input each, which passes a shift register of `delay` states."""
    subsystems = [
        {
            "name": f"n{i}",
            "inputs": [f"u{i}"],
            "outputs": [f"y{i}_{k}" for k in range(outputs)],
            "neighbors": [f"n{j}" for j in neighbors],
        }
        for i, neighbors in enumerate(graph)
    ]
    size, starts = len(graph), np.cumsum([0, *(n + delay for n in orders)])
    own = [slice(start, start + n) for start, n in zip(starts, orders, strict=False)]
    A, B, C = (
        np.zeros((starts[-1],) * 2),
        np.zeros((starts[-1], size)),
        np.zeros((size * outputs, starts[-1])),
    )
    for i, n in enumerate(orders):
        A[own[i], own[i]] = 0.7 * la.qr(rng.normal(size=(n, n)))[0]
        for j in graph[i]:
            A[own[i], own[j]] = coupling * rng.normal(size=(n, orders[j])) / n
        C[i * outputs : (i + 1) * outputs, own[i]] = rng.normal(size=(outputs, n))
        source = B[:, i]
        for register in range(own[i].stop, starts[i + 1]):
            source[register] = 1
            source = A[:, register]
        source[own[i]] = rng.normal(size=n)
    f = np.zeros(len(A))
    for states in own:
        f[states] = rng.normal()
    D = np.kron(np.eye(size), rng.normal(size=(outputs, 1)))
    matrices = map(sp.csr_array, (A, B, C, D, np.zeros(C.T.shape)))
    network = Network.of(Plant.parse({"subsystems": subsystems}))
    offsets = rng.normal(size=size), rng.normal(size=len(C))
    return Model(network, np.array(orders), ((delay,),) * size, *matrices, f, *offsets)


def codes(analysis):
    return [finding.code for finding in analysis.findings]


@pytest.mark.parametrize(("p", "kappa"), [(1, 230.83), (2, 134.05), (3, 138.19), (5, 154.52), (10, 175.06)])
def test_condition_numbers_of_the_papers_chain(p, kappa):
    assert analyze(heat(100), {"p": p}).decay.condition_number == pytest.approx(kappa, rel=5e-5)


def test_decay_along_the_papers_block_row():
    analysis = analyze(heat(100), {"p": 2})
    assert (analysis.observability_index, analysis.matrix_shape) == (2, (300, 200))
    assert analysis.decay.subsystem == "s50"
    norms = [hop.norm for hop in analysis.decay.row[:4]]
    assert norms == pytest.approx([54.4487, 4.9694, 0.8662, 0.0238], abs=5e-4)
    assert codes(analysis) == ["basis-dependent"]


def test_a_large_chain_agrees_with_a_small_one_and_its_result_is_no_larger():
    small, large = (analyze(heat(size), {"p": 2, "tolerance": 1e-4}) for size in (150, 3000))
    assert large.decay.condition_number == pytest.approx(small.decay.condition_number, rel=1e-3)
    assert large.decay.row[1].norm == pytest.approx(small.decay.row[1].norm)
    assert (large.decay.t, large.decay.examined) == (small.decay.t, 32)
    assert len(large.model_dump_json()) < 1.1 * len(small.model_dump_json())


def test_the_observability_matrix_is_lifted_in_time_first_and_banded():
    model = random_model(chain(9), [2] * 9, np.random.default_rng(0))
    A, C = model.A.toarray(), model.C.toarray()
    rows = [C[2 * i : 2 * i + 2] @ np.linalg.matrix_power(A, k) for i in range(9) for k in range(3)]
    lifted = observability_matrix(model, 2).toarray()
    np.testing.assert_allclose(lifted, np.vstack(rows), atol=1e-14)
    np.testing.assert_allclose(gramian(model, 2).toarray(), lifted.T @ lifted, atol=1e-13)
    assert max(abs(i // 6 - j // 2) for i, j in np.argwhere(lifted)) == 2


@settings(max_examples=15)
@given(
    st.lists(st.integers(1, 4), min_size=1, max_size=8),
    st.integers(0, 2),
    st.integers(0, 3),
    st.integers(0, 99),
)
def test_the_first_theorem_gives_the_state_exactly(orders, extra, delay, seed):
    rng = np.random.default_rng(seed)
    model = random_model(chain(len(orders)), orders, rng, delay=delay)
    u, x, y = rng.normal(size=(15, len(orders))), [rng.normal(size=len(model.f))], []
    for moved in u - model.u0:
        y.append(model.C @ x[-1] + model.D @ moved + model.y0)
        x.append(model.A @ x[-1] + model.B @ moved + model.f)
    np.testing.assert_allclose(reconstruct_state(model, u, y, max(orders) + extra), x[-2], atol=1e-9, rtol=0)


@settings(max_examples=15)
@given(st.integers(1, 3), st.integers(1, 3), st.floats(0.02, 0.5), st.integers(0, 99))
def test_the_papers_bounds_hold_as_printed_on_random_banded_systems(n, p, coupling, seed):
    size = 25
    model = random_model(chain(size), [n] * size, np.random.default_rng(seed), n + 1, coupling)
    decay = analyze(model, {"p": p, "tolerance": 1e-3}).decay
    J = gramian(model, p).toarray()
    D, kappa = la.inv(J), np.linalg.cond(J)
    distance = abs(np.subtract.outer(*[np.arange(n * size)] * 2))
    g = distance[J != 0].max()
    rate = ((kappa**0.5 - 1) / (kappa**0.5 + 1)) ** (1 / g)
    c = la.norm(D, 2) * max(1, (1 + kappa**0.5) ** 2 / (2 * kappa))
    theorem = decay.theorem
    assert (theorem.bandwidth, theorem.decay_rate, theorem.c) == pytest.approx((g, rate, c))
    assert (abs(D) <= c * rate**distance + 1e-14).all()
    for hop in decay.row:
        s = n * hop.hops
        bound = c * 2 * rate ** (s + 1) * (1 - rate ** (n * size - s)) / (1 - rate)
        assert hop.truncation_bound == pytest.approx(bound)
        assert hop.truncation_error <= la.norm(D * (distance > s), 1) + 1e-13
        assert la.norm(D * (distance > s), 1) < bound + 1e-13
    assert decay.t <= theorem.guaranteed_t


@pytest.mark.parametrize("seed", range(4))
def test_any_graph_agrees_with_a_dense_inverse(seed):
    rng = np.random.default_rng(seed)
    graph = [[max(i - int(rng.integers(1, 4)), 0)] if i not in (0, 15) else [] for i in range(30)]
    graph[16], graph[17] = [15], [15, 16]  # one-way couplings, in two parts that do not meet
    orders = rng.integers(1, 4, 30)
    model = random_model(graph, orders.tolist(), rng, outputs=3)
    decay = analyze(model, {"p": 2, "subsystem": "n3", "tolerance": 1e-3}).decay
    D, owner = la.inv(gramian(model, 2).toarray()), np.repeat(np.arange(30), orders)
    hops = np.full((30, 30), 99) - 99 * np.eye(30, dtype=int)
    for i in range(30):
        for distance, ring in enumerate(model.network.rings([i], upstream=False), 1):
            hops[i, ring] = distance
    errors = np.array([la.norm(D * (hops[owner][:, owner] > t), 1) for t in range(30)])
    assert decay.t == np.argmax(errors <= 1e-3 * la.norm(D, 1)) > 0
    for hop in decay.row:
        norm = max(la.norm(D[owner == 3][:, owner == j], 2) for j in np.flatnonzero(hops[3] == hop.hops))
        assert (hop.norm, hop.truncation_error) == pytest.approx((norm, errors[hop.hops]), abs=1e-11)
        assert hop.norm <= hop.norm_bound
        assert hop.truncation_error <= hop.truncation_bound


def test_only_the_basis_free_figures_survive_a_change_of_basis():
    rng = np.random.default_rng(1)
    model = random_model(chain(10), [3] * 10, rng, outputs=1)
    Q = la.block_diag(*rng.normal(size=(10, 3, 3)) * [1e-3, 1, 1e3])
    moved = replace(model, A=sp.csr_array(la.inv(Q) @ model.A @ Q), C=sp.csr_array(model.C @ Q))
    before, after = (analyze(each, {"p": 5}) for each in (model, moved))
    assert before.observability_index == after.observability_index == 3
    assert after.decay.basis_free_condition_number == pytest.approx(before.decay.basis_free_condition_number)
    assert after.decay.condition_number > 1e6 * before.decay.condition_number


def test_dead_times_change_nothing_and_are_mentioned():
    plain, delayed = (random_model(chain(6), [2] * 6, np.random.default_rng(2), delay=d) for d in (0, 4))
    assert analyze(delayed).decay == analyze(plain).decay
    assert "dead-times-left-out" in codes(analyze(delayed))


def test_wild_output_units_are_not_mistaken_for_a_lack_of_observability():
    model = random_model(chain(8), [2] * 8, np.random.default_rng(3), outputs=1)
    analysis = analyze(replace(model, C=sp.diags_array([1e-6, 1e6] * 4) @ model.C))
    assert analysis.observability_index == 2
    assert "outputs-rescaled" in codes(analysis)


def test_a_singular_gramian_is_explained():
    hidden = {"A": [[0.5, 0], [0.1, 0.3]], "E": [[0.1, 0], [0, 0.1]], "B": [[1], [1]], "C": [[1, 0]]}
    analysis = analyze(heat(10) | {"system": hidden})
    assert (analysis.observability_index, analysis.decay, codes(analysis)) == (None, None, ["unobservable"])
    with pytest.raises(InputError, match="do not determine the state"):
        reconstruct_state(heat(10) | {"system": hidden}, np.ones((5, 10)), np.ones((5, 10)), 3)

    # Here every diagonal block is regular: the second states show only as the sum of two neighbors'.
    summed = hidden | {"A": [[0.5, 0], [0, 0.3]], "E": [[0, 0.1], [0, 0]]}
    assert [analyze(heat(size) | {"system": summed}).observability_index for size in (8, 9)] == [2, None]

    short = analyze(random_model(chain(4), [4] * 4, np.random.default_rng(4), outputs=1), {"p": 2})
    assert (short.observability_index, short.decay, codes(short)) == (4, None, ["window-too-short"])


def test_bad_requests_are_refused():
    with pytest.raises(InputError, match="s1 to s5"):
        analysis_pipeline(heat(5), {"subsystem": "s55"})
    with pytest.raises(InputError, match="p: "):
        gramian(heat(5), 0)
    with pytest.raises(InputError, match="y must be samples by 5 channels"):
        reconstruct_state(heat(5), np.ones((9, 5)), np.ones((5, 9)), 2)


def test_a_gramian_that_would_be_dense_is_refused(monkeypatch):
    monkeypatch.setattr("netsid.analysis.observability.MOST_ENTRIES", 100_000)
    assert analyze(heat(15, 15)).decay.t < 6
    with pytest.raises(LimitError, match="smaller p"):
        analyze(heat(15, 15), {"p": 10})


def test_a_request_is_sized_without_building_its_model(monkeypatch):
    model = simulate(heat(30, 30) | {"samples": 10}).model
    monkeypatch.delattr("netsid.simulation.truth.Truth.model")
    sizes = [analysis_pipeline(source, {"p": 2}).peak_bytes for source in (model, heat(30, 30))]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.2)
    assert analysis_pipeline(heat(100, 100, 100), {"subsystem": "s1000000"}).peak_bytes > 10**10
