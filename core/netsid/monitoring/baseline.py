"""Statistics of innovations: stored with a model for healthy data, and measured anew by each check.

A model that is right leaves innovations that nothing known beforehand can explain. So each output's
innovations are regressed on four probes: a constant (an offset), the prediction (a wrong gain), its
change since the last sample (a wrong speed), and the subsystem's own inputs one sample earlier. With
the probes made orthonormal, each gives a projection z. How z scatters between blocks of time tells
its variance without assuming that the innovations are white, Gaussian or equally loud throughout.

The columns below are stored in model files. Append new ones; never move or redefine one.
"""

import numpy as np
import scipy.sparse as sp

from netsid.arrays import Floats
from netsid.kernels.summaries import centered
from netsid.plant.network import Network

SAMPLES = 0  # how many innovations there are; the other columns are NaN if too few
POWER = 1  # their mean square
LEFT = 2  # the variance that the probes leave
BLOCKS = 3  # the effective number of short blocks
LEVEL = 4  # the mean of the prediction
SWING = 5  # its variance
PACE = 6  # the mean square of its changes
REPEATS = 7  # the longest run of equal measurements
POWER_SHORT = 8  # the variance of POWER, relative to its square, judged from short blocks
POWER_LONG = 9  # the same from long blocks
PROJECTION = slice(10, 14)  # z for each probe
SHORT = slice(14, 18)  # its variance, judged from short blocks
LONG = slice(18, 22)  # the same from long blocks
MEMORY = 22  # the correlation of each innovation with the one before, about zero rather than their mean
MEASURED = 23  # `summarize` gives the columns above; `calibration` adds those below, which a model may lack
UNREST = 23  # how many times too high the scores of healthy stretches went
JUMP = slice(24, 27)
JUMP_OFFSET, JUMP_SCALE, JUMP_TAIL = 24, 25, 26  # as in `jumps.JumpFilter`
SHIFT = slice(27, 32)  # offset, scale, wander, the least doubt about a size, and blocks; as in `shifts`
SHIFT_OFFSET, SHIFT_SCALE = 27, 28
COLUMNS = 32

FEWEST_SAMPLES = 12
LONG_BLOCKS = 4
_SHORT_BLOCKS = 32
_PROBES = 4
_CELLS_AT_ONCE = 2**16  # so that the work stays in the processor's cache


