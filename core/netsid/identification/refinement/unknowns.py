"""What refinement may move, in which coordinates, and what is believed of it beforehand."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from netsid.arrays import Bools, Floats, Ints, Sparse
from netsid.identification.structure.system import Part, System
from netsid.identification.structure.ties import Ties

_RIGID = 1e14
_DENSE_CHAIN = 150  # entries, up to which a dense product costs less than calling a sparse one
_LOG_RATES = (-30.0, 12.0)  # beyond these, a state is an integrator or has no lag to speak of


@dataclass(frozen=True, eq=False)
class Prior:
    """By entry: normal about `center`, and with `against` as further precision below zero.

    If `paced`, a state's equation is taken as dx/dt = rate (-x + sum of w z). The entry on the diagonal
    then stands for log(rate), and the others for the gains w. Those stay of order one however fast or
    slow the plant is, which suits both a prior and an optimizer.
    """

    precision: Floats
    center: Floats | float = 0.0
    against: Floats | float = 0.0
    paced: bool = False
    tempered: bool = False  # errors with memory count as fewer samples against it
    state_precision: float = 0.0  # of the initial states; if infinite, they stay as they are
    state_center: Floats | float = 0.0


def paced_values(system: System) -> Floats:
    """The entries in the coordinates of a paced Prior."""
    structure = system.structure
    rates = np.maximum((not structure.continuous) - system.theta[structure.diagonal], 1e-7)
    values = system.theta.copy()
    driving = structure.select(Part.A, Part.B, Part.F)
    values[driving] /= rates[structure.rows[driving]]
    values[structure.diagonal] = np.log(rates)
    return values


class Unknowns:
    """A point is the change of the free entries, tied ones once, followed by that of the initial states."""

    def __init__(self, system: System, free: Bools, prior: Prior, ties: Ties | None = None) -> None:
        self._system, self.prior, structure = system, prior, system.structure
        self.structure, self.fixed_start = structure, np.isinf(prior.state_precision)
        self._start = paced_values(system) if prior.paced else system.theta
        self.gain = system.has(Part.K) or bool((free & structure.select(Part.K)).any())
        entries = np.flatnonzero(free)
        labels = ties.labels(structure)[entries] if ties else np.full(len(entries), -1)
        _, first, index = np.unique(
            np.where(labels < 0, -1 - entries, labels), return_index=True, return_inverse=True
        )
        self.count = len(first)
        self.size = self.count + system.x0.size
        self._entries, self._index = entries, index
        self._share = np.zeros(len(free))
        self._share[entries] = 1 / np.bincount(index)[index]  # tied entries have one prior
        self.blocks = _split_by(np.where(labels < 0, structure.owners[entries], -1)[first])
        # Tied entries are known far better than the many offsets beside them, and so judge convergence.
        tied = ties and (free & structure.select(Part.A)).any()
        self.judged = max(map(len, self.blocks)) if tied else self.size
        self._paced = np.flatnonzero(structure.select(Part.A, Part.B, Part.F) & prior.paced)
        self._pace = structure.diagonal[structure.rows[self._paced]]
        self.moved = free.copy()  # the entries that depend on a point
        self.moved[self._paced] |= free[self._pace] & (system.theta[self._paced] != 0)

    def system(self, point: Floats) -> System:
        structure, theta = self._system.structure, self._values(point)
        if self.prior.paced:
            rates = np.exp(theta[self._pace].clip(*_LOG_RATES))
            theta[structure.diagonal] = -1.0
            theta[self._paced] *= rates
            theta[structure.diagonal] += not structure.continuous
        return System(structure, theta, self._x0(point))

    def chain(self, point: Floats) -> Sparse:
        """The derivative of the moved entries with respect to a point's first part. Dense if it is small."""
        if not self.prior.paced:
            return self._spread
        structure, values = self._system.structure, self._values(point)
        rates, own = np.exp(values[self._pace].clip(*_LOG_RATES)), np.ones(len(values))
        own[self._paced] = rates
        own[structure.diagonal], values[structure.diagonal] = 0.0, -1.0
        rows, columns = np.append(self._entries, self._paced), np.append(self._entries, self._pace)
        return self._matrix(np.append(own[self._entries], values[self._paced] * rates), rows, columns)

    @cached_property
    def _spread(self) -> Sparse:
        return self._matrix(np.ones(len(self._entries)), self._entries, self._entries)

    def _matrix(self, values: Floats, rows: Ints, columns: Ints) -> Sparse:
        """From derivatives of entries with respect to entries."""
        unknown = np.full(len(self.moved), -1)
        unknown[self._entries] = self._index
        kept, shape = self.moved[rows] & (unknown[columns] >= 0), (int(self.moved.sum()), self.count)
        places = (np.cumsum(self.moved)[rows[kept]] - 1, unknown[columns[kept]])
        if shape[0] > _DENSE_CHAIN:
            return sp.csr_array((values[kept], places), shape=shape)
        dense = np.zeros(shape)
        np.add.at(dense, places, values[kept])
        return dense

    def gathered(self, by_entry: Floats) -> Floats:
        """Summed over the entries of each unknown."""
        return np.asarray(np.bincount(self._index, by_entry[self._entries], self.count), dtype=float)

    def penalty(self, point: Floats) -> tuple[float, Floats, Floats]:
        """Minus the log of the prior, with its gradient and the diagonal of its Hessian."""
        prior = self.prior
        values, x0 = self._values(point), (self._x0(point) - prior.state_center).ravel()
        against = prior.against * (values < 0) * self._share
        precision, off = prior.precision * self._share, values - prior.center
        stiffness = min(prior.state_precision, _RIGID)
        value = precision @ off**2 + against @ values**2 + stiffness * (x0 @ x0)
        gradient = [self.gathered(precision * off + against * values), stiffness * x0]
        curvature = [self.gathered(precision + against), np.full(len(x0), stiffness)]
        return 0.5 * float(value), np.concatenate(gradient), np.concatenate(curvature)

    def _values(self, point: Floats) -> Floats:
        values = self._start.copy()
        values[self._entries] += point[self._index]
        return values

    def _x0(self, point: Floats) -> Floats:
        return self._system.x0 + point[self.count :].reshape(self._system.x0.shape)


def _split_by(keys: Ints) -> list[Ints]:
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []
