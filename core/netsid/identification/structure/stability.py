"""Spectral radii, and the smallest change that brings one below a bound."""

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from netsid.arrays import Floats, Sparse
from netsid.identification.structure.system import Part, System
from netsid.kernels.growth import free_growth

STABLE = 1 - 1e-7  # the largest spectral radius of a model that is called stable
_ALWAYS_EXACT, _EXACT_IF_CLOSE = 64, 700  # states; eigenvalues cost their cube


def spectral_radius(A: Sparse, *, precise: bool = False) -> float:
    """Exact for small matrices; otherwise a rate of growth, measured for longer the nearer it is to 1."""
    n = A.shape[0]
    if n <= _ALWAYS_EXACT * (2 if precise else 1):
        return _exact(A)
    rate = _growth(A, 200)[0]
    if rate < 0.98:
        return rate
    # One-way chains amplify for long without being unstable, so each strong component is taken alone.
    A = sp.csr_array(A)
    count, labels = connected_components(A, connection="strong")
    if count == 1:
        return _exact(A) if n <= _EXACT_IF_CLOSE else _growth(A, 3000)[0]
    entries = A.tocoo()
    inside = labels[entries.row] == labels[entries.col]
    apart = sp.csr_array((entries.data[inside], (entries.row[inside], entries.col[inside])), shape=A.shape)
    if n > _EXACT_IF_CLOSE:
        return _growth(apart, 3000)[0]
    dense = apart.toarray()
    return max(_exact(dense[np.ix_(labels == k, labels == k)]) for k in range(count))


def _exact(A: Sparse) -> float:
    return float(np.abs(np.linalg.eigvals(A.toarray() if sp.issparse(A) else A)).max())


def _growth(A: Sparse, steps: int) -> tuple[float, Floats]:
    return free_growth(A, np.random.default_rng(0).normal(size=A.shape[0]), steps)


def growth(system: System) -> tuple[float, Floats]:
    """The logarithm of a small System's spectral radius, and its derivative with respect to the entries."""
    structure = system.structure
    n, entries = structure.n, structure.select(Part.A)
    poles, left, right = scipy.linalg.eig(system.table[:n, :n], left=True, check_finite=False)
    k = int(np.argmax(poles.real if structure.continuous else np.abs(poles)))
    rate, scale = (poles[k].real, 1.0) if structure.continuous else (np.log(np.abs(poles[k])), poles[k])
    moved = left[structure.rows[entries], k].conj() * right[structure.columns[entries], k]
    slope = np.zeros(len(entries))
    slope[entries] = (moved / (scale * np.vdot(left[:, k], right[:, k]) + 1e-12)).real
    return float(rate), slope


def stabilized(system: System, bound: float, *, evenly: bool = False) -> System:
    """Shrink A until its spectral radius is within `bound`, most where the growing mode lives."""
    structure = system.structure
    entries = structure.select(Part.A)
    for attempt in range(100):
        (A,) = system.matrices("A")
        if (radius := spectral_radius(A)) <= bound:
            break
        if structure.continuous:  # a leak on every state shrinks the sampled A alike
            theta = system.theta.copy()
            theta[structure.diagonal] -= np.log(min(radius, 1e300) / bound) + 1e-9 * 2**attempt
            system = replace(system, theta=theta)
            continue
        share = np.ones(len(structure.orders))
        if not evenly and attempt < 30 and radius > 1.01:
            energy = np.add.reduceat(_growth(A, 200)[1], structure.offsets[:-1])
            share = np.sqrt(energy / energy.max())
        factors = (bound / radius * (1 - 1e-9 * 2**attempt if radius <= 1.01 else 0.995)) ** share
        system = replace(system, theta=system.theta * np.where(entries, factors[structure.owners], 1.0))
    return system


def predictor_radius(system: System) -> float:
    A, K, C = system.matrices("AKC")
    return spectral_radius(A - K @ C)


def with_stable_predictor(system: System, *, evenly: bool = False) -> System:
    """Lower the gain K until A - K C is stable; if no gain does it, stabilize A and drop K."""
    for factor in (1.0, 0.9, 0.7, 0.4, 0.2, 0.05, 0.01):
        if predictor_radius(lowered := system.scaled(Part.K, factor)) < 1:
            return lowered
    return stabilized(system.scaled(Part.K, 0.0), STABLE, evenly=evenly)
