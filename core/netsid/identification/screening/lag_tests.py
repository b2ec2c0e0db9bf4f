"""What plain regressions tell: dead times, and dynamics that a model has missed."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from netsid.arrays import Bools, Floats
from netsid.identification.screening.signals import Signals, after
from netsid.kernels.lagged import Window, ridge_solve
from netsid.kernels.series import Series

_SLIGHT = 0.003  # a share of the errors
_DETERMINED = 1e-6  # of an input's variance: less than this is new in each sample
_PROMPT = 4  # samples
_MOST_TERMS = 450  # lags of all inputs in one regression
_MEMORY = 8  # lags that describe the dynamics well enough for a test
_FLOOR = 1e-8  # of the scaled variance, so that noise-free records show no spurious effects


def dead_times(signals: Signals, i: int, most: int) -> tuple[int | None, ...]:
    """For each input of subsystem i, the samples that pass before anything responds; None if nothing does."""
    network, inputs = signals.network, signals.plant_inputs(i)
    delays: list[int | None] = [0] * len(network.inputs[i])
    if not inputs:
        return tuple(delays)
    room = min(min(len(signals.age) // 10, _MOST_TERMS) // len(inputs), max(signals.lengths) // 3) - _MEMORY
    arrivals: list[int | None] = [None] * len(inputs)
    # Most inputs act promptly, and a short regression shows that at a fraction of the cost.
    for longest in sorted({min(reach, room) for reach in (_PROMPT, most // 4, most)} if room > 0 else ()):
        found = _arrivals(signals, i, inputs, longest)
        arrivals = [new if old is None else old for old, new in zip(arrivals, found, strict=True)]
        if longest < min(room, most):
            arrivals = [lag if lag and lag < longest else None for lag in arrivals]
        if None not in arrivals:
            break
    for slot, lag in enumerate(arrivals):
        delay = lag - 1 if lag else 0
        # An input may act at once on a state that only the neighbors show.
        for j in network.adjacent[i]:
            if delay and i in network.neighbors[j] and inputs[slot] not in network.inputs[j]:
                (there,) = _arrivals(signals, j, [inputs[slot]], delay + 1)
                delay = min(delay, max(there - 2, 0)) if there else delay
        delays[slot] = delay if lag else None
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
        lags = local.columns([channel], range(depth - 1, 0, -1))
        if local.left(rest + lags[-_MEMORY:-1], lags[-1]) < _DETERMINED:
            arrivals.append(1)  # a controller or a formula sets it, so one lag tells as much as another
            continue
        # Oldest lag first, so that each entry is what one more recent lag adds to all older ones.
        gains = local.gains(rest + others, lags, 0)[::-1]
        arrived = (np.cumsum(gains) > chdtri(freedom, 1e-5)) | (gains > chdtri(local.own, 1e-5))
        responds = gains.sum() > 1.5 * chdtri(freedom[-1], 1e-6)
        first = int(np.argmax(arrived))
        # A faint start may have been preceded by a fainter one; too short a dead time only costs a state.
        first -= int(first > 0 and gains[first] < 2 * chdtri(local.own, 1e-5))
        arrivals.append(min(first, longest) + 1 if responds else None)
    return arrivals


def misfits(signals: Signals, errors: Floats, exact: float, hops: int = 1) -> Floats:
    """By subsystem: what the recent past within `hops` explains of its `errors`, over the rest.

    The past is that of the inputs and of the model's outputs, which hold no noise of their own. What it
    would explain by chance is left out.
    """
    series, shares = _errors_and_causes(signals, errors), np.zeros(len(signals.network))
    squares = np.vecdot(errors, errors) / errors.shape[1]
    for i, own in enumerate(signals.network.outputs):
        if np.mean(squares[list(own)]) > exact:
            local, past = _error_and_past(signals, series, i, hops)
            if (gain := local.gains([], past, 0).sum()) > chdtri(len(own) * len(past), 1e-5):
                shares[i] = (gain - len(own) * len(past)) / (local.samples * len(own))
    return shares


def missed_responses(signals: Signals, errors: Floats, subsystems: Sequence[int]) -> Floats:
    """For each of `subsystems`, the main signal that `misfits` found, of unit variance."""
    series, responses = _errors_and_causes(signals, errors), np.empty((len(subsystems), errors.shape[1]))
    for response, i in zip(responses, subsystems, strict=True):
        local, past = _error_and_past(signals, series, i)
        explained = local.explained(past)
        response[:] = np.linalg.eigh(explained @ explained.T)[1][:, -1] @ explained
        response /= response.std() or 1.0
    return responses


def _errors_and_causes(signals: Signals, errors: Floats) -> Series:
    """The errors, which are zero where they were not seen, then the model's outputs and the inputs."""
    series = Series([*errors, *signals.y, *signals.u], _MEMORY)
    series.rows[len(errors) : 2 * len(errors)] -= errors
    return series


