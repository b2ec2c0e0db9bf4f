"""What checks and monitors learn from the whole healthy record when a model is identified."""

import math
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from netsid.arrays import Floats
from netsid.monitoring import baseline, jumps
from netsid.monitoring.jumps import BEFORE, TAPS
from netsid.monitoring.scores import RESOLUTION, score
from netsid.plant.network import Cut

_CELLS, _FEWEST_ROWS = 250_000, 2048  # a large tile is calibrated on the end of its record only
_MOST_OUTPUTS, _MOST_INPUTS = 9, 16  # that one filter reads
_ROWS_PER_WEIGHT = 5
_FOLDS = 4
_RIDGES = np.array([1e-7, 1e-5, 1e-3, 1e-1])  # relative to each regressor's power
_WINDOWS, _MOST_WINDOWS = (32, 128), 32  # rows; and how many of each length are scored


def calibrate(
    cut: Cut, first_input: int, own: list[int], u: Floats, y: Floats, e: Floats, healthy: Floats
) -> tuple[Floats, Floats]:
    """The baseline `healthy` with its calibrated columns, and the terms of the `own` subsystems' filters.

    The signals and innovations `e` are samples by the channels of `cut`, with NaN where missing and between
    runs. The whole network numbers its inputs from `first_input`, after its outputs.
    """
    network, recent = cut.network, slice(-max(_CELLS // y.shape[1], _FEWEST_ROWS), None)
    u, y, e = u[recent], y[recent], e[recent]
    table = baseline.widened(healthy)
    table[:, baseline.UNREST] = _unrest(cut, u, y, e, table)[network.output_owners]
    z, numbers = np.vstack([y.T, u.T]), np.array([*cut.outputs, *(first_input + k for k in cut.inputs)])
    # A witness with many gaps would blind the filter most of the time.
    usable = np.isfinite(z).mean(axis=1) >= 0.9 * np.isfinite(y).any(axis=1).mean()
    moving = np.fmax.reduce(z, axis=1) > np.fmin.reduce(z, axis=1)
    terms = [np.empty((0, 2 + TAPS))]
    for i in own:
        around = (i, *network.adjacent[i])
        outputs = [c for j in around for c in network.outputs[j] if usable[c] and moving[c]]
        inputs = [y.shape[1] + c for j in around for c in network.inputs[j]]
        inputs = [c for c in dict.fromkeys(inputs) if usable[c] and moving[c]][:_MOST_INPUTS]
        for k in network.outputs[i]:
            read = [*list(dict.fromkeys([k, *outputs]))[:_MOST_OUTPUTS], *inputs]
            read = read[: max(len(y) // (_ROWS_PER_WEIGHT * TAPS), 1)]
            if moving[k] and (fitted := _fit(z[read])):
                weights, table[k, baseline.JUMP] = fitted
                terms.append(np.column_stack([np.full(len(read), numbers[k]), numbers[read], weights]))
    return table, np.vstack(terms)


def uncalibrated(healthy: Floats) -> tuple[Floats, Floats]:
    """What stands for the result of `calibrate` in a model that goes without."""
    return baseline.widened(healthy), np.empty((0, 2 + TAPS))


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


def _fit(z: Floats) -> tuple[Floats, list[float]] | None:
    """The weights (channels by lags) that estimate a step in the first of the channels, and `baseline.JUMP`.

    The regression is of its change at row t, on what a step at t leaves as it is: its other changes, its
    level before, and the witnesses. Its errors are measured on rows that it was not fitted to.
    """
    center, spread = np.nanmean(z, axis=1), np.nanstd(z, axis=1)
    windows = sliding_window_view((z - center[:, None]) / spread[:, None], TAPS, axis=1)
    basis = np.eye(TAPS) - np.eye(TAPS, k=-1)  # a level and its changes, so that the ridge treats each apart
    X = (basis @ windows.swapaxes(1, 2)).reshape(len(z) * TAPS, -1)
    rows = np.flatnonzero(np.isfinite(X.sum(axis=0)))
    if len(rows) < max(3 * len(X), 60):
        return None
    X = X[:, rows] if len(rows) < X.shape[1] else X
    target, X[BEFORE] = X[BEFORE].copy(), 1.0
    edges = np.linspace(0, len(rows), _FOLDS + 1).astype(int)
    folds = [slice(a, b) for a, b in pairwise(edges)]
    grams, moments = (
        np.array([X[:, f] @ X[:, f].T for f in folds]),
        np.array([X[:, f] @ target[f] for f in folds]),
    )
    gram, moment = grams.sum(axis=0), moments.sum(axis=0)
    penalty = _RIDGES[:, None, None] * np.diag(gram.diagonal() + 1e-9)
    tried = np.linalg.solve((gram - grams)[:, None] + penalty, (moment - moments)[:, None, :, None])[..., 0]
    errors = np.hstack([target[f] - w @ X[:, f] for f, w in zip(folds, tried, strict=True)])
    best = int(np.abs(errors).mean(axis=1).argmin())
    w = -np.linalg.solve(gram + penalty[best], moment)
    constant, w[BEFORE] = w[BEFORE], 1.0
    weights = w.reshape(len(z), TAPS) @ basis * (spread[0] / spread)[:, None]

    r = np.full((z.shape[1], 1), np.nan)
    r[BEFORE + rows, 0] = errors[best] * spread[0]
    scale = max(math.sqrt(np.nanmean(r**2)), RESOLUTION * spread[0])
    ratio = jumps.ratios(r, jumps.trace(weights[0, :, None]), np.array([scale]))
    if (count := np.count_nonzero(np.isfinite(ratio))) < 30:
        return None
    tail = max(float(np.nanmax(ratio)), 1.0) / math.log(count)
    return weights, [constant * spread[0] - weights.sum(axis=1) @ center, scale, tail]
