"""Identical subsystems: which entries of a System are one and the same."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netsid.arrays import Ints
from netsid.identification.structure.system import Part, Structure
from netsid.plant.network import Cut, Network

Offset = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Ties:
    """`directions[i]` tells where each neighbor of i lies. With one E for all, each is the offset (1,)."""

    network: Network
    directions: tuple[tuple[Offset, ...], ...]
    kinds: tuple[Offset, ...]  # one for each E
    extent: Offset | None = None  # no offset in a layout reaches this far

    @classmethod
    def of(cls, whole: Network, part: Cut, *, directional: bool) -> "Ties":
        members, neighbors = part.members, part.network.neighbors
        if not (directional and whole.layout):
            return cls(part.network, tuple(((1,),) * len(near) for near in neighbors), ((1,),))
        kinds = tuple(whole.layout.directions)
        table = whole.layout.neighbor_table()[members].tolist()
        directions = tuple(
            tuple(kinds[row.index(members[j])] for j in near)
            for row, near in zip(table, neighbors, strict=True)
        )
        return cls(part.network, directions, kinds, whole.layout.shape)

    def around(self, i: int, radius: int) -> list[list[int]]:
        """The subsystems within `radius` hops of i, in groups by offset that are the same for every i."""
        zero = (0,) * len(self.kinds[0])
        groups: dict[Offset, list[int]] = {zero: [i]}
        ring, seen, edge = [(i, zero)], {i}, [zero]
        for _ in range(radius):
            further = dict.fromkeys(_add(offset, kind) for offset in edge for kind in self.kinds)
            edge = [offset for offset in further if offset not in groups and self._possible(offset)]
            groups |= {offset: [] for offset in edge}
            reached = []
            for j, offset in ring:
                for k, kind in zip(self.network.neighbors[j], self.directions[j], strict=True):
                    if k not in seen:
                        seen.add(k)
                        groups[_add(offset, kind)].append(k)
                        reached.append((k, _add(offset, kind)))
            ring = reached
        return list(groups.values())[1:]

    def _possible(self, offset: Offset) -> bool:
        return self.extent is None or all(abs(a) < b for a, b in zip(offset, self.extent, strict=True))

    @cached_property
    def _places(self) -> list[list[int]]:
        """For each subsystem: 0 for itself, then the number of each neighbor's E."""
        return [[0, *(1 + self.kinds.index(kind) for kind in own)] for own in self.directions]

    def slots(self, i: int, order: int) -> Ints:
        """The column of the common [A E.. B f K..] that each column of subsystem i's stands for."""
        m, r, blocks = len(self.network.inputs[i]), len(self.network.outputs[i]), 1 + len(self.kinds)
        places = np.array(self._places[i])[:, None]
        states, errors = (places * order + np.arange(order)).ravel(), (places * r + np.arange(r)).ravel()
        return np.concatenate([states, blocks * order + np.arange(m + 1), blocks * order + m + 1 + errors])

    def width(self, order: int) -> int:
        """The columns of the common [A E.. B f K..]."""
        return (
            (1 + len(self.kinds)) * (order + len(self.network.outputs[0])) + len(self.network.inputs[0]) + 1
        )

    def labels(self, structure: Structure) -> Ints:
        """One number for each entry, equal where entries are tied, and -1 for offsets, which never are."""
        order = int(structure.orders[0])
        width = self.width(order)
        labels = np.empty(len(structure.rows), dtype=np.int64)
        for i in range(len(self.network)):
            structure.dynamics(labels, i)[:] = width * np.arange(order)[:, None] + self.slots(i, order)
            readout = structure.readout(labels, i)
            readout[:] = width * order + np.arange(readout.size).reshape(readout.shape)
        labels[structure.select(Part.F, Part.Y0)] = -1
        return labels


def _add(a: Offset, b: Offset) -> Offset:
    return tuple(p + q for p, q in zip(a, b, strict=True))
