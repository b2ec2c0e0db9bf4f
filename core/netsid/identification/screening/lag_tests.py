"""What plain regressions tell: dead times, feedback, and dynamics that a model has missed."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from netsid.arrays import Bools, Floats, Ints
from netsid.identification.screening.signals import Signals, after
from netsid.kernels.lagged import Window, ridge_solve

LONGEST_ESTIMATED_DELAY = 48
_MEMORY = 8  # lags that describe the dynamics well enough for a test
_AHEAD = 3
_FLOOR = 1e-8  # of the scaled variance, so that noise-free records show no spurious effects


def dead_times(signals: Signals, i: int) -> tuple[int, ...]:
    """For each input of subsystem i, the samples that pass before anything responds to it."""
    network, inputs = signals.network, signals.plant_inputs(i)
    longest = min(len(signals.age) // (12 * max(len(inputs), 1)), max(signals.lengths) // 3) - _MEMORY
    delays = [0] * len(network.inputs[i])
    if not inputs or longest < 1:
        return tuple(delays)
    for slot, lag in enumerate(_arrivals(signals, i, inputs, min(longest, LONGEST_ESTIMATED_DELAY))):
        delay = lag - 1 if lag else 0
        # An input may act at once on a state that only the neighbors show.
        for j in network.adjacent[i]:
            if delay and i in network.neighbors[j] and inputs[slot] not in network.inputs[j]:
                (there,) = _arrivals(signals, j, [inputs[slot]], delay + 1)
                delay = min(delay, max(there - 2, 0)) if there else delay
        delays[slot] = delay
    return tuple(delays)


def _arrivals(signals: Signals, i: int, inputs: list[int], longest: int) -> list[int | None]:
    """For each of `inputs`, the first lag that the outputs of i cannot do without; None if they need none."""
    depth = longest + _MEMORY
    listed = list(dict.fromkeys([*inputs, *signals.network.inputs[i]]))
    local, outputs, channels = _around(signals, i, listed, depth)
    rest = local.columns([*outputs, *channels[len(inputs) :]], range(1, _MEMORY))
    freedom = local.own * np.arange(1, depth)
    arrivals: list[int | None] = []
    for channel in channels[: len(inputs)]:
        others = local.columns([c for c in channels[: len(inputs)] if c != channel], range(1, depth))
        # Oldest lag first, so that each entry is what one more recent lag adds to all older ones.
        gains = local.gains(rest + others, local.columns([channel], range(depth - 1, 0, -1)), 0)[::-1]
        arrived = (np.cumsum(gains) > chdtri(freedom, 1e-5)) | (gains > chdtri(local.own, 1e-5))
        responds = gains.sum() > 1.5 * chdtri(freedom[-1], 1e-6)
        first = int(np.argmax(arrived))
        # A faint start may have been preceded by a fainter one; too short a dead time only costs a state.
        first -= int(first > 0 and gains[first] < 2 * chdtri(local.own, 1e-5))
        arrivals.append(min(first, longest) + 1 if responds else None)
    return arrivals


def reacts(signals: Signals, i: int) -> bool:
    """Sims's test for feedback: only an input that reacts to an output can explain it from the future."""
    inputs = len(signals.plant_inputs(i))
    if not inputs:
        return False
    local, outputs, channels = _around(signals, i, signals.network.inputs[i], _AHEAD + _MEMORY)
    past = local.columns(outputs, range(_AHEAD + 1, _AHEAD + _MEMORY))
    past += local.columns(channels, range(_AHEAD, _AHEAD + _MEMORY))
    future = local.columns(channels[:inputs], range(_AHEAD))
    gain = local.gains(past, future, _AHEAD).sum()
    return bool(gain > chdtri(local.own * len(future), 1e-7) + 0.015 * local.samples)


def misfits(signals: Signals, errors: Floats, exact: float) -> Floats:
    """By subsystem: what the recent past around it explains of its `errors` beyond chance, over the rest.

    The past is that of the inputs and of the model's outputs, which hold no noise of their own.
    """
    modeled = np.where(signals.seen, signals.y - errors, signals.y)
    shares = np.zeros(len(signals.network))
    for i, own in enumerate(signals.network.outputs):
        if np.mean(errors[list(own)] ** 2) > exact:
            local, past = _error_and_past(signals, modeled, errors, i)
            if (gain := local.gains([], past, 0).sum()) > chdtri(len(own) * len(past), 1e-5):
                shares[i] = (gain - len(own) * len(past)) / (local.samples * len(own))
    return shares