def summarize(network: Network, u: Floats, y: Floats, innovations: Floats) -> Floats:
    """Outputs by the `MEASURED` columns, from arrays of samples by channels with NaN where missing."""
    samples, outputs = y.shape
    table = np.full((outputs, MEASURED), np.nan)
    table[:, SAMPLES] = 0
    if samples < FEWEST_SAMPLES:
        return table
    drive = _own_inputs(network, u)
    width = max(_CELLS_AT_ONCE // samples, 8)
    with np.errstate(all="ignore"):  # outputs without samples, or of a model that diverges, give NaN
        for first in range(0, outputs, width):
            part = slice(first, first + width)
            measured, errors = (np.ascontiguousarray(series[:, part].T) for series in (y, innovations))
            table[part] = _summarize(measured, errors, drive[part])
    table[~(table[:, SAMPLES] >= FEWEST_SAMPLES) | ~np.isfinite(table).all(axis=1), POWER:] = np.nan
    return table


def widened(stored: Floats) -> Floats:
    """A copy with exactly `COLUMNS`, of which those that were not stored are NaN."""
    table = np.full((len(stored), COLUMNS), np.nan)
    table[:, : stored.shape[1]] = stored[:, :COLUMNS]
    return table


def memory(table: Floats) -> Floats:
    """By output, `MEMORY` where it is positive beyond chance, and zero elsewhere."""
    return np.where(table[:, MEMORY] * np.sqrt(table[:, SAMPLES]) > 4, table[:, MEMORY], 0.0)


def wander(table: Floats) -> Floats:
    """By output, the mean square of the innovations' mean over a long block."""
    return (table[:, PROJECTION.start] ** 2 + LONG_BLOCKS * table[:, LONG.start]) / table[:, SAMPLES]


def _own_inputs(network: Network, u: Floats) -> Floats:
    """Outputs by samples: the sum of the standardized inputs of each output's subsystem, but the shared."""
    moves = centered(u.T, ~np.isnan(u.T))
    norms = np.sqrt(np.vecdot(moves, moves))
    own = [inputs[: len(inputs) - len(network.shared)] for inputs in network.inputs]
    columns = np.array([k for inputs in own for k in inputs], dtype=int)
    weights = sp.csr_array(
        (1 / np.where(norms > 0, norms, 1.0)[columns], columns, np.cumsum([0, *map(len, own)])),
        shape=(len(network), u.shape[1]),
    )
    return np.asarray(weights[network.output_owners] @ moves)


def _summarize(y: Floats, e: Floats, drive: Floats) -> Floats:
    """Arrays are outputs by samples."""
    outputs, samples = y.shape
    steps = -(-samples // _SHORT_BLOCKS)
    padded = np.zeros((outputs, _PROBES + 1, _SHORT_BLOCKS * steps))
    constant, level, change, pushed, error = padded[:, :, :samples].swapaxes(0, 1)
    np.subtract(y, e, out=level)
    absent = ~np.isfinite(level)
    constant[:], error[:], pushed[:, 1:] = 1.0, e, drive[:, :-1]
    np.subtract(level[:, 1:], level[:, :-1], out=change[:, 1:])
    count = samples - np.array([np.count_nonzero(row) for row in absent])
    level[absent] = 0.0
    mean = level.sum(axis=1) / np.maximum(count, 1)
    level -= mean[:, None]
    if absent.any():
        change[~np.isfinite(change)] = 0.0
        for signal in (constant, level, pushed, error):
            signal[absent] = 0.0

    blocks = padded.reshape(outputs, _PROBES + 1, _SHORT_BLOCKS, steps).swapaxes(1, 2)
    products = blocks[:, :, :, :] @ blocks[:, :, :-1].swapaxes(2, 3)  # outputs, blocks, signals, probes
    energy = np.vecdot(blocks[:, :, -1], blocks[:, :, -1])
    sizes, total = products[:, :, 0, 0], products.sum(axis=1)
    whiten = _whitener(total[:, :-1])
    z = (whiten @ total[:, -1, :, None])[:, :, 0]
    remove_fit = np.concatenate([-(z[:, None] @ whiten)[:, 0], np.ones((outputs, 1))], axis=1)
    scatter = np.einsum("os,obsp->obp", remove_fit, products) @ whiten.swapaxes(1, 2)
    share = sizes / count[:, None]
    loudness = energy / energy.sum(axis=1, keepdims=True).clip(1e-300) - share

    table = np.empty((outputs, MEASURED))
    table[:, SAMPLES], table[:, POWER] = count, energy.sum(axis=1) / count
    table[:, LEFT] = (energy.sum(axis=1) - (z**2).sum(axis=1)).clip(0) / (count - _PROBES)
    table[:, BLOCKS] = 1 / (share**2).sum(axis=1)
    table[:, LEVEL], table[:, SWING], table[:, PACE] = mean, total[:, 1, 1] / count, total[:, 2, 2] / count
    table[:, REPEATS] = longest_repeats(y)
    table[:, MEMORY] = np.vecdot(error[:, 1:], error[:, :-1]) / energy.sum(axis=1).clip(1e-300)
    table[:, PROJECTION] = z
    scatter = np.concatenate([scatter, loudness[:, :, None]], axis=2)
    for length, probes, power in [(1, SHORT, POWER_SHORT), (_SHORT_BLOCKS // LONG_BLOCKS, LONG, POWER_LONG)]:
        sums = scatter.reshape(outputs, -1, length, _PROBES + 1).sum(axis=2)
        lost = (share.reshape(outputs, -1, length).sum(axis=2) ** 2).sum(axis=1)  # to fitting z
        variance = np.einsum("obp,obp->op", sums, sums) / (1 - lost).clip(0.1)[:, None]
        table[:, probes], table[:, power] = variance[:, :-1], variance[:, -1]
    return table


def _whitener(gram: Floats) -> Floats:
    """W with W G W' = I, lower triangular, but near zero along probes that repeat earlier ones."""
    gram = np.where(np.isfinite(gram).all(axis=(1, 2), keepdims=True), gram, 0.0)
    norms = np.sqrt(np.einsum("opp->op", gram))
    norms[norms == 0] = 1.0
    correlation = gram / norms[:, :, None] / norms[:, None, :] + 1e-8 * np.eye(_PROBES)
    return np.asarray(np.linalg.inv(np.linalg.cholesky(correlation)) / norms[:, None, :])


def longest_repeats(y: Floats) -> Floats:
    """The length of the longest run of equal values in each row."""
    same = y[:, 1:] == y[:, :-1]
    longest = np.ones(len(y))
    if len(rows := np.flatnonzero(same.any(axis=1))):
        position = np.arange(1, y.shape[1])
        begun = np.maximum.accumulate(np.where(same[rows], 0, position), axis=1)
        longest[rows] = (position - begun).max(axis=1) + 1
    return longest
