"""The times of one series of samples: put in order and freed of repeats."""

from collections.abc import Iterable

import numpy as np

from netsid.arrays import Floats, Ints
from netsid.data.resampling import show_time
from netsid.errors import InputError
from netsid.reading.context import Context
from netsid.reading.wording import count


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
