"""Minimize a System's error by L-BFGS, preconditioned with each subsystem's block of the Hessian."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from netsid.arrays import Bools, Floats, Ints
from netsid.identification.refinement.objective import Objective
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.system import Part, System
from netsid.identification.structure.ties import Ties
from netsid.kernels.lagged import batches

_MEMORY = 30
_PRIOR = 8.0  # 1 / variance of a scaled entry: it settles only what the data leave open
_DAMPING = 1e-3
_PROBE_SPAN = 40  # samples
_PROBES_PER_ENTRY = 5
_TOLERANCE = 0.025  # chi-square for each unknown, gained in five iterations; noise alone is worth 0.5


@dataclass(frozen=True)
class Refined:
    system: System
    x: Floats  # states by samples
    variances: Floats  # of each output's error


def refine(
    system: System,
    signals: Signals,
    parts: Sequence[Part],
    iterations: int,
    ties: Ties | None = None,
    tick: Callable[[], None] = lambda: None,
) -> Refined:
    """Move the entries of `parts`, and the initial states, until the gain is statistically negligible."""
    unknowns = _Unknowns(
        system, system.structure.select(*parts) & ~system.structure.gains_from(~signals.measured), ties
    )
    objective = Objective(
        signals, system.structure, unknowns.free, gain=Part.K in parts or system.has(Part.K)
    )
    rng = np.random.default_rng(0)
    point = np.zeros(unknowns.size)

    def evaluate(at: Floats) -> float:
        theta, x0 = unknowns.expand(at)
        return objective.value(theta, x0) + 0.5 * float(unknowns.prior @ theta**2)

    def differentiate(at: Floats) -> Floats:
        by_entry, by_state = objective.gradient()
        return unknowns.reduce(by_entry + unknowns.prior * unknowns.expand(at)[0], by_state)

    values = [evaluate(point)]
    history: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)
    renewed_at, variances_then = 0, objective.variances
    gradient = differentiate(point) if np.isfinite(values[0]) else None
    # Tied entries are known far better than the many offsets beside them, and set the pace.
    judged = max(map(len, unknowns.blocks)) if ties and Part.A in parts else unknowns.size
    precondition = None
    while gradient is not None and len(values) <= iterations:
        done = len(values) - 1
        tick()
        stale = (
            np.abs(np.log(objective.variances / variances_then)).max() > np.log(3) and done >= renewed_at + 4
        )
        if precondition is None or stale or done >= 2 * renewed_at + 30:
            precondition = _Preconditioner(objective, unknowns, rng)
            renewed_at, variances_then = done, objective.variances
            if stale:
                history.clear()
        direction = _direction(gradient, history, precondition)
        slope, length = float(gradient @ direction), 1.0
        for _ in range(25):
            value = evaluate(point + length * direction)
            if value <= values[-1] + 1e-4 * length * slope:
                break
            excess = value - values[-1] - length * slope
            length *= float(np.clip(-0.5 * length * slope / excess, 0.1, 0.5))
        else:
            evaluate(point)
            break
        point += length * direction
        values.append(value)
        if _converged(values, judged, objective):
            break
        previous, gradient = gradient, differentiate(point)
        if (gradient - previous) @ direction > 1e-8 * abs(slope):
            history.append((length * direction, gradient - previous))
    return Refined(System(system.structure, *unknowns.expand(point)), objective.states(), objective.variances)


def _converged(values: list[float], unknowns: int, objective: Objective) -> bool:
    """Whether recent gains are small against those of fitting noise.

    Errors with memory hold fewer independent samples than the likelihood counts. Chasing gains below
    that is how a model of a measured plant loses its power to extrapolate.
    """
    if len(values) > 5 and values[-6] - values[-1] < _TOLERANCE * unknowns:
        return True
    return len(values) > 20 and values[-21] - values[-1] < 4 * _TOLERANCE * unknowns * objective.memory()


class _Unknowns:
    """The change of the free entries, tied ones once, followed by that of the initial states."""

    def __init__(self, system: System, free: Bools, ties: Ties | None) -> None:
        self._system, structure = system, system.structure
        self.free = free
        entries = np.flatnonzero(self.free)
        labels = ties.labels(structure)[entries] if ties else np.full(len(entries), -1)
        _, first, index = np.unique(
            np.where(labels < 0, -1 - entries, labels), return_index=True, return_inverse=True
        )
        self.count = len(first)
        self.size = self.count + system.x0.size
        self.spread = sp.csr_array(
            (np.ones(len(entries)), (entries, index)), shape=(len(self.free), self.count)
        )
        copies = (self.spread @ self.spread.sum(axis=0)).clip(1)
        self.prior = _PRIOR * (free & structure.select(Part.A, Part.B, Part.C, Part.D)) / copies
        self.blocks = _split_by(np.where(labels < 0, structure.owners[entries], -1)[first])

    def expand(self, point: Floats) -> tuple[Floats, Floats]:
        theta, x0 = self._system.theta, self._system.x0
        return theta + self.spread @ point[: self.count], x0 + point[self.count :].reshape(x0.shape)

    def reduce(self, theta: Floats, x0: Floats) -> Floats:
        return np.concatenate([theta @ self.spread, x0.ravel()])


def _split_by(keys: Ints) -> list[Ints]:
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []


class _Preconditioner:
    """The inverse of the Gauss-Newton Hessian's diagonal blocks, estimated from a few random probes."""

    def __init__(self, objective: Objective, unknowns: _Unknowns, rng: np.random.Generator) -> None:
        wanted = _PROBES_PER_ENTRY * max((len(block) for block in unknowns.blocks), default=0)
        probes = [objective.probe(rng, _PROBE_SPAN)]
        while len(probes) * len(probes[0][0]) < wanted:
            probes.append(objective.probe(rng, _PROBE_SPAN))
        gradients = (np.concatenate([g for g, _ in probes]) @ unknowns.spread) / np.sqrt(len(probes))
        costates = np.concatenate([costate for _, costate in probes])
        self._count = unknowns.count
        self._entries = _inverse_blocks(gradients, unknowns.blocks)
        states = [np.array(own) for own in objective.structure.states]
        self._states = _inverse_blocks(costates / np.sqrt(len(costates)), states)
        self._n = objective.structure.n

    def __call__(self, gradient: Floats) -> Floats:
        result = np.empty_like(gradient)
        for blocks, part, rows in (
            (self._entries, slice(self._count), self._count),
            (self._states, slice(self._count, None), self._n),
        ):
            for index, inverse in blocks:
                result[part].reshape(rows, -1)[index] = inverse @ gradient[part].reshape(rows, -1)[index]
        return result


