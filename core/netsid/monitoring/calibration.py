"""What checks and monitors learn from the whole healthy record when a model is identified."""

import math

import numpy as np

from netsid.arrays import Bools, Floats
from netsid.monitoring import baseline, jumps, shifts
from netsid.monitoring.scores import score
from netsid.monitoring.witnesses import JUMP_WEIGHTS, SHIFT_WEIGHTS, TAPS, TERM, Fitted, fit
from netsid.plant.network import Cut, Network

_CELLS, _FEWEST_ROWS = 250_000, 2048  # a large tile is calibrated on the end of its record only
_MOST_OUTPUTS, _MOST_INPUTS = 9, 16  # that one filter reads
_ROWS_PER_WEIGHT, _BLOCKS_PER_WEIGHT = 5, 3
_RIDGES, _BLOCK_RIDGES = (1e-7, 1e-5, 1e-3, 1e-1), (1e-5, 1e-3, 1e-2, 1e-1)
_WINDOWS, _MOST_WINDOWS = (32, 128), 32  # rows; and how many of each length are scored
_SHARP = 0.4  # of an output's spread: where so small a jump is found, shifts would add only false alarms
_PLAIN_CELLS, _PLAIN_ROWS = 32_000, 640  # enough where any stretch of the record is like any other
_BEYOND_CHANCE = 5.5  # standard deviations, which white noise passes once in some 10^7 trials


def calibrate(
    cut: Cut, first_input: int, own: list[int], u: Floats, y: Floats, e: Floats, healthy: Floats
) -> tuple[Floats, Floats]:
    """The baseline `healthy` with its calibrated columns, and the terms of the `own` subsystems' filters.

    The signals and innovations `e` are samples by the channels of `cut`, with NaN where missing and between
    runs. The whole network numbers its inputs from `first_input`, after its outputs.
    """
    network, table = cut.network, baseline.widened(healthy)
    rows, ridges = max(_CELLS // y.shape[1], _FEWEST_ROWS), list(_RIDGES)
    longer = slice(-shifts.BLOCK * rows, None)
    if _plain(e[-rows:, [k for i in own for k in network.outputs[i]]]):
        table[:, baseline.UNREST] = 1.0
        rows, ridges = max(_PLAIN_CELLS // y.shape[1], _PLAIN_ROWS), ridges[1:2]
    else:
        unrest = _unrest(cut, u[-rows:], y[-rows:], e[-rows:], table)
        table[:, baseline.UNREST] = unrest[network.output_owners]

    z = np.vstack([y[-rows:].T, u[-rows:].T])
    reads = [read[: max(z.shape[1] // (_ROWS_PER_WEIGHT * TAPS), 1)] for read in _witnesses(network, own, z)]
    if not reads:
        return table, np.empty((0, TERM))
    outputs, firsts = [read[0] for read in reads], np.cumsum([0, *map(len, reads)])
    numbers = np.array([*cut.outputs, *(first_input + k for k in cut.inputs)])
    terms = np.zeros((firsts[-1], TERM))
    terms[:, 0], terms[:, 1] = numbers[outputs].repeat(np.diff(firsts)), numbers[np.concatenate(reads)]

    def keep(chosen: list[int], fitted: Fitted, figures: Floats, columns: slice, taps: slice) -> None:
        for at, weights, *row in zip(chosen, fitted.weights, fitted.offset, *figures.T, strict=True):
            if np.isfinite(row).all():
                table[outputs[at], columns], terms[firsts[at] :, taps][: len(weights)] = row, weights

    quick = fit(z, reads, jumps.BEFORE, ridges)
    figures = jumps.measure(quick.errors, quick.own, quick.spread)
    keep(list(range(len(reads))), quick, figures, baseline.JUMP, JUMP_WEIGHTS)
    if blunt := np.flatnonzero(jumps.reach(*figures.T) > _SHARP * quick.spread).tolist():
        z = shifts.means(np.hstack([y[longer], u[longer]])).T
        most = max(z.shape[1] // (_BLOCKS_PER_WEIGHT * TAPS), 1)
        slow = fit(z, [reads[at][:most] for at in blunt], shifts.NOW, _BLOCK_RIDGES)
        if np.isfinite(slow.offset).any():
            figures = shifts.measure(slow.errors, slow.own, quick.spread[blunt])
            keep(blunt, slow, figures, baseline.SHIFT, SHIFT_WEIGHTS)
    return table, terms[terms[:, JUMP_WEIGHTS].any(axis=1)]


def uncalibrated(healthy: Floats) -> tuple[Floats, Floats]:
    """What stands for the result of `calibrate` in a model that goes without."""
    return baseline.widened(healthy), np.empty((0, TERM))


def _witnesses(network: Network, own: list[int], z: Floats) -> list[list[int]]:
    """For each output of `own` that moves, the rows of `z` that its filters read, with itself first."""
    seen: Bools = np.isfinite(z)
    count = len(network.output_names)
    moving = np.fmax.reduce(z, axis=1) > np.fmin.reduce(z, axis=1)
    # A witness with many gaps would blind the filter most of the time.
    usable = (moving & (seen.mean(axis=1) >= 0.9 * seen[:count].any(axis=0).mean())).tolist()
    reads = []
    for i in own:
        around = (i, *network.adjacent[i])
        outputs = [c for j in around for c in network.outputs[j] if usable[c]]
        inputs = dict.fromkeys(count + c for j in around for c in network.inputs[j] if usable[count + c])
        reads += [
            [*list(dict.fromkeys([k, *outputs]))[:_MOST_OUTPUTS], *list(inputs)[:_MOST_INPUTS]]
            for k in network.outputs[i]
            if moving[k]
        ]
    return reads


def _plain(e: Floats) -> bool:
    """Whether all innovations look like steady white noise, in their means and powers over any window."""
    length = _WINDOWS[0]
    if (count := len(e) // length) < _MOST_WINDOWS:
        return False
    windows = np.nan_to_num(e[-count * length :].T).reshape(e.shape[1], count, length)
    power = np.einsum("owk,owk->ow", windows, windows) / length
    usual = power.mean(axis=1, keepdims=True).clip(1e-300)
    mean = windows.sum(axis=2) / np.sqrt(length * usual)
    longer = mean[:, count % 4 :].reshape(len(mean), -1, 4).sum(axis=2) / 2
    # The cube root makes a mean of squares nearly normal.
    loudness, wander = np.cbrt(power / usual), np.cbrt((mean**2).mean(axis=1))
    departures = mean, longer, (loudness - 1) * math.sqrt(4.5 * length), (wander - 1) * math.sqrt(4.5 * count)
    return all(np.abs(departure).max() < _BEYOND_CHANCE for departure in departures)


def _unrest(cut: Cut, u: Floats, y: Floats, e: Floats, healthy: Floats) -> Floats:
    """By subsystem, how many times higher than by chance the scores of stretches of the record went."""
    unrest = np.ones(len(cut.network))
    for length in _WINDOWS:
        if count := min(len(y) // length, _MOST_WINDOWS):
            windows = [slice(a, a + length) for a in np.linspace(0, len(y) - length, count).astype(int)]
            scores = [score(cut.network, u[w], y[w], e[w], healthy)[1] for w in windows]
            # The highest of n honest scores passes log10(n) + 1 only one time in ten.
            unrest = np.fmax(unrest, np.fmax.reduce(scores) / (math.log10(count) + 1))
    return unrest
