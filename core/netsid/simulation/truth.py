"""The true plant of a simulation: any part of it, and the part that some outputs depend on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from netsid.arrays import Floats, Ints, Sparse
from netsid.kernels.exponential import sample
from netsid.model import Model
from netsid.plant.description import Layout
from netsid.plant.network import Network
from netsid.simulation.spec import Simulation
from netsid.simulation.systems import DRAWS, Blocks, block_diagonal, state_matrix

_TOLERANCE = 3e-10  # what may be left out of an output, as a share of its standard deviation
_NEGLIGIBLE = 1e-13  # an entry of an exactly sampled A
_FIRST_HOPS = 24
_SMALL = 64  # a halo of this many subsystems is cheaper to simulate than to trim


@dataclass(frozen=True, eq=False)
class Part:
    """The global matrices of some subsystems, without the couplings that leave them."""

    A: Sparse
    B: Sparse
    C: Sparse
    D: Sparse


def spans(members: Ints, width: int) -> Ints:
    """The channels or states of `members`, where each subsystem has `width` of them."""
    return (members[:, None] * width + np.arange(width)).ravel()


def middle(layout: Layout) -> int:
    """The subsystem farthest from the layout's ends."""
    return int(np.ravel_multi_index([(length - 1) // 2 for length in layout.shape], layout.shape))


class Truth:
    """Nothing but the first call costs more on a larger network."""

    def __init__(self, spec: Simulation) -> None:
        self.spec = spec
        self.system = spec.resolved_system()
        self.continuous = spec.coupling == "continuous"
        self.size = spec.layout.size
        nominal = self.system.blocks(spec.layout, np.zeros((1, DRAWS)))
        _, self.order, self.inputs = nominal.B.shape
        self.outputs = nominal.C.shape[1]

    @cached_property
    def neighbors(self) -> Ints:
        """Subsystems by directions, with -1 where there is none."""
        return self.spec.layout.neighbor_table()

    @cached_property
    def _draws(self) -> Floats:
        return np.random.default_rng(self.spec.seed).uniform(-1, 1, (self.size, DRAWS))

    def blocks(self, members: Ints) -> Blocks:
        return self.system.blocks(self.spec.layout, self._draws[members], continuous=self.continuous)

    def part(self, members: Ints) -> Part:
        """`members` are in ascending order."""
        blocks, wanted = self.blocks(members), self.neighbors[members]
        found = np.minimum(np.searchsorted(members, wanted), len(members) - 1)
        A = state_matrix(blocks, np.where(members[found] == wanted, found, -1))
        B, C, D = (block_diagonal(local) for local in (blocks.B, blocks.C, blocks.D))
        if self.continuous:
            A, held, _ = sample(A, _NEGLIGIBLE)
            A, B = A.sorted_indices(), (held @ B).sorted_indices()
        return Part(A, B, C, D)

    def model(self) -> Model:
        whole = self.part(np.arange(self.size))
        (n, m), r = whole.B.shape, whole.C.shape[0]
        return Model(
            network=Network.of(self.spec.plant()),
            orders=np.full(self.size, self.order),
            delays=((0,) * self.inputs,) * self.size,
            A=whole.A,
            B=whole.B,
            C=whole.C,
            D=whole.D,
            K=sp.csr_array((n, r)),
            f=np.zeros(n),
            u0=np.zeros(m),
            y0=np.zeros(r),
            sample_time=self.system.time_step,
        )

    def region(self, members: Ints, samples: int) -> Ints:
        """`members` and every subsystem that their outputs feel within `samples`, in ascending order."""
        if self.size <= len(members) + _SMALL:
            return np.arange(self.size)
        seen = np.zeros(self.size + 1, dtype=bool)  # the last entry answers for a missing neighbor
        seen[members] = seen[-1] = True
        rings, hops = [members], _FIRST_HOPS
        while True:
            while len(rings) <= hops and len(rings[-1]):
                reached = self.neighbors[rings[-1]]
                rings.append(np.unique(reached[~seen[reached]]))
                seen[rings[-1]] = True
            region = np.sort(np.concatenate(rings))
            own = np.searchsorted(region, members)
            influence = self._influence(region, own, samples)
            allowed = _TOLERANCE**2 * influence.sum() / len(members)
            # Two rings, because inputs may be felt at every other distance only.
            rim = np.searchsorted(region, np.concatenate(rings[-2:]))
            if not len(rings[-1]) or influence[rim].sum() <= allowed:
                break
            hops += hops // 2
        weakest = np.argsort(influence)
        return np.union1d(members, region[weakest[np.cumsum(influence[weakest]) > allowed]])

    def _influence(self, region: Ints, own: Ints, samples: int) -> Floats:
        """By subsystem, the variance that white noise on its states gives the outputs of `region[own]`.

        Adjoint runs from random mixtures of those outputs estimate this for all of them at once.
        """
        part = self.part(region)
        C = part.C[spans(own, self.outputs)]
        backward = sp.csr_array(part.A.T)
        costate = np.asarray(C.T @ np.random.default_rng(0).standard_normal((C.shape[0], 2)))
        energy = costate**2
        faded = 1e-3 * _TOLERANCE**2 * energy.sum() / len(own)
        for step in range(samples):
            costate = backward @ costate
            squared = costate**2
            energy += squared
            if step % 8 == 0 and squared.sum() <= faded:
                break
        return np.asarray(energy.reshape(len(region), -1).sum(axis=1))
