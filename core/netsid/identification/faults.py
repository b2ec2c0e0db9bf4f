"""Samples that a sensor or logger got wrong: spikes and frozen stretches."""

import numpy as np
from scipy.ndimage import median_filter

from netsid.arrays import Bools, Floats
from netsid.identification.lagged import Window, ridge_solve
from netsid.identification.patch import Patch, after, stretches
from netsid.network import Network

_JUMP = 5.0  # times the 90th percentile of a channel's steps, or about 8 sigma
_OUTLIER = 7.0  # sigma of the one-step error
_FROZEN = 10  # samples
_RESPONSE = 12  # samples within which an output answers a pulse
_DEPTH = 6


def gross_spikes(network: Network, u: Floats, y: Floats) -> tuple[Bools, Bools]:
    """Of inputs and outputs: samples far from those on both sides, unless they are a pulse and its response."""
    (_, pulses), (jumps, spikes) = _jumps(u), _jumps(y)
    glitches = np.zeros_like(pulses)
    for k in np.flatnonzero(pulses.any(axis=1)):
        low, high = np.quantile(u[k], [0.02, 0.98])
        glitches[k] = pulses[k] & (high > low) & (np.abs(u[k] - (low + high) / 2) > 5 * (high - low))
        readers = [i for i, own in enumerate(network.inputs) if k in own]
        answered = jumps[[o for i in readers for o in network.outputs[i]]].any(axis=0)
        glitches[k] &= ~after(answered[::-1], _RESPONSE)[::-1]
        reached = [o for i in readers + network.halo(readers, 2, upstream=False) for o in network.outputs[i]]
        spikes[reached] &= ~after(pulses[k], _RESPONSE)
    return glitches, spikes


def _jumps(signals: Floats) -> tuple[Bools, Bools]:
    """Unusually large steps, and among them those that return within two samples."""
    jumps, spikes = np.zeros(signals.shape, dtype=bool), np.zeros(signals.shape, dtype=bool)
    for c, signal in enumerate(signals):
        steps = np.abs(signal[1:] - signal[:-1])
        sample = np.sort(steps[:: max(len(steps) // 400, 1) | 1])
        limit = _JUMP * sample[int(0.9 * len(sample))]
        if steps.max() > limit:
            smallest = steps[steps > 0].min()  # a coarse sensor mostly repeats itself
            limit = limit or (_JUMP * smallest if steps.max() > _JUMP * smallest else smallest / 2)
            jumps[c, 1:] = steps > limit
            spikes[c] = np.abs(signal - median_filter(signal, 5, mode="mirror")) > limit
    return jumps, spikes


def small_spikes(patch: Patch) -> Bools:
    """Output samples within the signal's range that neither the recent past nor the next samples support."""
    network, errors = patch.network, np.zeros_like(patch.y)
    inside = patch.age >= _DEPTH
    for i, own in enumerate(network.outputs):
        near = [k for j in network.neighbors[i] for k in network.outputs[j]]
        signals = [*(patch.y[k] for k in (*own, *near)), *(patch.u[k] for k in network.inputs[i])]
        columns = np.arange(len(signals) * _DEPTH)
        terms = columns[(columns % _DEPTH > 0) | (columns >= _DEPTH * (len(own) + len(near)))]
        if np.count_nonzero(inside) < 10 * len(terms):
            continue
        window, targets = Window(signals, _DEPTH), _DEPTH * np.arange(len(own))
        covariance = window.covariance(inside)
        weights = np.zeros((len(own), len(columns)))
        weights[np.arange(len(own)), targets] = 1.0
        weights[:, terms] = -ridge_solve(
            covariance[np.ix_(terms, terms)], covariance[np.ix_(terms, targets)], 1e-9
        ).T
        window.filter(weights, errors[own[0] : own[-1] + 1])
    errors *= inside
    spikes = np.zeros_like(patch.seen)
    for k, error in enumerate(errors):
        sample = np.sort(np.abs(error[:: max(len(error) // 400, 1) | 1]))
        limit = max(_OUTLIER / 1.645 * sample[int(0.9 * len(sample))], 0.1)  # and a tenth of the signal
        if max(error.max(), -error.min()) > limit:
            standing_out = patch.y[k] - median_filter(patch.y[k], 5, mode="mirror")
            spikes[k] = (np.abs(error) > limit) & (standing_out * error > 0.4 * error**2)
    if spikes.any():  # a spike, or a filled value, also spoils the predictions that follow it
        spoiled = np.roll(after(spikes | ~patch.seen, _DEPTH - 2), 1, axis=1)
        for i, own in enumerate(network.outputs):
            near = [k for j in (i, *network.neighbors[i]) for k in network.outputs[j]]
            spikes[list(own)] &= ~spoiled[near].any(axis=0)
    return spikes & patch.seen


def frozen_stretches(network: Network, u: Floats, y: Floats, seen: Bools) -> Bools:
    """Where an output repeats one value for implausibly long."""
    frozen = np.zeros_like(seen)
    repeats = (y[:, 1:] == y[:, :-1]) & seen[:, 1:]
    for k in np.flatnonzero(repeats.sum(axis=1) >= _FROZEN):
        steps = np.abs(np.diff(y[k]))
        moves = steps[(steps > 0) & seen[k, 1:] & seen[k, :-1]]
        if not len(moves):
            continue
        typical, resolution = np.median(moves), moves.min()
        held = stretches(repeats[k])
        runner_up = sorted([0, *(end - start for start, end in held)])[-2]
        i = network.output_owners[k]
        causes = [
            *u[list(network.inputs[i])],
            *(y[o] for j in network.neighbors[i] for o in network.outputs[j]),
        ]
        for start, end in held:
            if end - start < _FROZEN:
                continue
            driven = any(cause[start : end - _FROZEN // 2].std() > 0.1 * cause.std() for cause in causes)
            if typical > 3 * resolution:  # finely resolved: it stopped in mid-motion, or while it was driven
                stuck = driven or (start > 0 and steps[start - 1] > max(0.01 * typical, 1.5 * resolution))
            else:  # coarse sensors do rest: it must catch up in a jump, or rest far longer than ever
                stuck = driven and (steps[end : end + 1].sum() > 5 * typical or end - start > 20 * runner_up)
            frozen[k, start + 1 : end + 1] = stuck
    return frozen
