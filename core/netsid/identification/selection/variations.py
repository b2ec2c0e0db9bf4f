"""How a candidate may be changed into a rival, within what the user has set and the record allows."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from netsid.identification.families import lumped
from netsid.identification.families.recipe import Form, Recipe
from netsid.identification.refinement.likelihood import memory
from netsid.identification.selection.candidates import DRIFTING, MISFIT, Candidate
from netsid.identification.selection.fitter import Fitter
from netsid.identification.selection.orders import MOST, misfitting
from netsid.identification.selection.windows import Sizes

Change = dict[str, Any]
Variation = Callable[[Candidate], Iterator[Change]]

_RIDGES = (1e-4, 1e-2)
_WINDOWS = ((6, 4), (40, 20))
_STUCK = 10 * MISFIT  # so much missed response hints at a pair of poles, or at a local minimum
_DRIFT = 0.97  # the correlation between successive errors from which a disturbance counts as drifting
_WELL_EXCITED = 300  # independent moves of an input, beyond which a physical prior has little to add
_LARGEST_DENSE = 1200  # entries of F in free blocks; an iteration costs their cube


class Variations:
    def __init__(self, fitter: Fitter, sizes: Sizes) -> None:
        self._fitter, self._sizes, self._options = fitter, sizes, fitter.options

    def delay(self, best: Candidate) -> Iterator[Change]:
        other = replace(best.recipe, delay=not best.recipe.delay)
        if best.recipe.criterion and self._fitter.delays(best.recipe) != self._fitter.delays(other):
            yield {"delay": other.delay}

    def feedthrough(self, best: Candidate) -> Iterator[Change]:
        """Never under feedback, where it would read the output from the controller's answer to it."""
        if self._options.feedthrough is None and best.recipe.criterion:
            if best.recipe.feedthrough:
                yield {"feedthrough": False}
            elif best.acts_at_once and not self._fitter.under_feedback:
                yield {"feedthrough": True}

    def form(self, best: Candidate) -> Iterator[Change]:
        yield from ({"form": form} for form in self.forms("lag", "store", "series", "paths"))

    def coupling(self, best: Candidate) -> Iterator[Change]:
        if self._options.coupling == "auto":
            yield {"coupling": "direct"}

    def order(self, best: Candidate) -> Iterator[Change]:
        recipe, steps = best.recipe, [1, -1]
        if isinstance(self._options.order, int):
            return
        if recipe.criterion:
            singly = recipe.coupling == "direct" and self._fitter.adjustable.any()
            if singly and misfitting(best) < MOST and not best.color:
                steps = [-1]  # the few that need more states get them one by one
            elif best.misfit > _STUCK and (best.color or recipe.coupling == "direct"):
                steps = [1, 2, -1]  # poles come in pairs: one more state may gain nothing where two would
        orders = (recipe.order + step for step in steps)
        yield from ({"order": order} for order in orders if 1 <= order <= self._sizes.highest_order(recipe))

    def stability(self, best: Candidate) -> Iterator[Change]:
        if best.head.stabilized:
            yield {"unstable": True}

    def trim(self, best: Candidate) -> Iterator[Change]:
        if best.recipe.criterion is None and best.recipe.order > 1 and self._fitter.adjustable.any():
            yield {"trim": True}

    def start(self, best: Candidate) -> Iterator[Change]:
        """Windows and ridge set where refinement starts, or all of a model that is not refined."""
        options, recipe = self._options, best.recipe
        if not (best.misfit > _STUCK if recipe.criterion else best.head.stabilized):
            return
        if options.regularization is None:
            yield from ({"regularization": ridge} for ridge in _RIDGES)
        if options.past is None and options.future is None:
            for past, future in _WINDOWS:
                highest = self._sizes.highest_order(replace(recipe, past=past, future=future))
                if highest >= best.orders.max() and self._sizes.supports(
                    past, self._fitter.tile.signals.lengths
                ):
                    yield {"past": past, "future": future}

    def uncoupled(self, best: Candidate) -> Iterator[Change]:
        recipe = best.recipe
        plain = recipe.criterion == "simulation" and not (self._fitter.ties or recipe.uncoupled)
        if plain and self._fitter.started_far(recipe):
            yield {"uncoupled": True}

    def drifts(self, simulator: Candidate) -> bool:
        """Whether differences would remove the simulator's errors, but not its response with them."""
        correlation = float(np.median(simulator.free_run.autocorrelation[self._fitter.tile.core_outputs, 0]))
        return self._options.prefilter is None and correlation > _DRIFT and simulator.drift > DRIFTING

    def forms(self, *forms: Form) -> Iterator[Form]:
        """Those that have the orders which the user has set."""
        given, names = self._options.order, self._fitter.network.names
        wanted = [given.get(name) if isinstance(given, dict) else given for name in names]
        for form in forms:
            orders = lumped.orders(self._fitter.head, form)
            if all(order in (None, "auto", own) for order, own in zip(wanted, orders, strict=True)):
                yield form

    def too_large(self, recipe: Recipe) -> bool:
        if recipe.form != "blocks" or recipe.coupling == "direct" or self._options.coupling == "continuous":
            return False
        orders, neighbors = self._fitter.orders(recipe), self._fitter.network.neighbors
        return sum(n * orders[[i, *neighbors[i]]].sum() for i, n in enumerate(orders)) > _LARGEST_DENSE

    @cached_property
    def well_excited(self) -> bool:
        signals = self._fitter.tile.signals
        u = signals.u[: len(signals.u) - signals.stand_ins]
        correlations = np.vecdot(u[:, 1:], u[:, :-1]) / np.vecdot(u, u).clip(1e-300)
        return bool(len(u)) and u.shape[1] > _WELL_EXCITED * memory(correlations, np.array([u.shape[1]]))


def in_words(recipe: Recipe) -> Change:
    """By the names of the options and settings."""
    unsaid = ("trim", "unstable", "form", "uncoupled")
    words = {name: value for name, value in vars(recipe).items() if name not in unsaid}
    words |= {"start": "uncoupled"} if recipe.uncoupled else {}
    words["family"] = recipe.form
    words["order"] = f"up to {recipe.order}" if recipe.trim else recipe.order
    if recipe.form != "blocks":
        del words["order"]
    words["delay"] = "estimated" if recipe.delay else "not estimated"
    return words | ({"poles": "may be unstable"} if recipe.unstable else {})
