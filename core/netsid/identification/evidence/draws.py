"""Models that the record could as well have given, had its errors fallen otherwise.

Each is one Gauss-Newton step away from the fit: H^-1 (J' e + what the prior leaves open). For white errors
that is normal with the covariance H^-1. Otherwise e is the fit's own errors with their phases shuffled,
which keeps their memory and what the outputs share.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.fft

from netsid.arrays import Bools, Floats, Ints, Sparse
from netsid.identification.refinement.dense import DenseObjective
from netsid.identification.refinement.instants import Instants
from netsid.identification.refinement.jacobian import Hessian, Jacobian, Solver
from netsid.identification.refinement.likelihood import noise_floor, redundancy
from netsid.identification.refinement.sparse import SparseObjective
from netsid.identification.refinement.unknowns import Unknowns
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.errors import Errors
from netsid.identification.structure.system import System

DRAWS = 48
_ABSORBED = 3  # of the lowest frequencies: offsets and initial states have taken the errors' power there
_MOST_SHRINKAGE = 4.0  # of the errors' variance, by fitting


@dataclass(frozen=True, eq=False)
class Draws:
    system: System
    changes: Floats  # of its entries, draws by entries

    @classmethod
    def of(
        cls, unknowns: Unknowns, signals: Signals, errors: Errors, *, colored: bool, ample: bool
    ) -> "Draws":
        """About the start of `unknowns`, whose errors on `signals` are taken to be `errors`.

        A part of a large model in the paper's form is not `ample`, and takes the quicker ways.
        """
        rng, point = np.random.default_rng(0), np.zeros(unknowns.size)
        system, chain = unknowns.system(point), unknowns.chain(point)
        objective = DenseObjective(signals, system, unknowns.moved, gain=unknowns.gain)
        objective.value(system)
        objective.variances = errors.mean_square + noise_floor(signals.y)
        jacobian = Jacobian.of(objective, Instants(objective, ample=ample).now(), chain)
        repeats = redundancy(errors.values.T, objective.y)
        weight, stiffness = 1 / repeats if unknowns.prior.tempered else 1.0, unknowns.penalty(point)[2]
        solve = _solver(jacobian.hessian(), weight, stiffness)
        # A fit takes up a share of the errors, the larger the fewer independent samples they are worth.
        left = max(1 - unknowns.count * repeats / max(errors.counts.sum(), 1), 1 / _MOST_SHRINKAGE)
        if not colored and repeats < 1.5:
            steps = solve.draw(rng, DRAWS) / np.sqrt(left)
        else:
            pulling = objective if ample else _sparse_twin(objective)
            pulls = np.array(
                [_pull(pulling, shuffled, unknowns.moved, chain) for shuffled in _shuffled(errors, rng)]
            )
            open_ = np.sqrt(stiffness) * rng.standard_normal(pulls.shape)
            steps = solve(weight * pulls / np.sqrt(left) + open_)[:, : unknowns.count]
        changes = np.zeros((DRAWS, len(system.theta)))
        changes[:, unknowns.moved] = steps @ chain.T
        return cls(system, changes)

    def steady_gains(self) -> Floats:
        """Their changes, to first order: draws by outputs by inputs."""
        structure = self.system.structure
        read, driven = _steady_maps(self.system)
        tables = np.zeros((DRAWS, *self.system.table.shape))
        tables[:, structure.rows, structure.columns] = self.changes
        return np.asarray(read @ tables[:, :, : len(driven)] @ driven)


def steady_gains(system: System) -> Floats:
    """Outputs by inputs."""
    _, driven = _steady_maps(system)
    return np.asarray(system.table[system.structure.n :, : len(driven)] @ driven)


def by_source(columns: Floats, sources: Ints | list[int], inputs: int) -> Floats:
    """Sums the last axis over the delayed copies of each of the tile's `inputs`."""
    chosen: Bools = np.equal.outer(sources, np.arange(inputs))
    return np.asarray(columns @ chosen.astype(float))


def _sparse_twin(dense: DenseObjective) -> SparseObjective:
    sparse = SparseObjective(dense.signals, dense.system, dense.moved)
    sparse.value(dense.system)
    sparse.variances = dense.variances
    return sparse


def _pull(objective: DenseObjective | SparseObjective, errors: Floats, moved: Bools, chain: Sparse) -> Floats:
    """J' e."""
    by_entry, by_state = objective.gradient(errors)
    return np.append(by_entry[moved] @ chain, by_state)


def _solver(hessian: Hessian, weight: float, stiffness: Floats) -> Solver:
    """With the least damping that rounding allows, since damping narrows the draws."""
    for damping in (1e-11, 1e-9, 1e-7):
        with suppress(np.linalg.LinAlgError):
            return hessian.solver(weight, stiffness, damping)
    return hessian.solver(weight, stiffness, 1e-5)


def _steady_maps(system: System) -> tuple[Floats, Floats]:
    """At rest: from a drive on each row of the table to the outputs, and from the inputs to (x, u)."""
    structure, table = system.structure, system.table
    n, m = structure.n, structure.m
    rest = np.linalg.inv(np.eye(n) * (not structure.continuous) - table[:n, :n])
    return np.hstack([table[n:, :n] @ rest, np.eye(structure.r)]), np.vstack(
        [rest @ table[:n, n : n + m], np.eye(m)]
    )


def _shuffled(errors: Errors, rng: np.random.Generator) -> Iterator[Floats]:
    """For each draw, errors with new phases, as loud as these would be without their gaps."""
    samples = errors.values.shape[1]
    spectrum = scipy.fft.rfft(errors.values * np.sqrt(samples / errors.counts.clip(1))[:, None])
    if spectrum.shape[1] > 2 * _ABSORBED:
        lowest, above = spectrum[:, :_ABSORBED], spectrum[:, _ABSORBED : 2 * _ABSORBED]
        lowest[:] = np.where(np.abs(lowest) > np.abs(above), lowest, above)
    for _ in range(DRAWS):
        yield scipy.fft.irfft(spectrum * np.exp(2j * np.pi * rng.random(spectrum.shape[1])), samples)
