"""The plants that can be simulated: two physical presets, and local matrices given outright."""

import itertools
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from pydantic import Discriminator, Field, Tag, model_validator

from netsid.arrays import Floats, Ints, Sparse
from netsid.options import MOST_STATES
from netsid.plant.description import Layout
from netsid.spec import Spec

DRAWS = 4  # random numbers that set one subsystem apart from the others
_EXACT_STATES = 256  # up to here stability is read off the global matrix

Positive = Annotated[float, Field(ge=1e-12, le=1e12)]
Share = Annotated[float, Field(ge=0, le=0.9)]
Row = Annotated[tuple[Annotated[float, Field(ge=-1e12, le=1e12)], ...], Field(min_length=1, max_length=20)]
Matrix = Annotated[tuple[Row, ...], Field(min_length=1, max_length=MOST_STATES)]


class Blocks(NamedTuple):
    """Local matrices with the subsystem as first axis; E has the layout's directions as its second.

    In continuous time, A, E and B are those of dx/dt, with time counted in samples.
    """

    A: Floats
    E: Floats
    B: Floats
    C: Floats
    D: Floats


class Heat(Spec):
    """The heat equation by finite differences: two nodes a subsystem, of which the first is measured."""

    kind: Literal["heat"]
    diffusivity: Positive = 0.6
    time_step: Positive = 5.0
    space_step: Positive = 5.3
    spread: Share = 0.0
    """Each node's heating rate and contact with the heater differ from the nominal by up to this share."""

    def blocks(self, layout: Layout, draws: Floats, *, continuous: bool = False) -> Blocks:
        """One subsystem for each row of `draws`, which lie in [-1, 1]; 1 is the least stable."""
        varied = 1 + self.spread * draws
        rate = self.diffusivity * self.time_step / self.space_step**2 * varied[:, :2, None]
        contact = varied[:, 2:, None]
        loss = (3 + contact) * np.eye(2) - np.eye(2)[::-1]
        A = np.eye(2) * (not continuous) - rate * loss
        return _measure_first(layout, A, rate * np.eye(2), rate * contact * np.array([[2.0], [1.0]]))


class Masses(Spec):
    """Masses joined by springs, by semi-implicit Euler. The input is a force, the output a position."""

    kind: Literal["masses"]
    mass: Positive = 1.0
    stiffness: Positive = 0.5
    """Of the spring to the ground."""
    coupling: Positive = 0.4
    """Stiffness of the spring to a neighbor on a chain, or to the wall where the chain ends."""
    damping: Positive = 0.3
    time_step: Positive = 0.5
    spread: Share = 0.0
    """Mass, stiffness, damping and actuator gain differ from the nominal by up to this share."""

    def blocks(self, layout: Layout, draws: Floats, *, continuous: bool = False) -> Blocks:
        """One subsystem for each row of `draws`, which lie in [-1, 1]; 1 is the least stable."""
        lightness, stiffness, damping, gain = (self.spread * draws).T[:, :, None, None]
        h = self.time_step
        # What a unit force does in a step.
        push = np.array([[0.0 if continuous else h * h], [h]]) / (self.mass * (1 - lightness))
        position, velocity = np.eye(2)
        springs = self.stiffness * (1 + stiffness) + 2 * self.coupling
        force = springs * position + self.damping * (1 + damping) * velocity
        A = np.eye(2) * (not continuous) + h * np.eye(2, k=1) - push * force
        return _measure_first(layout, A, push * self.coupling * position, push * (1 + gain))


def _measure_first(layout: Layout, A: Floats, E: Floats, B: Floats) -> Blocks:
    """Any layout shares the coupling of a chain's two neighbors among its own, and so is as stable."""
    directions = len(layout.directions)
    shared = np.broadcast_to(E[:, None] * (2 / directions), (len(A), directions, 2, 2))
    return Blocks(A, shared, B, np.broadcast_to(np.eye(1, 2), (len(A), 1, 2)), np.zeros((len(A), 1, 1)))


def _depth(value: object) -> int:
    return 1 + _depth(value[0]) if isinstance(value, list | tuple) and value else 0


