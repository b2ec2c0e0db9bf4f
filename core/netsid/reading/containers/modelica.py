"""Results of Modelica tools: a MAT file whose matrices say where each variable's trajectory is stored."""

import re

import numpy as np

from netsid.reading.containers.arrays import select
from netsid.reading.containers.damage import parsing
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.wording import count, listing


def is_modelica(arrays: dict[str, np.ndarray]) -> bool:
    return "Aclass" in arrays and _lines(arrays["Aclass"])[:1] == ["Atrajectory"]


def read_modelica(arrays: dict[str, np.ndarray], context: Context) -> Table:
    """The variables that change with time. Parameters are left out."""
    with parsing("Modelica result"):
        if "binTrans" in _lines(arrays["Aclass"]):
            arrays = {name: array.T for name, array in arrays.items()}
        if "dataInfo" in arrays:
            names, data = _lines(arrays["name"]), arrays["data_2"]
            matrix, signed = arrays["dataInfo"][:, :2].astype(int).T
        else:  # version 1.0 has one matrix, with a column for each name
            names, data = _lines(arrays["names"]), arrays["data"]
            matrix, signed = np.full(len(names), 2), np.arange(1, len(names) + 1)
        # Aliases share a column, and a negative number stands for its negative.
        varying = {name: at for at, name in enumerate(names) if matrix[at] == 2 and abs(signed[at]) > 1}
        chosen = select(list(varying), context)
        # At an event, the values before and after it are stored under one time.
        data = data[np.diff(data[:, 0], append=np.inf) > 0]
        table = Table(["time", *chosen], len(data), context.limits)
        table.values[:, 0], table.units[0] = _as_written(data[:, 0]), "s"
        descriptions = _lines(arrays["description"]) if "description" in arrays else [""] * len(names)
        for column, at in enumerate(map(varying.__getitem__, chosen), 1):
            table.values[:, column] = np.sign(signed[at]) * data[:, abs(signed[at]) - 1]
            unit = re.search(r"\[([^\[\]|:]+)[^\[\]]*\]$", descriptions[at])
            table.units[column] = unit[1] if unit else None
    if constant := [name for name, own in zip(names, matrix, strict=False) if own == 1]:
        context.note("ignored-arrays", f"Left out {count(len(constant), 'parameter')}: {listing(constant)}.")
    return table


def _lines(letters: np.ndarray) -> list[str]:
    """The rows of a matrix of letters, which tools may store as small integers."""
    codes = np.ascontiguousarray(letters).view("u4") if letters.dtype.kind == "U" else letters.real
    rows = np.atleast_2d(codes).astype(np.uint8)
    return [row.tobytes().decode(errors="replace").strip("\0 ") for row in rows]


def _as_written(times: np.ndarray) -> np.ndarray:
    """In single precision 0.1 is stored as 0.100000001, which would look like jitter."""
    single = times.astype(np.float32)
    return single.astype(str).astype(float) if (single == times).all() else times
