"""L-BFGS, preconditioned with each subsystem's block of the Hessian: refinement at a linear cost."""

from collections import deque
from collections.abc import Callable

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.identification.refinement.sparse import SparseObjective
from netsid.identification.refinement.unknowns import Unknowns
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.system import System
from netsid.kernels.lagged import batches

_MEMORY = 30
_DAMPING, _RIDGE = 1e-2, 8.0  # of a block: relative, and in chi-square for a scaled entry
_PROBE_SPAN = 40  # samples
_PROBES_PER_ENTRY = 5
_TOLERANCE = 0.025  # chi-square for each unknown, gained in five iterations; noise alone is worth 0.5


def minimize(
    unknowns: Unknowns, signals: Signals, iterations: int, tick: Callable[[], None], counted: Bools | None
) -> tuple[System, Floats]:
    """The System at which further gains are statistically negligible, and its states by samples."""
    rng = np.random.default_rng(0)
    point = np.zeros(unknowns.size)
    objective = SparseObjective(signals, unknowns.system(point), unknowns.moved, counted)

    def evaluate(at: Floats) -> float:
        return objective.value(unknowns.system(at)) + unknowns.penalty(at)[0]

    def differentiate(at: Floats) -> Floats:
        by_entry, by_state = objective.gradient()
        return np.asarray(
            np.append(by_entry[unknowns.moved] @ unknowns.chain(at), by_state * (not unknowns.fixed_start))
            + unknowns.penalty(at)[1]
        )

    values = [evaluate(point)]
    history: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)
    renewed_at, variances_then = 0, objective.variances
    gradient = differentiate(point) if np.isfinite(values[0]) else None
    precondition = None
    while gradient is not None and len(values) <= iterations:
        done = len(values) - 1
        tick()
        stale = (
            np.abs(np.log(objective.variances / variances_then)).max() > np.log(3) and done >= renewed_at + 4
        )
        if precondition is None or stale or done >= 2 * renewed_at + 30:
            precondition = _Preconditioner(objective, unknowns, point, rng)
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
        if _converged(values, unknowns.judged, objective):
            break
        previous, gradient = gradient, differentiate(point)
        if (gradient - previous) @ direction > 1e-8 * abs(slope):
            history.append((length * direction, gradient - previous))
    return unknowns.system(point), objective.states()


def _converged(values: list[float], unknowns: int, objective: SparseObjective) -> bool:
    """Whether recent gains are small against those of fitting noise.

    Errors with memory hold fewer independent samples than the likelihood counts. Chasing gains below
    that is how a model of a measured plant loses its power to extrapolate.
    """
    if len(values) > 5 and values[-6] - values[-1] < _TOLERANCE * unknowns:
        return True
    return len(values) > 20 and values[-21] - values[-1] < 4 * _TOLERANCE * unknowns * objective.memory()


class _Preconditioner:
    """The inverse of the Gauss-Newton Hessian's diagonal blocks, estimated from a few random probes."""

    def __init__(
        self, objective: SparseObjective, unknowns: Unknowns, point: Floats, rng: np.random.Generator
    ) -> None:
        wanted = _PROBES_PER_ENTRY * max((len(block) for block in unknowns.blocks), default=0)
        probes = [objective.probe(rng, _PROBE_SPAN)]
        while len(probes) * len(probes[0][0]) < wanted:
            probes.append(objective.probe(rng, _PROBE_SPAN))
        chain = unknowns.chain(point)
        gradients = (np.concatenate([g for g, _ in probes]) @ chain) / np.sqrt(len(probes))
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
        diagonal += _DAMPING * diagonal + _RIDGE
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
