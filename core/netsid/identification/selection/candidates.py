"""A recipe fitted on a tile, with the errors that it is judged by."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netsid.arrays import Floats, Ints
from netsid.identification.families.recipe import Recipe
from netsid.identification.screening import lag_tests
from netsid.identification.screening.signals import Signals
from netsid.identification.selection.fitter import Fitter
from netsid.identification.structure.errors import EXACT, Errors, errors_of
from netsid.identification.structure.fit import Fit
from netsid.identification.structure.stability import spectral_radius
from netsid.identification.structure.system import Part

MISFIT = 0.01  # relative to the noise: a missed response that is worth another state
DRIFTING = 2.0  # the `drift` from which a disturbance is slower than the plant


def onward(fit: Fit, tail: Signals, *, predict: bool) -> Errors:
    """The errors on the held-out samples, from the state at the end of the fitted ones."""
    return errors_of(replace(fit.system, x0=fit.last_states), tail, predict=predict)


@dataclass(frozen=True, eq=False)
class Candidate:
    fitter: Fitter
    recipe: Recipe
    head: Fit  # without the held-out samples
    is_draft: bool = False  # it is not fitted again to all samples, but judged on them as it is
    draft: "Candidate | None" = None  # that it was made from

    @classmethod
    def of(cls, fitter: Fitter, recipe: Recipe) -> "Candidate":
        return cls(fitter, recipe, fitter.fit(recipe))

    @property
    def orders(self) -> Ints:
        return self.head.system.structure.orders

    @cached_property
    def whole(self) -> Fit:
        """From all samples."""
        if self.is_draft:
            return replace(self.head, signals=self.fitter.prepared(self.recipe)[0])
        return self.fitter.refitted(self.recipe, self.head)

    @cached_property
    def size(self) -> int:
        return self.fitter.size(self.recipe, self.orders)

    @cached_property
    def simulation(self) -> Errors:
        """Of a free run over the held-out samples."""
        return self._unfiltered(onward(self.head, self.fitter.prepared(self.recipe)[2], predict=False))

    @cached_property
    def prediction(self) -> Errors:
        """Of the predictor over the held-out samples."""
        if not self.head.system.has(Part.K) and self.recipe.prefilter == "none":
            return self.simulation
        return onward(self.head, self.fitter.prepared(self.recipe)[2], predict=True)

    @cached_property
    def free_run(self) -> Errors:
        """Over all samples, of the model that was fitted to them."""
        return self._unfiltered(self._own_errors(predict=False))

    @cached_property
    def innovations(self) -> Errors:
        """The same of its predictor."""
        if not self.whole.system.has(Part.K) and self.recipe.prefilter == "none":
            return self.free_run
        return self._own_errors(predict=True)

    @cached_property
    def misfits(self) -> Floats:
        """By subsystem, how much response the model has missed, relative to the noise."""
        if self.draft:
            return self.draft.misfits
        return lag_tests.misfits(self.whole.signals, self.innovations.values, EXACT)

    @property
    def misfit(self) -> float:
        return float(self.misfits[self.fitter.tile.core].mean())

    @cached_property
    def color(self) -> float:
        """The share of the innovations that their own past explains; zero where that is slight."""
        errors = self.innovations
        color = float((errors.color * (errors.mean_square > EXACT))[self.fitter.tile.core_outputs].mean())
        return color if color > 3 * MISFIT else 0.0

    @property
    def complete(self) -> bool:
        """It settles, and leaves nothing but white noise. The paper's algorithm alone is never asked."""
        return (
            self.recipe.criterion is not None and self.misfit < MISFIT and not (self.color or self.unsettled)
        )

    @property
    def nearly_complete(self) -> bool:
        """As nearly so as a predictor can be, whose gain reaches only the neighbors."""
        return self.misfit < 3 * MISFIT and self.color < 10 * MISFIT

    @cached_property
    def drift(self) -> float:
        """How many times as long as its response the errors of its free run last."""
        judged, errors = self.fitter.tile.core_outputs, self.free_run
        response = Errors.of(self.fitter.tile.signals.y - errors.values, errors.seen)
        slow, pace = (float(np.median(own.autocorrelation[judged, 0])) for own in (errors, response))
        return (1 - pace) / max(1 - slow, 1e-9)

    @cached_property
    def unsettled(self) -> bool:
        """Whether its slowest mode outlasts the record."""
        radius = spectral_radius(self.whole.system.matrices("A")[0])
        return (1 - radius) * max(self.whole.signals.lengths) < 1

    @cached_property
    def acts_at_once(self) -> bool:
        """Whether any of its errors follow the inputs of the same sample."""
        signals, errors = self.whole.signals, self.innovations.values
        return any(lag_tests.acts_at_once(signals, errors, i) for i in self.fitter.tile.own)

    @cached_property
    def head_error(self) -> float:
        """The mean of log(mean e^2) over the outputs, on the samples that it was first fitted to."""
        errors = errors_of(self.head.system, self.head.signals, predict=True)
        return float(errors.counts @ np.log(errors.mean_square + EXACT) / max(errors.counts.sum(), 1))

    def _own_errors(self, *, predict: bool) -> Errors:
        return errors_of(self.whole.system, self.whole.signals, predict=predict)

    def _unfiltered(self, errors: Errors) -> Errors:
        if self.recipe.prefilter == "difference":
            return Errors.of(np.cumsum(errors.values, axis=1), errors.seen).centered
        return errors
