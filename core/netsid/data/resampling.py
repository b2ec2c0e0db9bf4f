"""Moving one signal from the times where it was sampled to other times."""

import math
from datetime import UTC, datetime

import numpy as np

from netsid.arrays import Floats

NEAR = 0.25
"""A sample within this share of a step of a grid point is taken as it is."""
SAME_RATE = 0.01
"""Sample times that differ by less than this share count as one."""


def is_date(seconds: float) -> bool:
    """Whether a time counts from 1970 (and lies in 1973 to 2255), not from the start of an experiment."""
    return 1e8 <= seconds < 9e9


def show_time(seconds: float) -> str:
    """A time as it reads in a message."""
    if is_date(seconds):
        return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M:%S")
    return f"{seconds:.10g} s"


def resample(values: Floats, first: float, ratio: float, count: int) -> Floats:
    """Evenly spaced `values` at the rows `first + ratio * k` for k below `count`.

    Going to a slower rate filters against aliasing. Gaps longer than the new step stay missing.
    """
    rows = np.arange(len(values), dtype=float)
    wanted = first + ratio * np.arange(count)
    if abs(ratio - 1) * count <= NEAR and (abs(first - round(first)) <= NEAR or not is_smooth(values)):
        return interpolate(rows, values, round(first) + np.arange(count, dtype=float), 0)
    if ratio > 1.05:
        return interpolate(rows, _low_pass(values, ratio), wanted, 1.5)
    return (interpolate if is_smooth(values) else hold)(rows, values, wanted, 1.5)


def is_smooth(values: Floats) -> bool:
    """Whether a straight line between samples is a better guess than a step, as it is not for a set point."""
    with np.errstate(all="ignore"):
        signs = np.sign(np.diff(values[np.isfinite(values)]))
    # A curve mostly keeps its direction from one sample to the next; steps and noise do not.
    moving = np.count_nonzero((signs[1:] != 0) | (signs[:-1] != 0))
    return len(signs) > 3 and bool(np.count_nonzero(signs[1:] * signs[:-1] > 0) > 0.55 * moving)


def interpolate(times: Floats, values: Floats, wanted: Floats, longest: float) -> Floats:
    """Straight lines between samples that are at most `longest` apart; NaN elsewhere."""
    before, exact = _locate(times, wanted)
    after = np.minimum(before + 1, len(times) - 1)
    width = times[after] - times[before]
    with np.errstate(all="ignore"):
        line = values[before] + (values[after] - values[before]) * ((wanted - times[before]) / width)
    inside = (before >= 0) & (width > 0) & (width <= longest)
    return np.where(exact, values[before], np.where(inside, line, np.nan))


def hold(times: Floats, values: Floats, wanted: Floats, longest: float, end: float | None = None) -> Floats:
    """Each value until the next sample, or `end`, if that is at most `longest` later; NaN elsewhere."""
    before, exact = _locate(times, wanted)
    width = np.diff(times, append=np.nan if end is None else end)[before]
    return np.where(exact | ((before >= 0) & (width <= longest)), values[before], np.nan)


def _locate(times: Floats, wanted: Floats) -> tuple[np.ndarray, np.ndarray]:
    """The last sample at or before each wanted time (-1 for none), and whether it is at that time."""
    rounding = 1e-3 * (wanted[1] - wanted[0]) if len(wanted) > 1 else 1e-9
    before = np.searchsorted(times, wanted + rounding, side="right") - 1
    return before, (before >= 0) & (wanted - times[before] <= rounding)


def _low_pass(values: Floats, ratio: float) -> Floats:
    """Without delay, remove what a rate `ratio` times slower cannot hold, from each unbroken stretch."""
    from scipy.signal import firwin, oaconvolve  # slow to import

    rows = np.arange(len(values), dtype=float)
    known = np.isfinite(values)
    if not known.any():
        return values
    result = values.copy() if known.all() else interpolate(rows[known], values[known], rows, ratio)
    half = math.ceil(min(10 * ratio, len(values)))
    taps = firwin(2 * half + 1, 0.8 / ratio, window=("kaiser", 6.0))
    edges = np.flatnonzero(np.diff(np.isfinite(result), prepend=False, append=False))
    for first, last in edges.reshape(-1, 2):
        stretch = result[first:last]
        if stretch.min() < stretch.max():
            padded = np.concatenate([_lead_in(stretch, half), stretch, _lead_in(stretch[::-1], half)[::-1]])
            stretch[:] = oaconvolve(padded, taps, mode="valid")
    return result


def _lead_in(values: Floats, count: int) -> Floats:
    """Samples to put before a stretch: its mirror image, tilted so that a trend carries on."""
    head = values[: max(2, count // 5)]
    centered = np.arange(len(head)) - (len(head) - 1) / 2
    slope = centered @ head / (centered @ centered)
    level = values[: count + 1] - slope * np.arange(min(count + 1, len(values)))
    return np.asarray(np.pad(level, (count, 0), mode="reflect")[:count] + slope * np.arange(-count, 0))
