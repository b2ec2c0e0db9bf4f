"""Gradients and Jacobians against finite differences, and stability."""

import numpy as np
import pytest
import scipy.sparse as sp

import netsid
from netsid.identification.refinement import lbfgs
from netsid.identification.refinement.dense import DenseObjective
from netsid.identification.refinement.instants import Instants
from netsid.identification.refinement.jacobian import Jacobian
from netsid.identification.refinement.sparse import SparseObjective
from netsid.identification.refinement.unknowns import Prior, Unknowns
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.stability import spectral_radius, stabilized
from netsid.identification.structure.system import Part, Structure, System
from netsid.plant.network import Network


def ring(size):
    plant = {"layout": {"kind": "ring", "shape": [size]}, "inputs": ["u{i}"], "outputs": ["a{i}", "b{i}"]}
    return Network.of(netsid.Plant.parse(plant | {"shared_inputs": ["w"]}))


def problem(size, *, gain, continuous=False, paced=False, gaps=0.1, lengths=None):
    rng = np.random.default_rng(0)
    network, lengths = ring(size), lengths or ((520, 37, 300) if size > 3 else (60, 37))
    y = rng.normal(size=(2 * size, sum(lengths)))
    signals = Signals(
        network, rng.normal(size=(size + 1, y.shape[1])), y, rng.random(y.shape) >= gaps, lengths
    )
    structure = Structure(network, [1 + i % 3 for i in range(size)], continuous=continuous, ramps=[1, 3])
    free = ~structure.select(Part.K) | gain
    theta = 0.1 * rng.normal(size=len(free)) * free
    theta[structure.diagonal] = -1.5 if continuous else 0.4
    system = System(structure, theta, rng.normal(size=(structure.n, len(lengths))))
    return Unknowns(system, free, Prior(np.ones(len(free)), 0.1, 3.0, paced, state_precision=0.5)), signals


