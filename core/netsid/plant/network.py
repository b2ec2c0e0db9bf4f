"""A plant with its names resolved to indices, and the walks on its graph."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice

import numpy as np
import scipy.sparse as sp

from netsid.arrays import Ints, Sparse
from netsid.errors import InputError, suggest
from netsid.plant.description import Layout, Plant

Lists = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Subsystem i reads `inputs[i]`, owns `outputs[i]` and is driven by `neighbors[i]`."""

    names: tuple[str, ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]  # subsystem by subsystem
    inputs: Lists  # its own, then the shared ones
    outputs: Lists
    neighbors: Lists
    shared: tuple[int, ...] = ()
    layout: Layout | None = None

    @classmethod
    def of(cls, plant: Plant) -> "Network":
        """Expand a plant. Raises InputError if a channel has two roles."""
        own_inputs: Sequence[Sequence[str]]
        own_outputs: Sequence[Sequence[str]]
        if plant.layout is not None:
            numbers = [str(i + 1) for i in range(plant.layout.size)]
            names = tuple("s" + number for number in numbers)
            own_inputs = [[p.replace("{i}", number) for p in plant.inputs] for number in numbers]
            own_outputs = [[p.replace("{i}", number) for p in plant.outputs] for number in numbers]
            table = plant.layout.neighbor_table().tolist()
            neighbors = tuple(tuple(j for j in row if j >= 0) for row in table)
        else:
            subsystems = plant.subsystems or ()
            names = tuple(s.name for s in subsystems)
            own_inputs, own_outputs = [s.inputs for s in subsystems], [s.outputs for s in subsystems]
            index = {name: i for i, name in enumerate(names)}
            neighbors = tuple(tuple(index[name] for name in dict.fromkeys(s.neighbors)) for s in subsystems)

        shared = dict.fromkeys(plant.shared_inputs)
        listed = [name for own in own_inputs for name in own if name not in shared]
        u = {name: k for k, name in enumerate(dict.fromkeys([*listed, *shared]))}
        y: dict[str, int] = {}
        for subsystem, own in zip(names, own_outputs, strict=True):
            for name in own:
                if name in y or name in u:
                    raise InputError(
                        "invalid-plant",
                        f"Channel {name!r} is an output of subsystem {subsystem!r} and is listed again as an "
                        f"{'output' if name in y else 'input'}. Give each output one owner, and couple "
                        "subsystems through 'neighbors'.",
                    )
                y[name] = len(y)
        common = tuple(u[name] for name in shared)
        inputs = tuple(
            (*(u[name] for name in dict.fromkeys(own) if name not in shared), *common) for own in own_inputs
        )
        outputs = tuple(tuple(y[name] for name in own) for own in own_outputs)
        return cls(names, tuple(u), tuple(y), inputs, outputs, neighbors, common, plant.layout)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"Network({len(self)} subsystems, {len(self.input_names)} in, {len(self.output_names)} out)"

    def index(self, name: str) -> int:
        """The position of a subsystem. Raises InputError with the nearest name."""
        if name not in self._positions:
            raise InputError(
                "unknown-subsystem", f"The plant has no subsystem {name!r}. {suggest(name, self.names)}"
            )
        return self._positions[name]

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.names)}

    @cached_property
    def output_owners(self) -> Ints:
        """The subsystem of each output."""
        return np.repeat(np.arange(len(self)), [len(own) for own in self.outputs])

    @cached_property
    def private_inputs(self) -> Lists:
        """For each subsystem, the places in its `inputs` of those that no other subsystem lists."""
        readers = Counter(chain.from_iterable(self.inputs))
        return tuple(tuple(at for at, k in enumerate(own) if readers[k] == 1) for own in self.inputs)

    @cached_property
    def adjacent(self) -> Lists:
        """For each subsystem, those that drive it or that it drives."""
        linked = [dict.fromkeys(neighbors) for neighbors in self.neighbors]
        for i, neighbors in enumerate(self.neighbors):
            for j in neighbors:
                linked[j][i] = None
        return tuple(tuple(others) for others in linked)

    def graph(self) -> Sparse:
        """`adjacent` as a sparse matrix of ones, for scipy's graph algorithms."""
        starts = np.cumsum([0, *map(len, self.adjacent)], dtype=np.int32)
        others = np.fromiter(chain.from_iterable(self.adjacent), np.int32)
        return sp.csr_array((np.ones(len(others)), others, starts), shape=(len(self),) * 2)

    def rings(self, members: Iterable[int], *, upstream: bool = True) -> Iterator[list[int]]:
        """The subsystems one hop from `members`, then two hops, and so on.

        Upstream follows only who drives whom; otherwise a coupling counts in both directions.
        """
        edges = self.neighbors if upstream else self.adjacent
        ring = list(members)
        seen = set(ring)
        while ring := list(dict.fromkeys(j for i in ring for j in edges[i] if j not in seen)):
            seen.update(ring)
            yield ring

    def halo(self, members: Iterable[int], hops: int, *, upstream: bool = True) -> list[int]:
        """The subsystems within `hops` of `members` but not among them, nearest first."""
        return [j for ring in islice(self.rings(members, upstream=upstream), hops) for j in ring]

    def joined(self, neighbors: Iterable[tuple[int, int]], inputs: Iterable[tuple[int, int]]) -> "Network":
        """With more neighbors and inputs, each given as the subsystem that it acts on and its own index."""
        sources = [list(own) for own in self.neighbors]
        read = [list(own[: len(own) - len(self.shared)]) for own in self.inputs]
        for lists, pairs in ((sources, neighbors), (read, inputs)):
            for i, other in sorted(pairs):
                lists[i].append(other)
        return replace(
            self,
            neighbors=tuple(map(tuple, sources)),
            inputs=tuple((*own, *self.shared) for own in read),
            layout=None,
        )

    def unlinked(self) -> "Network":
        return replace(self, neighbors=((),) * len(self), layout=None)

    def cut(self, members: Sequence[int]) -> "Cut":
        """The network of `members` alone, in that order, without the couplings that leave it."""
        position = {i: k for k, i in enumerate(members)}
        inputs = list(dict.fromkeys(k for i in members for k in self.inputs[i]))
        outputs = [k for i in members for k in self.outputs[i]]
        u, y = ({k: at for at, k in enumerate(kept)} for kept in (inputs, outputs))
        network = Network(
            names=tuple(self.names[i] for i in members),
            input_names=tuple(self.input_names[k] for k in inputs),
            output_names=tuple(self.output_names[k] for k in outputs),
            inputs=tuple(tuple(u[k] for k in self.inputs[i]) for i in members),
            outputs=tuple(tuple(y[k] for k in self.outputs[i]) for i in members),
            neighbors=tuple(tuple(position[j] for j in self.neighbors[i] if j in position) for i in members),
            shared=tuple(u[k] for k in self.shared if k in u),
        )
        return Cut(network, list(members), inputs, outputs)


@dataclass(frozen=True)
class Cut:
    """Part of a network, with the place in the whole of each subsystem and channel."""

    network: Network
    members: list[int]
    inputs: list[int]
    outputs: list[int]
