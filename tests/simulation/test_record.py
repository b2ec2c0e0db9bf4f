import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from netsid.errors import InputError, LimitError
from netsid.simulation import Simulation, record, simulate
from netsid.simulation.record import SimulatedRecord
from netsid.simulation.truth import Truth

ONE_WAY = {
    "A": [[0.5, 0.2], [-0.2, 0.4]],
    "E": [[[0.3, 0], [0, 0.1]], [[0, 0], [0, 0]]],
    "B": [[1, 0], [0.5, 2]],
    "C": [[1, 0], [0, 3], [1, 1]],
    "D": [[0, 0.5], [0, 0], [0, 0]],
    "time_step": 0.1,
}


def spec(system="heat", shape=(6,), kind=None, reach=1, **fields):
    kind = kind or ("chain" if len(shape) == 1 else "grid")
    return {
        "system": system,
        "layout": {"kind": kind, "shape": shape, "reach": reach},
        "samples": 200,
    } | fields


def lazy(value, run=0):
    return SimulatedRecord(Truth(Simulation.parse(value)), run)


def by_loop(model, u):
    x, y = np.zeros(model.A.shape[0]), []
    for now in u:
        y.append(model.C @ x + model.D @ now)
        x = model.A @ x + model.B @ now
    return np.array(y)


def test_plain_heat_on_a_chain_is_the_papers_system():
    dataset, plant, model = simulate(spec(shape=(3,)))
    A, E = np.array([[0.5728, 0.1068], [0.1068, 0.5728]]), 0.1068 * np.eye(2)
    expected = np.kron(np.eye(3), A) + np.kron(np.eye(3, k=1) + np.eye(3, k=-1), E)
    np.testing.assert_allclose(model.A.toarray(), expected, atol=1e-5)
    np.testing.assert_allclose(model.B.toarray(), np.kron(np.eye(3), [[0.2136], [0.1068]]), atol=1e-5)
    np.testing.assert_array_equal(model.C.toarray(), np.kron(np.eye(3), [[1, 0]]))
    assert dataset.names == ("u1", "u2", "u3", "y1", "y2", "y3")
    assert dataset.sample_time == model.sample_time == 5
    assert plant.layout.shape == (3,)


def test_masses_obey_their_springs_at_rest():
    system = {"kind": "masses", "stiffness": 2, "coupling": 0.5, "mass": 3}
    model = simulate(spec(system, (3,))).model
    gain = model.C @ np.linalg.solve(np.eye(6) - model.A.toarray(), model.B.toarray())
    np.testing.assert_allclose(
        np.linalg.inv(gain), 3 * np.eye(3) - 0.5 * np.eye(3, k=1) - 0.5 * np.eye(3, k=-1), atol=1e-12
    )


@pytest.mark.parametrize("preset", ["heat", "masses"])
@pytest.mark.parametrize(
    "layout",
    [{"kind": "ring"}, {"shape": (12,), "reach": 3}, {"shape": (4, 5), "reach": 2}, {"shape": (3, 3, 3)}],
)
def test_presets_are_stable_and_coupled_on_every_layout(preset, layout):
    model = simulate(spec({"kind": preset, "spread": 0.3}, **layout)).model
    A = model.A.toarray()
    assert 0.7 < abs(np.linalg.eigvals(A)).max() < 0.99
    coupled = abs(A).reshape(len(A) // 2, 2, -1, 2).sum(axis=(1, 3)) > 0
    for i, neighbors in enumerate(model.network.neighbors):
        assert set(np.flatnonzero(coupled[i])) == {i, *neighbors}
    assert not np.allclose(A[:2, :2], A[2:4, 2:4])


def test_matrices_by_direction_couple_one_way():
    dataset, _, model = simulate(spec(ONE_WAY, (2,)))
    np.testing.assert_array_equal(model.A.toarray()[2:, :2], ONE_WAY["E"][0])
    assert not model.A.toarray()[:2, 2:].any()
    assert dataset.names == model.network.input_names + model.network.output_names
    assert dataset.names[:3] == ("u1_1", "u1_2", "u2_1")


@pytest.mark.parametrize(
    "value",
    [
        spec({"kind": "heat", "spread": 0.3}, (300,)),
        spec({"kind": "heat", "spread": 0.3}, (300,), input="steps"),
        spec({"kind": "masses", "spread": 0.3}, (300,), kind="ring"),
        spec({"kind": "heat", "diffusivity": 0.1}, (400,), reach=2),
        spec("heat", (50, 12)),
        spec("heat", (40, 3, 3)),
        spec(ONE_WAY, (200,)),
    ],
)
def test_a_part_is_exact_without_simulating_the_whole(value):
    value = value | {"snr_db": None}
    dataset, _, model = simulate(value)
    m = model.B.shape[1]
    y = by_loop(model, dataset.values[:, :m])
    np.testing.assert_allclose(dataset.values[:, m:], y, atol=1e-10)
    part, outputs = lazy(value), np.array([-1, -2, -7]) % y.shape[1]
    error = part.read(m + outputs) - y[:, outputs]
    assert (error.std(axis=0) < 3e-9 * y[:, outputs].std(axis=0)).all()
    assert len(part.truth.region(np.array([part.truth.size - 1]), 200)) < 0.7 * part.truth.size


WHOLE = spec({"kind": "heat", "spread": 0.2}, (120,), samples=60, seed=5)
WHOLE_VALUES = simulate(WHOLE).dataset.values


@given(st.lists(st.integers(0, 239), max_size=6))
def test_any_columns_in_any_order_give_the_same_noisy_data(columns):
    np.testing.assert_allclose(lazy(WHOLE).read(columns), WHOLE_VALUES[:, columns], atol=1e-8, rtol=0)


@pytest.mark.parametrize("size", [3, 140])
@pytest.mark.parametrize("kind", ["white", "binary", "steps", "lowpass"])
def test_chunks_of_time_leave_no_trace(kind, size, monkeypatch):
    value = spec(shape=(size,), input=kind, hold=25, samples=90)
    whole = simulate(value).dataset.values
    monkeypatch.setattr(record, "_CHUNK_VALUES", 1)
    np.testing.assert_allclose(simulate(value).dataset.values, whole, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "correlation"), [("white", 0), ("binary", 0), ("steps", 0.8), ("lowpass", np.exp(-0.2))]
)
def test_inputs_have_unit_variance_and_their_kind_of_memory(kind, correlation):
    u = lazy(spec(input=kind, hold=5, samples=10_000)).read(range(6))
    assert u.var() == pytest.approx(1, abs=0.05)
    assert (u[1:] * u[:-1]).mean() / u.var() == pytest.approx(correlation, abs=0.02)
    assert abs(np.corrcoef(u.T) - np.eye(6)).max() < 0.08
    assert (set(u.ravel()) == {-1, 1}) == (kind == "binary")


