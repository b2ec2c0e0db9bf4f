"""On a small plant, what the regressions would add to the listed graph must also make a better model.

A regression looks one sample ahead. On a measured plant much helps there that harms a free run: a gauge
downstream, or a room that shares the sunshine. The trial has a held-out part of its own.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from netsid.arrays import Floats
from netsid.errors import NetsidError
from netsid.identification.graph.deciding import Decision, Pair
from netsid.identification.graph.regression import Excerpt, Regression, terms
from netsid.identification.graph.weighing import LEAK
from netsid.identification.selection.candidates import Candidate
from netsid.identification.selection.fitter import Fitter
from netsid.identification.selection.rule import Rule
from netsid.identification.selection.search import Search
from netsid.identification.selection.windows import Sizes
from netsid.identification.tiling.tile import Source, load_tile
from netsid.options import Options
from netsid.plant.network import Network

_LUCK = 0.25  # in log(error): by so much, two models of one measured output differ for no reason
_BLOCKS = 3  # of the held-out samples
_CHANCE = 1e-4  # that an input without effect is put on trial


def tried(source: Source, options: Options, decision: Decision, tick: Callable[[], None]) -> Decision:
    """With the doubtful inputs that earn a place, and with the edges that do not as undecided."""
    proven = replace(
        decision,
        added={pair: link for pair, link in decision.added.items() if pair in decision.proven},
        inputs=decision.inputs if decision.direct else {},
    )
    if proven == decision and not decision.doubtful_inputs:
        return decision
    # The paper's algorithm alone errs by more than an edge is worth.
    options = options.model_copy(update={"method": "auto"})

    def fitter(variant: Decision) -> tuple[Fitter, Sizes]:
        own = replace(source, network=source.network.joined(variant.added, variant.inputs))
        sizes = Sizes(own, options)
        sizes.check(sizes.first_recipe(own.record.lengths).past)
        return Fitter(load_tile(own, range(len(own.network)), []), options, None, tick), sizes

    try:
        first, sizes = fitter(decision)
        search = Search(first, sizes)
        leader = search.best(sizes.first_recipe(first.tile.signals.lengths))
    except NetsidError:  # too few samples for two splits, so the regressions have the last word
        return decision
    missed = _missed(leader, decision, source.network)
    inputs = decision.inputs | {pair: decision.doubtful_inputs[pair] for pair in missed}
    # The regressions can be believed where the errors are white, and inputs vouch for every edge.
    believed = leader.complete and all(link.driven for link in decision.added.values())
    least = decision if believed else proven
    variants = [least, replace(least, inputs=inputs), decision, replace(decision, inputs=inputs)]
    variants = [own for at, own in enumerate(variants) if own not in variants[:at]]

    best: tuple[Decision, Candidate] | None = None
    for variant in variants if len(variants) > 1 else ():
        with suppress(NetsidError, np.linalg.LinAlgError, OverflowError):
            candidate = Candidate.of(first if variant == decision else fitter(variant)[0], leader.recipe)
            if np.isfinite(search.rule.score(candidate, 0.0)) and (
                best is None or _is_better(candidate, best[1], search.rule)
            ):
                best = variant, candidate
    kept = best[0] if best else least
    dropped = {pair: link for pair, link in decision.added.items() if pair not in kept.added}
    return replace(kept, undecided=decision.undecided | dropped)


def _is_better(candidate: Candidate, rival: Candidate, rule: Rule) -> bool:
    """By more than luck, and on every held-out block."""

    def blocks(own: Candidate) -> Floats:
        errors = (own.prediction if rule.by_prediction else own.simulation).values
        parts = np.array_split(errors**2, _BLOCKS, axis=1)
        return np.array([np.log(part.sum(axis=1) + 1e-300).sum() for part in parts])

    price, margin = rule.price([candidate, rival]), _LUCK / len(rule.judged) ** 0.5
    ahead = rule.score(candidate, price) + margin < rule.score(rival, price)
    return ahead and bool((blocks(candidate) <= blocks(rival)).all())


def _missed(leader: Candidate, decision: Decision, network: Network) -> list[Pair]:
    """The doubtful inputs that its errors follow at once."""
    signals, errors = leader.fitter.tile.signals, leader.innovations
    gains = {}
    for i, k in decision.doubtful_inputs:
        outputs, u = list(signals.network.outputs[i]), signals.u.astype(np.float32)
        e, seen = errors.values[outputs].astype(np.float32), errors.seen[outputs].all(axis=0)
        own = Excerpt(e, u[list(signals.network.inputs[i])], np.asarray(seen), controlled=False)
        tested = u[[signals.network.input_names.index(network.input_names[k])]]
        rest = Regression(own, [tested], signals.starts).given([])
        channel = [len(own.y) + len(own.u)]
        gains[i, k] = rest.gains(terms(channel, 0, 2))[0] / chdtri(2 * len(outputs), _CHANCE)
    # What an input does to one subsystem shows faintly in the errors of those around it too.
    largest = {k: max(gain for (_, other), gain in gains.items() if other == k) for _, k in gains}
    return [pair for pair, gain in gains.items() if gain > max(1, LEAK * largest[pair[1]])]
