"""Series in JSON and in MAT files, as tools nest them."""

import json
import struct

import h5py
import numpy as np
import pytest
import scipy.io

from netsid.reading import read
from tests.reading.helpers import START, TIMES, equal, matlab_v73, refused, saved

T = np.arange(16) / 2
Y = {"kiln": np.round(60 + np.sin(T), 2), "feed": np.round(2 + np.cos(T), 2)}
VALUES = np.column_stack(list(Y.values()))
EPOCH, ISO = [int(START) + 300 * row for row in range(16)], [f"{time.isoformat()}Z" for time in TIMES]


def each(make):
    return [make(name, values.tolist()) for name, values in Y.items()]


def pairs(*columns):
    return list(map(list, zip(*columns, strict=True)))


def points(keys, *columns):
    return [dict(zip(keys.split(), row, strict=True)) for row in pairs(*columns)]


JSON = {
    "pairs under labels": {
        "status": "success",
        "data": {
            "resultType": "matrix",
            "result": each(
                lambda n, y: {"metric": {"job": "a", "__name__": n}, "values": pairs(EPOCH, map(str, y))}
            ),
        },
    },
    "the value first": each(lambda n, y: {"target": n, "datapoints": pairs(y, EPOCH)}),
    "milliseconds": {"series": each(lambda n, y: {"name": n, "data": pairs([1000 * t for t in EPOCH], y)})},
    "pairs by name": dict(each(lambda n, y: (n, pairs(EPOCH, y)))),
    "times as keys": each(lambda n, y: {"metric": n, "tags": {}, "dps": dict(pairs(map(str, EPOCH), y))}),
    "two lists": each(lambda n, y: {"name": n, "timestamps": ISO, "values": y}),
    "x and y": {"data": each(lambda n, y: {"type": "scatter", "name": n, "x": ISO, "y": y})},
    "columns and values": {
        "results": [
            {"series": each(lambda n, y: {"name": n, "columns": ["time", "value"], "values": pairs(ISO, y)})}
        ]
    },
    "a list for each tag": each(
        lambda n, y: points("entity_id state last_changed", [n] * 16, map(str, y), ISO)
    ),
    "records by name": dict(each(lambda n, y: (n, points("ts value", EPOCH, y)))),
    "two deep, beside notes": {
        "value": {
            "series": each(
                lambda n, y: {
                    "name": n,
                    "site": {"height": 12.5, "codes": [{"value": "0123"}]},
                    "values": [{"value": points("value dateTime", map(str, y), ISO), "notes": [{"id": 0}]}],
                }
            )
        }
    },
}


@pytest.mark.parametrize("form", JSON)
def test_json_series(form):
    dataset = read(json.dumps(JSON[form]).encode())
    assert (dataset.names, dataset.sample_time, dataset.start) == (tuple(Y), 300, START)
    equal(dataset.values, VALUES)


@pytest.mark.parametrize(
    "document",
    [
        {"kiln": pairs(EPOCH, Y["kiln"])},
        {"name": "kiln", "values": pairs(EPOCH, Y["kiln"])},
        [{"target": "kiln", "datapoints": pairs(Y["kiln"], EPOCH)}],
        [{"label": "kiln", "data": pairs(T, Y["kiln"])}],
        {"kiln": pairs(T, Y["kiln"]), "feed": pairs(T, Y["feed"])},
    ],
)
def test_a_single_series_keeps_its_name_and_seconds_are_time_too(document):
    dataset = read(json.dumps(document).encode())
    assert dataset.sample_time
    equal(dataset["kiln"], Y["kiln"])


def test_a_matrix_of_two_columns_is_no_series():
    assert read(json.dumps({"u": VALUES.tolist(), "y": VALUES.tolist()}).encode()).names == (
        "u1",
        "u2",
        "y1",
        "y2",
    )


def test_json_whose_numbers_were_not_understood():
    chunks = [{"time": time, "gain": 2, "samples": list(range(50))} for time in ISO]
    refused(json.dumps(chunks).encode(), "mostly-unread", "'samples'")


def signals(**labeled):
    rows = [(values, 1, label.strip("_")) for label, values in labeled.items()]
    return np.array(rows, dtype=[(field, "O") for field in ("values", "dimensions", "label")])


