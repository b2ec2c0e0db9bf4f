"""How a small System's outputs depend on its entries, and the Gauss-Newton Hessian that follows.

The Jacobian is taken at some of the samples. The gradient stays exact, and with it the minimum.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs

from netsid.arrays import Floats, Ints, Singles, Sparse
from netsid.identification.refinement.dense import DenseObjective
from netsid.identification.refinement.instants import Stretch
from netsid.kernels.exponential import sample
from netsid.kernels.sensitivities import Sensitivities

_CELLS_AT_ONCE = 2**19
_EVEN_DAMPING = 0.3  # of the median curvature; it keeps unknowns with little effect from leaping


@dataclass(frozen=True, eq=False)
class Jacobian:
    """Of the weighted outputs at the samples `at`, each of which also stands for those around it.

    It is stored in single precision, and its products are summed in double.
    """

    values: Singles  # those samples, outputs, the moved entries and then the run's initial states
    weights: Floats  # those samples by outputs
    at: Ints
    runs: Ints  # of each of those samples
    chain: Sparse  # the derivative of the moved entries with respect to the unknowns
    shape: tuple[int, int]  # of x0

    @classmethod
    def of(cls, objective: DenseObjective, stretches: list[Stretch], chain: Sparse) -> "Jacobian":
        """At the objective's last `value`. Exact in discrete time, and nearly so in continuous time."""
        at = np.concatenate([own.samples.start + own.steps[own.rows] for own in stretches])
        weights = np.sqrt(np.concatenate([own.stands_for for own in stretches]) / objective.variances)
        values = _unweighted(objective, stretches, at)
        values *= weights[:, :, None].astype(np.float32)
        runs = np.repeat([own.run for own in stretches], [len(own.rows) for own in stretches])
        return cls(values, weights, at, runs, chain, (objective.structure.n, len(objective.runs)))

    def times(self, step: Floats) -> Floats:
        """The change of the weighted outputs for a step in the unknowns."""
        count = self.chain.shape[1]
        entries, states = self.chain @ step[:count], step[count:].reshape(self.shape)
        both = np.hstack([np.broadcast_to(entries, (len(self.at), len(entries))), states.T[self.runs]])
        return np.asarray(self.values @ both[:, :, None].astype(np.float32), dtype=float)[:, :, 0]

    def pulled(self, outputs: Floats) -> Floats:
        """The transpose of `times`."""
        n, single = self.shape[0], outputs.astype(np.float32)
        pulls = np.column_stack([single[own].ravel() @ rows for own, rows in self._by_run()]).astype(float)
        return np.append(pulls[:-n].sum(axis=1) @ self.chain, pulls[-n:])

    def _by_run(self) -> Iterator[tuple[slice, Singles]]:
        """Each run's samples among `at`, and its rows of J."""
        for first, end in pairwise(np.searchsorted(self.runs, np.arange(self.shape[1] + 1))):
            yield slice(first, end), self.values[first:end].reshape(-1, self.values.shape[2])

    def hessian(self) -> "Hessian":
        """J' J."""
        (n, runs), size = self.shape, self.values.shape[2]
        products, states = np.zeros((size, size), order="F"), np.empty((runs, n, size))
        for run, (_, rows) in enumerate(self._by_run()):
            for part in np.array_split(rows, rows.size // _CELLS_AT_ONCE + 1):
                products = dsyrk(1.0, part.astype(float).T, 1.0, products, lower=True, overwrite_c=True)
            states[run], products[-n:] = products[-n:], 0.0
        for lower in (products, states[:, :, -n:]):
            lower += np.tril(lower, -1).swapaxes(-1, -2)
        cross = states[:, :, :-n].reshape(runs * n, -1) @ self.chain
        entries = self.chain.T @ (self.chain.T @ products[:-n, :-n]).T
        return Hessian(entries, cross.reshape(runs, n, -1), states[:, :, -n:])


@dataclass(frozen=True, eq=False)
class Hessian:
    """In blocks: of the unknown entries, of those and each run's initial state, and of that state."""

    entries: Floats
    cross: Floats  # runs by states by entries
    states: Floats  # runs by states by states

    def solver(self, weight: float, prior: Floats, damping: float) -> "Solver":
        """The inverse of `weight` times it, with the `prior`'s diagonal and a relative `damping` added.

        Each run's initial state is eliminated first, so that many runs cost no more than their samples.
        Raises LinAlgError if rounding has made the sum indefinite.
        """
        runs, n, count = self.cross.shape
        entries, states = self.entries.copy(), self.states.copy()
        for diagonal, added in (
            (np.einsum("ii->i", entries), prior[:count]),
            (np.einsum("rii->ri", states), prior[count:].reshape(n, runs).T),
        ):
            typical = _median(diagonal)
            diagonal += damping * (np.abs(diagonal) + _EVEN_DAMPING * typical) + (added + 1e-6) / weight
        inverses = np.asarray(np.linalg.inv(states), dtype=float)
        eliminated = (inverses @ self.cross).reshape(runs * n, count)
        entries -= self.cross.reshape(runs * n, count).T @ eliminated
        factor, failed = dpotrf(entries.T, lower=True, clean=False, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("the Hessian is not positive definite")

        return Solver(factor, inverses, eliminated, weight)


@dataclass(frozen=True, eq=False)
class Solver:
    """A Hessian without its initial states, in Cholesky's form, and what brings those back."""

    factor: Floats
    inverses: Floats  # runs by states by states
    eliminated: Floats  # runs and states by entries
    weight: float

    def __call__(self, gradient: Floats) -> Floats:
        """The inverse times one gradient, or each of a stack."""
        (runs, n, _), count = self.inverses.shape, len(self.factor)
        stack = gradient.reshape(-1, gradient.shape[-1])
        by_state = stack[:, count:].reshape(-1, n, runs).T
        right = stack[:, :count].T - self.eliminated.T @ by_state.reshape(runs * n, -1)
        step = dpotrs(self.factor, right, lower=True)[0] if count else right
        start = self.inverses @ by_state - (self.eliminated @ step).reshape(runs, n, -1)
        steps = np.hstack([step.T, start.T.reshape(-1, n * runs)])
        return np.asarray(steps.reshape(gradient.shape) / self.weight)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """So many normal vectors of the entries, whose covariance is the inverse."""
        white = rng.standard_normal((count, len(self.factor))).T
        return np.asarray(dtrtrs(self.factor, white, lower=True, trans=1)[0].T / np.sqrt(self.weight))


def _median(values: Floats) -> float:
    """numpy's own takes longer than solving a small system."""
    ordered = np.sort(values, axis=None)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2 if len(ordered) else 0.0


def _unweighted(objective: DenseObjective, stretches: list[Stretch], at: Ints) -> Singles:
    structure, (A, _, K, C, _) = objective.structure, objective.system.dense
    n, r, size = structure.n, structure.r, structure.n + structure.m + 1
    rows, columns = structure.rows[objective.moved], structure.columns[objective.moved]
    readout = np.flatnonzero(rows >= n)
    direct = np.hstack([objective.x[at], objective.known[at, : size - n]])[:, columns[readout]]

    # An entry drives a state: directly, through K from an output, or throughout a sample.
    K = K * objective.seen_shares
    drives, targets, within_a_sample = np.hstack([np.eye(n), -K])[None], rows, None
    if structure.continuous:
        drives, within_a_sample = _within_a_sample(objective, drives[0])
        within = (rows < n) & (columns < size)
        targets, columns = rows + within * (n + r), columns + within * (size + r)
    order = np.argsort(targets, kind="stable")
    order = order[(rows[order] < n) | objective.gain]
    active, counts = np.unique(targets[order], return_counts=True)
    used, sources = np.unique(columns[order], return_inverse=True)

    longest = max(int(np.diff(own.steps, prepend=-1).max()) for own in stretches)
    sensitivities = Sensitivities(
        A - K @ C, C, drives[:, :, active].transpose(2, 0, 1), counts, sources, longest
    )
    values, done = np.zeros((len(at), r, len(rows) + n), np.float32), 0
    places = np.append(order, len(rows) + np.arange(n))
    for own in stretches:
        out, done = values[done : done + len(own.rows)], done + len(own.rows)
        sensitivities.run(
            _read(objective, own.samples, used, within_a_sample), own.steps, own.rows, places, out
        )
        if own.samples.start != objective.runs[own.run].start:
            out[:, :, len(rows) :] = 0.0
    values[:, rows[readout] - n, readout] += direct
    return values


def _within_a_sample(objective: DenseObjective, drives: Floats) -> tuple[Floats, Floats]:
    """Appends what entries of dx/dt drive. They read (x, u, 1) as the line through its middle and end.

    Also returns the maps from a sample's start to that middle, and to the rise from there.
    """
    structure, generator = objective.structure, objective.system.generator
    n, size = structure.n, structure.n + structure.m + 1
    half = scipy.linalg.expm(generator / 2)
    _, P, Q = sample(generator[:n, :n])
    drives = np.array([np.hstack([drives, P]), np.hstack([0 * drives, 2 * Q - P])])
    return drives, np.array([half[:size], half[:size] @ half - half[:size]])


def _read(objective: DenseObjective, samples: slice, used: Ints, within_a_sample: Floats | None) -> Floats:
    """The `used` signals by terms by samples, out of z = (x, u, 1, e) and the lines within a sample."""
    structure = objective.structure
    size, width = structure.n + structure.m + 1, structure.n + structure.m + 1 + structure.r
    start = np.hstack([objective.x[samples], objective.known[samples]])
    first, end = np.searchsorted(used, [size, width])
    read = np.empty((len(used), 1 if within_a_sample is None else 2, len(start)))
    read[:first] = start.T[used[:first], None]
    read[first:end] = objective.e[samples].T[used[first:end] - size, None]
    if within_a_sample is not None:
        maps = within_a_sample[:, used[end:] - width].swapaxes(0, 1).reshape(-1, start.shape[1])
        np.matmul(maps, start.T, out=read[end:].reshape(len(maps), len(start)))
    return read
