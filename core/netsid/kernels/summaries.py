"""What screening and scoring ask of every channel, each in one pass over it. Rows are contiguous signals."""

from typing import NamedTuple

import numpy as np

from netsid.arrays import Bools, Floats
from netsid.kernels.compiling import compiled


class Steps(NamedTuple):
    """By row, of the changes from one sample to the next."""

    largest: Floats
    repeats: Floats  # how many are zero


def steps_of(series: Floats) -> Steps:
    """For finite values."""
    found = Steps(*np.empty((2, len(series))))
    _steps(np.ascontiguousarray(series).reshape(-1), found.largest, found.repeats)
    return found


@compiled
def _steps(flat: Floats, largest: Floats, repeats: Floats) -> None:
    samples = len(flat) // max(len(largest), 1)
    for row in range(len(largest)):
        signal, most, same = flat[row * samples : (row + 1) * samples], 0, 0
        for k in range(samples - 1):
            # Positive numbers are ordered like their bits, and a compiler vectorizes the largest integer.
            step = int(np.float64(abs(signal[k + 1] - signal[k])).view(np.int64))
            most, same = max(most, step), same + (step == 0)
        largest[row], repeats[row] = np.int64(most).view(np.float64), same


def centered(series: Floats, seen: Bools) -> Floats:
    """A copy of each row less its mean where it was `seen`, and zero elsewhere."""
    copy = np.array(series, dtype=float, order="C")
    _center(copy, np.array(seen, order="C"))
    return copy


@compiled
def _center(series: Floats, seen: Bools) -> None:
    for row in range(len(series)):
        total, count = 0.0, 0
        for k in range(series.shape[1]):
            value, kept = series[row, k], seen[row, k]
            total, count = total + (value if kept else 0.0), count + kept
        mean = total / max(count, 1)
        for k in range(series.shape[1]):
            value = series[row, k] - mean
            series[row, k] = value if seen[row, k] else 0.0