@pytest.mark.parametrize("gain", [False, True], ids=["free run", "predictor"])
@pytest.mark.parametrize("size", [3, 60])
def test_the_sparse_objective_equals_the_dense_one(size, gain):
    unknowns, signals = problem(size, gain=gain)
    system, counted = unknowns.system(np.zeros(unknowns.size)), signals.age % 5 > 0
    sparse = SparseObjective(signals, system, unknowns.moved, counted)
    dense = DenseObjective(signals, system, unknowns.moved, gain=gain)
    dense.count_only(counted)
    assert sparse.value(system) == pytest.approx(dense.value(system), rel=1e-6)
    np.testing.assert_allclose(sparse.states(), dense.x.T, atol=1e-5)
    (by_entry, by_state), wanted = sparse.gradient(), dense.gradient()
    np.testing.assert_allclose(by_entry, wanted[0] * unknowns.moved, rtol=1e-5, atol=1e-3)
    np.testing.assert_allclose(by_state, wanted[1], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("gain", [False, True], ids=["free run", "predictor"])
@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("paced", [False, True])
def test_the_gradient_equals_finite_differences(continuous, paced, gain):
    unknowns, signals = problem(3, gain=gain, continuous=continuous, paced=paced)
    rng, point = np.random.default_rng(1), np.zeros(unknowns.size)
    objective = DenseObjective(signals, unknowns.system(point), unknowns.moved, gain=gain)

    def value(at):
        return objective.value(unknowns.system(at)) + unknowns.penalty(at)[0]

    value(point)
    by_entry, by_state = objective.gradient()
    gradient = (
        np.append(by_entry[unknowns.moved] @ unknowns.chain(point), by_state) + unknowns.penalty(point)[1]
    )
    for direction in rng.normal(size=(4, unknowns.size)):
        slope = (value(1e-6 * direction) - value(-1e-6 * direction)) / 2e-6
        assert gradient @ direction == pytest.approx(slope, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("gain", [False, True], ids=["free run", "predictor"])
@pytest.mark.parametrize(("continuous", "tolerance"), [(False, 1e-6), (True, 5e-3)])
def test_the_jacobian_equals_finite_differences(continuous, tolerance, gain):
    unknowns, signals = problem(3, gain=gain, continuous=continuous, paced=True, gaps=0)
    step = np.random.default_rng(1).normal(size=unknowns.size)
    objective = DenseObjective(signals, unknowns.system(0 * step), unknowns.moved, gain=gain)

    def errors(at):
        objective.value(unknowns.system(at))
        return objective.e

    moved = (errors(-1e-6 * step) - errors(1e-6 * step)) / 2e-6
    errors(0 * step)
    jacobian = Jacobian.of(objective, Instants(objective).now(), unknowns.chain(0 * step))
    found = jacobian.times(step)
    assert np.linalg.norm(found - moved[jacobian.at] * jacobian.weights) < tolerance * np.linalg.norm(found)
    solve = jacobian.hessian().solver(1.0, np.ones(len(step)), 0.0)
    np.testing.assert_allclose(solve(jacobian.pulled(found) + step), step, atol=1e-4)


def long_problem(*, quiet=slice(0), pole=0.4):
    """Its first input is `quiet` for a while."""
    unknowns, signals = problem(3, gain=False, gaps=0, lengths=(12_000, 90))
    signals.u[0, quiet] = 0.0
    system = unknowns.system(np.zeros(unknowns.size))
    system.theta[system.structure.select(Part.A)] *= 0.1
    system.theta[system.structure.diagonal] = pole
    objective = DenseObjective(signals, system, unknowns.moved, gain=False)
    objective.value(system)
    return objective, unknowns


def test_a_few_stretches_of_an_even_record_give_the_curvature_of_all_of_it():
    objective, unknowns = long_problem()
    system, errors, weights = objective.system, objective.e, objective.variances**-0.5
    stretches = Instants(objective).now()
    assert sum(own.samples.stop - own.samples.start for own in stretches) < 2000
    jacobian = Jacobian.of(objective, stretches, unknowns.chain(np.zeros(unknowns.size)))
    steps = 1e-6 * np.random.default_rng(1).normal(size=(4, unknowns.size))
    steps[2:, : unknowns.count] = 0.0  # the initial states alone
    for step in steps:
        theta, x0 = system.theta.copy(), system.x0 + step[unknowns.count :].reshape(system.x0.shape)
        theta[unknowns.moved] += unknowns.chain(step) @ step[: unknowns.count]
        objective.value(System(system.structure, theta, x0))
        moved, found = (errors - objective.e) * weights, jacobian.times(step)
        np.testing.assert_allclose(found, moved[jacobian.at] * jacobian.weights / weights, atol=1e-9)
        assert np.sum(found**2) == pytest.approx(np.sum(moved**2), rel=0.25)


@pytest.mark.parametrize("change", [{"quiet": slice(0, 11_000)}, {"pole": 0.99}], ids=["uneven", "slow"])
def test_any_other_record_is_taken_whole(change):
    stretches = Instants(long_problem(**change)[0]).now()
    assert [own.samples.start for own in stretches] == [0, 12_000]


def test_the_history_gives_the_step_of_bfgs():
    rng, size = np.random.default_rng(0), 50
    hessian, scales = np.diag(rng.uniform(1, 9, size)), rng.uniform(0.5, 1, (size, 1))
    history, steps = lbfgs._History(size), rng.normal(size=(lbfgs._MEMORY + 7, size))
    for step in steps:
        history.add(step, hessian @ step)
    last = hessian @ steps[-1]
    inverse = np.diag(scales[:, 0]) * (steps[-1] @ last) / (last**2 @ scales)
    for step in steps[7:]:
        change = hessian @ step
        keep = np.eye(size) - np.outer(step, change) / (step @ change)
        inverse = keep @ inverse @ keep.T + np.outer(step, step) / (step @ change)
    gradient = rng.normal(size=size)
    np.testing.assert_allclose(history.direction(gradient, lambda g: scales * g), -inverse @ gradient)


def test_stabilizing_leaves_distant_subsystems_alone():
    structure = Structure(ring(20), [1] * 20)
    own = structure.select(Part.A) & (structure.rows == structure.columns)
    theta = np.where(own, np.where(structure.rows == 0, 1.4, 0.6), 0.05 * structure.select(Part.A))
    (A,) = stabilized(System(structure, theta, np.zeros((20, 1))), 0.999).matrices("A")
    assert np.abs(np.linalg.eigvals(A)).max() <= 0.999
    np.testing.assert_allclose(A.diagonal()[4:17], 0.6, atol=1e-3)


@pytest.mark.parametrize("size", [200, 2000])
def test_a_one_way_chain_that_amplifies_is_still_stable(size):
    A = sp.diags_array([0.9, 0.3], offsets=[0, -1], shape=(size, size), format="csr")
    assert spectral_radius(A) == pytest.approx(0.9, abs=1e-3)
