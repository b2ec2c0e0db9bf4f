"""The recursion against a plain loop, and the gradient against finite differences."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import netsid
from netsid.identification.refinement.objective import Objective
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.stability import spectral_radius, stabilized
from netsid.identification.structure.system import Part, Structure, System
from netsid.kernels.recursion import observe, respond
from netsid.plant.network import Network


def ring(size):
    plant = {"layout": {"kind": "ring", "shape": [size]}, "inputs": ["u{i}"], "outputs": ["a{i}", "b{i}"]}
    return Network.of(netsid.Plant.parse(plant | {"shared_inputs": ["w"]}))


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


@pytest.mark.parametrize("gain", [False, True], ids=["free run", "predictor"])
@pytest.mark.parametrize("size", [3, 60], ids=["dense", "sparse"])
def test_the_gradient_equals_finite_differences(size, gain):
    rng = np.random.default_rng(0)
    network, lengths = ring(size), (520, 37, 300)
    y = rng.normal(size=(2 * size, sum(lengths)))
    patch = Signals(network, rng.normal(size=(size + 1, sum(lengths))), y, rng.random(y.shape) > 0.1, lengths)
    structure = Structure(network, [1 + i % 3 for i in range(size)])
    free = ~structure.select(Part.K) | gain
    theta, x0 = 0.15 * rng.normal(size=len(free)) * free, rng.normal(size=(structure.n, 3))
    objective = Objective(patch, structure, free, gain=gain)
    objective.value(theta, x0)
    by_entry, by_state = objective.gradient()

    directions = [(rng.normal(size=len(free)) * (structure.select(part) & free), 0 * x0) for part in Part]
    for entries, states in [*directions, (0 * theta, rng.normal(size=x0.shape))]:
        ahead, behind = (objective.value(theta + h * entries, x0 + h * states) for h in (1e-6, -1e-6))
        slope = by_entry @ entries + (by_state * states).sum()
        assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-5, abs=1e-4)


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
