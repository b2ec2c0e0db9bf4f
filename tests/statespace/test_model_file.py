"""Model files of every release keep opening, whole."""

import io
import json
from pathlib import Path

import numpy as np
import pytest

import netsid
from netsid.statespace import model_file

VERSION_1 = Path(__file__).with_name("model-v1.npz")  # written by the first release; never rewrite it


def members(content):
    with np.load(io.BytesIO(content)) as file:
        return dict(file) | {"header": json.loads(file["header"].tobytes())}


def packed(parts):
    file = io.BytesIO()
    np.savez(file, **parts | {"header": np.frombuffer(json.dumps(parts["header"]).encode(), np.uint8)})
    return file.getvalue()


def holds(new, old):
    if isinstance(old, dict):
        return all(name == "version" or holds(new[name], value) for name, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return np.array_equal(new, old, equal_nan=True) if isinstance(old, np.ndarray) else new == old


def test_version_1_opens_and_loses_nothing():
    """It holds a chain of three lags with a pole of 0.5, a coupling of 0.1 and an input gain of 0.4."""
    model = netsid.Model.load(VERSION_1)
    assert model.network.names == ("s1", "s2", "s3")
    assert model.delays == ((0,), (2,), (0,))
    assert (model.sample_time, model.assessment.findings[0].code) == (10.0, "missing-data")
    steady = model.simulate(np.ones((200, 3)))[-1] - model.simulate(np.zeros((200, 3)))[-1]
    np.testing.assert_allclose(
        steady,
        np.linalg.solve(0.5 * np.eye(3) - 0.1 * (np.eye(3, k=1) + np.eye(3, k=-1)), [0.4] * 3),
        rtol=0.02,
    )
    assert holds(members(model_file.to_bytes(model)), members(VERSION_1.read_bytes()))


def test_a_newer_version_is_refused_by_name():
    parts = members(VERSION_1.read_bytes())
    parts["header"]["version"] = model_file.VERSION + 1
    with pytest.raises(netsid.InputError, match="Upgrade"):
        model_file.from_bytes(packed(parts))


@pytest.mark.parametrize("damage", ["cut", "text", "index", "pickle", "errors"])
def test_a_damaged_file_is_refused(damage):
    content, parts = VERSION_1.read_bytes(), members(VERSION_1.read_bytes())
    damaged = {
        "cut": content[: len(content) // 2],
        "text": b"time,u,y\n",
        "index": packed(parts | {"A_indices": parts["A_indices"] + 1000}),
        "pickle": packed(parts | {"f": np.array([{}], dtype=object)}),
        "errors": packed(parts | {f"held_out_{name}": np.zeros(2) for name in ("errors", "rows", "traces")}),
    }
    with pytest.raises(netsid.InputError, match="damaged"):
        model_file.from_bytes(damaged[damage])
