"""Which of the subsystems on a short list explain another's outputs, how strongly, and how soon."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from pydantic import BaseModel
from scipy.special import chdtri

from netsid.arrays import Floats, Ints
from netsid.identification.graph.regression import (
    MOST_TERMS,
    TERMS,
    Excerpt,
    Regression,
    Remainder,
    is_self_explained,
    terms,
)
from netsid.plant.network import Network

LEAK = 0.1  # of the variance of a neighbor's effect: the most that a second neighbor is taken to have
_FALSE_ALARMS = 0.002  # for each subsystem, however many others it is compared with
_FEWEST_COMPARED = 20  # errors are never quite normal, so a small plant is not given a lower bar
_ONE_TEST = 1e-4  # the chance of a false arrival, of a source that is known to matter


class Link(BaseModel):
    """What one source explains of a target. A gain is a chi-square, over what chance could reach."""

    source: int
    gain: float
    share: float  # of the one-step error that is left without it
    effect: float  # the variance that it contributes, if each source acts through its outputs alone
    driven: bool  # an input of its own vouches for it
    folds: int  # of the four quarters of the samples: those that it helps to predict, fitted without them
    twin: int | None  # another subsystem that would do as well
    passed_on: float  # the gain of its outputs, beyond its inputs
    arrivals: tuple[float, ...]  # if driven: the gains of its input at lags up to 1, at 2 and at 3
    inputs: dict[int, tuple[float, float]]  # the gain and share of each of its inputs at lags up to 1


class Weighed(BaseModel):
    """The sources of one subsystem, in the order in which they were picked."""

    target: int
    driven: bool = False
    judged: bool = False  # it has enough samples for its terms
    self_explained: bool = False  # by its own inputs, so that the outputs of others can tell nothing of it
    links: list[Link] = []


@dataclass(frozen=True)
class _Source:
    """Channels of the regression."""

    y: range
    u: dict[int, int]  # by input of the network; without those that the target has itself
    private: list[int]  # the inputs that only it has, if they are distinct
    vouching: list[int]  # those, if they drive it

    @property
    def columns(self) -> list[int]:
        return terms([*self.y, *self.u.values()])


class Weighing:
    """Of the subsystems in `others` as sources of subsystem i. Its listed neighbors are taken first."""

    def __init__(
        self, network: Network, i: int, own: Excerpt, others: Mapping[int, Excerpt], starts: Ints
    ) -> None:
        self._i, self._own, self._listed = i, own, network.neighbors[i]
        self._chance = _FALSE_ALARMS / max(len(network), _FEWEST_COMPARED)
        self._sources: dict[int, _Source] = {}
        series, at = [], len(own.y) + len(own.u)
        for j, other in others.items():
            slots = [slot for slot, k in enumerate(network.inputs[j]) if k not in network.inputs[i]]
            if TERMS * (at + len(other.y) + len(slots)) > MOST_TERMS:
                continue
            series += [other.y, other.u[slots]]
            y, at = range(at, at + len(other.y)), at + len(other.y) + len(slots)
            u = {network.inputs[j][slot]: channel for channel, slot in enumerate(slots, y.stop)}
            private = [u[network.inputs[j][slot]] for slot in network.private_inputs[j] if other.distinct]
            self._sources[j] = _Source(y, u, private, private if other.driven else [])
        self._regression = Regression(own, series, starts)
        self._rest = self._regression.given([])
        self.members = self._grown()
        for j in self.members:
            self._let_vouch(j)

    def errors(self) -> Floats:
        return self._regression.errors(self._columns(self.members))

    def _columns(self, members: list[int]) -> list[int]:
        return [column for j in members for column in self._sources[j].columns]

    def _bar(self, columns: int) -> float:
        return float(chdtri(columns * len(self._own.y), self._chance))

    def _has_room(self, rest: Remainder, columns: int) -> bool:
        return rest.freedom - columns > max(self._regression.samples / 2, 2 * TERMS)

    def _shows(self, rest: Remainder, j: int) -> float:
        """Outputs can agree through a common disturbance, so where an input can vouch, it must."""
        columns = terms(self._sources[j].vouching) or self._sources[j].columns
        return rest.gains(columns)[0] / self._bar(len(columns))

    def _grown(self) -> list[int]:
        members: list[int] = []
        rest, sources = self._rest, self._sources
        while True:
            waiting = [
                j for j in sources if j not in members and self._has_room(rest, len(sources[j].columns))
            ]
            due = [j for j in waiting if j in self._listed] or [
                j for j in waiting if self._shows(rest, j) > 1
            ]
            if not due:
                return members
            # Long filters would let a second neighbor stand in for the first, so the latest samples decide.
            members.append(max(due, key=lambda j: rest.gains(terms(sources[j].y, 0, 2))))
            rest = rest.without(sources[members[-1]].columns)

    def _let_vouch(self, j: int) -> None:
        """An input that is too weak to be asked for may show all the same, and then tells when it arrives."""
        source = self._sources[j]
        if source.private and not source.vouching:
            others, columns = [other for other in self.members if other != j], terms(source.private)
            if self._rest.gains(self._columns(others), columns)[1] > self._bar(len(columns)):
                self._sources[j] = replace(source, vouching=source.private)

    def result(self) -> Weighed:
        """A listed source is judged beyond all other strong ones, and any other beyond those before it."""
        # With a listed source left out, any other might only stand in for it.
        judged = self._has_room(self._rest, 2 * TERMS) and set(self._listed) <= set(self.members)
        links = list(self._links()) if self.members and judged else []
        alone = not all(link.driven for link in links) and is_self_explained(self._own)
        return Weighed(
            target=self._i, driven=self._own.driven, judged=judged, self_explained=alone, links=links
        )

    def _links(self) -> Iterator[Link]:
        rest, sources = self._rest, [self._sources[j] for j in self.members]
        groups = [source.columns for source in sources]
        effects = self._regression.effects([terms(source.y) for source in sources])
        folds = np.count_nonzero(self._regression.held_out_gains(groups) > 0, axis=0).tolist()
        # A second neighbor could stand in for a listed source, and hide its effect.
        strong = [
            at for at, j in enumerate(self.members) if j in self._listed or effects[at] >= LEAK * max(effects)
        ]
        losses = rest.losses([groups[at] for at in strong]).tolist() if self._listed else []
        inputs = [c for source in sources for c in source.u.values()]
        vouching = [c for source in sources for c in source.vouching]
        arrived = self._arrived(inputs, 1), self._arrived(vouching, 2), self._arrived(vouching, 3)
        bars = chdtri(len(self._own.y) * np.array([2, 1, 1]), _ONE_TEST).tolist()
        for at, (j, source) in enumerate(zip(self.members, sources, strict=True)):
            of_inputs, of_outputs = terms(list(source.u.values())), terms(source.y)
            gain = losses[at] if j in self._listed else rest.gains(groups[at])[0]
            yield Link(
                source=j,
                gain=gain / self._bar(len(groups[at])),
                share=self._share(rest, gain),
                effect=effects[at],
                driven=bool(source.vouching),
                folds=folds[at],
                twin=self._twin(rest, j),
                passed_on=rest.gains(of_inputs, of_outputs)[1] / self._bar(len(of_outputs)),
                arrivals=tuple(
                    max(gains[c] for c in source.vouching) / bar
                    for gains, bar in zip(arrived, bars, strict=True)
                    if source.vouching
                ),
                inputs={
                    k: (arrived[0][c] / self._bar(2), self._share(rest, arrived[0][c]))
                    for k, c in source.u.items()
                },
            )
            rest = rest.without(groups[at])

    def _share(self, rest: Remainder, gain: float) -> float:
        return gain / (gain + max(rest.freedom, 1) * len(self._own.y))

    def _twin(self, rest: Remainder, j: int) -> int | None:
        """A source that leaves nothing for j to explain, and takes no more terms for it."""
        source, before = self._sources[j], self.members[: self.members.index(j) + 1]
        columns = terms(source.vouching) or source.columns
        left = {
            other: rest.gains(terms(list(rival.u.values())) if source.vouching else rival.columns, columns)[1]
            for other, rival in self._sources.items()
            if other not in before and (source.vouching or len(rival.columns) <= len(columns))
        }
        least = min(self._bar(len(columns)), rest.gains(columns)[0] / 2)
        return min((other for other in left if left[other] < least), key=left.__getitem__, default=None)

    def _arrived(self, channels: list[int], lag: int) -> dict[int, float]:
        """The chi-square of each input at `lag`, and for a lag of 1 at the present sample too.

        The outputs that it has reached by then are left out, so its weight is that of the impulse response.
        """
        sources = [self._sources[j] for j in self.members]
        tested = [terms([channel], lag if lag > 1 else 0, lag + 1) for channel in channels]
        others = [c for source in sources for c in terms(source.y, lag if source.vouching else 1)]
        others += [c for source in sources for c in terms(list(source.u.values()), 2)]
        others = sorted(set(others).difference(*tested))
        return (
            dict(zip(channels, self._rest.losses([*tested, others]).tolist(), strict=False)) if tested else {}
        )
