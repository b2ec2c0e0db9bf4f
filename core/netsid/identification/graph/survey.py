"""The sources of some subsystems among all others, with one block of the record in memory at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from netsid.identification.graph import pairs
from netsid.identification.graph.blocks import Block, Probes
from netsid.identification.graph.regression import MOST_TERMS, Excerpt
from netsid.identification.graph.weighing import Weighed, Weighing
from netsid.plant.network import Network

_FEW = 12  # subsystems, which are all weighed against each other
_SHORT_LIST = 10  # subsystems that one round may add
_ROUNDS = 4  # strong sources hide weak ones, so the errors that they leave are screened again
LONGEST_LIST = _SHORT_LIST * _ROUNDS


@dataclass(frozen=True)
class Shelf:
    """The blocks of a whole network, each loaded by its number when it is needed."""

    members: Sequence[range]
    block: Callable[[int], Block]
    probes: Callable[[int], Probes]

    def excerpts(self, wanted: set[int]) -> dict[int, Excerpt]:
        found: dict[int, Excerpt] = {}
        for index, members in enumerate(self.members):
            if here := wanted.intersection(members):
                block = self.block(index)
                found |= {j: block.excerpt(j - members.start) for j in here}
        return found


def survey(
    network: Network, shelf: Shelf, index: int, targets: Sequence[int], tick: Callable[[], None]
) -> list[Weighed]:
    """The `targets` lie in the block `index`. Their neighbors in `network` are weighed first."""
    block, probes = shelf.block(index), shelf.probes(index)
    excerpts = {i: block.excerpt(i - shelf.members[index].start) for i in targets}
    few = range(len(network) if len(network) <= _FEW else 0)
    lists = {i: list(dict.fromkeys([*network.neighbors[i], *(j for j in few if j != i)])) for i in targets}
    results = {i: Weighed(target=i) for i in targets}
    waiting = [i for i in targets if excerpts[i].terms < MOST_TERMS]
    for done in range(1 if few else _ROUNDS + 1):
        others, answers = shelf.excerpts({j for i in waiting for j in lists[i]}), {}
        for i in waiting:
            tick()
            weighing = Weighing(network, i, excerpts[i], {j: others[j] for j in lists[i]}, block.starts)
            grew = not done or len(weighing.members) > len(results[i].links)
            results[i] = weighing.result()
            if grew and results[i].judged and not few and done < _ROUNDS:
                errors = weighing.errors()
                # A source with no input of its own is easily missed, but is likely among those that i drives.
                if not done and not block.driven.all():
                    errors = np.vstack([errors, pairs.as_errors(probes.rows[probes.owners == i])])
                answers[i] = pairs.answers(errors)
        if not answers:
            break
        known, blocks = [[i, *lists[i]] for i in answers], map(shelf.probes, range(len(shelf.members)))
        found = pairs.likeliest(list(answers.values()), known, blocks, _SHORT_LIST, len(network))
        waiting = [i for i, new in zip(answers, found, strict=True) if new]
        for i, new in zip(answers, found, strict=True):
            lists[i] += new
    return list(results.values())
