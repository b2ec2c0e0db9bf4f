"""The times of one series of samples: put in order, freed of repeats, and tested for an even step."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from netsid.arrays import Floats, Ints
from netsid.data.resampling import show_time
from netsid.errors import InputError
from netsid.reading.table import Context, count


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


class Timeline:
    """Distinct, increasing times, and how to get a column's value at each from the rows of the table."""

    def __init__(self, seconds: Floats, rows: Ints) -> None:
        steps = np.diff(seconds[rows])
        self.is_reversed = bool(np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0))
        if self.is_reversed:
            rows, steps = rows[::-1], -steps[::-1]
        self.misplaced = int(np.count_nonzero(steps < 0))
        self.rows = rows[np.argsort(seconds[rows], kind="stable")] if self.misplaced else rows
        ordered = seconds[self.rows]
        self._firsts = np.flatnonzero(np.diff(ordered, prepend=-np.inf))
        self.times: Floats = ordered[self._firsts]
        self.conflicts: Floats = self.times[:0]
        """The times of rows that repeat a time with other values."""
        self.was_spread = False
        self._run = slice(int(rows[0]), int(rows[-1]) + 1) if (np.diff(self.rows) == 1).all() else None

    @property
    def repeats(self) -> int:
        return len(self.rows) - len(self.times)

    def take(self, column: Floats) -> Floats:
        """Of rows with the same time, the last that has a value."""
        values = column[self.rows if self._run is None else self._run]
        if not self.repeats:
            return values
        rank = np.where(np.isfinite(values), 2, ~np.isnan(values)) * len(values) + np.arange(len(values))
        return np.asarray(values[np.maximum.reduceat(rank, self._firsts) % len(values)])

    def settle_repeats(self, columns: Iterable[Floats], origin: float, what: str) -> None:
        """A few contradictions are corrections. Many mean a coarse clock, or more than one series."""
        if not self.repeats:
            return
        runs = np.diff(self._firsts, append=len(self.rows))
        differs, cycles = np.zeros(len(self.rows), dtype=bool), False
        for column in columns:
            values = column[self.rows]
            own = np.isfinite(values) & (values != np.repeat(self.take(column), runs))
            differs |= own
            cycles = cycles or (bool(own.any()) and _takes_turns(values, int(np.median(runs))))
        self.conflicts = np.repeat(self.times, runs)[differs]
        if len(self.conflicts) > 2 and not self.misplaced and not cycles and self._count_off(runs):
            return
        if len(self.conflicts) <= max(0.1 * len(self.rows), 2 * (len(self.times) > 3)):
            return
        if self.misplaced or cycles or len(runs) < 3 or not self._spread(runs):
            raise InputError(
                "repeated-times",
                f"{what} has {count(len(self.conflicts), 'row')} whose time another row has too, with other "
                f"values, first at {show_time(origin + self.conflicts[0])}. If a column says which channel a "
                "row is for, set tag_column. If the clock is too coarse, set time_column to 'none' and give "
                "sample_time. Put separate experiments in separate files.",
            )

    def _count_off(self, runs: Ints) -> bool:
        """Give each row its own tick where rounded times now and then repeat one tick and skip the next."""
        if len(runs) < 3:
            return False
        tick = float(np.quantile(np.diff(self.times), 0.5, method="lower"))
        counted = tick * np.arange(len(self.rows))
        starts = np.repeat(self.times, runs) - counted
        start = float(np.quantile(starts, 0.5, method="lower"))
        return bool(np.abs(starts - start).max() < 1.01 * tick) and self._space(start + counted)

    def _space(self, times: Floats) -> bool:
        if (np.diff(times) <= 0).any():
            return False
        self.times, self._firsts = times, np.arange(len(times))
        self.conflicts, self.was_spread = times[:0], True
        return True

    def _spread(self, runs: Ints) -> bool:
        """Space rows evenly where the clock shows, say, only minutes and each minute has as many rows."""
        ticks = np.diff(self.times)
        tick = float(np.median(ticks))
        breaks = np.flatnonzero(ticks > 1.5 * tick)
        whole = np.delete(runs, [0, -1, *breaks, *(breaks + 1)])
        if not len(whole) or np.ptp(whole) > 1 or runs.max() > whole.max() + 1 or ticks.min() < 0.5 * tick:
            return False
        step = tick / float(whole.mean())
        pieces = np.split(np.repeat(self.times, runs), self._firsts[breaks + 1])
        counted = [step * np.arange(len(piece)) for piece in pieces]
        times = np.concatenate(
            [own + np.max(piece - own) for piece, own in zip(pieces, counted, strict=True)]
        )
        return self._space(times)


def _takes_turns(values: Floats, period: int) -> bool:
    """Whether rows are more like those a period away than like the next, as interleaved signals are."""
    far, near = (np.abs(values[lag:] - values[:-lag]) for lag in (period, 1))
    far, near = far[np.isfinite(far)], near[np.isfinite(near)]
    return bool(len(far) and len(near) and far.mean() < 0.6 * near.mean())


def report_order(timelines: list[Timeline], origin: float, context: Context) -> None:
    """Say what was done to get one row for each time."""
    if any(timeline.is_reversed for timeline in timelines):
        context.note("rows-reordered", "The rows run from newest to oldest, and were turned around.")
    if misplaced := sum(timeline.misplaced for timeline in timelines):
        context.note("rows-reordered", f"Time goes back at {count(misplaced, 'row')}; the rows were sorted.")
    if any(timeline.was_spread for timeline in timelines):
        context.note(
            "coarse-times",
            "Rows in turn share a time, as when times are rounded or seconds cut off. They were spaced "
            "evenly. "
            "Check the sample time.",
            "warning",
        )
    conflicts = np.concatenate([timeline.conflicts for timeline in timelines])
    if len(conflicts):
        context.note(
            "repeated-times",
            f"Found {count(len(conflicts), 'row')} whose time a later row repeats with other values, "
            f"first at {show_time(origin + conflicts.min())}. The later values were kept.",
            "warning",
        )
    elif repeats := sum(timeline.repeats for timeline in timelines):
        context.note("repeated-times", f"Merged {count(repeats, 'row')} with another of the same time.")
