from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

from netsid.errors import InputError
from netsid.model import from_bytes
from netsid.pipeline import MODEL, RESULT, Step, run_in_process
from netsid.simulation import Simulation, SimulationSummary, identify_simulated, simulation_pipeline
from netsid.simulation.comparison import Piece, compare, inspect
from netsid.simulation.record import SimulatedRecord
from netsid.simulation.results import Distribution
from netsid.simulation.truth import Truth

QUICK = {"method": "subspace", "order": 2}


def spec(*shape, **fields):
    return {
        "layout": {"kind": "chain" if len(shape) == 1 else "grid", "shape": shape},
        "samples": 1000,
    } | fields


def fit_of(truth, model):
    return Piece.of(truth, model, np.arange(truth.size)).fit(SimulatedRecord(truth))


def test_the_truth_in_another_basis_and_about_another_point_is_flawless():
    truth = Truth(Simulation.parse(spec(5, system={"kind": "masses", "spread": 0.2})))
    model = truth.model()
    Q = la.block_diag(*np.random.default_rng(0).normal(size=(5, 2, 2)))
    A, B, C = (sp.csr_array(m) for m in (la.inv(Q) @ model.A @ Q, la.inv(Q) @ model.B, model.C @ Q))
    u0 = np.arange(5.0)
    moved = replace(model, A=A, B=B, C=C, u0=u0, y0=C @ la.solve(np.eye(10) - A, B @ u0))
    comparison = compare(inspect(truth, moved, identical=False), fit_of(truth, moved))
    assert comparison.fit.min == pytest.approx(100, abs=1e-6)
    assert comparison.eigenvalue_error_A.max < 1e-10
    assert (comparison.orders_right, comparison.eigenvalue_error_E, comparison.fit_at_seams) == (
        5,
        None,
        None,
    )


def test_known_faults_are_measured_where_they_are():
    truth = Truth(Simulation.parse(spec(6)))
    model = truth.model()
    tiles = SimpleNamespace(tiles=np.array([0, 0, 0, 1, 1, 1]))
    weak = replace(model, C=sp.diags_array([1, 1, 1, 0.9, 1, 1]) @ model.C, assessment=tiles)
    comparison = compare(inspect(truth, weak, identical=False), fit_of(truth, weak))
    assert (comparison.fit.worst, comparison.fit.min) == ("s4", pytest.approx(99))
    assert (comparison.fit_at_seams.mean, comparison.fit_off_seams.mean) == pytest.approx((99.5, 100))

    unstable = replace(model, A=3 * model.A)
    comparison = compare(inspect(truth, unstable, identical=True), fit_of(truth, unstable))
    assert comparison.fit.mean == 0
    assert comparison.eigenvalue_error_A.max == pytest.approx(2 * 0.6796, abs=1e-4)
    assert comparison.eigenvalue_error_E.max == pytest.approx(2 * 0.1068, abs=1e-4)


def test_a_job_identifies_and_compares():
    seen = []
    result = identify_simulated(spec(8), QUICK, lambda stage, share: seen.append(share))
    assert result.summary.truth.fit.mean > 99.9 > result.summary.vaf.simulation.mean > 99
    assert (result.summary.truth.orders_right, result.summary.study) == (8, None)
    assert result.model.sample_time == 5
    assert seen == sorted(seen)
    assert seen[-1] == pytest.approx(1)


def test_wrong_orders_leave_no_eigenvalues_to_compare():
    study = identify_simulated(spec(4, runs=2), QUICK | {"order": 1}).summary
    assert (study.truth.orders_right, study.truth.eigenvalue_error_A, study.study.eigenvalues) == (
        0,
        None,
        [],
    )


def test_pieces_give_the_same_comparison_and_only_one_step_loads_the_model(monkeypatch):
    value = spec(2, 60, samples=400)
    whole = SimulationSummary.model_validate_json(run_in_process(simulation_pipeline(value, QUICK))[RESULT])
    monkeypatch.setattr("netsid.simulation.pipeline._PIECE_SUBSYSTEMS", 30)
    artifacts, loads = {}, []

    def load(name):
        loads.append(name)
        return artifacts[name]

    for stage in simulation_pipeline(value, QUICK).stages:
        for index in reversed(range(stage.steps)):  # each step as if on a worker of its own
            made = simulation_pipeline(value, QUICK).run(Step(stage.name, index, load, lambda share: None))
            assert not made.keys() & artifacts.keys()
            artifacts |= made
    split = SimulationSummary.model_validate_json(artifacts[RESULT])
    assert loads.count(MODEL) == 1
    assert dict(split.truth.fit) == pytest.approx(dict(whole.truth.fit), abs=1e-7)
    assert len(from_bytes(artifacts[MODEL]).network) == 120


def test_a_study_has_the_distributions_and_the_first_runs_model():
    options = QUICK | {"identical": True}
    single, result = (identify_simulated(spec(6, runs=runs), options) for runs in (1, 4))
    study = result.summary.study
    assert (result.model.A != single.model.A).nnz == 0
    assert study.fit.values[0] == single.summary.truth.fit.mean
    assert len(set(study.vaf.values)) == study.runs == 4
    assert study.vaf.mean == pytest.approx(99.65, abs=0.15)
    assert [e.matrix for e in study.eigenvalues] == ["A", "A", "E", "E"]
    assert [e.true[0] for e in study.eigenvalues] == pytest.approx([0.466, 0.6796, 0.1068, 0.1068], abs=1e-4)
    for eigenvalue in study.eigenvalues:
        assert eigenvalue.real.std > 0
        assert eigenvalue.real.mean == pytest.approx(eigenvalue.true[0], abs=0.08)


def test_each_direction_has_its_own_eigenvalues():
    flow = {"A": [[0.4]], "E": [[[0.4]], [[0.1]]], "B": [[1]], "C": [[1]]}
    options = {"method": "subspace", "order": 1, "identical": "directional"}
    study = identify_simulated(spec(6, system=flow, runs=2), options).summary.study
    assert [e.direction for e in study.eigenvalues] == [None, (-1,), (1,)]
    assert [e.real.mean for e in study.eigenvalues] == pytest.approx([0.4, 0.4, 0.1], abs=0.03)


def test_a_distribution_lists_a_bounded_number_of_values():
    distribution = Distribution.of(range(1001))
    assert (distribution.p05, distribution.median, distribution.max) == (50, 500, 1000)
    assert distribution.values == list(range(100))


def test_a_record_too_short_is_refused_before_any_work():
    with pytest.raises(InputError, match="samples"):
        simulation_pipeline(spec(5, samples=20), {"past": 30})
