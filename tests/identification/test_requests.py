"""Plants and options that cannot work are refused at once, with the remedy."""

import re
import subprocess
import sys

import numpy as np
import pytest

import netsid
from netsid.identification.pipeline import Identification
from netsid.plant.network import Network

CHAIN = {"layout": {"kind": "chain", "shape": [3]}, "inputs": ["u{i}"], "outputs": ["y{i}"]}


def dataset(samples=300):
    rng = np.random.default_rng(0)
    return netsid.Dataset.from_arrays(u=rng.normal(size=(samples, 3)), y=rng.normal(size=(samples, 3)))


def listed(**changes):
    left = {"name": "left", "inputs": ["u1"], "outputs": ["y1"], "neighbors": ["right"]}
    return {"subsystems": [left | changes, {"name": "right", "inputs": ["u2"], "outputs": ["y2"]}]}


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (listed(neighbors=["rigth"]), {}, "Did you mean 'right'"),
        (listed(neighbors=["left"]), {}, "lists itself"),
        (listed(name="right", neighbors=[]), {}, "two subsystems are named 'right'"),
        (listed(inputs=["u11"]), {}, "no channel 'u11'. If it is in another file"),
        (listed(outputs=["y2"]), {}, "Give each output one owner"),
        (listed(inputs=["y2"]), {}, "listed again as an input"),
        (listed(inputs=["Y2 "]), {}, "both the channel 'y2'"),
        (
            listed(neighbours=[]),
            {},
            "plant.subsystems.0: unknown field 'neighbours'. Did you mean 'neighbors'",
        ),
        (CHAIN | {"outputs": ["y1"]}, {}, "each contain {i}"),
        (CHAIN | {"inputs": []}, {}, "lists no input"),
        (CHAIN | {"layout": {"kind": "grid", "shape": [3]}}, {}, "two or three numbers"),
        (CHAIN | {"layout": {"kind": "chain", "shape": [10**6]}}, {}, "Correct the layout's shape"),
        (CHAIN | {"inputs": "u{i}"}, {}, "plant.inputs: Input should be a valid list"),
        ("plant.json", {}, "plant: Input should be an object"),
        (CHAIN, {"identical": "direction"}, "options.identical: Input should be a valid boolean"),
        (CHAIN, {"ordr": 2}, "Did you mean 'order'"),
        (CHAIN, {"order": {"s22": 2}}, "Did you mean 's2'"),
        (CHAIN, {"delay": {"y1": 2}}, "has no input 'y1'"),
        (CHAIN, {"past": 3, "future": 5}, "may not exceed"),
        (CHAIN, {"order": 6, "past": 3}, "at least 6"),
        (CHAIN, {"neighborhood": {"p": 1}}, "'p' and 't' together"),
        (listed(), {"identical": "directional"}, "only a plant with a layout"),
        (listed(inputs=[]), {"identical": True}, "'right' has 1 inputs"),
    ],
)
def test_refusals_name_the_cause(plant, options, message):
    with pytest.raises(netsid.InputError, match=re.escape(message)):
        Identification(dataset(), plant, options)


@pytest.mark.parametrize(
    "options", [{}, {"past": 15}, {"past": 8, "form": "ssarx", "delay": 9, "validation": 0.5}]
)
def test_the_number_of_samples_asked_for_is_just_enough(options):
    options = options | {"method": "subspace"}
    with pytest.raises(netsid.InputError, match="at least") as refusal:
        Identification(dataset(14), CHAIN, options)
    needed = int(re.search(r"at least (\d+)", str(refusal.value))[1])
    with pytest.raises(netsid.InputError):
        Identification(dataset(needed - 1), CHAIN, options)
    assert netsid.identify(dataset(needed), CHAIN, options).summary.subsystems == 3


def test_directions_count_towards_the_size_of_a_regression():
    plant = CHAIN | {"layout": {"kind": "grid", "shape": [9, 9, 9]}}
    options = {"identical": "directional", "neighborhood": {"p": 1, "t": 6}, "past": 2}
    with pytest.raises(netsid.InputError, match="The limit is 4,000"):
        Identification(dataset(9000), plant, options)


def test_channels_match_despite_case_and_spaces():
    assert Identification(dataset(), listed(inputs=[" U1"])).network.input_names == (" U1", "u2")


@pytest.mark.parametrize(
    ("layout", "index", "expected"),
    [
        ({"kind": "chain", "shape": [5]}, 0, {1}),
        ({"kind": "chain", "shape": [5], "reach": 2}, 1, {0, 2, 3}),
        ({"kind": "ring", "shape": [5]}, 0, {4, 1}),
        ({"kind": "ring", "shape": [2], "reach": 2}, 0, {1}),
        ({"kind": "grid", "shape": [3, 4]}, 4, {0, 5, 8}),
        ({"kind": "grid", "shape": [3, 3, 3]}, 13, {4, 10, 12, 14, 16, 22}),
    ],
)
def test_layouts(layout, index, expected):
    neighbors = Network.of(netsid.Plant.parse(CHAIN | {"layout": layout})).neighbors[index]
    assert sorted(neighbors) == sorted(expected)


def test_the_library_loads_no_service_code():
    code = "import sys; from netsid import *; print({m.split('.')[0] for m in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not re.findall(r"'(celery|sqlalchemy|fastapi|httpx|redis|matplotlib|netsid_\w+)'", loaded)


def test_the_public_names():
    """Each is supported for good, so adding one is a decision."""
    assert set(netsid.__all__) == {
        *("AnalysisOptions", "CheckOptions", "Options", "ReadLimits", "ReadOptions", "Neighborhood", "Reach"),
        *("Dataset", "Finding", "Layout", "Model", "Plant", "Result", "Simulation", "Subsystem"),
        *("IdentificationError", "InputError", "LimitError", "NetsidError", "MonitorOptions"),
        *(
            "analyze",
            "combine",
            "compare",
            "identify",
            "identify_simulated",
            "read",
            "read_plant",
            "simulate",
            "write_csv",
            "write_report",
        ),
    }


def test_a_plain_import_reaches_the_names_and_the_modules():
    code = "import netsid; netsid.analysis.gramian, netsid.Model; assert 'identify' in dir(netsid)"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert not hasattr(netsid, "absent")
