"""A region's record set against its model, with spikes and stuck sensors found and left out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from netsid.arrays import Bools, Floats
from netsid.findings import Finding
from netsid.monitoring import baseline
from netsid.monitoring.regions import Region
from netsid.monitoring.tracking import Track, free_running, settling, spread, track

_SHORTEST_STUCK = 12
_SPIKE = 5.0  # times the 90th percentile of its like: about eight standard deviations


@dataclass(frozen=True)
class Stuck:
    """An output that stood still when it should have moved."""

    output: int
    rows: slice
    severity: float  # the root mean square of what it missed, in healthy innovations


@dataclass(frozen=True, eq=False)
class Review:
    """Arrays are samples by channels."""

    y: Floats  # NaN also at spikes and where stuck
    predicted: Track
    simulated: Floats | None  # None for a model that diverges when it runs free
    stuck: list[Stuck]
    spikes: Bools

    @property
    def innovations(self) -> Floats:
        return self.y - self.predicted.y

    @property
    def expected(self) -> Floats:
        """What healthy sensors would have shown, as free of the real ones as the model allows."""
        return self.predicted.y if self.simulated is None else self.simulated


def review(region: Region) -> Review:
    """A bad sensor must not reach its neighbors through the predictor, so this may take two passes."""
    still = _still(region)
    first = _follow(region, still, np.zeros(region.y.shape, dtype=bool))
    stuck = [found for run in still if (found := _confirm(region, run, first.expected))]
    spikes = _spikes(region, first)
    if len(stuck) == len(still) and not spikes.any():
        return Review(first.y, first.predicted, first.simulated, stuck, spikes)
    return _follow(region, stuck, spikes)


def left_out(region: Region, seen: Review) -> Iterator[Finding]:
    """What was ignored of the region's own outputs."""
    spikes = seen.spikes.sum(axis=0)
    ignored = (np.isnan(seen.y) & ~np.isnan(region.y)).sum(axis=0)
    for k in np.flatnonzero(ignored[region.own_outputs]).tolist():
        if spikes[k]:
            yield region.finding(
                k, "spikes", f"has spikes in {spikes[k]} samples, which were left out.", "info"
            )
        if frozen := ignored[k] - spikes[k]:
            yield region.finding(
                k, "frozen-sensor", f"stands still in {frozen} samples, which were left out.", "info"
            )


def most_repeats(healthy: Floats) -> Floats:
    """By output, the run of one value from which it may be stuck."""
    return np.fmax(4 * healthy[:, baseline.REPEATS], _SHORTEST_STUCK)


def _follow(region: Region, stuck: list[Stuck], spikes: Bools) -> Review:
    model, y = region.model, np.where(spikes, np.nan, region.y)
    for run in stuck:
        y[run.rows, run.output] = np.nan
    predicted = track(model, region.u, y, region.noise, region.experiments)
    simulated = None
    if not model.K.count_nonzero():
        simulated = predicted.y
    elif settling(model.A, max(rows.stop - rows.start for rows in region.experiments)):
        simulated = track(free_running(model), predicted.u, y, region.noise, region.experiments).y
    return Review(y, predicted, simulated, stuck, spikes)


def _still(region: Region) -> list[Stuck]:
    """Runs of one value that are far longer than any in the healthy data."""
    limits = most_repeats(region.healthy)
    runs = []
    for k in np.flatnonzero(baseline.longest_repeats(region.y.T) >= limits).tolist():
        rows = np.flatnonzero(~np.isnan(region.y[:, k]))
        edges = np.flatnonzero(np.diff(region.y[rows, k], prepend=np.nan, append=np.nan))
        for run in np.flatnonzero(np.diff(edges) >= limits[k]):
            runs.append(Stuck(k, slice(int(rows[edges[run]]), int(rows[edges[run + 1] - 1]) + 1), 0.0))
    return runs


def _confirm(region: Region, run: Stuck, expected: Floats) -> Stuck | None:
    """A coarse sensor on a plant at rest stands still too, so the model must have moved meanwhile."""
    k, due = run.output, expected[run.rows, run.output]
    noise, swing = region.noise[k], np.sqrt(region.healthy[k, baseline.SWING])
    if np.isnan(noise):
        swing = spread(expected[:, [k]], region.model.y0[[k]])[0]
        noise = 0.05 * swing
    fine = region.healthy[k, baseline.REPEATS] <= 2  # it shows every little motion
    never_rests = fine and noise > 0.01 * swing
    if np.ptp(due) <= max(4 * noise, (0.05 if fine else 0.5) * swing) and not never_rests:
        return None
    missed = np.sum((due - region.y[run.rows.start, k]) ** 2) / len(expected)
    return Stuck(k, run.rows, float(np.sqrt(missed) / max(noise, 1e-3 * swing, 1e-300)))


def _spikes(region: Region, first: Review) -> Bools:
    """Samples that leap out and back, both in the measurement and in the innovations."""
    from scipy.ndimage import median_filter

    e = np.nan_to_num(first.innovations)
    spikes = np.zeros(e.shape, dtype=bool)
    size = np.abs(e)
    floor = np.fmax(region.noise, 1e-3 * spread(region.y, region.model.y0))
    for k in np.flatnonzero(size.max(axis=0) > 7 * np.fmax(floor, size.mean(axis=0))):
        rows = np.flatnonzero(~np.isnan(first.y[:, k]))
        jolt, leap = (np.abs(s - median_filter(s, 5, mode="mirror")) for s in (e[rows, k], first.y[rows, k]))
        usual = max(np.quantile(jolt, 0.9), 1.5 * floor[k])
        spikes[rows, k] = (jolt > _SPIKE * usual) & (leap > jolt / 2)
    return spikes
