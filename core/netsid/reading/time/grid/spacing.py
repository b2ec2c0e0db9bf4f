"""The even step behind times that jitter, drift and have gaps."""

import math
from dataclasses import dataclass

import numpy as np

from netsid.arrays import Floats, Ints


@dataclass(frozen=True)
class Lattice:
    """Evenly spaced instants `start + step * k`, and the k of each sample."""

    start: float
    step: float
    slots: Ints
    jitter: Floats
    """How far each sample is from its instant."""

    @property
    def count(self) -> int:
        return int(self.slots[-1]) + 1

    def arrange(self, values: Floats) -> Floats:
        """A value for each instant: that of the nearest sample, NaN where there is none."""
        if self.count == len(values) and (np.diff(self.slots) == 1).all():
            return values
        arranged = np.full(self.count, np.nan)
        order = np.argsort(-np.abs(self.jitter)) if (np.diff(self.slots) == 0).any() else slice(None)
        known = ~np.isnan(values[order])
        arranged[self.slots[order][known]] = values[order][known]
        return arranged


def fit_lattice(times: Floats, rounding: float) -> Lattice | None:
    """The even step behind increasing times that jitter and have gaps; None if there is none.

    `rounding` is the error with which the times are stored.
    """
    intervals = np.diff(times)
    if not len(intervals):
        return None
    median = float(np.quantile(intervals, 0.5, method="lower"))
    if (times[-1] - times[0]) / median > 1e15:
        return None
    # Where many rows are missing, the median interval is already a multiple of the step.
    for guess in dict.fromkeys([median, float(np.quantile(intervals, 0.3, method="lower"))]):
        step = float(intervals[np.abs(intervals / guess - 1) < 0.4].mean())
        slots = _count_steps(times, step, 0.3 if guess == median else 0.05)
        if slots is not None and (lattice := _fit(times, slots, rounding)):
            return lattice
    if lattice := _fit(times, np.arange(len(times)), rounding):
        return lattice
    slots = _find_beat(times, median) if len(times) > 30 else None
    return None if slots is None else _fit(times, slots, rounding)


def _find_beat(times: Floats, step: float) -> Ints | None:
    """With strong jitter and gaps: the step at which the times are most in phase, over ever longer spans."""
    elapsed, span, spread = times - times[0], 30 * step, 0.2
    while True:
        part = elapsed[: np.searchsorted(elapsed, span)]
        steps = step * (1 + np.linspace(-spread, spread, 81))
        phases = np.exp(2j * np.pi * part[:: len(part) // 2000 + 1] / steps[:, None]).mean(axis=1)
        best = int(np.argmax(np.abs(phases)))
        step, spread = float(steps[best]), step / span
        if span > elapsed[-1]:
            break
        span *= 3
    slots = np.rint(elapsed / step - np.angle(phases[best]) / (2 * np.pi)).astype(np.int64)
    is_clear = np.mean(np.diff(slots) > 0) > 0.995 and np.mean(np.diff(slots) == 1) > 0.8
    return slots - slots[0] if is_clear and abs(phases[best]) > 0.3 else None


def _count_steps(times: Floats, step: float, tolerance: float) -> Ints | None:
    """Count interval by interval, so that a clock that wanders slowly loses no row."""
    is_single = np.abs(np.diff(times) / step - 1) < tolerance
    is_anchor = np.append(is_single, False) | np.append(False, is_single)
    if not is_anchor.any():
        return None
    anchors = times[is_anchor]
    counted = np.cumulative_sum(np.rint(np.diff(anchors) / step), include_initial=True)
    before = np.maximum(np.cumsum(is_anchor) - 1, 0)
    places = counted[before] + (times - anchors[before]) / step
    slots = np.rint(places)
    multiples = np.diff(anchors) / step
    uneven = np.count_nonzero(np.abs(multiples - np.rint(multiples)) > tolerance)
    uneven += np.count_nonzero(np.abs(places - slots) > tolerance)
    slots = np.maximum.accumulate(slots)
    if max(uneven, np.count_nonzero(np.diff(slots) == 0)) > 0.1 * len(times) + (len(times) > 5):
        return None
    return np.asarray(slots - slots[0], dtype=np.int64)


def _fit(times: Floats, slots: Ints, rounding: float) -> Lattice | None:
    is_single = np.diff(slots) == 1
    single = np.diff(times)[is_single]
    if not len(single):
        return None
    usual = float(np.quantile(single, 0.5, method="lower"))
    noise = float(np.quantile(np.abs(single - usual), 0.8, method="lower"))
    centered = slots - slots.mean()
    step = float(centered @ (times - times[0]) / (centered @ centered))
    wander = float(np.quantile(np.abs(times - times.mean() - step * centered), 0.95)) + rounding
    step = shortest(step, 2 * wander / int(slots[-1]))
    # Where most intervals are exactly equal, a late row or a restart must not bend the step.
    if noise <= 2 * rounding + 1e-9 * usual and (exact := _fit_exactly(times, slots, usual, rounding)):
        is_kept = np.mean(np.abs(exact.jitter) <= 1e-4 * step + rounding) > 0.8
        if is_kept or len(repr(exact.step)) <= len(repr(step)):
            return exact
    start = float(np.mean(times - step * slots))
    whole = step * round(start / step)  # loggers tend to sample on whole multiples of their step
    if abs(whole - start) <= 1.2 * wander:
        start = shortest(whole, rounding, near=whole)
    else:
        start = shortest(start, 3 * wander / math.sqrt(len(times)), near=float(times[0]))
    jitter = times - (start + step * slots)
    # A clock that is steady from row to row may drift by more than half a step over a long record.
    allowed = 2.0 if noise < 0.05 * step else 0.5
    return Lattice(start, step, slots, jitter) if np.abs(jitter).max() <= allowed * step else None


def _fit_exactly(times: Floats, slots: Ints, usual: float, rounding: float) -> Lattice | None:
    intervals = np.diff(times)
    equal = intervals[np.abs(intervals - usual) <= 4 * rounding + 1e-9 * usual]
    step = shortest(float(equal.mean()), 2 * rounding / len(equal) ** 0.75)
    start = float(np.quantile(times[:5] - step * slots[:5], 0.5, method="lower"))
    start = shortest(start, max(rounding, 1e-9 * step), near=float(times[0]))
    nearest = np.floor((times - start) / step + 0.5).astype(np.int64)
    if nearest[0] or (np.diff(nearest)[np.diff(slots) == 1] != 1).any():
        return None
    return Lattice(start, step, nearest, times - (start + step * nearest))


def shortest(value: float, tolerance: float, near: float | None = None) -> float:
    """The number with the fewest digits that is within `tolerance` of `value`; `near` wins a tie."""
    tolerance = max(tolerance, 4 * math.ulp(value))
    for digits in range(-math.ceil(math.log10(tolerance)) - 1, 330):
        for candidate in (value,) if near is None else (near, value):
            rounded = round(candidate, digits)
            if abs(rounded - value) <= tolerance and (rounded or near is not None):
                return rounded + 0.0
    return value
