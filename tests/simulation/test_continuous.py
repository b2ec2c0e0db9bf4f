"""Specs of plants that are sampled exactly."""

import numpy as np
import pytest
import scipy.linalg

import netsid
from netsid.simulation.record import SimulatedRecord
from netsid.simulation.truth import Truth


def spec(system, size, **more):
    return {"system": system, "coupling": "continuous", "layout": {"kind": "chain", "shape": [size]}} | more


def test_local_matrices_are_rates_per_second():
    local = {"A": [[-2.0]], "E": [[0.9]], "B": [[3.0]], "C": [[1.0]], "time_step": 2.0}
    model = netsid.simulate(spec(local, 6)).model
    F = -2 * np.eye(6) + 0.9 * (np.eye(6, k=1) + np.eye(6, k=-1))
    A = scipy.linalg.expm(2 * F)
    np.testing.assert_allclose(model.A.toarray(), A, atol=1e-12)
    np.testing.assert_allclose(model.B.toarray(), 3 * np.linalg.solve(F, A - np.eye(6)), atol=1e-12)


@pytest.mark.parametrize("kind", ["heat", "masses"])
def test_presets_agree_with_their_explicit_steps_when_those_are_short(kind):
    short = spec({"kind": kind, "time_step": 0.001}, 4)
    exact, stepped = (netsid.simulate(short | {"coupling": form}).model for form in ("continuous", "direct"))
    for name in "AB":
        np.testing.assert_allclose(
            getattr(exact, name).toarray(), getattr(stepped, name).toarray(), atol=2e-6
        )


def test_a_step_too_long_for_the_explicit_scheme_is_fine_and_is_identified():
    coarse = spec({"kind": "heat", "time_step": 40, "spread": 0.1}, 8, input="steps", hold=4)
    with pytest.raises(netsid.InputError, match="unstable"):
        netsid.simulate(coarse | {"coupling": "direct"})
    summary = netsid.identify_simulated(coarse).summary
    assert summary.settings.coupling == "continuous"
    assert summary.truth.fit.min > 99.9


def test_a_part_of_a_long_chain_reads_as_the_whole():
    long = spec({"kind": "heat", "time_step": 40}, 300, samples=100)
    part = SimulatedRecord(Truth(netsid.Simulation.parse(long))).read([450])
    np.testing.assert_allclose(part[:, 0], netsid.simulate(long).dataset.values[:, 450], atol=1e-8)


@pytest.mark.parametrize(
    ("system", "words"),
    [
        ({"A": [[0.1]], "E": [[0.0]], "B": [[1]], "C": [[1]]}, "unstable"),
        ({"kind": "heat", "time_step": 1e6}, "limit"),
    ],
)
def test_refusals(system, words):
    with pytest.raises(netsid.InputError, match=words):
        netsid.simulate(spec(system, 5))
