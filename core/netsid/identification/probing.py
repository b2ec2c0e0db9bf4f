"""What plain regressions tell: dead times, feedback, and dynamics that a model has missed."""

import numpy as np
from scipy.special import chdtri

from netsid.arrays import Bools, Floats, Ints
from netsid.identification.lagged import Window, ridge_solve
from netsid.identification.patch import Patch, after

LONGEST_ESTIMATED_DELAY = 48
_MEMORY = 8  # lags that describe the dynamics well enough for a test
_AHEAD = 3
_FLOOR = 1e-8  # of the scaled variance, so that noise-free records show no spurious effects


def dead_times(patch: Patch, i: int) -> tuple[int, ...]:
    """For each input of subsystem i, the most recent lags that can be dropped with no significant loss."""
    network, inputs = patch.network, patch.plant_inputs(i)
    longest = min(
        LONGEST_ESTIMATED_DELAY,
        len(patch.age) // (12 * max(len(inputs), 1)) - _MEMORY,
        max(patch.lengths) // 3 - _MEMORY,
    )
    delays = [0] * len(network.inputs[i])
    if not inputs or longest < 1:
        return tuple(delays)
    depth = longest + _MEMORY
    local, outputs, channels = _around(patch, i, depth)
    rest = local.columns(outputs, range(1, _MEMORY))
    rest += local.columns(channels[len(inputs) :], range(1, _MEMORY))
    for slot in range(len(inputs)):
        others = [channels[other] for other in range(len(inputs)) if other != slot]
        # Oldest lag first, so that each entry is what one more recent lag adds to all older ones.
        own = local.columns([channels[slot]], range(depth - 1, 0, -1))
        gains = local.gains(rest + local.columns(others, range(1, depth)), own, 0)[::-1]
        freedom = local.own * np.arange(1, depth)
        if gains.sum() > 2 * chdtri(freedom[-1], 1e-6):
            arrived = (np.cumsum(gains) > chdtri(freedom, 1e-5)) | (gains > chdtri(local.own, 1e-5))
            delays[slot] = min(int(np.argmax(arrived)), longest)
    return tuple(delays)


def reacts(patch: Patch, i: int) -> bool:
    """Sims's test for feedback: only an input that reacts to an output can explain it from the future."""
    inputs = len(patch.plant_inputs(i))
    if not inputs:
        return False
    local, outputs, channels = _around(patch, i, _AHEAD + _MEMORY)
    past = local.columns(outputs, range(_AHEAD + 1, _AHEAD + _MEMORY))
    past += local.columns(channels, range(_AHEAD, _AHEAD + _MEMORY))
    future = local.columns(channels[:inputs], range(_AHEAD))
    gain = local.gains(past, future, _AHEAD).sum()
    return bool(gain > chdtri(local.own * len(future), 1e-7) + 0.015 * local.samples)


def misfits(patch: Patch, errors: Floats, exact: float) -> Floats:
    """By subsystem: what the recent past around it explains of its `errors` beyond chance, over the rest.

    The past is that of the inputs and of the model's outputs, which hold no noise of their own.
    """
    modeled = np.where(patch.seen, patch.y - errors, patch.y)
    shares = np.zeros(len(patch.network))
    for i, own in enumerate(patch.network.outputs):
        if np.mean(errors[list(own)] ** 2) < exact:
            continue
        near = (i, *patch.network.neighbors[i])
        signals = [*errors[list(own)], *(modeled[k] for j in near for k in patch.network.outputs[j])]
        signals += [patch.u[k] for k in dict.fromkeys(k for j in near for k in patch.network.inputs[j])]
        local = _Lagged(
            signals, len(own), _MEMORY, (patch.age >= _MEMORY) & patch.seen[list(own)].all(axis=0)
        )
        past = local.columns(range(len(own), len(signals)), range(1, _MEMORY))
        gain = local.gains([], past, 0).sum()
        if gain > chdtri(len(own) * len(past), 1e-5):
            shares[i] = (gain - len(own) * len(past)) / (local.samples * len(own))
    return shares


def _around(patch: Patch, i: int, depth: int) -> tuple["_Lagged", range, range]:
    """A subsystem's outputs, its neighbors' outputs and its inputs, and which signals are outputs and inputs."""
    network = patch.network
    own = list(network.outputs[i])
    outputs = [k for j in (i, *network.neighbors[i]) for k in network.outputs[j]]
    signals = [*(patch.y[k] for k in outputs), *(patch.u[k] for k in network.inputs[i])]
    rows = patch.age >= depth - 1
    if not patch.complete[own].all():
        rows &= ~after(~patch.seen[own].all(axis=0), _AHEAD + _MEMORY - 1)
    return _Lagged(signals, len(own), depth, rows), range(len(outputs)), range(len(outputs), len(signals))


class _Lagged:
    """The lagged covariances of some signals, of which the first `own` are to be explained."""

    def __init__(self, signals: list[Floats], own: int, depth: int, rows: Bools) -> None:
        self.own, self.samples, self._depth = own, int(np.count_nonzero(rows)), depth
        self._covariance = Window(signals, depth).covariance(rows)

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
