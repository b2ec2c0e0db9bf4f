"""A model of a tile in scaled units, as one vector of the entries that the graph allows.

[ x(k+1) ]   [ A  B  f   K ]
[ y^(k)  ] = [ C  D  y0  0 ] z(k),    z = (x, u, 1, e),    e = y - y^

With continuous coupling, the entries of A, B and f are those of dx/dt, with time counted in samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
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
    """Where the entries lie. Subsystem by subsystem: the rows [A E B f K], then the rows [C D y0].

    In `continuous` time, the inputs in `ramps` move in a straight line between samples; the others are held.
    """

    def __init__(
        self,
        network: Network,
        orders: Sequence[int] | Ints,
        *,
        continuous: bool = False,
        ramps: Sequence[int] = (),
    ) -> None:
        self.network, self.continuous, self.ramps = network, continuous, tuple(ramps) if continuous else ()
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

    @cached_property
    def diagonal(self) -> Ints:
        """For each state, the entry by which it drives itself."""
        return np.flatnonzero((self.rows == self.columns) & (self.rows < self.n))

    @cached_property
    def couplings(self) -> Bools:
        """The entries by which a neighbor's state drives a subsystem."""
        sources = np.searchsorted(self.offsets, self.columns, side="right") - 1
        return np.asarray((self.parts == Part.A) & (sources != self.owners))

    def dynamics(self, theta: Any, i: int) -> Any:
        """A view of [A E B f K] of subsystem i."""
        return theta[self._bounds[2 * i] : self._bounds[2 * i + 1]].reshape(-1, len(self.drivers[i]))

    def readout(self, theta: Any, i: int) -> Any:
        """A view of [C D y0] of subsystem i."""
        return theta[self._bounds[2 * i + 1] : self._bounds[2 * i + 2]].reshape(-1, len(self.readers[i]))

    def number_inputs(self, by_entry: Ints, i: int, numbers: Ints) -> None:
        """Give the entries of B and D that take subsystem i's first inputs these `numbers`."""
        driving, own = sum(self.orders[[i, *self.network.neighbors[i]]]), self.orders[i]
        self.dynamics(by_entry, i)[:, driving : driving + len(numbers)] = numbers
        self.readout(by_entry, i)[:, own : own + len(numbers)] = numbers

    def select(self, *parts: Part) -> Bools:
        return np.array([part in parts for part in Part])[self.parts]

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
        """Of one step. B and D take `Signals.known`. Dense for a small or a continuous model."""
        if self.structure.continuous or self.structure.n <= DENSE_STATES:
            return [self.dense["ABKCD".index(name)] for name in names]
        return [self.structure.matrix(self.theta, name) for name in names]

    @cached_property
    def table(self) -> Floats:
        """All entries in their places, as the module's docstring shows them."""
        structure = self.structure
        table = np.zeros((structure.n + structure.r, structure.n + structure.m + 1 + structure.r))
        table[structure.rows, structure.columns] = self.theta
        return table

    @cached_property
    def generator(self) -> Floats:
        """In continuous time: the matrix that gives d/dt of (x, u, 1, the slopes of the ramps)."""
        n, ramps = self.structure.n, np.array(self.structure.ramps, dtype=int)
        size = n + self.structure.m + 1
        generator = np.zeros((size + len(ramps),) * 2)
        generator[:n, :size] = self.table[:n, :size]
        generator[n + ramps, size + np.arange(len(ramps))] = 1.0
        return generator

    @cached_property
    def dense(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """A, B, K, C and D of one step."""
        structure, table = self.structure, self.table
        n, size = structure.n, structure.n + structure.m + 1
        step = scipy.linalg.expm(self.generator)[:n] if structure.continuous else table[:n, :size]
        D = np.hstack([table[n:, n:size], np.zeros((structure.r, len(structure.ramps)))])
        A, B, K, C = map(np.ascontiguousarray, (step[:, :n], step[:, n:], table[:n, size:], table[n:, :n]))
        return A, B, K, C, D

    @property
    def driven(self) -> Bools:
        """By state: inputs or other states drive it. The others only hold a disturbance for the predictor."""
        structure = self.structure
        drives = structure.select(Part.A, Part.B) & (structure.rows != structure.columns) & (self.theta != 0)
        return np.bincount(structure.rows[drives], minlength=structure.n) > 0

    def has(self, part: Part) -> bool:
        return bool(self.theta[self.structure.parts == part].any())

    def fed_by(self, outputs: Bools) -> "System":
        """With no gain from the other outputs."""
        return replace(self, theta=np.where(self.structure.gains_from(~outputs), 0.0, self.theta))

    def scaled(self, part: Part, factor: float) -> "System":
        return replace(self, theta=np.where(self.structure.parts == part, factor, 1.0) * self.theta)
