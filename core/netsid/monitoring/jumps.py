"""Sensors that jump, told by what the channels around them say.

A predictor soon takes a biased sensor at its word, so on a real plant a bias shows best at its onset. For
each output, a short filter over it and its witnesses (the outputs and inputs nearby) estimates by how much
it stepped at row t:

    r(t) = offset + sum over channels c and lags j of w[c, j] z_c(t + j),    -BEFORE <= j <= AFTER.

A true step leaves a known trace in r at the rows around t, and a plant's own upsets leave others. So r(t) is
divided by what that trace leaves unexplained, or by its healthy size if that is more. The healthy record
tells how far this ratio reaches by chance. `calibration` fits all of this.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netsid.arrays import Floats, Ints
from netsid.monitoring import baseline
from netsid.monitoring.scores import HIGHEST, RESOLUTION
from netsid.monitoring.witnesses import JUMP_WEIGHTS, TAPS, Filters

BEFORE = 3  # stored weights depend on this
AFTER = TAPS - 1 - BEFORE
_EARLIER, _LATER = 8, 4  # rows of r on each side of a step that must fit its trace
_RIVALS = 2  # rows by which a step may show in a witness before it shows where it is
PAST = BEFORE + _EARLIER  # the rows that a verdict needs before its own
DELAY = AFTER + _LATER + _RIVALS  # and after it
_LAGS = np.arange(-_EARLIER, _LATER + 1)
_MOST_JUMPS = 200
_MOST_LEFT = 0.9  # of the energy of the residuals nearby, where other sensors may jump at the same time
_FEWEST_RATIOS = 30
_RARE = 1e-6  # about the chance in one row at which a check of common size raises an alarm
_MEDIAN_CHANGE = 0.954  # of white noise, in standard deviations


@dataclass(frozen=True)
class Jump:
    output: int  # its place among the filter's outputs
    row: int
    size: float
    score: float


@dataclass(frozen=True, eq=False)
class JumpFilter:
    filters: Filters
    scale: Floats  # the healthy size of r; NaN for an output without a filter
    tail: Floats  # the rise of the ratio that makes it e times as rare

    @classmethod
    def of(cls, terms: Floats, healthy: Floats, outputs: Ints) -> "JumpFilter":
        """`healthy` has a row for each of `outputs`."""
        filters = Filters.of(terms, JUMP_WEIGHTS, healthy[:, baseline.JUMP_OFFSET], outputs)
        scale = np.where(np.isnan(filters.offset), np.nan, healthy[:, baseline.JUMP_SCALE])
        return cls(filters, scale, healthy[:, baseline.JUMP_TAIL])

    @property
    def channels(self) -> Ints:
        return self.filters.channels

    @cached_property
    def _trace(self) -> Floats:
        return trace(self.filters.own)

    def sizes(self, z: Floats) -> Floats:
        """r, samples by outputs, from samples by `channels`. NaN near the ends and near missing values."""
        return self.filters.residuals(z, BEFORE)

    def scores(self, r: Floats, scale: Floats, rows: slice = slice(None)) -> Floats:
        """Minus the decimal logarithm of the chance of such a step in each of `rows`, or 0 if unknown."""
        ratio = ratios(r, self._trace, scale, rows)
        # The tail is taken to be exponential, and never lighter than that of normal noise.
        return np.nan_to_num(np.minimum(ratio / self.tail, ratio**2 / 2) / math.log(10)).clip(max=HIGHEST)

    def first(self, r: Floats, scores: Floats, row: int, threshold: float) -> Jump:
        """The step that best explains the `scores` of the rows from `row` on, of which one is too high.

        Its score is 0 if it explains little of the residuals that it reaches, whose cause lies elsewhere.
        """
        near = scores[: 1 + _RIVALS]
        evidence = np.nan_to_num(ratios(r, self._trace, self.scale, slice(row, row + len(near))))
        at, k = np.unravel_index(np.where(near > threshold / 2, evidence, -1.0).argmax(), near.shape)
        row += int(at)
        step = np.zeros((PAST + _LATER + AFTER + 1, len(self.channels)))
        step[PAST:, k] = r[row, k]
        effect = (self.sizes(step) - self.filters.offset)[BEFORE:-AFTER] / self.scale
        reached = np.nansum(effect**2, axis=0) > 0
        seen = (r[row - _EARLIER : row + _LATER + 1] / self.scale)[:, reached]
        explains = np.nansum((seen - effect[:, reached]) ** 2) < _MOST_LEFT * np.nansum(seen**2)
        return Jump(int(k), row, float(r[row, k]), float(near[at, k]) if explains else 0.0)

    def find(self, z: Floats, threshold: float) -> tuple[list[Jump], Floats]:
        """The steps in a record that score above `threshold`, and each output's highest score."""
        z, found = z.copy(), list[Jump]()
        r = self.sizes(z)
        # A sensor that has become noisy must not seem to jump.
        changes = np.sort(np.abs(np.diff(r, axis=0)), axis=0)  # NaN last
        typical = changes[np.isfinite(changes).sum(axis=0) // 2, np.arange(r.shape[1])]
        scale = np.maximum(self.scale, typical / _MEDIAN_CHANGE)
        scores = self.scores(r, scale)
        highest, row = scores.max(axis=0), 0
        while len(found) < _MOST_JUMPS and len(rows := np.flatnonzero(scores[row:].max(axis=1) > threshold)):
            row += int(rows[0])
            jump = self.first(r, scores[row:], row, threshold)
            if jump.score > threshold:
                found.append(jump)
                z[jump.row :, jump.output] -= jump.size
                scores = self.scores(r := self.sizes(z), scale)
            else:
                row += 1
        return found, highest


def measure(r: Floats, own: Floats, spread: Floats) -> Floats:
    """By output, `scale` and `tail`, from its healthy r and its weights on itself. NaN if r is too short."""
    scale = np.sqrt(np.nansum(r**2, axis=0) / np.isfinite(r).sum(axis=0).clip(1))
    scale = np.maximum(scale, RESOLUTION * spread).clip(1e-150)
    ratio = ratios(r, trace(own), scale)
    count = np.isfinite(ratio).sum(axis=0)
    rarity = np.log(np.where(count >= _FEWEST_RATIOS, count, np.nan))
    return np.column_stack([scale, np.fmax.reduce(ratio, axis=0, initial=1.0) / rarity])


def reach(scale: Floats, tail: Floats) -> Floats:
    """About the smallest step that raises an alarm."""
    return scale * np.maximum(-math.log(_RARE) * tail, math.sqrt(-2 * math.log(_RARE)))


def trace(own: Floats) -> Floats:
    """What a unit step at row 0 adds to r at the rows around it, from outputs' weights on themselves."""
    return np.asarray((_LAGS[:, None] + np.arange(-BEFORE, AFTER + 1) >= 0) @ own)


def ratios(r: Floats, trace: Floats, scale: Floats, rows: slice = slice(None)) -> Floats:
    """For `rows`, the size of a step over the most that it leaves unexplained before or after it."""
    first, last, _ = rows.indices(len(r))
    padded = np.full((_EARLIER + len(r) + _LATER, r.shape[1]), np.nan)
    padded[_EARLIER : _EARLIER + len(r)] = r
    noise = scale**2
    for side in (range(_EARLIER), range(_EARLIER + 1, len(_LAGS))):
        left = sum((padded[first + j : last + j] - trace[j] * r[rows]) ** 2 for j in side)
        noise = np.maximum(noise, left / len(side))
    return np.asarray(np.abs(r[rows]) / np.sqrt(noise))