def test_each_output_has_the_signal_to_noise_ratio_asked_for():
    clean, noisy = (
        lazy(spec(ONE_WAY, (2,), samples=10_000, snr_db=db)).read(range(4, 10)) for db in (None, 10)
    )
    np.testing.assert_allclose(10 * np.log10(clean.var(axis=0) / (noisy - clean).var(axis=0)), 10, atol=0.25)
    assert abs(np.corrcoef((noisy - clean).T) - np.eye(6)).max() < 0.05


def test_a_run_changes_the_signals_and_a_seed_the_plant_too():
    value = spec({"kind": "heat", "spread": 0.2})
    first, again, second, other = (
        simulate(value),
        simulate(value),
        simulate(value, 1),
        simulate(value | {"seed": 1}),
    )
    np.testing.assert_array_equal(first.dataset.values, again.dataset.values)
    assert not np.isin(first.dataset["u1"], second.dataset.values).any()
    assert not np.isin(first.dataset["u1"], other.dataset.values).any()
    assert not (first.model.A != second.model.A).nnz
    assert (first.model.A != other.model.A).nnz


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (spec({"kind": "heat", "time_step": 20}), r"unstable.*radius reaches 1\.9.*Lower 'time_step'"),
        (spec({"kind": "heat", "time_step": 11, "spread": 0.5}, (1000,)), "unstable.*'spread'"),
        (spec({"kind": "masses", "time_step": 2}, (30, 30)), "unstable.*'mass'"),
        (spec({"A": [[0.7]], "E": [[0.1]], "B": [[1]], "C": [[1]]}, (40, 40)), r"radius reaches 1\.099"),
        (
            spec({"A": [[0.5]], "E": [[[0.6]], [[0]]], "B": [[1]], "C": [[1]]}, (1000,)),
            r"radius reaches 1\.1",
        ),
        (spec({"A": [[0.5]], "E": [[0.1]], "B": [[1] * 20], "C": [[1]]}, (10**6,)), "21 channels each"),
        (spec(ONE_WAY, (3, 3)), "E lists 2 matrices, but the layout has 4 directions"),
        (spec(ONE_WAY | {"C": [[1, 0, 0]]}), "C must be 1 by 2"),
        (spec(ONE_WAY | {"A": [[1, 0], [0]]}), "A must be 2 by 2"),
        (spec(ONE_WAY | {"B": [[0, 0], [0, 0]]}), "B is zero"),
        (spec({"kind": "heat", "difusivity": 1}), "Did you mean 'diffusivity'"),
        (spec("haet"), "simulation.system: .*'heat' or 'masses'"),
        (spec({"kind": "waves"}), "'heat' or 'masses'"),
        (spec({"spread": 0.1}), "'kind'"),
        (spec(3), "'heat' or 'masses'"),
    ],
)
def test_a_bad_spec_is_refused_with_its_cause(value, message):
    with pytest.raises(InputError, match=message):
        simulate(value)


@pytest.mark.parametrize("system", ["masses", {"kind": "heat", "spread": 0.1}, {"kind": "masses"}, ONE_WAY])
def test_a_spec_survives_json(system):
    parsed = Simulation.parse(spec(system, snr_db=None))
    assert Simulation.model_validate_json(parsed.model_dump_json()) == parsed


def test_a_record_too_large_to_hold_can_still_be_read_in_parts():
    value = spec(shape=(1_000_000,), samples=1000)
    with pytest.raises(LimitError, match="identify_simulated"):
        simulate(value)
    near_the_end = lazy(value | {"layout": {"kind": "chain", "shape": [100]}}).read([100])
    np.testing.assert_allclose(lazy(value).read([1_000_000]), near_the_end, atol=1e-8)
