"""The user's description of a network: which channels belong where."""

import itertools
import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from netsid.arrays import Ints
from netsid.errors import suggest
from netsid.spec import Spec

MOST_SUBSYSTEMS = 2_000_000
MOST_COUPLINGS = 20_000_000
MOST_CHANNELS = 10_000_000  # a shared input counts once for each subsystem

Name = Annotated[str, Field(min_length=1, max_length=500, pattern=r"^[^\x00]*$")]


class Layout(Spec):
    """A regular network. Subsystems are named s1, s2, ... in row-major order."""

    kind: Literal["chain", "ring", "grid"]
    shape: tuple[Annotated[int, Field(ge=1)], ...] = Field(min_length=1, max_length=3)
    """One number for a chain or ring; two or three for a grid."""
    reach: int = Field(default=1, ge=1, le=10)
    """Subsystems up to this many steps apart are neighbors."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.kind == "grid") != (len(self.shape) > 1):
            needed = "two or three numbers" if self.kind == "grid" else "one number"
            raise ValueError(f"the shape of a {self.kind} is {needed}, not {list(self.shape)}")
        if self.size > MOST_SUBSYSTEMS or self.size * len(self.directions) > MOST_COUPLINGS:
            raise ValueError(
                f"a layout has at most {MOST_SUBSYSTEMS:,} subsystems and {MOST_COUPLINGS:,} couplings; "
                "use a smaller shape or reach"
            )
        return self

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def directions(self) -> list[tuple[int, ...]]:
        """The offset from a subsystem to each possible neighbor."""
        steps = range(-self.reach, self.reach + 1)
        offsets = itertools.product(steps, repeat=len(self.shape))
        return [offset for offset in offsets if 0 < sum(map(abs, offset)) <= self.reach]

    def neighbor_table(self) -> Ints:
        """Subsystems by directions: the index of the neighbor there, or -1."""
        own = np.arange(self.size)
        cells = np.array(np.unravel_index(own, self.shape))
        table = np.empty((self.size, len(self.directions)), dtype=np.int64)
        for column, offset in enumerate(self.directions):
            moved = cells + np.array(offset)[:, None]
            target = np.ravel_multi_index(tuple(moved), self.shape, mode="wrap")
            if self.kind == "ring":  # a small ring reaches itself, or one neighbor from both sides
                absent = (target == own) | (table[:, :column] == target[:, None]).any(axis=1)
            else:
                absent = ((moved < 0) | (moved >= np.array(self.shape)[:, None])).any(axis=0)
            table[:, column] = np.where(absent, -1, target)
        return table


class Subsystem(Spec):
    """One unit of a plant, with its channels."""

    name: Name
    inputs: tuple[Name, ...] = ()
    outputs: tuple[Name, ...] = Field(min_length=1)
    neighbors: tuple[Name, ...] = ()
    """Those whose state drives this subsystem."""


class Plant(Spec):
    """Either `subsystems`, or a `layout` with patterns for `inputs` and `outputs`."""

    subsystems: tuple[Subsystem, ...] | None = Field(default=None, min_length=1)
    layout: Layout | None = None
    inputs: tuple[Name, ...] = Field(default=(), max_length=100)
    """With a layout: each subsystem's inputs, where {i} stands for its number."""
    outputs: tuple[Name, ...] = Field(default=(), max_length=100)
    """With a layout: each subsystem's outputs, where {i} stands for its number."""
    shared_inputs: tuple[Name, ...] = ()
    """Inputs that reach every subsystem."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.subsystems is None) == (self.layout is None):
            raise ValueError("give either 'subsystems' or 'layout'")
        if self.subsystems is not None:
            if self.inputs or self.outputs:
                raise ValueError("'inputs' and 'outputs' go with 'layout'; list them in each subsystem")
            _check_neighbors(self.subsystems)
        elif not self.outputs or not all("{i}" in pattern for pattern in self.outputs):
            raise ValueError("a layout needs 'outputs' that each contain {i}, as in [\"y{i}\"]")
        size = self.layout.size if self.layout else len(self.subsystems or ())
        check_channel_count(size, len(self.inputs) + len(self.outputs) + len(self.shared_inputs))
        return self


def check_channel_count(subsystems: int, each: int) -> None:
    """A few patterns or shared inputs can stand for more names than fit in memory."""
    if subsystems * each > MOST_CHANNELS:
        raise ValueError(
            f"{subsystems:,} subsystems with {each:,} channels each are more than the limit of "
            f"{MOST_CHANNELS:,}; use fewer subsystems, channels or shared inputs"
        )


def _check_neighbors(subsystems: tuple[Subsystem, ...]) -> None:
    names: dict[str, None] = {}
    for subsystem in subsystems:
        if subsystem.name in names:
            raise ValueError(f"two subsystems are named {subsystem.name!r}; rename one")
        names[subsystem.name] = None
    for subsystem in subsystems:
        for neighbor in subsystem.neighbors:
            if neighbor == subsystem.name:
                raise ValueError(f"subsystem {neighbor!r} lists itself as a neighbor; remove that entry")
            if neighbor not in names:
                raise ValueError(
                    f"subsystem {subsystem.name!r} lists the neighbor {neighbor!r}, which is not in the "
                    f"plant. {suggest(neighbor, (name for name in names if name != subsystem.name))}"
                )
