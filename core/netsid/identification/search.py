"""Choose the settings: change one at a time, and keep a change if held-out samples favor it."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from netsid.assessment import Trial
from netsid.identification.fitting import Candidate, Fitter, Recipe
from netsid.identification.orders import MOST, misfitting
from netsid.identification.request import Sizes
from netsid.identification.scoring import Errors, vaf

HIGHEST_ORDER = 8
_RIDGES = (1e-4, 1e-2)
_WINDOWS = ((6, 4), (40, 20))
_DRIFT = 0.97  # the correlation between successive errors from which a disturbance counts as drifting
_FAR_WORSE = np.log(2)
_MUCH_CLOSER = np.log(1.25)

Change = dict[str, Any]


class Search:
    def __init__(self, fitter: Fitter, sizes: Sizes) -> None:
        self._fitter, self._sizes = fitter, sizes
        self._options, self._judged = fitter.options, fitter.site.core_outputs
        self.trials: list[Trial] = []
        self._fitted: dict[Recipe, tuple[int, Candidate]] = {}
        self._hurried = False

    def best(self, first: Recipe) -> Candidate:
        """The best simulator, unless its errors show disturbances that a predictor explains.

        Feedback and drift bias a free-run fit, and held-out free runs favor that same bias. So a predictor
        that leaves nothing unexplained is trusted, as long as its own free run is not far worse.
        """
        best = self._keep(self._fit(first, {}))
        if first.criterion != "simulation":
            return self._or_unstable(self._descend(best))
        if self._options.criterion or not self._colored(best.simulation):
            return self._descend(best)
        simulator = self._descend(best, hurried=True)
        if not self._colored(simulator.simulation):
            return simulator
        change: Change = {"criterion": "prediction"}
        if self._options.prefilter is None and self._drifts(simulator):
            change["prefilter"] = "difference"
        predictor = self._or_unstable(self._descend(self._fit(first, change), hurried=True))
        return self._keep(predictor) if self._trusts(predictor, simulator) else self._descend(simulator)

    def _trusts(self, predictor: Candidate, simulator: Candidate) -> bool:
        if predictor.recipe.unstable:
            return True
        gain = predictor.simulation.centered().gain_over(simulator.simulation.centered(), self._judged)
        complete = not self._colored(predictor.prediction, 0.1)
        disturbed = np.median(vaf(simulator.simulation, self._fitter.tail.y)[self._judged]) < 50
        return bool(gain.mean > -_FAR_WORSE and (complete or disturbed))

    def _descend(self, best: Candidate, *, hurried: bool = False) -> Candidate:
        """Try each setting in turn. Only a model that still misses something needs more than one round."""
        self._hurried = hurried
        tried = {best.recipe}
        for _ in range(1 if hurried else 3):
            before = best
            for changes in (self._delay, self._order, self._feedthrough, self._trim, self._start):
                while change := next(
                    (c for c in changes(best) if replace(best.recipe, **c) not in tried), None
                ):
                    rival = self._fit(best.recipe, change)
                    tried.add(rival.recipe)
                    if self._wins(rival, best):
                        best = self._keep(rival)
            if best is before or not self._colored(best.judged):
                break
        return best

    def _wins(self, rival: Candidate, best: Candidate) -> bool:
        """Held-out samples decide if they can. If not, a much closer fit wins, and otherwise the simpler."""
        gain = rival.judged.gain_over(best.judged, self._judged)
        if gain.significant or not gain.harmless:
            return gain.significant
        if best.recipe.criterion == "simulation":
            closer = rival.training.gain_over(best.training, self._judged).mean
            if abs(closer) > _MUCH_CLOSER:
                return closer > 0
        return (rival.orders.sum(), rival.recipe.feedthrough) < (best.orders.sum(), best.recipe.feedthrough)

    def _order(self, best: Candidate) -> Iterator[Change]:
        if isinstance(self._options.order, int):
            return
        order, highest = best.recipe.order, min(HIGHEST_ORDER, self._sizes.highest_order(best.recipe))
        steps = [1, -1]
        if self._colored(best.judged, 0.3) and best.recipe.criterion and not self._hurried:
            steps = [1, 2, -1]  # poles come in pairs: one more state may gain nothing where two would
        elif best.refined and self._fitter.adjustable.any() and misfitting(self._fitter, best) < MOST:
            steps = [-1]  # the few that need more states get them one by one
        yield from ({"order": order + step} for step in steps if 1 <= order + step <= highest)

    def _trim(self, best: Candidate) -> Iterator[Change]:
        if best.recipe.criterion is None and best.recipe.order > 1 and self._fitter.adjustable.any():
            yield {"trim": True}

    def _delay(self, best: Candidate) -> Iterator[Change]:
        if self._fitter.delays(best.recipe) != self._fitter.delays(replace(best.recipe, delay=False)):
            yield {"delay": False}

    def _feedthrough(self, best: Candidate) -> Iterator[Change]:
        # A predictor under feedback would read the output from the controller's answer to it.
        inverts = best.recipe.criterion != "simulation" and self._fitter.feedback
        if self._options.feedthrough is None and best.recipe.criterion and not inverts:
            yield {"feedthrough": True}

    def _start(self, best: Candidate) -> Iterator[Change]:
        """Windows and ridge only set where refinement starts, which matters while errors are not white."""
        options = self._options
        if self._hurried or not (
            best.fit.stabilized or (best.recipe.criterion and self._colored(best.judged))
        ):
            return
        if options.regularization is None:
            yield from ({"regularization": ridge} for ridge in _RIDGES)
        if options.past is None and options.future is None:
            for past, future in _WINDOWS:
                other = replace(best.recipe, past=past, future=future)
                if self._sizes.supports(past) and self._sizes.highest_order(other) >= best.orders.max():
                    yield {"past": past, "future": future}

    def _or_unstable(self, best: Candidate) -> Candidate:
        """Only under feedback can an unstable plant have left a bounded record."""
        if not self._fitter.feedback:
            return best
        rival = self._fit(best.recipe, {"unstable": True})
        if not rival.grows:
            return best
        gain = rival.prediction.whitened().gain_over(best.prediction.whitened(), self._judged)
        return self._descend(self._keep(rival)) if gain.significant else best

    def _colored(self, errors: Errors, limit: float = 0.03) -> bool:
        return bool(errors.color()[self._judged].mean() > limit)

    def _drifts(self, simulator: Candidate) -> bool:
        return bool(np.median(simulator.simulation.autocorrelation(1)[self._judged]) > _DRIFT)

    def _fit(self, recipe: Recipe, change: Change) -> Candidate:
        recipe = replace(recipe, **change)
        if recipe not in self._fitted:
            self._fitter.tick()
            candidate = self._fitter.candidate(recipe)
            self._fitted[recipe] = (len(self.trials), candidate)
            figures = (
                vaf(e, self._fitter.tail.y)[self._judged]
                for e in (candidate.simulation, candidate.prediction)
            )
            simulation, prediction = (float(np.nanmean(f)) if np.isfinite(f).any() else None for f in figures)
            self.trials.append(
                Trial(
                    change=change or asdict(recipe),
                    vaf_simulation=simulation,
                    vaf_prediction=prediction,
                    kept=False,
                )
            )
        return self._fitted[recipe][1]

    def _keep(self, candidate: Candidate) -> Candidate:
        place = self._fitted[candidate.recipe][0]
        self.trials[place] = self.trials[place].model_copy(update={"kept": True})
        return candidate