def _inverse_blocks(samples: Floats, blocks: list[Ints]) -> list[tuple[Ints, Floats]]:
    """The damped inverses of the diagonal blocks of samples' samples, stacked by size."""
    inverses = []
    columns = np.ascontiguousarray(samples.T)
    for members in batches([len(block) for block in blocks], 4096):
        index = np.array([blocks[k] for k in members])
        hessian = columns[index] @ columns[index].swapaxes(1, 2)
        diagonal = np.einsum("bii->bi", hessian)
        diagonal += _DAMPING * diagonal + _PRIOR
        inverses.append((index, np.linalg.inv(hessian)))
    return inverses


def _direction(
    gradient: Floats, history: deque[tuple[Floats, Floats]], precondition: _Preconditioner
) -> Floats:
    """The two-loop recursion."""
    q, weights = gradient.copy(), []
    for step, change in reversed(history):
        weights.append((step @ q) / (step @ change))
        q -= weights[-1] * change
    q = precondition(q)
    if history:
        step, change = history[-1]
        q *= (step @ change) / (change @ precondition(change))
    else:
        q *= 0.5  # neighbors correct the same errors at once
    for (step, change), weight in zip(history, reversed(weights), strict=True):
        q += (weight - (change @ q) / (step @ change)) * step
    return -q
