"""From what explains each subsystem to who drives it: a second neighbor is not a neighbor.

A source two hops away does explain something. It acts through hidden states, or within the sample, and it
helps to see the first neighbor through its noise. So links are taken in the order of their credit, and one is
dropped where a path of those before it accounts for it: it arrives as late as that path would have it, or its
effect is a small part of that path's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from netsid.identification.graph.regression import FOLDS
from netsid.identification.graph.weighing import LEAK, Link, Weighed
from netsid.plant.network import Network

Pair = tuple[int, int]  # the target, and the subsystem or input that acts on it

_FADING = 0.3  # what is left of LEAK after each further hop
_HOPS = 5  # from so far away, nothing leaks that could be measured
CLEAR = 3.0  # times chance: a gain that errors which are far from normal do not reach either
_ALIKE = 3.0  # gains or effects within this factor are of one size
_SHARP = 10.0  # times chance: where most arrivals are this clear, the lack of one counts
_AT_ONCE = 0.3  # times chance: the median gain of a first sample, which direct coupling never reaches
_ECHO = 0.05  # of the one-step error: the most that a subsystem is taken to tell of one that drives it


@dataclass
class Decision:
    direct: bool  # no input is felt next door within a sample
    listed: dict[Pair, Link] = field(default_factory=dict)
    added: dict[Pair, Link] = field(default_factory=dict)
    proven: set[Pair] = field(default_factory=set)  # those added that arrive too soon to be anything else
    undecided: dict[Pair, Link] = field(default_factory=dict)
    inputs: dict[Pair, tuple[float, float]] = field(default_factory=dict)  # with their gains and shares
    # Coupling within a sample brings a neighbor's input along, so only a fitted model can tell these.
    doubtful_inputs: dict[Pair, tuple[float, float]] = field(default_factory=dict)


def decide(network: Network, weighed: Sequence[Weighed]) -> Decision:
    """The neighbors that `network` lists are kept."""
    return _Decider(network, weighed).decision


def is_faint(link: Link, among: Sequence[Link]) -> bool:
    """Whether it is small beside the strongest links of its target."""
    weak = link.gain < max(CLEAR, LEAK * max(other.gain for other in among))
    return weak and link.effect < LEAK * max(other.effect for other in among)


class _Decider:
    def __init__(self, network: Network, weighed: Sequence[Weighed]) -> None:
        self._links = {own.target: {link.source: link for link in own.links} for own in weighed}
        self._sources = [set(own) for own in network.neighbors]
        self._adjacent = [set(own) for own in network.adjacent]
        vouched = [[link for link in own.links if link.driven] for own in weighed]
        arrivals = [max(own, key=lambda link: link.effect).arrivals for own in vouched if own]
        at_once, next_sample, _ = np.median(arrivals, axis=0) if arrivals else (1.0, 0.0, 0.0)
        self._direct = bool(at_once < _AT_ONCE)
        self._sharp = self._direct and next_sample > _SHARP
        self.decision = Decision(self._direct)
        self._roaming: set[int] = set()  # subsystems whose input acts elsewhere too, and so times nothing
        self._stand_ins: set[Pair] = set()
        alone = {own.target for own in weighed if own.self_explained}
        links = [(own.target, link) for own in weighed for link in own.links]
        links = [
            (i, link) for i, link in links if link.driven or i not in alone or link.source in self._sources[i]
        ]
        for i, link in links:
            self._consider_inputs(i, link)
        self._stand_ins = {(i, link.source) for i, link in links if self._stands_in(i, link)}
        for i, link in sorted(links, key=lambda entry: self._credit(*entry)):
            if link.source in network.neighbors[i]:
                self.decision.listed[i, link.source] = link
            elif self._holds(i, link) and not self._is_indirect(i, link) and not self._is_echo(i, link):
                self._accept(i, link)

    def _accept(self, i: int, link: Link) -> None:
        j = link.source
        if link.twin is not None and self._reach(link) > 1:
            self.decision.undecided[i, j] = link
        else:
            self.decision.added[i, j] = link
            if self._reach(link) == 1 and link.gain > CLEAR and link.folds == FOLDS:
                self.decision.proven.add((i, j))
        # Even if it is undecided, what lies behind it is no neighbor.
        self._sources[i].add(j)
        self._adjacent[i].add(j)
        self._adjacent[j].add(i)

    def _consider_inputs(self, i: int, link: Link) -> None:
        """One that is felt at the next sample has passed through no state, if coupling is direct.

        Otherwise it has passed through none of its owner's if what else drives the owner is not passed on.
        """
        j = link.source
        drivers = self._links.get(j, {})
        bypassed = link.passed_on < 1 and bool(drivers) and i not in drivers and j not in self._sources[i]
        for k, (gain, share) in link.inputs.items():
            clear = gain > CLEAR and link.driven and link.folds >= FOLDS / 2 and link.twin is None
            if clear and (self._direct or (bypassed and not is_faint(link, self._of(i)))):
                self.decision.inputs[i, k] = gain, share
                self._roaming.add(j)
            elif gain > 1 and link.folds >= FOLDS / 2 and link.twin is None:
                self.decision.doubtful_inputs[i, k] = gain, share

    def _stands_in(self, i: int, link: Link) -> bool:
        """For its input alone, unless it is driven back: a neighbor at the end of a line adds no more."""
        if link.source not in self._roaming or link.passed_on > 1:
            return False
        back = self._links.get(link.source, {}).get(i)
        return not back or is_faint(back, self._of(link.source))

    def _of(self, i: int) -> list[Link]:
        """Without the sources that only stand in for an input."""
        return [link for link in self._links[i].values() if (i, link.source) not in self._stand_ins]

    def _is_timed(self, link: Link) -> bool:
        return link.driven and link.source not in self._roaming

    def _reach(self, link: Link) -> int:
        """The most hops that it can be away. With direct coupling, an input takes a sample for each."""
        timed = self._direct and self._is_timed(link)
        return next((hops for hops in (1, 2) if timed and link.arrivals[hops] > 1), _HOPS)

    def _credit(self, i: int, link: Link) -> tuple[float, ...]:
        """Lower comes first."""
        strength = link.effect / max([1e-300, *(other.effect for other in self._of(i))])
        if not link.driven and (strength > LEAK or self._is_answered(i, link)):
            # Noise spreads the effect over those around a source, but the first pick stands.
            return 1.5, list(self._links[i]).index(link.source), -link.gain
        # Of links that may account for each other, the likelier is one whose reverse is certain.
        return self._reach(link), not self._is_answered(i, link), -strength

    def _is_answered(self, i: int, link: Link) -> bool:
        """Whether its reverse is certain."""
        back = self._links.get(link.source, {}).get(i)
        return back is not None and self._reach(back) == 1

    def _holds(self, i: int, link: Link) -> bool:
        """On samples that it was not fitted to: on half of them, or on all if it is faint."""
        if (i, link.source) in self._stand_ins:
            return False
        return self._reach(link) == 1 or link.folds >= FOLDS * (1 if is_faint(link, self._of(i)) else 0.5)

    def _is_indirect(self, i: int, link: Link) -> bool:
        if not link.driven and self._is_answered(i, link):  # it is next door, so only an echo is in question
            return False
        # Outputs alone also tell of what they are driven by, so for them a path may run either way.
        edges, reach = self._sources if link.driven else self._adjacent, self._reach(link)
        for via in self._of(i) if reach > 1 else ():
            if (
                via.source == link.source
                or not 0 < (hops := _hops(edges, via.source, link.source, i)) < reach
            ):
                continue
            if via.source in self._sources[i]:
                if self._is_leak(i, link, via, hops):
                    return True
            # It lies behind a second neighbor, and has no more effect than that.
            elif hops == 1 and reach == _HOPS and link.effect < _ALIKE * via.effect:
                first = self._sources[i] & self._links[i].keys()
                if any(self._is_behind(i, via, self._links[i][j]) for j in first):
                    return True
        return False

    def _is_behind(self, i: int, link: Link, via: Link) -> bool:
        return link.effect < LEAK * via.effect and bool(_hops(self._sources, via.source, link.source, i))

    def _is_leak(self, i: int, link: Link, via: Link, hops: int) -> bool:
        # A neighbor would have arrived sooner, or with no input of its own would have been reached sooner.
        back = self._links.get(link.source, {}).get(i)
        if self._sharp and (self._is_timed(link) or (back and self._reach(back) == 2)):
            return True
        if not via.driven and link.gain < LEAK * via.gain:  # it only helps to see `via` through its noise
            return True
        ratio, lag = link.effect / (via.effect + 1e-300), int(self._direct)
        if self._is_timed(link) and self._is_timed(via) and via.arrivals[lag] > _SHARP:
            ratio = (ratio * max(link.arrivals[lag], _AT_ONCE) / via.arrivals[lag]) ** 0.5
        return bool(ratio < LEAK * _FADING ** (hops - 1))

    def _is_echo(self, i: int, link: Link) -> bool:
        """What a subsystem drives is a second sensor for it, and so explains a little of it."""
        if link.driven or link.share > _ECHO:
            return False
        j = link.source
        return any(
            forward.gain > _ALIKE * link.gain and (source == i or _hops(self._sources, source, i, j))
            for source, forward in self._links.get(j, {}).items()
        )


def _hops(edges: Sequence[set[int]], start: int, end: int, avoided: int) -> int:
    """Of the shortest path, or zero if it is too long."""
    ring, seen = {start}, {start, avoided}
    for hops in range(1, _HOPS):
        ring = {j for i in ring for j in edges[i]} - seen
        if end in ring:
            return hops
        seen |= ring
    return 0
