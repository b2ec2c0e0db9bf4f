import dataclasses
import io
import json
import subprocess

import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
from scipy.io import loadmat

import netsid
from netsid.errors import InputError, LimitError
from netsid.model import Model
from netsid.plant.description import Plant
from netsid.statespace.export import export
from tests import needs
from tests.monitoring.plants import (
    assemble,
    dataset,
    generic,
    heat,
    in_plant_units,
    layout_plant,
    run,
    with_gain,
)

PLANT = Plant(
    subsystems=[
        {
            "name": "Küche",
            "inputs": ["温度.set", "fan 🌀"],
            "outputs": ["T (°C)", "rh"],
            "neighbors": ["hall"],
        },
        {"name": "hall", "outputs": ["t"]},
    ],
    shared_inputs=["outside"],
)


@pytest.fixture
def model():
    rng = np.random.default_rng(0)
    plain = generic(PLANT, rng)
    return dataclasses.replace(
        plain,
        D=sp.csr_array([[0.1, 0, 0.2], [0, 0.3, 0], [0, 0, 0.4]]),
        K=sp.csr_array([[0.1, 0, 0.2], [0, 0.1, 0], [0, 0, 0.1], [0, 0, 0]]),
        f=rng.normal(size=4),
        u0=rng.normal(size=3),
        y0=rng.normal(size=3),
        sample_time=2.5,
    )


U = np.random.default_rng(1).normal(size=(40, 3))


def test_the_json_export_holds_the_whole_model(model):
    content = json.loads(export(model, "json"))
    parts = {part["name"]: part for part in content["subsystems"]}
    e = np.random.default_rng(2).normal(size=(len(U), 3))
    x, rows = {name: np.zeros(len(part["A"])) for name, part in parts.items()}, []
    for inputs, errors in zip(U, e, strict=True):
        u, error = (
            dict(zip(content["inputs"], inputs, strict=True)),
            {"Küche": errors[:2], "hall": errors[2:]},
        )
        moved = {name: np.array([u[k] for k in p["inputs"]]) - p["u0"] for name, p in parts.items()}
        rows.append(
            np.hstack([p["C"] @ x[i] + p["D"] @ moved[i] + p["y0"] + error[i] for i, p in parts.items()])
        )
        x = {
            i: p["A"] @ x[i]
            + p["B"] @ moved[i]
            + p["f"]
            + sum(E @ x[j] for j, E in p["E"].items())
            + sum(K @ error[j] for j, K in p["K"].items())
            for i, p in parts.items()
        }
    np.testing.assert_allclose(rows, run(model, U, e=e))
    assert content["sample_time"] == 2.5


def test_a_subsystem_is_found_by_name_or_position(model):
    assert model.subsystem("hall") == model.subsystem(1) == model.subsystem(-1)
    assert (model.subsystem("hall").inputs, model.subsystem("hall").E) == (["outside"], {})
    with pytest.raises(InputError, match="Did you mean 'hall'"):
        model.subsystem("hal")
    with pytest.raises(InputError, match="from 0 to 1"):
        model.subsystem(2)


def test_the_mat_export_holds_the_whole_model(model):
    mat = loadmat(io.BytesIO(export(model, "mat")))
    texts = {name: [cell.item() for cell in mat[name].ravel()] for name in ("inputs", "outputs", "states")}
    assert texts == {
        "inputs": ["温度.set", "fan 🌀", "outside"],
        "outputs": ["T (°C)", "rh", "t"],
        "states": ["Küche", "Küche", "hall", "hall"],
    }
    for name in "ABCDK":
        np.testing.assert_array_equal(mat[name].toarray(), getattr(model, name).toarray())
    for name in ("f", "u0", "y0"):
        np.testing.assert_array_equal(mat[name], getattr(model, name)[:, None])
    assert mat["Ts"] == 2.5


def test_a_model_without_inputs_or_sample_time_exports():
    model = heat(layout_plant([3], inputs=()), np.random.default_rng(0))
    mat = loadmat(io.BytesIO(export(model, "mat")))
    assert (mat["B"].shape, mat["inputs"].size, mat["Ts"]) == ((6, 0), 0, -1)
    assert json.loads(export(model, "json"))["subsystems"][0]["B"] == [[], []]


def test_octave_simulates_the_mat_export(model, tmp_path):
    model.save(tmp_path / "model.mat")
    script = """load model.mat; x = zeros(rows(A), 1);
        for k = 1:5, y = C*x + D*(k - u0) + y0; x = A*x + B*(k - u0) + f; end
        printf("%s\\n", inputs{:}, states{1}); printf("%.15g\\n", y)"""
    done = subprocess.run(
        [needs.program("octave"), "-qf", "--eval", script], cwd=tmp_path, capture_output=True, check=True
    )
    lines = done.stdout.decode().splitlines()
    assert lines[:4] == ["温度.set", "fan 🌀", "outside", "Küche"]
    np.testing.assert_allclose(
        list(map(float, lines[4:])), run(model, np.arange(1, 6)[:, None] * np.ones(3))[-1]
    )


