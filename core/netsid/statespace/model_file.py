"""The model file: an npz of plain arrays and one JSON header. docs/formats.md lists the members."""

import io
import json
import threading
import zipfile
from collections.abc import Mapping
from dataclasses import fields
from itertools import chain, islice
from typing import Any

import numpy as np
import scipy.sparse as sp

from netsid.errors import InputError
from netsid.findings import Finding
from netsid.plant.description import Layout
from netsid.plant.network import Lists, Network
from netsid.statespace.assessment import (
    GRADES,
    STATUSES,
    Assessment,
    Edges,
    HeldOut,
    Intervals,
    Labels,
    Summary,
    Trace,
    Widening,
)
from netsid.statespace.matrices import StateSpace

FORMAT = "netsid-model"
VERSION = 1
_MATRICES = ("A", "B", "C", "D", "K")
_VECTORS = ("orders", "f", "u0", "y0")
_DESCRIBED = ("summary", "findings", "traces", "widenings", "labels")
_OPTIONAL = ("intervals", "held_out", "edges")
_MEASURED = tuple(field.name for field in fields(Assessment) if field.name not in (*_DESCRIBED, *_OPTIONAL))
_INTERVALS = {f"interval_{field.name}": field.name for field in fields(Intervals)}
_HELD_OUT = {f"held_out_{field.name}": field.name for field in fields(HeldOut)}

# numpy parses each member's header with `ast`, which fails in some Python 3.11 if two threads use it at once.
_PARSING = threading.Lock()


def to_bytes(model: StateSpace) -> bytes:
    network, assessment = model.network, model.assessment
    header: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "sample_time": model.sample_time,
        "subsystems": network.names,
        "inputs": network.input_names,
        "outputs": network.output_names,
        "shared": network.shared,
        "layout": network.layout and network.layout.model_dump(),
    }
    arrays: dict[str, Any] = {name: getattr(model, name) for name in _VECTORS}
    for name in _MATRICES:
        matrix = getattr(model, name)
        arrays |= {f"{name}_{part}": getattr(matrix, part) for part in ("data", "indices", "indptr")}
    ragged = {name: getattr(network, name) for name in ("inputs", "outputs", "neighbors")}
    for name, lists in (ragged | {"delays": model.delays}).items():
        arrays[name] = np.fromiter(chain.from_iterable(lists), np.int32)
        arrays[f"{name}_counts"] = np.fromiter(map(len, lists), np.int32)
    if assessment is not None:
        header["assessment"] = {name: getattr(assessment, name) for name in _DESCRIBED}
        arrays |= {name: getattr(assessment, name) for name in _MEASURED}
        if intervals := assessment.intervals:
            arrays |= {member: getattr(intervals, name) for member, name in _INTERVALS.items()}
        if held_out := assessment.held_out:
            arrays |= {member: getattr(held_out, name) for member, name in _HELD_OUT.items()}
        if edges := assessment.edges:
            arrays |= {"edge_places": edges.places, "edge_strengths": edges.strengths}
    text = json.dumps(header, default=lambda value: value.model_dump(mode="json"))
    file = io.BytesIO()
    np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)
    return file.getvalue()


def from_bytes(content: bytes) -> StateSpace:
    """Raises InputError for anything but a model file of this or an earlier release."""
    try:
        with _PARSING, np.load(io.BytesIO(content), allow_pickle=False) as file:
            header = json.loads(file["header"].tobytes())
            if header["format"] != FORMAT:
                raise KeyError("format")
            if header["version"] <= VERSION:
                return _model(header, file)
    except (ValueError, KeyError, TypeError, IndexError, OSError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            "invalid-model-file",
            "This is not a netsid model file, or it is damaged. Use one from Model.save or an npz export.",
        ) from error
    raise InputError(
        "newer-model-file",
        f"The model file has version {header['version']}, and this netsid reads up to {VERSION}. Upgrade it.",
    )


def _model(header: dict[str, Any], file: Mapping[str, Any]) -> StateSpace:
    def lists(name: str) -> Lists:
        values = iter(file[name].tolist())
        return tuple(tuple(islice(values, count)) for count in file[f"{name}_counts"].tolist())

    network = Network(
        names=tuple(header["subsystems"]),
        input_names=tuple(header["inputs"]),
        output_names=tuple(header["outputs"]),
        inputs=lists("inputs"),
        outputs=lists("outputs"),
        neighbors=lists("neighbors"),
        shared=tuple(header["shared"]),
        layout=header["layout"] and Layout(**header["layout"]),
    )
    values = {name: file[name] for name in _VECTORS}
    n, m, r = (len(values[name]) for name in ("f", "u0", "y0"))
    for name, shape in zip(_MATRICES, [(n, n), (n, m), (r, n), (r, m), (n, r)], strict=True):
        parts = tuple(file[f"{name}_{part}"] for part in ("data", "indices", "indptr"))
        values[name] = sp.csr_array(parts, shape=shape)
        values[name].check_format(full_check=True)  # scipy's kernels trust the indices
    assessment = None
    if described := header.get("assessment"):
        assessment = Assessment(
            summary=Summary(**described["summary"]),
            findings=tuple(Finding(**finding) for finding in described["findings"]),
            traces=tuple(Trace(**trace) for trace in described["traces"]),
            widenings={
                name: [Widening(**w) for w in tried] for name, tried in described["widenings"].items()
            },
            **{name: file[name] for name in _MEASURED if name in file},
            intervals=_intervals(file, m, r),
            held_out=_held_out(file, r),
            edges=_edges(file, network),
            labels=Labels(**described.get("labels", {})),
        )
    return StateSpace(
        network, delays=lists("delays"), sample_time=header["sample_time"], assessment=assessment, **values
    )


def _held_out(file: Mapping[str, Any], outputs: int) -> HeldOut | None:
    if "held_out_errors" not in file:
        return None
    found = HeldOut(**{name: file[member] for member, name in _HELD_OUT.items()})
    if (found.errors.shape, found.traces.shape) != ((outputs, 4), (outputs, 3, len(found.rows))):
        raise ValueError("the held-out samples do not belong to this model")
    return found


def _edges(file: Mapping[str, Any], network: Network) -> Edges | None:
    if "edge_places" not in file:
        return None
    found = Edges(file["edge_places"], file["edge_strengths"])
    _, sources, is_input, _ = found.places.T
    ends = [len(network), max(len(network), len(network.input_names)), 2, len(STATUSES)]
    named = sources < np.where(is_input, len(network.input_names), len(network))
    inside = found.places.dtype.kind == "i" and ((found.places >= 0) & (found.places < ends)).all()
    if not (inside and named.all() and found.strengths.shape == (len(sources), 2)):
        raise ValueError("the edges do not belong to this model")
    return found


def _intervals(file: Mapping[str, Any], inputs: int, outputs: int) -> Intervals | None:
    if "interval_pairs" not in file:
        return None
    found = Intervals(**{name: file[member] for member, name in _INTERVALS.items()})
    inside = ((found.pairs >= 0) & (found.pairs < [outputs, inputs])).all() and np.isin(
        found.grades, range(len(GRADES))
    ).all()
    if not (inside and len(found.pairs) == len(found.margins) == len(found.grades) == len(found.bands)):
        raise ValueError("the intervals do not belong to this model")
    return found
