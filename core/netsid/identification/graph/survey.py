"""The sources of some subsystems among all others, with one block of the record in memory at a time."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from netsid.identification.graph import pairs
from netsid.identification.graph.blocks import Block
from netsid.identification.graph.regression import MOST_TERMS, Excerpt
from netsid.identification.graph.weighing import Weighed, Weighing
from netsid.plant.network import Network

_FEW = 12  # subsystems, which are all weighed against each other
_SHORT_LIST = 10  # subsystems that one round may add
_ROUNDS = 4  # strong sources hide weak ones, so the errors that they leave are screened again
LONGEST_LIST = _SHORT_LIST * _ROUNDS


def survey(
    network: Network,
    own: Block,
    targets: Sequence[int],
    blocks: Callable[[], Iterable[Block]],
    tick: Callable[[], None],
) -> list[Weighed]:
    """`targets` are positions in `own`. Their neighbors in `network` are weighed first."""
    excerpts = {int(own.members[at]): own.excerpt(at) for at in targets}
    few = range(len(network) if len(network) <= _FEW else 0)
    lists = {i: list(dict.fromkeys([*network.neighbors[i], *(j for j in few if j != i)])) for i in excerpts}
    results = {i: Weighed(target=i) for i in excerpts}
    waiting = [i for i in excerpts if excerpts[i].terms < MOST_TERMS]
    for rounds_left in range(0 if few else _ROUNDS, -1, -1):
        others = _gathered({j for i in waiting for j in lists[i]}, blocks)
        answers = {}
        for i in waiting:
            tick()
            near = {j: others[j] for j in lists[i]}
            weighing = Weighing(network, i, excerpts[i], near, list(network.neighbors[i]), own.starts)
            grew = rounds_left == _ROUNDS or len(weighing.members) > len(results[i].links)
            results[i] = weighing.result()
            if grew and rounds_left and results[i].judged:
                errors = weighing.errors()
                # A source with no input of its own is easily missed, but is likely among those that i drives.
                if rounds_left == _ROUNDS and not own.driven.all():
                    errors = np.vstack([errors, pairs.as_errors(own.probes[own.members[own.owners] == i])])
                answers[i] = pairs.answers(errors)
        if not answers:
            break
        known = [[i, *lists[i]] for i in answers]
        found = pairs.likeliest(list(answers.values()), known, blocks(), _SHORT_LIST, len(network))
        waiting = [i for i, new in zip(answers, found, strict=True) if new]
        for i, new in zip(answers, found, strict=True):
            lists[i] += new
    return list(results.values())


def _gathered(wanted: set[int], blocks: Callable[[], Iterable[Block]]) -> dict[int, Excerpt]:
    return {
        j: block.excerpt(at)
        for block in (blocks() if wanted else ())
        for at, j in enumerate(block.members.tolist())
        if j in wanted
    }
