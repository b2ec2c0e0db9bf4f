"""The examples in /docs. Each works as it stands, once a real id replaces DATASET_ID or MODEL_ID."""

from typing import Any

import numpy as np
from fastapi.openapi.models import Example

DATASET = "DATASET_ID"


def _two_rooms(samples: int = 300) -> str:
    """A log of two heated rooms that share a wall."""
    rng = np.random.default_rng(0)
    heaters, rise = 10 * rng.integers(0, 11, (samples, 2)), np.zeros(2)
    lines = ["time,heater1,heater2,temp1,temp2"]
    for k, power in enumerate(heaters):
        measured = 18 + rise + rng.normal(0, 0.02, 2)
        lines.append(f"{60 * k},{power[0]},{power[1]},{measured[0]:.2f},{measured[1]:.2f}")
        rise = 0.7 * rise + 0.1 * rise[::-1] + 0.02 * power
    return "\n".join(lines) + "\n"


_BINARY = {"type": "string", "format": "binary"}
UPLOAD: dict[str, Any] = {
    "required": True,
    "description": "The file, in any supported format. Its content tells which.",
    "content": {
        "text/csv": {"schema": {"type": "string"}, "example": _two_rooms()},
        "application/octet-stream": {"schema": _BINARY},
        "multipart/form-data": {
            "schema": {"type": "object", "properties": {"file": _BINARY}, "required": ["file"]}
        },
    },
}

_PLANT_TABLE = "name,inputs,outputs,neighbors\nleft,heater1,temp1,right\nright,heater2,temp2,left\n"
PLANT_FILE: dict[str, Any] = UPLOAD | {
    "description": "JSON, YAML, or a table with a row for each subsystem. Its content tells which.",
    "content": UPLOAD["content"] | {"text/csv": {"schema": {"type": "string"}, "example": _PLANT_TABLE}},
}

_CHAIN = {"system": "heat", "layout": {"kind": "chain", "shape": [8]}, "samples": 1000}
_ROOMS = [
    {"name": "left", "inputs": ["heater1"], "outputs": ["temp1"], "neighbors": ["right"]},
    {"name": "right", "inputs": ["heater2"], "outputs": ["temp2"], "neighbors": ["left"]},
]
JOBS = {
    "simulation": Example(summary="Simulate a heat chain and identify it", value={"simulation": _CHAIN}),
    "dataset": Example(
        summary="Identify the two rooms of the upload example",
        description=f"Upload that example first, and put its `id` in place of {DATASET}.",
        value={"dataset": DATASET, "plant": {"subsystems": _ROOMS}},
    ),
    "identical": Example(
        summary="The paper's algorithm, with one set of matrices for all subsystems",
        value={"simulation": _CHAIN, "options": {"method": "subspace", "order": 2, "identical": True}},
    ),
    "analysis": Example(
        summary="Observability and decay of a heat chain", value={"simulation": _CHAIN, "analysis": {"p": 2}}
    ),
}


def _one(summary: str, **value: Any) -> dict[str, Example]:
    return {"example": Example(summary=summary, value=value)}


NAMING = _one("A name and a label", name="Two rooms", labels={"site": "north"})
AGAIN = _one("The same plant and options, on a newer log", dataset=DATASET)
CHECK = _one("At a false-alarm rate of 1 %", dataset=DATASET, options={"false_alarm_rate": 0.01})
RESPONSE = _one("The response to a dataset's inputs", dataset=DATASET)
PREDICTION = _one("Five samples past the dataset's end", dataset=DATASET, options={"steps": 5})
ANALYSIS = _one("The least t for an error of 1 %", tolerance=0.01)
RESIZE = _one("A chain of 50, from a model of identical subsystems", layout={"kind": "chain", "shape": [50]})
MONITOR = _one(
    "One false alarm in 100 weeks", model="MODEL_ID", options={"false_alarm_rate": 0.01, "span": 604_800}
)
FORECAST = _one("Five samples, with one heater turned up", steps=5, inputs={"heater1": [100]})
_ROW = "time,heater1,heater2,temp1,temp2\n18000,50,50,23.01,22.98\n"
SAMPLES: dict[str, Any] = UPLOAD | {
    "description": "New rows, in any form that an upload takes, or one row as a JSON object.",
    "content": UPLOAD["content"] | {"text/csv": {"schema": {"type": "string"}, "example": _ROW}},
}
