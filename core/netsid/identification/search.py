"""Choose the settings: change one at a time, and keep a change if held-out samples favor it."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from netsid.assessment import Trial
from netsid.identification.fitting import Candidate, Fitter, Recipe
from netsid.identification.request import Sizes
from netsid.identification.scoring import Errors, significant, vaf

HIGHEST_ORDER = 8
_RIDGES = (1e-4, 1e-2)
_WINDOWS = ((6, 4), (40, 20))
_DRIFT = 0.97  # the correlation between successive errors from which a disturbance counts as drifting
_MISFIT = np.log(2)

Change = dict[str, Any]


class Search:
    def __init__(self, fitter: Fitter, sizes: Sizes) -> None:
        self._fitter, self._sizes = fitter, sizes
        self._options, self._judged = fitter.options, fitter.site.core_outputs
        self.trials: list[Trial] = []
        self._places: dict[Recipe, int] = {}

    def best(self, first: Recipe) -> Candidate:
        """The best simulator, unless its errors show disturbances that a predictor explains.

        Feedback and drift bias a free-run fit, and held-out free runs favor that same bias. So a predictor
        with white errors is trusted, as long as its own free run is not far worse.
        """
        simulator = self._descend(self._fit(first, {}, kept=True))
        if first.criterion is None:
            return self._consider_unstable(simulator)
        if self._options.criterion == "prediction":
            return self._consider_unstable(simulator)
        if self._options.criterion or not self._colored(simulator.simulation):
            return simulator
        change: Change = {"criterion": "prediction", "feedthrough": bool(self._options.feedthrough)}
        if self._options.prefilter is None and self._drifts(simulator):
            change["prefilter"] = "difference"
        predictor = self._consider_unstable(
            self._descend(self._fit(replace(first, delay=simulator.recipe.delay), change))
        )
        gain, _ = predictor.simulation.centered().gain_over(simulator.simulation.centered(), self._judged)
        trusted = predictor.recipe.unstable or (gain > -_MISFIT and not self._colored(predictor.prediction))
        return self._keep(predictor) if trusted else simulator

    def _descend(self, best: Candidate) -> Candidate:
        """Try each setting in turn. Only a model whose errors are not yet white needs a second round."""
        tried = {best.recipe}
        for _ in range(2):
            before = best
            for changes in (self._delay, self._feedthrough, self._order, self._trim, self._start):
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
        """More states or terms must be significantly better; fewer, not significantly worse."""
        gain, error = rival.judged.gain_over(best.judged, self._judged)
        simpler = (rival.orders.sum(), rival.recipe.feedthrough) < (
            best.orders.sum(),
            best.recipe.feedthrough,
        )
        return not significant(-gain, error) if simpler else significant(gain, error)

    def _order(self, best: Candidate) -> Iterator[Change]:
        if not isinstance(self._options.order, int):
            order, highest = best.recipe.order, min(HIGHEST_ORDER, self._sizes.highest_order(best.recipe))
            # Poles come in pairs, so one more state may gain nothing where two would.
            steps = (1, 2, -1) if self._colored(best.judged) else (1, -1)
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
        if not (best.fit.stabilized or (best.recipe.criterion and self._colored(best.judged))):
            return
        if options.regularization is None:
            yield from ({"regularization": ridge} for ridge in _RIDGES)
        if options.past is None and options.future is None:
            for past, future in _WINDOWS:
                other = replace(best.recipe, past=past, future=future)
                if self._sizes.supports(past) and self._sizes.highest_order(other) >= best.orders.max():
                    yield {"past": past, "future": future}

    def _consider_unstable(self, best: Candidate) -> Candidate:
        """Only under feedback can an unstable plant have left a bounded record."""
        if not self._fitter.feedback:
            return best
        rival = self._fit(best.recipe, {"unstable": True})
        if not rival.grows:
            return best
        gain, error = rival.prediction.gain_over(best.prediction, self._judged)
        return self._descend(self._keep(rival)) if significant(gain, 2 * error) else best

    def _colored(self, errors: Errors) -> bool:
        return bool(errors.color()[self._judged].mean() > 0.03)

    def _drifts(self, simulator: Candidate) -> bool:
        return bool(np.median(simulator.simulation.autocorrelation(1)[self._judged]) > _DRIFT)

    def _fit(self, recipe: Recipe, change: Change, *, kept: bool = False) -> Candidate:
        self._fitter.tick()
        candidate = self._fitter.candidate(replace(recipe, **change))
        measured = self._fitter.tail.y
        figures = [
            vaf(errors, measured)[self._judged] for errors in (candidate.simulation, candidate.prediction)
        ]
        simulation, prediction = (float(np.nanmean(f)) if np.isfinite(f).any() else None for f in figures)
        self.trials.append(
            Trial(
                change=change or asdict(recipe),
                vaf_simulation=simulation,
                vaf_prediction=prediction,
                kept=kept,
            )
        )
        self._places[candidate.recipe] = len(self.trials) - 1
        return candidate

    def _keep(self, candidate: Candidate) -> Candidate:
        place = self._places[candidate.recipe]
        self.trials[place] = self.trials[place].model_copy(update={"kept": True})
        return candidate