def missed_responses(signals: Signals, errors: Floats, subsystems: Sequence[int]) -> Floats:
    """For each of `subsystems`, the main signal that `misfits` found, of unit variance."""
    modeled = np.where(signals.seen, signals.y - errors, signals.y)
    responses = np.empty((len(subsystems), errors.shape[1]))
    for response, i in zip(responses, subsystems, strict=True):
        local, past = _error_and_past(signals, modeled, errors, i)
        explained = local.explained(past)
        response[:] = np.linalg.eigh(explained @ explained.T)[1][:, -1] @ explained
        response /= response.std() or 1.0
    return responses


def _error_and_past(signals: Signals, modeled: Floats, errors: Floats, i: int) -> tuple["_Lagged", list[int]]:
    network = signals.network
    own, near = list(network.outputs[i]), (i, *network.neighbors[i])
    series = [*errors[own], *(modeled[k] for j in near for k in network.outputs[j])]
    series += [signals.u[k] for k in dict.fromkeys(k for j in near for k in network.inputs[j])]
    local = _Lagged(series, len(own), _MEMORY, (signals.age >= _MEMORY) & signals.seen[own].all(axis=0))
    return local, local.columns(range(len(own), len(series)), range(1, _MEMORY))


def _around(signals: Signals, i: int, inputs: Sequence[int], depth: int) -> tuple["_Lagged", range, range]:
    """Of a subsystem's outputs, its neighbors' and `inputs`; and which are outputs and inputs."""
    network = signals.network
    own = list(network.outputs[i])
    outputs = [k for j in (i, *network.neighbors[i]) for k in network.outputs[j]]
    series = [*(signals.y[k] for k in outputs), *(signals.u[k] for k in inputs)]
    rows = signals.age >= depth - 1
    if not signals.complete[own].all():
        rows &= ~after(~signals.seen[own].all(axis=0), _AHEAD + _MEMORY - 1)
    return _Lagged(series, len(own), depth, rows), range(len(outputs)), range(len(outputs), len(series))


class _Lagged:
    """The lagged covariances of some signals, of which the first `own` are to be explained."""

    def __init__(self, series: list[Floats], own: int, depth: int, rows: Bools) -> None:
        self.own, self.samples, self._depth = own, int(np.count_nonzero(rows)), depth
        self._window = Window(series, depth)
        self._covariance = self._window.covariance(rows)

    def explained(self, terms: list[int]) -> Floats:
        """The least-squares fit of the own signals on the columns `terms`."""
        cross = self._covariance[np.ix_(terms, self.columns(range(self.own), range(1)))]
        weights = np.zeros((self.own, len(self._covariance)))
        weights[:, terms] = ridge_solve(self._covariance[np.ix_(terms, terms)], cross, 1e-4).T
        fit = np.empty((self.own, self._window.samples))
        self._window.filter(weights, fit)
        return fit

    def columns(self, channels: range | list[int], lags: range) -> list[int]:
        return [c * self._depth + lag for c in channels for lag in lags]

    def gains(self, given: list[int], added: list[int], lag: int) -> Floats:
        """The chi-square by which each added column in turn improves the fit of the outputs at `lag`."""
        freedom = self.samples - len(given) - len(added)
        if freedom < self.samples / 2 or freedom < 20:
            return np.zeros(len(added))
        a: Ints = np.array(given, dtype=np.int64)
        b: Ints = np.array(added + self.columns(range(self.own), range(lag, lag + 1)))
        cross = self._covariance[np.ix_(a, b)]
        left = self._covariance[np.ix_(b, b)] - cross.T @ ridge_solve(
            self._covariance[np.ix_(a, a)], cross, _FLOOR
        )
        factor = np.linalg.cholesky(left + _FLOOR * np.eye(len(b)))[len(added) :]
        noise = (factor[:, len(added) :] ** 2).sum(axis=1)
        return np.asarray(freedom * (factor[:, : len(added)] ** 2 / (noise[:, None] + 1e-6)).sum(axis=0))
