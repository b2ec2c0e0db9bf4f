"""Samples taken at any times, put on one even grid. docs/data.md states the rule."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from netsid.arrays import Floats
from netsid.data.resampling import NEAR, hold, interpolate, is_smooth, resample, show_time
from netsid.errors import InputError, LimitError
from netsid.reading.context import Context
from netsid.reading.time.grid.spacing import Lattice, fit_lattice, shortest
from netsid.reading.time.stretches import excluded, within
from netsid.reading.wording import count, listing

_OUTAGE = 10
"""A silence of more than this many usual intervals is an outage."""
_SMALL_GRID = 100_000

AS_LOGGED, HELD, INTERPOLATED, FILTERED = "as logged", "held", "interpolated", "filtered"


@dataclass
class Series:
    """When one channel, or every channel of a table, was logged."""

    times: Floats
    lattice: Lattice | None
    on_change: bool = False

    @property
    def interval(self) -> float:
        """The usual time between samples."""
        if self.lattice:
            return self.lattice.step
        return float(np.median(np.diff(self.times))) if len(self.times) > 1 else math.inf


class Sampler:
    """Works out how series were logged. Many share their times, so each pattern is fitted once."""

    def __init__(self, seconds: Floats) -> None:
        self._rounding = 2 * math.ulp(float(np.nanmax(np.abs(seconds))))
        self._lattices: dict[bytes, Lattice | None] = {}

    def of_rows(self, times: Floats) -> Series:
        return Series(times, fit_lattice(times, self._rounding))

    def of_channel(self, times: Floats, values: Floats) -> Series:
        key = times.tobytes()
        if key not in self._lattices:
            self._lattices[key] = fit_lattice(times, self._rounding)
        lattice = self._lattices[key]
        steady = float(np.mean(np.diff(lattice.slots) == 1)) if lattice else 0.0
        never_repeats = not (values[1:] == values[:-1]).any()
        few_levels = lists_only_changes(values)
        if len(times) > 3 and (steady > 0.97 or (steady > 0.6 and not few_levels)):
            return Series(times, lattice)
        low, high = np.quantile(np.diff(times), [0.1, 0.9]) if len(times) > 3 else (0, 1)
        if lattice and len(times) > 3 and not never_repeats and steady > 0.3:
            return Series(times, lattice)
        # A channel that is polled at roughly even intervals is not logged on change.
        return Series(times, None, on_change=few_levels or high > 3 * low or not is_smooth(values))


def lists_only_changes(values: Floats) -> bool:
    """Whether a signal of few levels never has the same one twice in a row, which is no accident."""
    return not (values[1:] == values[:-1]).any() and 2 * len(np.unique(values)) <= len(values)


class Grid:
    """The instants that a set of series is put on."""

    def __init__(self, series: list[Series], origin: float, channels: int, context: Context) -> None:
        self._context, self._origin = context, origin
        self._excluded = excluded(context.options.exclude, context.facts.get("timezone")).values()
        self._ways: defaultdict[str, list[str]] = defaultdict(list)
        distinct = list({id(own): own.times for own in series}.values())
        times = distinct[0] if len(distinct) == 1 else np.unique(np.concatenate(distinct))
        lead = _lead(series)
        self._lead = lead
        told = context.options.sample_time
        if lead.interval == math.inf and len(times) == 1:
            self.step = told or 1.0
        else:
            self.step = told or (lead.interval if lead.lattice else _common_step(lead, times))
        # A set point last changed long before the record does not stretch it.
        spanning = (
            [s for s in series if s.lattice and s.interval < 1.5 * lead.interval] if lead.lattice else []
        )
        first, last = times[0], times[-1]
        if spanning:
            first = min(s.lattice.start for s in spanning if s.lattice)
            last = max(
                s.lattice.start + s.lattice.step * (s.lattice.count - 1) for s in spanning if s.lattice
            )
        anchor = lead.lattice.start if lead.lattice else first
        slack = NEAR * min(self.step, lead.interval)
        self.start = float(anchor + self.step * math.ceil((first - slack - anchor) / self.step))
        self.count = max(1, math.floor((last + slack - self.start) / self.step) + 1)
        self._check_size(times, channels)
        self.instants = self.start + self.step * np.arange(self.count)

        intervals = np.diff(times)
        usual = float(np.quantile(intervals, 0.75, method="lower")) if len(intervals) else 0.0
        natural = min(lead.interval, 1e15) if lead.lattice else 0.0
        self._longest = context.options.max_gap or max(_OUTAGE * max(usual, natural), self.step)
        self._silent = np.isnan(hold(times, np.zeros(len(times)), self.instants, self._longest, math.inf))
        self._silent &= (self.instants > times[0]) & (self.instants < times[-1])

    def _check_size(self, times: Floats, channels: int) -> None:
        limits = self._context.limits
        most = max(_SMALL_GRID, limits.max_grid_growth * len(times))
        if self.count <= most and self.count * channels <= limits.max_cells:
            return
        widest = int(np.argmax(np.diff(times))) if len(times) > 1 else 0
        before, after = (
            show_time(self._origin + time) for time in times[[widest, min(widest + 1, len(times) - 1)]]
        )
        limit = (
            f"max_grid_growth allows {most:,.0f}"
            if self.count > most
            else f"max_cells is {limits.max_cells:,}"
        )
        raise LimitError(
            "grid-too-large",
            f"At {self.step:g} s the file's {count(len(times), 'time')} would need a grid of {self.count:,} "
            f"rows of {count(channels, 'channel')}; the limit {limit}. The longest gap is from {before} to "
            f"{after}. If one of these times is wrong, mend it or leave it out with since or until; "
            "otherwise set a longer sample_time.",
        )

    def is_identity(self, series: Series) -> bool:
        """Whether the series' samples are the grid's rows."""
        lattice = series.lattice
        if lattice is None or not self._is_own(lattice) or self._context.options.fill in ("hold", "linear"):
            return False
        return self.count == len(series.times) and bool((np.diff(lattice.slots) == 1).all())

    def _is_own(self, lattice: Lattice) -> bool:
        return (lattice.start, lattice.step, lattice.count) == (self.start, self.step, self.count)

    def place(self, name: str, series: Series, values: Floats) -> Floats:
        """A channel's values at the grid's instants."""
        options, lattice = self._context.options, series.lattice
        values = np.where(np.isinf(values), np.nan, values)
        # No filter may spread excluded values. A logged change stays, as it holds beyond the stretch.
        for stretch in () if series.on_change else self._excluded:
            values[within(self._origin + series.times, stretch, min(self.step, series.interval))] = np.nan
        fill = options.fill or ("auto" if options.max_gap else None)
        if (fill == "none" and series.interval > 0.67 * self.step) or (fill == "none" and not lattice):
            return self._nearest(series.times, values)
        if lattice is None or fill not in (None, "none") or lattice.count > 100 * len(values) + _SMALL_GRID:
            return self._fill(name, series, values)
        if self._is_own(lattice):
            return lattice.arrange(values)
        ratio = self.step / lattice.step
        if abs(ratio - 1) < 0.1 and self._is_near(series.times):
            return self._nearest(series.times, values)
        arranged, first = lattice.arrange(values), (self.start - lattice.start) / lattice.step
        aligned = abs(ratio - 1) * self.count <= NEAR and abs(first - round(first)) <= NEAR
        if not aligned:
            self._ways[FILTERED if ratio > 1.05 else INTERPOLATED if is_smooth(arranged) else HELD].append(
                name
            )
        placed = resample(arranged, first, ratio, self.count)
        if ratio < 0.67:  # a slow channel's last value stands until its next sample would be due
            due = self.instants - series.times[-1]
            placed[(due > 0) & (due < lattice.step * (1 - 1e-6))] = values[-1]
        return placed

    def _is_near(self, times: Floats) -> bool:
        places = (times - self.start) / self.step
        slots = np.rint(places)
        is_centered = abs(np.mean(places - slots)) <= NEAR and np.mean(np.abs(places - slots) < 0.4) > 0.9
        return bool(is_centered and np.mean(np.diff(slots) > 0) > 0.95)

    def _nearest(self, times: Floats, values: Floats) -> Floats:
        places = (times - self.start) / self.step
        slots = np.floor(places + 0.5)
        order = np.argsort(-np.abs(places - slots))
        order = order[(slots[order] >= 0) & (slots[order] < self.count)]
        placed = np.full(self.count, np.nan)
        placed[slots[order].astype(np.intp)] = values[order]
        return placed

    def _fill(self, name: str, series: Series, values: Floats) -> Floats:
        """Hold or interpolate between samples at uneven times, on a finer grid first if they are dense."""
        options, times = self._context.options, series.times
        if series.lattice and self._is_own(series.lattice):
            times, once = np.unique(self.start + self.step * series.lattice.slots, return_index=True)
            values = values[once]
        is_held = options.fill == "hold" or (not options.fill and (series.on_change or not is_smooth(values)))
        intervals = np.diff(times) if len(times) > 1 else np.array([math.inf])
        short, long = np.quantile(intervals, [0.25, 0.9], method="lower")
        longest = options.max_gap or (2 * _OUTAGE * long if series.on_change else self._longest)
        if not options.max_gap and is_held and (options.fill or (series.on_change and len(times) < 20)):
            longest = math.inf
        elif not options.max_gap and not series.on_change:
            longest = max(longest, 1.5 * series.interval)

        finer = 1
        if short < self.step / 2 and (options.sample_time or not series.on_change):
            finer = min(math.ceil(self.step / short), 2 + 4 * len(times) // self.count)
        wanted = self.start + self.step / finer * np.arange((self.count - 1) * finer + 1)
        longest *= 1 + 1e-9
        if is_held:
            placed = hold(times, values, wanted, longest, end=max(wanted[-1], times[-1]))
        else:
            placed = interpolate(times, values, wanted, longest)
        if finer > 1:
            placed = resample(placed, 0, finer, self.count)
        placed[self._silent] = np.nan
        self._ways[FILTERED if finer > 1 else HELD if is_held else INTERPOLATED].append(name)
        return placed

    def report(self, values: Floats) -> None:
        """Say how the rows were put on the grid, and where it is empty."""
        context, lattice = self._context, self._lead.lattice
        context.facts["grid"] = ", ".join(sorted(self._ways)) or AS_LOGGED
        what = {
            HELD: "Each value was held until the next sample",
            INTERPOLATED: "Values between samples were interpolated",
            FILTERED: "Faster samples were filtered against aliasing",
        }
        for way, names in self._ways.items():
            context.note(
                "resampled",
                f"{what[way]} to get a row every {self.step:g} s, for {count(len(names), 'channel')}: "
                f"{listing(names)}. The parameters sample_time, fill and max_gap change this.",
            )
        if lattice and not self._ways and (worst := np.abs(lattice.jitter).max()) > 0.02 * self.step:
            context.note(
                "time-jitter",
                f"The times are up to {worst:.3g} s off an even step of {self.step:g} s. The values were "
                "put on that step unchanged.",
            )
        empty = np.isnan(values[:, 0])
        for column in range(1, values.shape[1]):
            if not empty.any():
                return
            empty &= np.isnan(values[:, column])
        edges = np.flatnonzero(np.diff(empty, prepend=False, append=False)).reshape(-1, 2)
        if len(edges):
            first, last = edges[np.argmax(edges[:, 1] - edges[:, 0])]
            context.note(
                "outage",
                f"No channel has a value in {count(np.count_nonzero(empty), 'row')} of {self.count:,}; the "
                f"longest stretch is {count(last - first, 'row')} from "
                f"{show_time(self._origin + self.instants[first])}. They stay missing. If the file has rows "
                "only where something changed, set fill to 'hold' and max_gap.",
                "warning" if empty.mean() > 0.2 else "info",
            )


def _lead(series: list[Series]) -> Series:
    """The first series at the interval at which the median sample of the file was logged."""
    periodic = [own for own in series if own.lattice]
    if 5 * sum(len(own.times) for own in periodic) >= sum(len(own.times) for own in series):
        series = periodic
    ranked = sorted(series, key=lambda own: own.interval)
    weights = np.cumsum([len(own.times) for own in ranked])
    median = ranked[int(np.searchsorted(weights, weights[-1] / 2))]
    alike = [
        own
        for own in series
        if own is median
        or (bool(own.lattice) == bool(median.lattice) and abs(own.interval / median.interval - 1) < 0.02)
    ]
    return min(alike, key=lambda own: (own.times[0], -len(own.times)))


def _common_step(lead: Series, times: Floats) -> float:
    """For uneven times: the tick of the clock that changes were polled on, or else the usual interval."""
    intervals = np.diff(times)
    usual = min(lead.interval, float(intervals.max()))
    tick = float(intervals.min())
    if (
        lead.on_change
        and tick > usual / 20
        and (np.abs(intervals / tick - np.rint(intervals / tick)) < 0.01).all()
    ):
        return shortest(tick, 1e-4 * tick)
    if usual < 1e-12:
        raise InputError("unreadable-time", "The times are too close together. Set time_unit or time_column.")
    return shortest(usual, 0.1 * usual)
