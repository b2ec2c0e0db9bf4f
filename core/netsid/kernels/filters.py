"""First-order filters of many signals at once."""

import math

import numpy as np

from netsid.arrays import Floats, Ints
from netsid.kernels.compiling import compiled


def lowpass(series: Floats, tau: float, starts: Ints) -> Floats:
    """Rows of `series` with a time constant of `tau` samples, from rest at each of `starts`."""
    filtered = np.array(series, dtype=float, order="C")
    if tau:
        _lowpass(filtered, -math.expm1(-1 / tau), np.append(starts, series.shape[1]))
    return filtered


@compiled
def _lowpass(series: Floats, share: float, bounds: Ints) -> None:
    for row in series:
        for run in range(len(bounds) - 1):
            state = row[bounds[run]]
            for k in range(bounds[run], bounds[run + 1]):
                state = (1 - share) * state + share * row[k]
                row[k] = state