class Matrices(Spec):
    """The local matrices of identical subsystems, each a list of rows."""

    A: Matrix
    E: Annotated[
        Annotated[Matrix, Tag("[one]")] | Annotated[tuple[Matrix, ...], Tag("[each]")],
        Discriminator(lambda value: "[each]" if _depth(value) > 2 else "[one]"),
    ]
    """One for all neighbors, or one for each direction in row-major order: on a chain, left then right."""
    B: Matrix
    C: Matrix
    D: Matrix | None = None
    time_step: Positive = 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        n, m, r = len(self.A), len(self.B[0]), len(self.C)
        shapes = {"A": (n, n), "E": (n, n), "B": (n, m), "C": (r, n), "D": (r, m)}
        for name, (rows, columns) in shapes.items():
            value = getattr(self, name)
            for matrix in value if _depth(value) > 2 else [value]:
                if matrix is not None and [len(row) for row in matrix] != [columns] * rows:
                    raise ValueError(
                        f"{name} must be {rows} by {columns}, for {n} states (the rows of A), "
                        f"{m} inputs (the first row of B) and {r} outputs (the rows of C)"
                    )
        for name in "BC":
            if not np.any(getattr(self, name)):
                raise ValueError(f"{name} is zero, so no input reaches an output through the states")
        return self

    def blocks(self, layout: Layout, draws: Floats, *, continuous: bool = False) -> Blocks:
        """As many copies as `draws` has rows."""
        n, directions = len(self.A), layout.directions
        if _depth(self.E) > 2 and len(self.E) != len(directions):
            raise ValueError(
                f"E lists {len(self.E)} matrices, but the layout has {len(directions)} directions. Give one "
                f"matrix, or one for each offset in the order {directions[:6]}"
            )
        E = np.broadcast_to(np.array(self.E), (len(directions), n, n))
        D = np.zeros((len(self.C), len(self.B[0]))) if self.D is None else self.D
        local = [np.asarray(matrix, dtype=float) for matrix in (self.A, E, self.B, self.C, D)]
        if continuous:  # they were given for a second
            local[:3] = [matrix * self.time_step for matrix in local[:3]]
        return Blocks(*(np.broadcast_to(matrix, (len(draws), *matrix.shape)) for matrix in local))


System = Heat | Masses | Matrices


def state_matrix(blocks: Blocks, neighbors: Ints) -> Sparse:
    """The global A. `neighbors` is subsystems by directions, with -1 where there is none."""
    size, n, _ = blocks.A.shape
    columns = np.column_stack([np.arange(size), neighbors])
    present = columns >= 0
    values = np.concatenate([blocks.A[:, None], blocks.E], axis=1)[present]
    starts = np.concatenate([[0], np.cumsum(present.sum(axis=1))])
    return _compact(sp.bsr_array((values, columns[present], starts), shape=(size * n, size * n)))


def block_diagonal(blocks: Floats) -> Sparse:
    size, rows, columns = blocks.shape
    parts = (np.ascontiguousarray(blocks), np.arange(size), np.arange(size + 1))
    return _compact(sp.bsr_array(parts, shape=(size * rows, size * columns)))


def _compact(matrix: Sparse) -> Sparse:
    matrix = matrix.tocsr()
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix


def spectral_radius(system: System, layout: Layout, *, continuous: bool) -> float:
    """Of the network in which every subsystem is the least stable one that `spread` allows.

    A large network is judged by its waves: the eigenvalues of A + sum over d of E_d exp(i w.d), at the
    wave numbers w that fit the layout. That also catches a signal that grows as it travels.
    """
    A, E, *_ = system.blocks(layout, np.ones((1, DRAWS)), continuous=continuous)
    if layout.size * A.shape[1] <= _EXACT_STATES:
        blocks = system.blocks(layout, np.ones((layout.size, DRAWS)), continuous=continuous)
        return _radius(state_matrix(blocks, layout.neighbor_table()).toarray(), continuous)
    axes = []
    for length in layout.shape:
        modes = np.unique(np.linspace(0, length - 1, (129, 17, 7)[len(layout.shape) - 1]).round())
        standing = np.pi * (modes + 1) / (length + 1)
        axes.append(2 * np.pi * modes / length if layout.kind == "ring" else np.r_[standing, -standing])
    phases = np.exp(1j * np.array(list(itertools.product(*axes))) @ np.transpose(layout.directions))
    return _radius(A + np.tensordot(phases, E[0], 1), continuous)


def _radius(matrices: Floats, continuous: bool) -> float:
    poles = np.linalg.eigvals(matrices)
    return float(np.exp(min(poles.real.max(), 700.0)) if continuous else abs(poles).max())
