"""How unlikely each subsystem's innovations are for a healthy plant.

A projection z of `baseline` has two sources of variance. Noise gives the same amount however long the
record. The model's own error gives an amount that grows with the samples and with the signals, since
it never averages out; the healthy data tell how large it is. Both are estimates, so the tails are
Student's, with the degrees of freedom of Welch and Satterthwaite.

A real plant has upsets that none of this foresees. Where stretches of its healthy record scored higher than
chance allows, all scores are lowered in proportion.
"""

import numpy as np

from netsid.arrays import Floats
from netsid.monitoring import baseline as column
from netsid.plant.network import Network

HIGHEST = 300.0  # smaller probabilities do not fit in a float
RESOLUTION = 1e-3  # errors under this share of an output's swing are no news, however certain
_FITTED_PER_HELD_OUT = 2.5  # parameters err as if fitted to so many times the baseline's samples
_CHANCE = 2.5  # noise alone seldom makes a squared projection more than this many times its mean
_SOFTER = 0.8  # an estimate from blocks is not trusted below this share of a plainer one
_BURSTS = 0.05  # the most variance of the log power that a record's own bursts may excuse
_LOUDER = 2.0  # noise levels wander, so the innovations' power may rise this much unremarked
_UNFAMILIAR = 2.0  # a model errs more, for their size, on signals of a kind that it has seen little of
_NOISE_DRIFT = 0.25  # the variance of the log power of a healthy sensor's noise, from one record to another
_LASTING = 0.25
_BURSTY = 4.0  # times the variance of the power of steady normal noise
_OF_BURSTS = 0.05**2  # the share of their power that may line up with a probe in another season
_DRIFT_FREEDOM = 4.0
_PARTS, _SHORTEST_PART, _SHARE_OF_PARTS = 4, 64, 0.25


def excitation(new: Floats, healthy: Floats) -> Floats:
    """By output, how many times the power of its healthy motion it has now; at least 1."""
    fast = new[:, column.PACE] / np.fmax(healthy[:, column.PACE], 0.01 * healthy[:, column.POWER] + 1e-300)
    return np.fmax(_wider(new, healthy), fast)


def _wider(new: Floats, healthy: Floats) -> Floats:
    """The part of `excitation` that a noisy sensor cannot feign by shaking the predictor."""
    swing = new[:, column.SWING] + (new[:, column.LEVEL] - healthy[:, column.LEVEL]) ** 2
    return np.fmax(swing / np.fmax(healthy[:, column.SWING], healthy[:, column.POWER] + 1e-300), 1.0)


def jitter(table: Floats) -> Floats:
    """By output, the power with which each innovation undoes the one before. K makes noise do so."""
    return np.asarray(-2 * table[:, column.MEMORY] * table[:, column.POWER])


