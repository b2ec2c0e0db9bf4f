"""Numbers that a kernel keeps in vector registers. `lowering` makes machine instructions of these functions.

A compiler vectorizes long loops by itself, but not a sparse row that is applied to a few stretches of time.
A vector lies along the last axis of an array, which must be contiguous. Nothing checks its bounds.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

LANES = 16
_CACHE_LINE = 64  # bytes

Index = int | np.integer[Any]
Vector = NDArray[Any]  # it adds, subtracts and multiplies with another vector or with a number


def load(array: NDArray[Any], *index: Index) -> Vector:
    """The vector that begins at `index`. A last axis of just `LANES` needs none."""
    return _at(array, index).copy()


def store(vector: Vector, array: NDArray[Any], *index: Index) -> None:
    _at(array, index)[:] = vector


def blank(array: NDArray[Any]) -> Vector:
    """Zeros of the array's type."""
    return np.zeros(LANES, array.dtype)


def only(kept: Vector, vector: Vector) -> Vector:
    """Zero where `kept` is false, even in place of a NaN."""
    return np.where(kept, vector, 0)


def total(vector: Vector) -> float:
    return float(vector.sum())


def _at(array: NDArray[Any], index: tuple[Index, ...]) -> Vector:
    *leading, first = index + (0,) * (array.ndim - len(index))
    return np.asarray(array[tuple(leading)][first : first + LANES])


def aligned(shape: tuple[int, ...], dtype: DTypeLike = float) -> NDArray[Any]:
    """An empty array that begins on a cache line. A vector that straddles two takes twice as long to load."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, dtype=np.uint8)
    start = -raw.__array_interface__["data"][0] % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)
