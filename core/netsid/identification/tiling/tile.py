"""Load a few subsystems with their halo, as Signals that stand on their own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.data.record import Record
from netsid.identification.screening.screen import SHORTEST_RUN, Scaling, Screened, screen
from netsid.identification.screening.signals import Signals
from netsid.plant.network import Network


@dataclass(frozen=True)
class Source:
    """A network with the column of each channel in a record; None for one that was not recorded."""

    record: Record
    network: Network
    input_columns: Sequence[int | None]
    output_columns: Sequence[int | None]
    thorough: bool  # in screening

    def has(self, i: int) -> bool:
        """Whether subsystem i was recorded."""
        return self.output_columns[self.network.outputs[i][0]] is not None

    @cached_property
    def recorded(self) -> list[int]:
        return list(filter(self.has, range(len(self.network))))

    def screen(self, members: Sequence[int]) -> Screened:
        cut = self.network.cut(members)
        columns = [
            *(self.input_columns[k] for k in cut.inputs),
            *(self.output_columns[k] for k in cut.outputs),
        ]
        present = [column for column in columns if column is not None]
        lengths = tuple(self.record.lengths) if present else (4 * SHORTEST_RUN,)  # spare the work on nothing
        if len(present) == len(columns):
            series = np.ascontiguousarray(self.record.read(present).T)
        else:
            series = np.full((len(columns), sum(lengths)), np.nan)
            if present:
                series[[column is not None for column in columns]] = self.record.read(present).T
        m = len(cut.inputs)
        return screen(cut.network, series[:m], series[m:], lengths, thorough=self.thorough)


@dataclass(frozen=True, eq=False)
class Tile:
    """The subsystems `members` of the whole network, in that order. Only the `core` ones are its own."""

    members: list[int]
    core: Bools
    signals: Signals
    inputs: Scaling
    outputs: Scaling
    screened: Screened  # its channels begin with those of `signals`

    @property
    def rows(self) -> Ints:
        return self.screened.rows

    @cached_property
    def near_core(self) -> Bools:
        """The core and the subsystems coupled to it."""
        return np.array([self.core[[i, *near]].any() for i, near in enumerate(self.signals.network.adjacent)])

    @cached_property
    def own(self) -> list[int]:
        """The positions of the core."""
        return [i for i, is_core in enumerate(self.core) if is_core]

    @property
    def core_outputs(self) -> Bools:
        return self.core[self.signals.network.output_owners]


def load_tile(source: Source, core: Sequence[int], halo: Sequence[int]) -> Tile:
    """A neighbor beyond the halo is replaced by its recent measurements, as inputs: the paper's own idea."""
    members = sorted([*core, *halo])
    screened = source.screen([*members, *source.network.halo(members, 1)])
    whole = screened.signals
    cut = whole.network.cut(range(len(members)))
    m, r = len(cut.inputs), len(cut.outputs)

    stand_ins: dict[tuple[int, int], int] = {}  # (row of (y, u), lag)
    inputs = []
    for own, neighbors in zip(cut.network.inputs, whole.network.neighbors, strict=False):
        wanted = []
        for j in neighbors:
            if j >= len(members):
                wanted += [(k, lag) for k in whole.network.outputs[j] for lag in (0, 1)]
                wanted += [(len(whole.y) + k, 1) for k in whole.network.inputs[j] if k not in own]
        inputs.append(
            (*own, *(m + stand_ins.setdefault(key, len(stand_ins)) for key in dict.fromkeys(wanted)))
        )
    series = [*whole.y, *whole.u]
    now = np.arange(len(whole.age))
    u = whole.u[:m]
    if stand_ins:
        u = np.array([*u, *(series[row][now - np.minimum(lag, whole.age)] for row, lag in stand_ins)])
    names = (*whole.network.output_names, *whole.network.input_names)
    network = replace(
        cut.network,
        inputs=tuple(inputs),
        input_names=(*cut.network.input_names, *(names[row] for row, _ in stand_ins)),
    )
    scalings = (screened.outputs, screened.inputs)
    both = Scaling(np.concatenate([s.center for s in scalings]), np.concatenate([s.scale for s in scalings]))
    return Tile(
        members,
        np.isin(members, core),
        Signals(network, u, whole.y[:r], whole.seen[:r], whole.lengths, len(stand_ins)),
        both.take([*range(len(whole.y), len(whole.y) + m), *(row for row, _ in stand_ins)]),
        screened.outputs.take(list(range(r))),
        screened,
    )


def load_identical_tile(source: Source, core: Sequence[int], rings: Sequence[Sequence[int]]) -> Tile:
    """With one scale for each kind of channel, and no stand-ins, so that all subsystems look alike.

    The outer rings miss their neighbors' drive instead, so they are simulated but not fitted.
    """
    members = sorted([*core, *(j for ring in rings for j in ring)])
    screened = source.screen(members)
    signals, network = screened.signals, screened.signals.network
    inputs = _common_scale(signals.u, screened.inputs, network.inputs, screened.input_defects.dead)
    outputs = _common_scale(signals.y, screened.outputs, network.outputs, screened.output_defects.dead)
    if source.network.halo(members, 1):
        outer = np.isin(members, [j for ring in rings[len(rings) // 3 :] for j in ring])
        signals = replace(signals, seen=signals.seen & ~outer[network.output_owners, None])
    return Tile(members, np.isin(members, core), signals, inputs, outputs, screened)


def _common_scale(series: Floats, scaling: Scaling, owned: Sequence[Sequence[int]], dead: Bools) -> Scaling:
    center, scale = scaling.center.copy(), scaling.scale.copy()
    for alike in np.array(owned, dtype=int).T:
        if len(live := alike[~dead[alike]]):
            scale[alike] = np.sqrt(np.mean(scaling.scale[live] ** 2))
            series[np.unique(live)] *= (scaling.scale / scale)[np.unique(live), None]
            center[alike[dead[alike]]] = scaling.center[live].mean()
    return Scaling(center, scale)