def score(network: Network, u: Floats, y: Floats, e: Floats, healthy: Floats) -> tuple[Floats, Floats]:
    """The statistics of the innovations `e`, and by subsystem minus the decimal logarithm of a p-value.

    The score is NaN for a subsystem with too few samples. A fault that is there for only part of the
    record passes for noise in the whole, so each quarter is tested too, on a share of the probability.
    """
    whole = column.summarize(network, u, y, e)
    parts = _PARTS if len(e) >= _PARTS * _SHORTEST_PART else 0
    share = _SHARE_OF_PARTS if parts else 0.0
    with np.errstate(all="ignore"):  # what is unknown is NaN throughout
        tests = np.column_stack(
            [_projections(network, whole, healthy), _power(whole, healthy), _noisier(whole, healthy)]
        )
        chance = _smallest(network, tests) / (1 - share)
        for part in range(parts):
            rows = slice(len(e) * part // parts, len(e) * (part + 1) // parts)
            tests = _projections(network, column.summarize(network, u[rows], y[rows], e[rows]), healthy)
            chance = np.fmin(chance, _smallest(network, tests) * parts / share)
    unrest = np.fmax(healthy[[outputs[0] for outputs in network.outputs], column.UNREST], 1.0)
    return whole, np.abs(np.log10(chance.clip(10**-HIGHEST, 1))) / unrest


def _smallest(network: Network, tests: Floats) -> Floats:
    """By subsystem, the chance that any of its outputs' tests gives a p-value as small as its smallest."""
    first = [outputs[0] for outputs in network.outputs]
    smallest = np.fmin.reduceat(np.fmin.reduce(tests, axis=1), first)
    count = np.add.reduceat(np.isfinite(tests).sum(axis=1), first)
    return np.asarray(-np.expm1(count * np.log1p(-smallest)))


def _with_neighbors(network: Network, stronger: Floats) -> Floats:
    """Errors in E grow with the neighbors' signals. Those count for half, so that chance adds nothing."""
    own = np.maximum.reduceat(stronger, [outputs[0] for outputs in network.outputs]).tolist()
    largest = [max(own[j] for j in (i, *neighbors)) for i, neighbors in enumerate(network.neighbors)]
    return np.asarray(np.maximum(stronger, np.array(largest)[network.output_owners] / 2))


def _noise(table: Floats) -> Floats:
    """Outputs by probes. Blocks alone understate it for a probe that moves in only one of them."""
    return np.fmax(table[:, column.SHORT], _SOFTER * table[:, [column.LEFT]])


def _projections(network: Network, new: Floats, healthy: Floats) -> Floats:
    from scipy.special import stdtr

    now, before = _noise(new), _noise(healthy)
    # Short records have short blocks, which miss slow noise; so the healthy data count for half.
    noise = np.fmax(np.where(np.isnan(before), now, (now + before) / 2), _SOFTER * now)
    stronger = _with_neighbors(network, excitation(new, healthy))
    stronger *= np.minimum(stronger, _UNFAMILIAR)
    growth = (stronger * new[:, column.SAMPLES] / healthy[:, column.SAMPLES])[:, None]
    fitting = np.nan_to_num(growth * before / _FITTED_PER_HELD_OUT)
    steady = (healthy[:, column.PROJECTION] ** 2 - _CHANCE * before).clip(0)
    drifting = column.LONG_BLOCKS * (healthy[:, column.LONG] - _CHANCE * before).clip(0)
    # What innovations tell of their successors is the model's error too, and in another season it may last.
    # So is a part of those that come in bursts, as a sensor's noise does not.
    bursty = healthy[:, column.POWER_SHORT] > _BURSTY * 2 / healthy[:, column.SAMPLES]
    share = _LASTING * column.memory(healthy) ** 2 + _OF_BURSTS * bursty
    lasting = share * healthy[:, column.POWER] * healthy[:, column.SAMPLES]
    mismatch = np.nan_to_num(growth * (steady + drifting + lasting[:, None]))
    swing = np.fmax(new[:, column.SWING], healthy[:, column.SWING])
    rounding = RESOLUTION**2 * swing * new[:, column.SAMPLES] + 1e-20 * new[:, column.LEVEL] ** 2
    # While a coarse sensor rests, its rounding error rests too, and does not average out.
    power = np.where(np.isnan(healthy[:, column.POWER]), new[:, column.POWER], healthy[:, column.POWER])
    rounding += power * new[:, column.REPEATS] ** 2 / new[:, column.SAMPLES]
    variance = noise + fitting + mismatch + rounding[:, None] + 1e-300
    blocks = np.fmax(new[:, [column.BLOCKS]] + np.nan_to_num(healthy[:, [column.BLOCKS]]) - 2, 1)
    doubt = ((noise + fitting) / variance) ** 2 / blocks + (mismatch / variance) ** 2 / _DRIFT_FREEDOM
    return np.asarray(2 * stdtr(1 / doubt.clip(1e-3), -np.abs(new[:, column.PROJECTION]) / np.sqrt(variance)))


def _power(new: Floats, healthy: Floats) -> Floats:
    """Catches what the probes miss. The whole of the healthy power may be model error, and grow with it."""
    from scipy.special import stdtr

    allowed = _LOUDER * healthy[:, column.POWER] + RESOLUTION**2 * healthy[:, column.SWING]
    rise = np.log(new[:, column.POWER] / (allowed * excitation(new, healthy)))
    short = np.maximum(healthy[:, column.POWER_SHORT], 2 / healthy[:, column.SAMPLES])
    sampling = short * (1 + healthy[:, column.SAMPLES] / new[:, column.SAMPLES])
    sampling += np.minimum(new[:, column.POWER_SHORT], _BURSTS)
    drifting = column.LONG_BLOCKS * (healthy[:, column.POWER_LONG] - _CHANCE * short).clip(0)
    drifting += _LASTING * column.memory(healthy) ** 2
    doubt = sampling**2 / np.fmax(healthy[:, column.BLOCKS] - 1, 1) + drifting**2 / _DRIFT_FREEDOM
    variance = sampling + drifting
    return np.asarray(stdtr(variance**2 / doubt, -rise / np.sqrt(variance)))


def _noisier(new: Floats, healthy: Floats) -> Floats:
    """Catches a sensor's noise where the predictor follows it, which `_power` takes for motion.

    The model's own error is smooth, and adds no jitter. A plant's upsets do, but they come in bursts.
    """
    from scipy.special import stdtr

    allowed = _LOUDER * healthy[:, column.POWER] + RESOLUTION**2 * healthy[:, column.SWING]
    rise = np.log(jitter(new).clip(1e-300) / (allowed * _wider(new, healthy)))
    sampling = new[:, column.POWER_SHORT] + 1 / (new[:, column.SAMPLES] * new[:, column.MEMORY] ** 2)
    return np.asarray(stdtr(new[:, column.BLOCKS] - 1, -rise / np.sqrt(sampling + _NOISE_DRIFT)))