def scope(time, **labeled):
    return {"time": time[:, None], "signals": signals(**labeled), "blockName": "rig/Scope"}


def test_structures_with_time():
    variables = {
        "Scope": scope(T, kiln=Y["kiln"][:, None], _=VALUES),
        "frames": scope(T, _=Y["feed"].reshape(1, 1, -1)),
        "slow": scope(T[:9] * 2, level=T[:9, None] * 2),
        "tout": T[:, None],
    }
    content = saved(scipy.io.savemat, variables)
    dataset = read(content)
    assert (dataset.names, dataset.sample_time) == (("kiln", "Scope2.1", "Scope2.2", "frames", "level"), 0.5)
    equal(dataset.values, np.c_[Y["kiln"], VALUES, Y["feed"], T])
    only = read(content, {"variables": "level"})
    assert (only.names, only.sample_time) == (("level",), 1)


def test_a_structure_with_time_in_v73():
    def fill(file):
        file["Scope/time"] = T[None]
        for field, own in {"values": Y.values(), "label": Y}.items():
            references = file.create_dataset(f"Scope/signals/{field}", (2, 1), h5py.ref_dtype)
            for at, value in enumerate(own):
                is_text = isinstance(value, str)
                data = np.array([[ord(letter)] for letter in value], "u2") if is_text else value[None]
                item = file.create_dataset(f"#refs#/{field}{at}", data=data)
                item.attrs["MATLAB_class"] = b"char" if is_text else b"double"
                references[at, 0] = item.ref

    dataset = read(matlab_v73(fill))
    assert (dataset.names, dataset.sample_time) == (tuple(Y), 0.5)
    equal(dataset.values, VALUES)


def test_a_mat_file_whose_numbers_were_not_understood():
    cells = np.empty((1, 2), dtype=object)
    cells[0] = list(Y.values())
    refused(saved(scipy.io.savemat, {"gain": 8.0, "run": cells}), "mostly-unread", "32 in 'run'", "variables")


def level4(order="<", **matrices):
    """Written from the format's description, in the narrow types that simulators use."""
    content = b""
    for name, matrix in matrices.items():
        kind = {"f8": 0, "f4": 10, "i4": 20, "u1": 51}[matrix.dtype.str[1:]] + 1000 * (order == ">")
        content += struct.pack(order + "5i", kind, *matrix.shape, 0, len(name) + 1) + name.encode() + b"\0"
        content += matrix.astype(matrix.dtype.newbyteorder(order)).tobytes("F")
    return content


def letters(*rows):
    return np.array([list(row.encode().ljust(30, b"\0")) for row in rows], "u1")


def test_level_4_from_a_big_endian_machine():
    dataset = read(level4(">", time=T[:, None], **{name: own[:, None] for name, own in Y.items()}))
    assert (dataset.names, dataset.sample_time, dataset.reading.format) == (tuple(Y), 0.5, "matlab v4")
    equal(dataset.values, VALUES)


@pytest.mark.parametrize("layout", ["binTrans", "binNormal"])
def test_modelica_results(layout):
    rows = np.c_[T / 5, VALUES]
    rows = np.insert(rows, [4, 16], [[rows[4, 0], 0, 0], rows[-1]], axis=0)  # an event, and the end twice
    matrices = {
        "name": letters("time", "kiln.T", "pipe.m_flow", "gain.k", "port.m_flow"),
        "description": letters("Time in [s]", "Température [K|degC]", "[kg/s]", "", ""),
        "dataInfo": np.array(
            [[0, 1, 0, -1], [2, 2, 0, -1], [2, 3, 0, -1], [1, 2, 0, 0], [2, -3, 0, -1]], "i4"
        ),
        "data_1": np.array([[0, 5], [1.5, 5]], "f4"),
        "data_2": rows.astype("f4"),
    }
    matrices = {name: own.T if layout == "binTrans" else own for name, own in matrices.items()}
    dataset = read(level4(Aclass=letters("Atrajectory", "1.1", "", layout), **matrices))
    assert (dataset.names, dataset.units) == (("kiln.T", "pipe.m_flow", "port.m_flow"), ("K", "kg/s", None))
    assert dataset.sample_time == 0.1
    equal(dataset.values, np.c_[VALUES, -Y["feed"]].astype("f4"))