def test_a_saved_model_loads_under_any_name(model, tmp_path):
    with pytest.warns(UserWarning, match="no '.model' export, so 'plant.model' gets its own npz"):
        model.save(tmp_path / "plant.model")
    loaded = Model.load(tmp_path / "plant.model")
    assert export(loaded, "json") == export(model, "json")
    assert repr(loaded) == "Model(2 subsystems, 4 states, 3 in, 3 out, sample time 2.5 s)"
    with pytest.raises(InputError, match="Did you mean 'mat'"):
        export(model, "matl")


def test_conversions_give_deviations_from_any_run(model):
    control = pytest.importorskip("control")
    deviation = run(model, U + 3) - run(model, np.full_like(U, 3))
    np.testing.assert_allclose(scipy.signal.dlsim(model.to_scipy(), U)[1], deviation, atol=1e-12)
    system = model.to_control()
    np.testing.assert_allclose(control.forced_response(system, U=U.T).outputs.T, deviation, atol=1e-12)
    assert (system.dt, system.input_labels[0]) == (2.5, "温度_set")


def test_conversions_of_a_model_without_inputs():
    pytest.importorskip("control")
    model = heat(layout_plant([3], inputs=()), np.random.default_rng(0))
    poles = np.sort_complex(np.linalg.eigvals(model.A.toarray()))
    np.testing.assert_allclose(np.sort_complex(model.to_control().poles()), poles)
    np.testing.assert_array_equal(model.to_scipy().A, model.A.toarray())


def test_a_large_model_is_not_made_dense():
    small = heat(layout_plant([3]), np.random.default_rng(0), spread=0)
    with pytest.raises(LimitError, match="sparse"):
        small.resized({"kind": "chain", "shape": [2600]}).to_scipy()


def uniform(shape, kind="chain", directional=False, inputs=("heat{i}",)):
    def block(i, j):
        if i == j:
            return [[0.5, 0.1], [-0.1, 0.4]]
        return np.array([[0.1, 0], [0.02, 0.05]]) * (0.3 if directional and j == i + 1 else 1)

    plant = Plant(
        layout={"kind": kind, "shape": shape}, inputs=inputs, outputs=["t{i}"], shared_inputs=["air"]
    )
    model = with_gain(assemble(plant, block, lambda: [1, 0.5], lambda: [1, 0.2], 3.0))
    return dataclasses.replace(model, f=model.f + 0.1, u0=model.u0 + 2, y0=model.y0 + 20)


@pytest.mark.parametrize(
    ("old", "new", "options"),
    [
        (([4],), ([30],), {}),
        (([4],), ([1],), {}),
        (([2],), ([3, 4], "grid"), {"inputs": ()}),
        (([5], "ring"), ([3],), {"inputs": ("a{i}", "b{i}")}),
        (([3],), ([9],), {"directional": True}),
        (([3, 3], "grid"), ([4, 5], "grid"), {"directional": True}),
    ],
)
def test_a_resized_model_is_the_plant_of_that_size(old, new, options):
    expected = uniform(*new, **options)
    resized = uniform(*old, **options).resized(expected.network.layout)
    assert (resized.network.input_names, resized.sample_time) == (expected.network.input_names, 3.0)
    u, e = (np.random.default_rng(0).normal(size=(30, len(v))) for v in (expected.u0, expected.y0))
    np.testing.assert_allclose(run(resized, u, e=e), run(expected, u, e=e))


@pytest.mark.parametrize("identical", [True, "directional"])
def test_an_identified_model_keeps_its_levels_at_another_size(identical):
    rng = np.random.default_rng(0)
    small, large = (heat(layout_plant([size]), rng, spread=0) for size in (6, 15))
    u = 20 + rng.normal(size=(1200, 15))
    y = run(small, u[:, :6]) + 0.005 * rng.normal(size=(1200, 6))
    options = {"identical": identical, "order": 2}
    model = netsid.identify(dataset(small, u[200:, :6], y[200:]), layout_plant([6]), options).model
    error = model.resized(large.network.layout).simulate(u) - run(large, u)
    assert abs(error[200:]).max() < 0.2  # the levels run from 16 at the ends to 27


def test_only_identical_subsystems_are_resized():
    rng = np.random.default_rng(0)
    for model in (heat(layout_plant([4]), rng), in_plant_units(uniform([4]), rng)[0], generic(PLANT, rng)):
        with pytest.raises(InputError, match="option 'identical'"):
            model.resized({"kind": "chain", "shape": [9]})
    with pytest.raises(InputError, match="each direction"):
        uniform([4], directional=True).resized({"kind": "grid", "shape": [3, 3]})
