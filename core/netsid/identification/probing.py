"""What plain regressions tell before any model is fitted: dead times and feedback."""

import numpy as np
from scipy.special import chdtri

from netsid.arrays import Floats, Ints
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
    local = _Local(patch, i, depth)
    rest = local.columns(range(local.outputs), range(1, _MEMORY))
    rest += local.columns(range(local.outputs + len(inputs), local.channels), range(1, _MEMORY))
    for slot in range(len(inputs)):
        others = [local.outputs + other for other in range(len(inputs)) if other != slot]
        # Oldest lag first, so that each entry is what one more recent lag adds to all older ones.
        own = local.columns([local.outputs + slot], range(depth - 1, 0, -1))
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
    local = _Local(patch, i, _AHEAD + _MEMORY)
    past = local.columns(range(local.outputs), range(_AHEAD + 1, _AHEAD + _MEMORY))
    past += local.columns(range(local.outputs, local.channels), range(_AHEAD, _AHEAD + _MEMORY))
    future = local.columns(range(local.outputs, local.outputs + inputs), range(_AHEAD))
    gain = local.gains(past, future, _AHEAD).sum()
    return bool(gain > chdtri(local.own * len(future), 1e-7) + 0.015 * local.samples)


class _Local:
    """The lagged covariances of a subsystem's outputs, its neighbors' outputs and its inputs."""

    def __init__(self, patch: Patch, i: int, depth: int) -> None:
        network = patch.network
        outputs = [k for j in (i, *network.neighbors[i]) for k in network.outputs[j]]
        signals = [*(patch.y[k] for k in outputs), *(patch.u[k] for k in network.inputs[i])]
        self.own, self.outputs, self.channels = len(network.outputs[i]), len(outputs), len(signals)
        rows = patch.age >= depth - 1
        if not patch.complete[outputs[: self.own]].all():
            rows &= ~after(~patch.seen[outputs[: self.own]].all(axis=0), _AHEAD + _MEMORY - 1)
        self.samples, self._depth = int(np.count_nonzero(rows)), depth
        self._covariance = Window(signals, depth).covariance(rows)

    def columns(self, channels: range | list[int], lags: range) -> list[int]:
        return [c * self._depth + lag for c in channels for lag in lags]

    def gains(self, given: list[int], added: list[int], lag: int) -> Floats:
        """The chi-square by which each added column in turn improves the fit of the outputs at `lag`."""
        freedom = self.samples - len(given) - len(added)
        if freedom < self.samples / 2 or freedom < 20:
            return np.zeros(len(added))
        a: Ints = np.array(given)
        b: Ints = np.array(added + self.columns(range(self.own), range(lag, lag + 1)))
        cross = self._covariance[np.ix_(a, b)]
        left = self._covariance[np.ix_(b, b)] - cross.T @ ridge_solve(
            self._covariance[np.ix_(a, a)], cross, _FLOOR
        )
        factor = np.linalg.cholesky(left + _FLOOR * np.eye(len(b)))[len(added) :]
        noise = (factor[:, len(added) :] ** 2).sum(axis=1)
        return np.asarray(freedom * (factor[:, : len(added)] ** 2 / (noise[:, None] + 1e-6)).sum(axis=0))
