"""A model as a file: for MATLAB and Octave, for netsid itself, or for anything that reads JSON."""

import io
import json
import os
import struct
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import scipy.sparse as sp

from netsid.errors import InputError, suggest
from netsid.statespace import model_file
from netsid.statespace.matrices import StateSpace

Format = Literal["mat", "npz", "json"]

# Codes of the MAT-file format, level 5: types of data elements, then classes of arrays.
_INT8, _INT32, _UINT32, _MATRIX, _UTF8, _UTF16, _UTF32 = 1, 5, 6, 14, 16, 17, 18
_CELL, _CHAR = 1, 4


def format_for(path: str | os.PathLike[str]) -> Format:
    """The format that a file's name asks for. An unknown suffix gets `npz`, with a warning."""
    suffix = Path(path).suffix.lower()
    known: dict[str, Format] = {".mat": "mat", ".json": "json", ".npz": "npz", "": "npz"}
    if suffix not in known:
        warnings.warn(
            f"netsid has no {suffix!r} export, so {Path(path).name!r} gets its own npz format, which "
            "Model.load reads. End the name in .npz, or in .mat or .json for other programs.",
            stacklevel=3,
        )
    return known.get(suffix, "npz")


def export(model: StateSpace, format: str) -> bytes:
    """The content of a `mat`, `npz` or `json` file. docs/models.md describes each."""
    writers = {"mat": _mat, "npz": model_file.to_bytes, "json": _json}
    if format not in writers:
        raise InputError("unknown-format", f"A model has no format {format!r}. {suggest(format, writers)}")
    return writers[format](model)


def _json(model: StateSpace) -> bytes:
    network, assessment = model.network, model.assessment
    head = {
        "format": model_file.FORMAT,
        "version": model_file.VERSION,
        "sample_time": model.sample_time,
        "inputs": network.input_names,
        "outputs": network.output_names,
        "units": model.units,
        "shared_inputs": [network.input_names[k] for k in network.shared],
        "layout": network.layout and network.layout.model_dump(),
        "summary": assessment and assessment.summary.model_dump(mode="json"),
    }
    # One view at a time: all of them as Python objects would take ten times the memory of the text.
    views = b",\n".join(model.subsystem(i).model_dump_json().encode() for i in range(len(network)))
    return json.dumps(head).encode()[:-1] + b', "subsystems": [\n' + views + b"\n]}\n"


def _mat(model: StateSpace) -> bytes:
    from scipy.io import savemat

    network = model.network
    numbers = {name: sp.csc_array(getattr(model, name), dtype=float) for name in "ABCDK"}
    numbers |= {name: getattr(model, name).reshape(-1, 1) for name in ("f", "u0", "y0")}
    if model.noise_covariance is not None:
        numbers["noise_covariance"] = sp.csc_array(model.noise_covariance)
    file = io.BytesIO()
    savemat(file, numbers | {"Ts": float(model.sample_time or -1)})  # -1 is MATLAB's "unspecified"
    once = np.ones(1, dtype=int)
    units = model.units
    for role, names in (("input", network.input_names), ("output", network.output_names)):
        file.write(_cell(f"{role}s", names, once))
        file.write(_cell(f"{role}_units", [units.get(name, "") for name in names], once))
    file.write(_cell("states", network.names, np.diff(model.state_offsets)))
    return file.getvalue()


def _cell(name: str, texts: Sequence[str], repeats: np.ndarray) -> bytes:
    """A column of strings. savemat is too slow for many, and Octave cuts its non-ASCII ones short."""
    counts = np.broadcast_to(repeats, len(texts)).tolist()
    content = b"".join(_string(text) * count for text, count in zip(texts, counts, strict=True))
    return _array(_CELL, (sum(counts), 1), name, content)


def _string(text: str) -> bytes:
    """In the narrowest encoding with one unit a character, so that all readers agree on its length."""
    if text.isascii():
        data = _element(_UTF8, text.encode())
    elif max(text) <= "\uffff":
        data = _element(_UTF16, struct.pack(f"={len(text)}H", *map(ord, text)))
    else:
        data = _element(_UTF32, struct.pack(f"={len(text)}I", *map(ord, text)))
    return _array(_CHAR, (1, len(text)), "", data)


def _array(kind: int, shape: tuple[int, int], name: str, content: bytes) -> bytes:
    flags_and_shape = struct.pack("=8I", _UINT32, 8, kind, 0, _INT32, 8, *shape)
    return _element(_MATRIX, flags_and_shape + _element(_INT8, name.encode()) + content)


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("=2I", kind, len(data)) + data + bytes(-len(data) % 8)
