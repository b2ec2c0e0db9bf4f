"""What refinement may move, in which coordinates, and what is believed of it beforehand."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from netsid.arrays import Bools, Floats, Ints, Sparse
from netsid.identification.structure.system import Part, System
from netsid.identification.structure.ties import Ties

_RIGID = 1e14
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
        self._spread = sp.csr_array((np.ones(len(entries)), (entries, index)), shape=(len(free), self.count))
        self._gather = sp.csr_array(self._spread.T)
        self._share = free / (self._spread @ self._spread.sum(axis=0)).clip(1)  # tied entries have one prior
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
        """The derivative of the entries with respect to a point's first part."""
        if not self.prior.paced:
            return self._spread
        structure, values = self._system.structure, self._values(point)
        rates, own = np.exp(values[self._pace].clip(*_LOG_RATES)), np.ones(len(values))
        own[self._paced] = rates
        own[structure.diagonal], values[structure.diagonal] = 0.0, -1.0
        shape = (len(own), len(own))
        by_rate = sp.csr_array((values[self._paced] * rates, (self._paced, self._pace)), shape=shape)
        return (by_rate + sp.diags_array(own)) @ self._spread

    def penalty(self, point: Floats) -> tuple[float, Floats, Floats]:
        """Minus the log of the prior, with its gradient and the diagonal of its Hessian."""
        prior = self.prior
        values, x0 = self._values(point), (self._x0(point) - prior.state_center).ravel()
        against = prior.against * (values < 0) * self._share
        precision, off = prior.precision * self._share, values - prior.center
        stiffness = min(prior.state_precision, _RIGID)
        value = precision @ off**2 + against @ values**2 + stiffness * (x0 @ x0)
        gradient = [self._gather @ (precision * off + against * values), stiffness * x0]
        curvature = [self._gather @ (precision + against), np.full(len(x0), stiffness)]
        return 0.5 * float(value), np.concatenate(gradient), np.concatenate(curvature)

    def _values(self, point: Floats) -> Floats:
        return np.asarray(self._start + self._spread @ point[: self.count])

    def _x0(self, point: Floats) -> Floats:
        return self._system.x0 + point[self.count :].reshape(self._system.x0.shape)


def _split_by(keys: Ints) -> list[Ints]:
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []
