"""How a small System's outputs depend on its entries, and the Gauss-Newton Hessian that follows.

A Hessian needs only several times as many rows as it has unknowns, so the Jacobian is taken at some of
the samples. The gradient stays exact, and with it the minimum.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dpotrf, dpotrs

from netsid.arrays import Floats, Ints, Sparse
from netsid.identification.refinement.dense import DenseObjective
from netsid.kernels.dense import sensitivities
from netsid.kernels.exponential import sample

Solver = Callable[[Floats], Floats]

_ROWS_PER_UNKNOWN = 8
_FEWEST_ROWS = 6  # for each unknown, where rows need not be `ample`; its inverse is then a fifth too large
_FREE_FLOPS = 2e8  # a small problem gets more rows, for as long as their products cost no more
_FEWEST_INSTANTS, _MOST_INSTANTS = 100, 400
_LONGEST_STRIDE = 64  # samples; each costs a power of A
_EVEN_DAMPING = 0.3  # of the median curvature; it keeps unknowns with little effect from leaping


def choose_instants(objective: DenseObjective, *, ample: bool = True) -> list[Ints]:
    """By run: evenly among the samples that have a value, but densely while the initial state shows."""
    size, outputs = int(objective.moved.sum()) + objective.structure.n, objective.structure.r
    rows = max(_ROWS_PER_UNKNOWN * size, min(_FREE_FLOPS / size**2, _MOST_INSTANTS * outputs))
    rows = rows if ample else _FEWEST_ROWS * size
    measured = np.asarray(objective.seen.any(axis=1))
    stride = max(measured.sum() / max(rows / outputs, _FEWEST_INSTANTS), 1.0)
    rng, instants = np.random.default_rng(0), []
    for run in objective.runs:
        samples = np.flatnonzero(measured[run])
        even = np.arange(0, len(samples), stride)
        jittered = even + stride * rng.random(len(even))  # out of step with anything periodic
        places = np.concatenate([jittered, [0, 1, 2, 4, 8, 16]]).astype(int)
        at = np.unique(np.append(samples[places[places < len(samples)]], 0))
        bridged = [np.arange(a, b, _LONGEST_STRIDE) for a, b in pairwise(at)]
        instants.append(np.concatenate([*bridged, at[-1:]]))
    return instants


@dataclass(frozen=True, eq=False)
class Jacobian:
    """Of the weighted outputs at the samples `at`, each of which also stands for those around it."""

    values: Floats  # those samples, outputs, the moved entries and then the run's initial states
    weights: Floats  # those samples by outputs
    at: Ints
    runs: Ints  # of each of those samples
    chain: Sparse  # the derivative of the moved entries with respect to the unknowns
    shape: tuple[int, int]  # of x0

    @classmethod
    def of(cls, objective: DenseObjective, instants: list[Ints], chain: Sparse) -> "Jacobian":
        """At the objective's last `value`. Exact in discrete time, and nearly so in continuous time."""
        at = np.concatenate([run.start + own for run, own in zip(objective.runs, instants, strict=True)])
        values = _unweighted(objective, instants, at)
        totals = np.cumsum(objective.counted, axis=0)
        ends = np.append((at[:-1] + at[1:]) // 2, len(totals) - 1)
        stands_for = np.diff(totals[ends], axis=0, prepend=0.0) * objective.counted[at]
        weights = np.sqrt(stands_for / objective.variances)
        values *= weights[:, :, None]
        runs = np.repeat(np.arange(len(instants)), [len(own) for own in instants])
        shape = (objective.structure.n, len(instants))
        return cls(values, weights, at, runs, chain, shape)

    def times(self, step: Floats) -> Floats:
        """The change of the weighted outputs for a step in the unknowns."""
        count = self.chain.shape[1]
        entries, states = self.chain @ step[:count], step[count:].reshape(self.shape)
        both = np.hstack([np.broadcast_to(entries, (len(self.at), len(entries))), states.T[self.runs]])
        return np.asarray(self.values @ both[:, :, None])[:, :, 0]

    def pulled(self, outputs: Floats) -> Floats:
        """The transpose of `times`, for one array of outputs or a stack of them."""
        (n, runs), stack = self.shape, outputs.shape[:-2]
        pulls = np.stack(
            [outputs[..., own, :].reshape(*stack, -1) @ rows for own, rows in self._by_run()], axis=-1
        )
        entries = pulls[..., :-n, :].sum(axis=-1) @ self.chain
        return np.concatenate([entries, pulls[..., -n:, :].reshape(*stack, n * runs)], axis=-1)

    def _by_run(self) -> Iterator[tuple[slice, Floats]]:
        """Each run's samples among `at`, and its rows of J."""
        for first, end in pairwise(np.searchsorted(self.runs, np.arange(self.shape[1] + 1))):
            yield slice(first, end), self.values[first:end].reshape(-1, self.values.shape[2])

    def hessian(self) -> "Hessian":
        """J' J."""
        (n, runs), size = self.shape, self.values.shape[2]
        entries, states = np.zeros((size - n, size - n)), np.empty((runs, n, size))
        for run, (_, rows) in enumerate(self._by_run()):
            products = rows.T @ rows
            entries += products[:-n, :-n]
            states[run] = products[-n:]
        cross = states[:, :, :-n].reshape(runs * n, -1) @ self.chain
        entries = self.chain.T @ (self.chain.T @ entries).T
        return Hessian(entries, cross.reshape(runs, n, -1), states[:, :, -n:])


@dataclass(frozen=True, eq=False)
class Hessian:
    """In blocks: of the unknown entries, of those and each run's initial state, and of that state."""

    entries: Floats
    cross: Floats  # runs by states by entries
    states: Floats  # runs by states by states

    def solver(self, weight: float, prior: Floats, damping: float) -> Solver:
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
        inverses = np.linalg.inv(states)
        eliminated = (inverses @ self.cross).reshape(runs * n, count)
        entries -= self.cross.reshape(runs * n, count).T @ eliminated
        factor, failed = dpotrf(entries.T, lower=True, clean=False, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("the Hessian is not positive definite")

        def solve(gradient: Floats) -> Floats:
            """For one gradient or a stack of them."""
            stack = gradient.reshape(-1, gradient.shape[-1])
            by_state = stack[:, count:].reshape(-1, n, runs).T
            right = stack[:, :count].T - eliminated.T @ by_state.reshape(runs * n, -1)
            step = dpotrs(factor, right, lower=True)[0] if count else right
            start = inverses @ by_state - (eliminated @ step).reshape(runs, n, -1)
            steps = np.hstack([step.T, start.T.reshape(-1, n * runs)])
            return np.asarray(steps.reshape(gradient.shape) / weight)

        return solve


def _median(values: Floats) -> float:
    """numpy's own takes longer than solving a small system."""
    ordered = np.sort(values, axis=None)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2 if len(ordered) else 0.0


def _unweighted(objective: DenseObjective, instants: list[Ints], at: Ints) -> Floats:
    structure, (A, _, K, C, _) = objective.structure, objective.system.dense
    n, r, size = structure.n, structure.r, structure.n + structure.m + 1
    rows, columns = structure.rows[objective.moved], structure.columns[objective.moved]
    readout = np.flatnonzero(rows >= n)
    z = np.hstack([objective.x, objective.known[:, : size - n], objective.e])
    direct = z[at][:, columns[readout]]

    # An entry drives a state: directly, through K from an output, or throughout a sample.
    K = K * objective.seen.mean(axis=0)
    drives, read, targets = np.hstack([np.eye(n), -K])[None], z[None], rows
    if structure.continuous:
        drives, read = _within_a_sample(objective, drives[0], z)
        within = (rows < n) & (columns < size)
        targets, columns = rows + within * (n + r), columns + within * z.shape[1]
    order = np.argsort(targets, kind="stable")
    order = order[(rows[order] < n) | objective.gain]
    active, counts = np.unique(targets[order], return_counts=True)
    used, sources = np.unique(columns[order], return_inverse=True)

    longest = max(int(np.diff(own, prepend=-1).max()) for own in instants)
    powers = np.empty((longest + 1, n, n))
    powers[0], closed = np.eye(n), (A - K @ C).T
    for j in range(longest):
        np.matmul(powers[j], closed, out=powers[j + 1])
    pushes = drives[:, :, active].transpose(2, 0, 1).reshape(-1, n) @ powers[longest - 1 :: -1]
    pushes = np.ascontiguousarray(pushes.reshape(longest, len(active), len(drives), n).swapaxes(0, 1))
    through, done = np.empty((len(at), r, len(order) + n)), 0
    for run, own in zip(objective.runs, instants, strict=True):
        series = np.ascontiguousarray(read[:, run][:, :, used].transpose(2, 1, 0))
        bounds = np.concatenate([[0], np.cumsum(counts)])
        sensitivities(powers, pushes, C, series, bounds, sources, own, through[done : done + len(own)])
        done += len(own)

    place = np.zeros(len(rows) + n, dtype=int)
    place[order], place[len(rows) :] = np.arange(len(order)), len(order) + np.arange(n)
    values = through if np.array_equal(place, np.arange(len(place))) else through.take(place, axis=2)
    if not objective.gain:
        values[:, :, readout] = 0.0
    values[:, rows[readout] - n, readout] += direct
    return values


def _within_a_sample(objective: DenseObjective, drives: Floats, z: Floats) -> tuple[Floats, Floats]:
    """Appends what entries of dx/dt drive and read, with z taken as the line through its middle and end."""
    structure, generator = objective.structure, objective.system.generator
    n, size = structure.n, structure.n + structure.m + 1
    start = np.hstack([objective.x, objective.known])
    half = scipy.linalg.expm(generator / 2)
    middle, end = start @ half[:size].T, start @ (half @ half)[:size].T
    _, P, Q = sample(generator[:n, :n])
    drives = np.array([np.hstack([drives, P]), np.hstack([0 * drives, 2 * Q - P])])
    return drives, np.array([np.hstack([z, middle]), np.hstack([z, end - middle])])
