"""Sensors whose level shifts by less than their noise, told by many rows together.

All channels are averaged over blocks of rows. For each output, a filter over its own past blocks and those of
its witnesses leaves a residual a. A step of size s adds s g(j) to it j blocks later, and g is known from the
filter. So for each onset and length of time,

    s = sum(g a) / sum(g^2),    with the variance    (scale^2 sum(g^2) + wander^2 sum(g)^2) / sum(g^2)^2.

`scale` is the noise of a, and `wander` the part that lasts. Both are measured on the healthy record, so the
tails are Student's.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from netsid.arrays import Floats, Ints
from netsid.monitoring import baseline
from netsid.monitoring.jumps import Jump
from netsid.monitoring.scores import HIGHEST
from netsid.monitoring.witnesses import SHIFT_WEIGHTS, TAPS, Filters

BLOCK = 8  # rows; stored weights depend on this and on the window
NOW = TAPS - 1  # the tap of the block that is explained
_WINDOW = np.convolve(np.ones(BLOCK), np.ones(BLOCK)) / BLOCK**2  # a triangle, which lets no resonance in
_ONSET = BLOCK + BLOCK // 2 - 1  # the row of its first block's window at which a step is taken to lie
_RISE = TAPS + 2  # blocks after which g is constant
_STEP = np.array([0.0] * NOW + [_WINDOW[_ONSET:].sum(), _WINDOW[_ONSET - BLOCK :].sum()] + [1.0] * TAPS)
_LENGTHS = (_RISE, 4 * _RISE, 2**31)  # blocks
_FEWEST = 4  # blocks; fewer cannot tell a step from a bump
_MOST_SHIFTS = 100
_SLOW = 16  # blocks over which the wander is measured
_DOUBT = 0.03  # of an output's spread: a regression on a real plant is never surer of a level than this
TESTS_PER_ROW = len(_LENGTHS) / BLOCK


@dataclass(frozen=True, eq=False)
class ShiftFilter:
    filters: Filters
    healthy: Floats  # by output, the columns of `baseline`

    @classmethod
    def of(cls, terms: Floats, healthy: Floats, outputs: Ints) -> "ShiftFilter":
        return cls(Filters.of(terms, SHIFT_WEIGHTS, healthy[:, baseline.SHIFT_OFFSET], outputs), healthy)

    def find(self, z: Floats, threshold: float) -> tuple[list[Jump], Floats]:
        """The shifts in rows by channels that score above `threshold`, and each output's highest score.

        A score is that of a single trial. The row of a shift is 0 if it began before the record.
        """
        a, found = self.filters.residuals(means(z), NOW), list[Jump]()
        scores, windows = self._scores(a)
        waiting = scores > threshold
        while waiting.any() and len(found) < _MOST_SHIFTS:
            leader = int(np.where(waiting, scores, 0.0).argmax())
            first, last = windows[leader].tolist()
            k, size = self._culprit(a, leader, first, last)
            if all(shift.output != k for shift in found):
                found.append(Jump(k, self._onset(a, k, size, last), size, float(scores[leader])))
            waiting[[leader, *self.filters.readers(k)]] = False
        return found, scores

    def _scores(self, a: Floats) -> tuple[Floats, Ints]:
        """By output the highest score, and the blocks at which its window begins and ends."""
        from scipy.special import stdtr

        scores, windows = np.zeros(a.shape[1]), np.zeros((a.shape[1], 2), dtype=np.int64)
        known = np.flatnonzero(np.isfinite(a).sum(axis=0) >= _FEWEST)
        scale, wander, doubt, blocks = self.healthy[known, baseline.SHIFT][:, 1:].T
        all_sums = _sums(a[:, known], _trace(self.filters.own[:, known]), _LENGTHS)
        for length, sums in zip(_LENGTHS, all_sums, strict=True):
            size = sums.match / sums.energy
            # What a step leaves unexplained counts as noise, so that other upsets do not pass for one.
            left = (sums.power - size * sums.match) / (sums.count - 1)
            noise = np.maximum(scale**2, left) / sums.energy
            slow = (wander * sums.area / sums.energy) ** 2
            variance = noise + slow + doubt**2
            ratio = np.nan_to_num(np.abs(size) / np.sqrt(variance))
            at = ratio.argmax(axis=0), np.arange(len(known))
            # The windows on which the wander was measured overlap, and so are worth half as many again.
            unsure = (noise[at] ** 2 + _SLOW / 1.5 * slow[at] ** 2) / variance[at] ** 2 / blocks
            chance = np.nan_to_num(2 * stdtr(1 / unsure, -ratio[at]), nan=1.0).clip(10**-HIGHEST, 1)
            better = (score := np.abs(np.log10(chance))) > scores[known]
            scores[known[better]] = score[better]
            windows[known[better]] = at[0][better, None] - _RISE + [0, length]
        return scores, windows

    def _culprit(self, a: Floats, leader: int, first: int, last: int) -> tuple[int, float]:
        """Whose step, and how large a one, best explains all residuals in the window of `leader`.

        A bias in a witness shows in its residual too, at times more than in the witness's own.
        """
        rows, scale = slice(max(first, 0), last), self.healthy[:, baseline.SHIFT_SCALE]
        seen, fits = a[rows] / scale, []
        for k in self.filters.readers(leader):
            step = np.zeros((min(last, len(a)), len(self.filters.channels)))
            step[:, k] = _STEP[(np.arange(len(step)) - first + NOW).clip(0, len(_STEP) - 1)]
            effect = (self.filters.residuals(step, NOW) - self.filters.offset)[rows] / scale
            match, energy = np.nansum(effect * seen), np.nansum(effect**2 * np.isfinite(seen)) + 1e-300
            fits.append((match**2 / energy, k, float(match / energy)))
        return max(fits)[1:]

    def _onset(self, a: Floats, k: int, size: float, last: int) -> int:
        """Any window within a shift scores high, but only one from its onset explains all of it."""
        (sums,) = _sums(a[:last, [k]], _trace(self.filters.own[:, [k]]), _LENGTHS[-1:])
        likelihood = np.nan_to_num(np.sign(size) * sums.match / np.sqrt(sums.energy), nan=-np.inf)
        block = int(likelihood.argmax()) - _RISE
        return block * BLOCK + _ONSET if block >= 0 else 0


def means(z: Floats) -> Floats:
    """Blocks by channels, from rows by channels. NaN where most of a block is missing."""
    if len(z) < len(_WINDOW):
        return z[:0]
    seen = np.isfinite(z)
    total, weight = (
        sliding_window_view(values, len(_WINDOW), axis=0)[::BLOCK] @ _WINDOW
        for values in (np.where(seen, z, 0.0), seen.astype(float))
    )
    return np.asarray(total / np.where(weight > 0.7, weight, np.nan))


def measure(a: Floats, own: Floats, spread: Floats) -> Floats:
    """By output, `baseline.SHIFT` but for its offset, from healthy residuals and the weights on itself."""
    blocks = np.isfinite(a).sum(axis=0)
    g = _trace(own)
    (brief,) = _sums(a, g, (_RISE,))
    ratio = np.ma.masked_invalid(brief.match**2 / brief.energy)
    # Where the record had upsets, the noise is taken to be as loud as would make the worst one ordinary.
    power = np.maximum(ratio.mean(axis=0), ratio.max(axis=0) / (2 * np.log(blocks.clip(2)))).filled(np.nan)
    sums = np.ma.masked_invalid(sliding_window_view(a, _SLOW, axis=0).mean(axis=2) ** 2).mean(axis=0)
    # The fitted level errs too, by as much as the mean of all blocks.
    lasting = np.fmax(sums.filled(np.nan) - power / _SLOW, 0.0) + power / blocks.clip(1)
    # A power that a few upsets make up is known as if from fewer blocks.
    kurtosis = (
        blocks * np.nansum((a / spread) ** 4, axis=0) / np.nansum((a / spread) ** 2, axis=0).clip(1e-100) ** 2
    )
    worth = 2 * blocks / np.maximum(kurtosis - 1, 2)
    return np.column_stack([np.sqrt(power), np.sqrt(lasting), _DOUBT * spread, worth])


@dataclass(frozen=True, eq=False)
class _Sums:
    """Onsets by outputs, over the blocks with a residual; NaN where those are too few."""

    count: Floats
    match: Floats  # of g a
    energy: Floats  # of g^2
    area: Floats  # of g
    power: Floats  # of a^2


def _trace(own: Floats) -> Floats:
    """g, as blocks by outputs, from each one's weights on itself. It stays as it is in the last block."""
    return np.asarray(sliding_window_view(_STEP, TAPS) @ own)


def _sums(a: Floats, g: Floats, lengths: tuple[int, ...]) -> Iterator[_Sums]:
    """For each of `lengths`, or up to the end. The first `_RISE` onsets lie before the first block."""
    padded = np.pad(a, ((_RISE, _RISE), (0, 0)), constant_values=np.nan)
    seen, a = np.isfinite(padded).astype(float), np.nan_to_num(padded)
    onsets, flat = np.arange(len(a) - _RISE), np.ones_like(g)
    parts = []
    for values, weights in ((seen, flat), (a, g), (seen, g**2), (seen, g), (a**2, flat)):
        rise = sum(values[j : j + len(onsets)] * weights[j] for j in range(_RISE))
        parts.append((rise, np.pad(values.cumsum(axis=0), ((1, 0), (0, 0))) * weights[-1]))
    for length in lengths:
        ends = np.minimum(onsets + length, len(a))
        sums = np.array([rise + total[ends] - total[onsets + _RISE] for rise, total in parts])
        yield _Sums(*np.where((sums[0] >= _FEWEST) & (sums[2] > 0), sums, np.nan))
