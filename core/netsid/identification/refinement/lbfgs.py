"""L-BFGS, preconditioned with each subsystem's block of the Hessian: refinement at a linear cost."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dtrsv

from netsid.arrays import Bools, Floats, Ints
from netsid.identification.refinement.sparse import SparseObjective
from netsid.identification.refinement.unknowns import Unknowns
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.system import System
from netsid.kernels.lagged import batches

_MEMORY = 30
_DAMPING, _RIDGE = 1e-2, 8.0  # of a block: relative, and in chi-square for a scaled entry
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
        of_errors = np.append(unknowns.gathered(by_entry), by_state * (not unknowns.fixed_start))
        return np.asarray(of_errors + unknowns.penalty(at)[1])

    values = [evaluate(point)]
    history = _History(unknowns.size)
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
        direction = history.direction(gradient, precondition)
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
            history.add(length * direction, gradient - previous)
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
        probes = [objective.probe(rng)]
        while len(probes) * probes[0][0].shape[1] < wanted:
            probes.append(objective.probe(rng))
        shares = unknowns.chain(point).T / np.sqrt(len(probes))
        gradients = shares.astype(np.float32) @ np.hstack([parts for parts, _ in probes])
        costates = np.hstack([samples for _, samples in probes])
        self._count = unknowns.count
        self._entries = _inverse_blocks(gradients, unknowns.blocks)
        states = [np.array(own) for own in objective.structure.states]
        self._states = _inverse_blocks(costates / np.sqrt(costates.shape[1]), states)
        self._n = objective.structure.n

    def __call__(self, gradients: Floats) -> Floats:
        """Each column of `gradients`."""
        result = np.empty(gradients.shape)
        for blocks, part, rows in (
            (self._entries, slice(self._count), self._count),
            (self._states, slice(self._count, None), self._n),
        ):
            for index, inverse in blocks:
                result[part].reshape(rows, -1)[index] = inverse @ gradients[part].reshape(rows, -1)[index]
        return result


def _inverse_blocks(samples: Floats, blocks: list[Ints]) -> list[tuple[Ints, Floats]]:
    """The damped inverses of the diagonal blocks of S S', for `samples` S, stacked by size."""
    inverses = []
    for members in batches([len(block) for block in blocks], 4096):
        index = np.array([blocks[k] for k in members])
        own = samples[index]
        hessian = (own @ own.swapaxes(1, 2)).astype(float)
        diagonal = np.einsum("bii->bi", hessian)
        diagonal += _DAMPING * diagonal + _RIDGE
        inverses.append((index, np.linalg.inv(hessian)))
    return inverses


class _History:
    """The latest steps, and the changes of the gradient along them."""

    def __init__(self, size: int) -> None:
        self._steps, self._changes = np.zeros((2, _MEMORY, size))
        self._products = np.zeros((_MEMORY, _MEMORY))  # of steps and later changes
        self._added = 0

    def clear(self) -> None:
        self._added = 0

    def add(self, step: Floats, change: Floats) -> None:
        slot, self._added = self._added % _MEMORY, self._added + 1
        self._steps[slot], self._changes[slot] = step, change
        self._products[: self._added, slot] = self._steps[: self._added] @ change

    def direction(self, gradient: Floats, precondition: _Preconditioner) -> Floats:
        """The two loops of the usual recursion, each solved as one triangular system."""
        if not (count := min(self._added, _MEMORY)):
            return -0.5 * precondition(gradient[:, None])[:, 0]  # neighbors correct the same errors at once
        by_age = (np.arange(count) + self._added - count) % _MEMORY
        steps, changes, products = (
            self._steps[:count],
            self._changes[:count],
            self._products[by_age][:, by_age],
        )
        weights, corrections = np.empty((2, count))
        weights[by_age] = dtrsv(products, (steps @ gradient)[by_age])
        last = changes[by_age[-1]]
        step, scaled = precondition(np.column_stack([gradient - weights @ changes, last])).T
        step = step * products[-1, -1] / (last @ scaled)
        missing = products.diagonal() * weights[by_age] - (changes @ step)[by_age]
        corrections[by_age] = dtrsv(products, missing, trans=1)
        return np.asarray(-step - corrections @ steps)
