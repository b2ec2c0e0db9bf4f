"""On a small plant, what the regressions would add to the listed graph must also make a better model.

A regression looks one sample ahead. On a measured plant much helps there that harms a free run: a gauge
downstream, or a room that shares the sunshine. The trial has a held-out part of its own.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from netsid.errors import NetsidError
from netsid.identification.graph.deciding import Decision, Pair
from netsid.identification.graph.regression import Excerpt, Regression, terms
from netsid.identification.graph.weighing import LEAK
from netsid.identification.selection.candidates import Candidate
from netsid.identification.selection.fitter import Fitter
from netsid.identification.selection.search import Search
from netsid.identification.selection.windows import Sizes
from netsid.identification.tiling.tile import Source, load_tile
from netsid.options import Options

_MARGIN = 0.05  # in the rule's score, about log(error): by less, a measured plant's models differ by luck
_CHANCE = 1e-4


def tried(source: Source, options: Options, decision: Decision, tick: Callable[[], None]) -> Decision:
    """The part of `decision` that gives the best model, with those doubtful inputs that earn a place."""
    if not (decision.added or decision.inputs or decision.doubtful_inputs):
        return decision
    # The paper's algorithm alone errs by more than an edge is worth.
    options = options.model_copy(update={"method": "auto"})

    def fitter(variant: Decision) -> tuple[Fitter, Sizes]:
        own = replace(source, network=source.network.joined(variant.added, variant.inputs))
        sizes = Sizes(own, options)
        sizes.check(sizes.first_recipe(own.record.lengths).past)
        return Fitter(load_tile(own, range(len(own.network)), []), options, None, tick), sizes

    listed = replace(decision, added={}, inputs={})
    try:
        first, sizes = fitter(decision)
        search = Search(first, sizes)
        leader = search.best(sizes.first_recipe(first.tile.signals.lengths))
    except NetsidError:  # too few samples for two splits, so the regressions have the last word
        return decision
    loaded = [source.network.input_names.index(name) for name in first.network.input_names]
    inputs = decision.inputs | {
        pair: decision.doubtful_inputs[pair] for pair in _missed(leader, decision, loaded)
    }
    variants = [decision, replace(decision, inputs=inputs)]
    # The regressions can be believed where the errors are white, and inputs vouch for every edge.
    if not (leader.complete and all(link.driven for link in decision.added.values())):
        variants += [listed, replace(listed, inputs=inputs)]
    if all(variant == decision for variant in variants):
        return decision
    fitted: list[tuple[Decision, Candidate]] = []
    for variant in (own for at, own in enumerate(variants) if own not in variants[:at]):
        with suppress(NetsidError, np.linalg.LinAlgError, OverflowError):
            candidate = Candidate.of(first if variant == decision else fitter(variant)[0], leader.recipe)
            if np.isfinite(search.rule.score(candidate, 0.0)):
                fitted.append((variant, candidate))
    price = search.rule.price([leader, *(candidate for _, candidate in fitted)])
    scores = [
        search.rule.score(candidate, price) + _MARGIN * (bool(variant.added) + bool(variant.inputs))
        for variant, candidate in fitted
    ]
    return fitted[int(np.argmin(scores))][0] if fitted else decision


def _missed(leader: Candidate, decision: Decision, inputs: list[int]) -> list[Pair]:
    """The doubtful inputs that its errors follow at once. `inputs` are those of its tile, in the network."""
    signals, errors = leader.fitter.tile.signals, leader.innovations
    gains = {}
    for i, k in decision.doubtful_inputs:
        outputs, u = list(signals.network.outputs[i]), signals.u.astype(np.float32)
        e, seen = errors.values[outputs].astype(np.float32), errors.seen[outputs].all(axis=0)
        own = Excerpt(e, u[list(signals.network.inputs[i])], np.asarray(seen), controlled=False)
        rest = Regression(own, [u[[inputs.index(k)]]], signals.starts).given([])
        channel = [len(own.y) + len(own.u)]
        gains[i, k] = rest.gains(terms(channel, 0, 2))[0] / chdtri(2 * len(outputs), _CHANCE)
    # What an input does to one subsystem shows faintly in the errors of those around it too.
    largest = {k: max(gain for (_, other), gain in gains.items() if other == k) for _, k in gains}
    return [pair for pair, gain in gains.items() if gain > max(1, LEAK * largest[pair[1]])]