def _error_and_past(signals: Signals, series: Series, i: int, hops: int = 1) -> tuple["_Lagged", list[int]]:
    network, r = signals.network, len(signals.y)
    own, near = list(network.outputs[i]), (i, *network.halo([i], hops))
    channels = [*own, *(r + k for j in near for k in network.outputs[j])]
    channels += dict.fromkeys(2 * r + k for j in near for k in network.inputs[j])
    rows = (signals.age >= _MEMORY) & signals.seen[own].all(axis=0)
    local = _Lagged(Window(series, _MEMORY, channels), len(own), rows)
    return local, local.columns(range(len(own), len(channels)), range(1, _MEMORY))


def acts_at_once(signals: Signals, errors: Floats, i: int) -> bool:
    """Whether the present inputs of subsystem i explain its `errors`, beyond the past of both."""
    own, inputs = list(signals.network.outputs[i]), signals.plant_inputs(i)
    rows = (signals.age >= _MEMORY) & signals.seen[own].all(axis=0)
    local = _Lagged(Window([*errors[own], *signals.u[inputs]], _MEMORY), len(own), rows)
    channels = range(len(own) + len(inputs))
    gain = local.gains(
        local.columns(channels, range(1, _MEMORY)), local.columns(channels[len(own) :], range(1)), 0
    )
    return bool(inputs and gain.sum() > chdtri(len(own) * len(inputs), 1e-5) + _SLIGHT * local.samples)


def _around(signals: Signals, i: int, inputs: Sequence[int], depth: int) -> tuple["_Lagged", range, range]:
    """Of a subsystem's outputs, its neighbors' and `inputs`; and which are outputs and inputs."""
    network = signals.network
    own = list(network.outputs[i])
    outputs = [k for j in (i, *network.neighbors[i]) for k in network.outputs[j]]
    series = [*(signals.y[k] for k in outputs), *(signals.u[k] for k in inputs)]
    rows = signals.age >= depth - 1
    if not signals.complete[own].all():
        rows &= ~after(~signals.seen[own].all(axis=0), _MEMORY + 2)
    local = _Lagged(Window(series, depth), len(own), rows)
    return local, range(len(outputs)), range(len(outputs), len(series))


def _cholesky(covariance: Floats) -> Floats:
    """With as much added to the diagonal as rounding has taken from nearly collinear signals."""
    identity = np.eye(len(covariance))
    try:
        return np.asarray(np.linalg.cholesky(covariance + _FLOOR * identity), dtype=float)
    except np.linalg.LinAlgError:
        deficit = _FLOOR - 2 * min(np.linalg.eigvalsh(covariance)[0], 0.0)
        return np.asarray(np.linalg.cholesky(covariance + deficit * identity), dtype=float)


class _Lagged:
    """The lagged covariances of some signals, of which the first `own` are to be explained."""

    def __init__(self, window: Window, own: int, rows: Bools) -> None:
        self.own, self.samples, self._window = own, int(np.count_nonzero(rows)), window
        self._covariance = window.covariance(rows)

    def _among(self, columns: list[int]) -> Floats:
        return self._covariance.take(columns, axis=0).take(columns, axis=1)

    def explained(self, terms: list[int]) -> Floats:
        """The least-squares fit of the own signals on the columns `terms`."""
        cross = self._covariance[np.ix_(terms, self.columns(range(self.own), range(1)))]
        weights = np.zeros((self.own, len(self._covariance)))
        weights[:, terms] = ridge_solve(self._among(terms), cross, 1e-4).T
        fit = np.empty((self.own, self._window.samples))
        self._window.filter(weights, fit)
        return fit

    def left(self, given: list[int], column: int) -> float:
        """The variance of a column that the `given` ones do not explain."""
        return float(self._left(given, [column])[0, 0])

    def _left(self, given: list[int], columns: list[int]) -> Floats:
        both, size = self._among(given + columns), len(given)
        cross = both[:size, size:]
        return both[size:, size:] - cross.T @ ridge_solve(both[:size, :size], cross, _FLOOR) if size else both

    def columns(self, channels: range | list[int], lags: range) -> list[int]:
        return [c * self._window.depth + lag for c in channels for lag in lags]

    def gains(self, given: list[int], added: list[int], lag: int) -> Floats:
        """The chi-square by which each added column in turn improves the fit of the outputs at `lag`."""
        freedom = self.samples - len(given) - len(added)
        if freedom < self.samples / 2 or freedom < 20:
            return np.zeros(len(added))
        left = self._left(given, added + self.columns(range(self.own), range(lag, lag + 1)))
        factor = _cholesky(left)[len(added) :]
        noise = (factor[:, len(added) :] ** 2).sum(axis=1)
        return np.asarray(freedom * (factor[:, : len(added)] ** 2 / (noise[:, None] + 1e-6)).sum(axis=0))
