"""A model of a tile in scaled units, as one vector of the entries that the graph allows.

[ x(k+1) ]   [ A  B  f   K ]
[ y^(k)  ] = [ C  D  y0  0 ] z(k),    z = (x, u, 1, e),    e = y - y^
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from netsid.arrays import Bools, Floats, Ints, Sparse
from netsid.kernels.recursion import DENSE_STATES
from netsid.plant.network import Network


class Part(IntEnum):
    A = 0
    B = 1
    F = 2
    K = 3
    C = 4
    D = 5
    Y0 = 6


class Structure:
    """Where the entries lie. Subsystem by subsystem: the rows [A E B f K], then the rows [C D y0]."""

    def __init__(self, network: Network, orders: Sequence[int] | Ints) -> None:
        self.network = network
        self.orders = np.array(orders, dtype=np.int64)
        self.offsets = np.concatenate([[0], np.cumsum(self.orders)])
        n, m, r = int(self.offsets[-1]), len(network.input_names), len(network.output_names)
        self.n, self.m, self.r = n, m, r
        self.states = [
            range(a, b) for a, b in zip(self.offsets[:-1].tolist(), self.offsets[1:].tolist(), strict=True)
        ]
        self.drivers: list[list[int]] = []  # the rows of z that drive each subsystem's state
        self.readers: list[list[int]] = []  # the rows of z that its outputs read
        rows: list[int] = []
        columns: list[int] = []
        bounds = [0]
        for i, own in enumerate(self.states):
            near = (i, *network.neighbors[i])
            known = [*(n + k for k in network.inputs[i]), n + m]
            errors = [n + m + 1 + k for j in near for k in network.outputs[j]]
            self.drivers.append([*(s for j in near for s in self.states[j]), *known, *errors])
            self.readers.append([*own, *known])
            for targets, sources in (
                (own, self.drivers[i]),
                ([n + k for k in network.outputs[i]], self.readers[i]),
            ):
                for target in targets:
                    rows += [target] * len(sources)
                    columns += sources
                bounds.append(len(rows))
        self.rows, self.columns, self._bounds = np.array(rows), np.array(columns), bounds
        self.parts = np.searchsorted([n, n + m, n + m + 1], self.columns, side="right") + 4 * (self.rows >= n)
        self.owners = np.repeat(np.arange(len(network)), np.diff(bounds[::2]))

    def dynamics(self, theta: Any, i: int) -> Any:
        """A view of [A E B f K] of subsystem i."""
        return theta[self._bounds[2 * i] : self._bounds[2 * i + 1]].reshape(-1, len(self.drivers[i]))

    def readout(self, theta: Any, i: int) -> Any:
        """A view of [C D y0] of subsystem i."""
        return theta[self._bounds[2 * i + 1] : self._bounds[2 * i + 2]].reshape(-1, len(self.readers[i]))

    def select(self, *parts: Part) -> Bools:
        return np.isin(self.parts, parts)

    def gains_from(self, outputs: Bools) -> Bools:
        """The entries of K that take the innovations of the marked outputs."""
        return np.isin(self.columns, self.n + self.m + 1 + np.flatnonzero(outputs))

    @cached_property
    def _patterns(self) -> dict[str, tuple[Ints, Ints, Ints, Ints, tuple[int, int]]]:
        n, m, r = self.n, self.m, self.r
        blocks = {
            "A": ((Part.A,), 0, 0, (n, n)),
            "B": ((Part.B, Part.F), 0, n, (n, m + 1)),
            "K": ((Part.K,), 0, n + m + 1, (n, r)),
            "C": ((Part.C,), n, 0, (r, n)),
            "D": ((Part.D, Part.Y0), n, n, (r, m + 1)),
        }
        patterns = {}
        for name, (parts, top, left, shape) in blocks.items():
            at = np.flatnonzero(self.select(*parts))
            at = at[np.lexsort((self.columns[at], self.rows[at]))]
            rows = self.rows[at] - top
            pointers = np.searchsorted(rows, np.arange(shape[0] + 1))
            patterns[name] = (at, rows, self.columns[at] - left, pointers, shape)
        return patterns

    def matrix(self, theta: Floats, name: str, *, sparse: bool = False) -> Sparse:
        """A, K, C, or B or D with f or y0 as a last column. Dense for a small tile unless `sparse`."""
        at, rows, columns, pointers, shape = self._patterns[name]
        if self.n <= DENSE_STATES and not sparse:
            dense = np.zeros(shape)
            dense[rows, columns] = theta[at]
            return dense
        matrix = sp.csr_array((theta[at], columns.copy(), pointers.copy()), shape=shape)
        matrix.eliminate_zeros()
        return matrix


@dataclass(frozen=True, eq=False)
class System:
    structure: Structure
    theta: Floats
    x0: Floats  # states by runs

    def matrices(self, names: str) -> list[Sparse]:
        return [self.structure.matrix(self.theta, name) for name in names]

    def has(self, part: Part) -> bool:
        return bool(self.theta[self.structure.parts == part].any())

    def fed_by(self, outputs: Bools) -> "System":
        """With no gain from the other outputs."""
        return replace(self, theta=np.where(self.structure.gains_from(~outputs), 0.0, self.theta))

    def scaled(self, part: Part, factor: float) -> "System":
        return replace(self, theta=np.where(self.structure.parts == part, factor, 1.0) * self.theta)
