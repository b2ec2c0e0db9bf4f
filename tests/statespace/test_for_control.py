"""What a controller needs beside the matrices: continuous time, units and the noise."""

import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.io import loadmat
from scipy.linalg import expm

import netsid
from netsid import InputError
from netsid.statespace.export import export
from tests.report.models import delayed, first_order, graph, layout

CHAIN = first_order(layout("chain", 3))
NOISE = np.array([[4.0, 1.2], [1.2, 1.0]]) * 1e-4


@pytest.fixture(scope="module")
def model():
    """Of two units whose sensors share some of their noise."""
    rng, plant = np.random.default_rng(0), graph([[1], [0]], "a.")
    u = rng.normal(size=(3000, 2))
    y = first_order(plant).simulate(u) + rng.multivariate_normal([0, 0], NOISE, len(u))
    names, units = ["a.u0", "a.u1", "a.y0", "a.y1"], ["kW", None, "°C", "K"]
    dataset = netsid.Dataset(names, np.hstack([u, y]), 10, units=units)
    return netsid.identify(dataset, plant, {"method": "subspace", "order": 1}).model


def test_the_continuous_plant_comes_back():
    A = np.array([[-0.05, 1e4, 0], [-1e-6, -0.02, 0], [0.01, 0, 0]])  # it swings and integrates
    B = np.diag([2.0, 1e-6, 1.0])
    sampled = expm(10 * np.block([[A, B], [np.zeros((3, 6))]]))[:3]
    sampled_model = replace(CHAIN, A=sp.csr_array(sampled[:, :3]), B=sp.csr_array(sampled[:, 3:]))
    system = sampled_model.to_scipy(continuous=True)
    assert system.dt is None
    np.testing.assert_allclose(system.A, A, atol=1e-9)
    np.testing.assert_allclose(system.B, B, atol=1e-9)


def test_a_mode_that_dies_within_a_sample_becomes_a_fast_one():
    model = replace(CHAIN, A=sp.csr_array([[0.9, 0.3, 0], [0, 0, 0], [0.1, 0.1, 0.5]]))
    again = model.to_scipy(continuous=True).to_discrete(10)
    np.testing.assert_allclose(again.A, model.A.toarray(), atol=1e-6)
    np.testing.assert_allclose(again.B, model.B.toarray(), atol=1e-6)


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        (replace(CHAIN, sample_time=None), "sample time is unknown"),
        (delayed(CHAIN, ((0,), (3,), (0,))), "'u2' has a dead time of 30 s"),
        (replace(CHAIN, A=sp.diags_array([0.5, 0.6, -0.4], format="csr")), "-0.4, mostly in subsystem 's3'"),
    ],
)
def test_a_model_without_a_continuous_form_says_why(given, reason):
    with pytest.raises(InputError, match=reason):
        given.to_scipy(continuous=True)


def test_python_control_gets_names_and_units(model):
    system, discrete = model.to_control(continuous=True), model.to_control()
    assert system.isctime(strict=True) and system.input_labels == ["a_u0", "a_u1"]
    assert system.units == discrete.units == {"a_u0": "kW", "a_y0": "°C", "a_y1": "K"}
    np.testing.assert_allclose(system.dcgain(), discrete.dcgain())
    alike = replace(model, network=replace(model.network, input_names=("a.u", "a_u")))
    assert alike.to_control().input_labels == ["a_u_", "a_u"]


def test_every_export_has_the_noise_and_the_units(model):
    covariance = model.noise_covariance.toarray()
    np.testing.assert_allclose(covariance, NOISE, rtol=0.25)
    mat, content = loadmat(io.BytesIO(export(model, "mat"))), json.loads(export(model, "json"))
    np.testing.assert_array_equal(mat["noise_covariance"].toarray(), covariance)
    assert ["".join(cell) for cell in mat["input_units"].ravel()] == ["kW", ""]
    assert content["units"] == model.units
    assert content["subsystems"][1]["noise_covariance"] == {
        "a.unit 0": [[covariance[1, 0]]],
        "a.unit 1": [[covariance[1, 1]]],
    }


def test_an_old_file_has_the_variances_and_an_unscored_model_none():
    covariance = netsid.Model.load(Path(__file__).with_name("model-v1.npz")).noise_covariance
    assert (covariance.diagonal() > 0).all() and covariance.nnz == covariance.shape[0]
    assert CHAIN.noise_covariance is None and CHAIN.subsystem(0).noise_covariance is None
