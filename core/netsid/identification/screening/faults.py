"""Samples that a sensor or logger got wrong: spikes and frozen stretches."""

import numpy as np
from scipy.ndimage import median_filter

from netsid.arrays import Bools, Floats
from netsid.identification.screening.signals import Signals, after, stretches
from netsid.kernels.lagged import Window, ridge_solve
from netsid.kernels.series import Series
from netsid.kernels.summaries import steps_of
from netsid.plant.network import Network

_JUMP = 5.0  # times the 90th percentile of a channel's steps, or about 8 sigma
_OUTLIER = 7.0  # sigma of the one-step error
_FLICKER = 2.5  # steps of a coarse sensor, which flickers by one or two between its levels
_FROZEN = 10  # samples
_RESPONSE = 12  # samples within which an output answers a pulse
_DEPTH = 6


def gross_spikes(network: Network, u: Floats, y: Floats) -> tuple[Bools, Bools]:
    """Of inputs and outputs: samples far from those on both sides, but for a pulse and its response."""
    (_, pulses), (jumps, spikes) = _jumps(u, 0.0), _jumps(y, _FLICKER)
    glitches = np.zeros_like(pulses)
    for k in np.flatnonzero(pulses.any(axis=1)):
        low, high = np.quantile(u[k], [0.02, 0.98])
        glitches[k] = pulses[k] & (high > low) & (np.abs(u[k] - (low + high) / 2) > 5 * (high - low))
        readers = [i for i, own in enumerate(network.inputs) if k in own]
        answered = np.flip(jumps[[o for i in readers for o in network.outputs[i]]].any(axis=0))
        glitches[k] &= ~after(answered, _RESPONSE)[::-1]
        reached = [o for i in readers + network.halo(readers, 2, upstream=False) for o in network.outputs[i]]
        spikes[reached] &= ~after(pulses[k], _RESPONSE)
    return glitches, spikes


def _jumps(series: Floats, flicker: float) -> tuple[Bools, Bools]:
    """Unusually large steps, and among them those that return within two samples.

    A spike is larger than `flicker` times the smallest step.
    """
    jumps, spikes = np.zeros(series.shape, dtype=bool), np.zeros(series.shape, dtype=bool)
    stride = max((series.shape[1] - 1) // 400, 1) | 1
    sample = np.sort(np.abs(series[:, 1::stride] - series[:, :-1:stride]))
    limits = _JUMP * sample[:, int(0.9 * sample.shape[1])]
    for c in np.flatnonzero(steps_of(series).largest > limits):
        signal, steps = series[c], np.abs(np.diff(series[c]))
        smallest = steps[steps > 0].min()  # a coarse sensor mostly repeats itself
        limit = limits[c] or (_JUMP * smallest if steps.max() > _JUMP * smallest else smallest / 2)
        jumps[c, 1:] = steps > limit
        spikes[c] = np.abs(signal - median_filter(signal, 5, mode="mirror")) > max(limit, flicker * smallest)
        low, high = np.quantile(signal, [0.02, 0.98])
        ends = [0, 1, -2, -1]  # a fast start looks the same from one side
        spikes[c, ends] &= np.abs(signal[ends] - (low + high) / 2) > 20 * (high - low)
    return jumps, spikes


def small_spikes(signals: Signals) -> Bools:
    """Output samples within the signal's range that a local regression neither predicts nor sees persist."""
    network, spikes = signals.network, np.zeros_like(signals.seen)
    inside, series = signals.age >= _DEPTH, Series([*signals.y, *signals.u], _DEPTH)
    for i, own in enumerate(network.outputs):
        near = [k for j in (i, *network.neighbors[i]) for k in network.outputs[j]]
        channels = [*near, *(len(signals.y) + k for k in network.inputs[i])]
        columns = np.arange(len(channels) * _DEPTH)
        terms = columns[(columns % _DEPTH > 0) | (columns >= _DEPTH * len(near))]
        rows = inside
        if not signals.complete[near].all():
            rows = inside & ~after(~signals.seen[near].all(axis=0), _DEPTH - 1)
        if np.count_nonzero(rows) < 10 * len(terms):
            continue
        window, targets = Window(series, _DEPTH, channels), _DEPTH * np.arange(len(own))
        covariance = window.covariance(rows)
        weights = np.zeros((len(own), len(columns)))
        weights[np.arange(len(own)), targets] = 1.0
        gram = covariance[terms[:, None], terms]
        weights[:, terms] = -ridge_solve(gram, covariance[terms[:, None], targets], 1e-9).T
        errors = np.empty((len(own), len(rows)))
        window.filter(weights, errors)
        errors *= rows
        for k, error, weight, at in zip(own, errors, weights, targets, strict=True):
            spikes[k] = _isolated(signals.y[k], error, weight[at : at + 3], rows)
    if spikes.any():  # a spike also spoils the predictions that follow it
        spoiled = np.roll(after(spikes, _DEPTH - 2), 1, axis=1)
        for i, own in enumerate(network.outputs):
            near = [k for j in (i, *network.neighbors[i]) for k in network.outputs[j]]
            spikes[list(own)] &= ~spoiled[near].any(axis=0)
    return spikes


def _isolated(signal: Floats, error: Floats, echo: Floats, rows: Bools) -> Bools:
    """Outlying errors at a peak, followed by just the `echo` of one wrong sample; a real upset lingers."""
    sample = np.sort(np.abs(error[rows][:: max(len(error) // 400, 1) | 1]))
    limit = max(_OUTLIER / 1.645 * sample[int(0.9 * len(sample))], 0.25)  # and a quarter of the signal
    isolated = np.abs(error) > limit
    if not isolated.any():
        return isolated
    steps = np.abs(np.diff(signal))[rows[1:]]
    isolated &= np.abs(error) > _FLICKER * steps[steps > 0].min(initial=np.inf)
    at = np.flatnonzero(isolated)
    following = np.append(error, [0.0, 0.0])[at[:, None] + np.arange(1, 3)]
    isolated[at] = np.abs(following - error[at, None] * echo[1:]).max(axis=1) < 0.35 * np.abs(error[at])
    for side in (-1, 1):
        isolated[at] &= (signal[at] - signal.take(at + side, mode="clip")) / error[at] > 0.3
    return isolated


def frozen_stretches(network: Network, u: Floats, y: Floats, seen: Bools) -> Bools:
    """Where an output repeats one value for implausibly long."""
    frozen = np.zeros_like(seen)
    for k in np.flatnonzero(steps_of(y).repeats >= _FROZEN):
        steps = np.abs(np.diff(y[k]))
        moves = steps[(steps > 0) & seen[k, 1:] & seen[k, :-1]]
        if not len(moves):
            continue
        typical, resolution = np.median(moves), moves.min()
        held = stretches((steps == 0) & seen[k, 1:])
        runner_up = sorted([0, 0, *(end - start for start, end in held)])[-2]
        i = network.output_owners[k]
        causes = [
            *u[list(network.inputs[i])],
            *(y[o] for j in network.neighbors[i] for o in network.outputs[j]),
        ]
        for start, end in held:
            if end - start < _FROZEN:
                continue
            driven = max(
                (cause[start : end - _FROZEN // 2].std() / (cause.std() or 1.0) for cause in causes),
                default=0,
            )
            if typical > 3 * resolution:  # finely resolved: it stopped in mid-motion, or while it was driven
                stuck = driven > 0.3 or (
                    start > 0 and steps[start - 1] > max(0.01 * typical, 2.5 * resolution)
                )
            else:  # coarse sensors do rest: it must catch up in a jump, or rest far longer than ever
                stuck = driven > 0.7 and (
                    steps[end : end + 1].sum() > 5 * typical or end - start > 20 * runner_up
                )
            frozen[k, start + 1 : end + 1] = stuck
    return frozen
