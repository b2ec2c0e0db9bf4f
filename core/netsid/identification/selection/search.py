"""Choose the settings: change one at a time, and keep a change if held-out samples favor it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from netsid.identification.selection.candidates import SHORT_RECORD, Candidate, Fitter, Recipe
from netsid.identification.selection.orders import MOST, adjust_orders, misfitting
from netsid.identification.selection.windows import Sizes
from netsid.identification.structure.errors import Errors, vaf
from netsid.statespace.assessment import Trial

_RIDGES = (1e-4, 1e-2)
_WINDOWS = ((6, 4), (40, 20))
_DRIFT = 0.97  # the correlation between successive errors from which a disturbance counts as drifting
_UNDISTURBED = 0.005  # of the variance: errors this small cannot bias a fit by much
_FAR_WORSE = np.log(2)
_MUCH_CLOSER = np.log(1.15)

Change = dict[str, Any]


class Search:
    def __init__(self, fitter: Fitter, sizes: Sizes) -> None:
        self._fitter, self._sizes = fitter, sizes
        self._options, self._judged = fitter.options, fitter.tile.core_outputs
        self._tried: dict[Recipe, tuple[Trial, Recipe | None]] = {}  # each with the recipe that it varied
        self._hurried = False

    def __len__(self) -> int:
        """The candidates tried so far."""
        return len(self._tried)

    def best(self, first: Recipe) -> Candidate:
        """The best simulator, unless its errors show disturbances that a predictor explains.

        Feedback and drift bias a free-run fit, and held-out free runs favor that same bias. So a predictor
        that leaves nothing unexplained is trusted; without feedback, only if its free run is not far worse.
        """
        start = self._fit(first, {})
        if first.criterion != "simulation":
            return self._descend(self._or_unstable(start))
        if self._options.criterion or not self._colored(start.simulation):
            return self._descend(start)
        simulator = self._descend(start, hurried=True)
        if not self._colored(simulator.simulation):
            return simulator
        if (
            simulator.training.mean_square[self._judged].mean() < _UNDISTURBED
            and not simulator.tail.stand_ins
        ):
            return self._descend(simulator)
        change: Change = {"criterion": "prediction"}
        if self._options.prefilter is None and self._drifts(simulator):
            change["prefilter"] = "difference"
        predictor = self._descend(self._or_unstable(self._fit(first, change)), hurried=True)
        return predictor if self._trusts(predictor, simulator) else self._descend(simulator)

    def _descend(self, best: Candidate, *, hurried: bool = False) -> Candidate:
        """Try each setting in turn. Only a model that still misses something needs more than one round."""
        self._hurried = hurried
        for _ in range(1 if hurried else 3):
            before = best
            for changes in (self._delay, self._order, self._feedthrough, self._trim, self._start):
                while change := next(
                    (c for c in changes(best) if replace(best.recipe, **c) not in self._tried), None
                ):
                    rival = self._fit(best.recipe, change)
                    best = rival if self._wins(rival, best) else best
            if best is before or not self._colored(best.judged):
                break
        return adjust_orders(self._fitter, best, self._sizes.highest_order(best.recipe), searched=True)

    def _wins(self, rival: Candidate, best: Candidate) -> bool:
        """Held-out samples decide if they can. If not, a much closer fit wins, and otherwise the simpler."""
        # Of many large, wrong models of a short record, one meets the held-out samples by luck.
        larger = rival.recipe.order > best.recipe.order
        if (
            larger
            and self._fitter.samples_per_entry(rival.fit) < SHORT_RECORD
            and self._colored(rival.judged, 0.3)
        ):
            return False
        gain = rival.judged.gain_over(best.judged, self._judged)
        if (
            best.recipe.criterion == "simulation"
            and best.refined
            and rival.refined
            and abs(gain.mean) < 2 * gain.error
        ):
            closer = rival.training.gain_over(best.training, self._judged).mean
            if abs(closer) > _MUCH_CLOSER:
                return closer > 0
        if gain.significant or not gain.harmless:
            return gain.significant
        if (
            best.recipe.criterion == "prediction"
            and not rival.prediction.whitened.gain_over(best.prediction.whitened, self._judged).harmless
        ):
            return False
        return _size(rival) < _size(best)

    def _delay(self, best: Candidate) -> Iterator[Change]:
        if self._fitter.delays(best.recipe) != self._fitter.delays(replace(best.recipe, delay=False)):
            yield {"delay": False}

    def _order(self, best: Candidate) -> Iterator[Change]:
        if isinstance(self._options.order, int):
            return
        steps = [1, -1]
        if self._colored(best.judged, 0.3) and best.recipe.criterion and not self._hurried:
            steps = [1, 2, -1]  # poles come in pairs: one more state may gain nothing where two would
        elif best.refined and self._fitter.adjustable.any() and misfitting(self._fitter, best) < MOST:
            steps = [-1]  # the few that need more states get them one by one
        orders = (best.recipe.order + step for step in steps)
        yield from (
            {"order": order} for order in orders if 1 <= order <= self._sizes.highest_order(best.recipe)
        )

    def _feedthrough(self, best: Candidate) -> Iterator[Change]:
        recipe = best.recipe
        if self._options.feedthrough is not None or recipe.criterion is None:
            return
        # A predictor under feedback would read the output from the controller's answer to it.
        if recipe.criterion == "simulation" or not (recipe.unstable or self._fitter.feedback):
            yield {"feedthrough": True}

    def _trim(self, best: Candidate) -> Iterator[Change]:
        if best.recipe.criterion is None and best.recipe.order > 1 and self._fitter.adjustable.any():
            yield {"trim": True}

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
                if (
                    self._sizes.supports(past, self._fitter.tile.signals.lengths)
                    and self._sizes.highest_order(other) >= best.orders.max()
                ):
                    yield {"past": past, "future": future}

    def _or_unstable(self, best: Candidate) -> Candidate:
        """A plant counts as unstable only if a stable model fails in free run and predicts clearly worse."""
        if not (best.fit.stabilized and self._fails(best.simulation)):
            return best
        rival = self._fit(best.recipe, {"unstable": True})
        gain = rival.prediction.gain_over(best.prediction, self._judged)
        return rival if rival.grows and gain.mean > max(3 * gain.error, 0.05) else best

    def _trusts(self, predictor: Candidate, simulator: Candidate) -> bool:
        if predictor.recipe.unstable:
            return self._fails(simulator.unaided, 90)
        gain = predictor.unaided.centered.gain_over(simulator.unaided.centered, self._judged)
        # A predictor that is the plant leaves white innovations, of one size in and out of the sample.
        ratios = (predictor.prediction.mean_square + 1e-12) / (predictor.training.mean_square + 1e-12)
        complete = (
            predictor.misfits[self._fitter.tile.core].mean() < 0.03
            and not self._colored(predictor.training, 0.1)
            and np.abs(np.log(ratios[self._judged])).mean() < np.log(1.4)
        )
        if complete and not self._colored(predictor.training) and self._fitter.feedback:
            return True  # the simulator may have learned the controller, and so have any error at all
        return gain.mean > -_FAR_WORSE and (complete or self._fails(simulator.unaided))

    def _fails(self, errors: Errors, least_vaf: float = 50) -> bool:
        return (self._vaf(errors) or 0) < least_vaf

    def _colored(self, errors: Errors, limit: float = 0.03) -> bool:
        return bool((errors.color * (errors.mean_square > errors.exact))[self._judged].mean() > limit)

    def _drifts(self, simulator: Candidate) -> bool:
        return bool(np.median(simulator.unaided.autocorrelation[self._judged, 0]) > _DRIFT)

    def _vaf(self, errors: Errors) -> float | None:
        figures = vaf(errors, self._fitter.tail.y)[self._judged]
        return float(np.nanmean(figures)) if np.isfinite(figures).any() else None

    def _fit(self, varied: Recipe, change: Change) -> Candidate:
        self._fitter.tick()
        recipe = replace(varied, **change)
        candidate, before = self._fitter.candidate(recipe), _in_words(varied) if change else {}
        trial = Trial(
            change={name: value for name, value in _in_words(recipe).items() if value != before.get(name)},
            vaf_simulation=None if recipe.unstable else self._vaf(candidate.simulation),
            vaf_prediction=self._vaf(candidate.prediction),
            kept=False,
        )
        self._tried[recipe] = (trial, varied if change else None)
        return candidate

    def trials(self, winner: Recipe) -> list[Trial]:
        """All candidates, with those marked that led to the winner."""
        path: list[Recipe | None] = [winner]
        while path[-1] is not None:
            path.append(self._tried[path[-1]][1])
        return [
            trial.model_copy(update={"kept": recipe in path}) for recipe, (trial, _) in self._tried.items()
        ]


def _size(candidate: Candidate) -> tuple[int, bool, bool]:
    return int(candidate.orders.sum()), candidate.recipe.feedthrough, candidate.recipe.delay


def _in_words(recipe: Recipe) -> Change:
    """By the names of the options."""
    words = {name: value for name, value in vars(recipe).items() if name not in ("trim", "unstable")}
    words["order"] = f"up to {recipe.order}" if recipe.trim else recipe.order
    words["delay"] = "estimated" if recipe.delay else "not estimated"
    return words | ({"poles": "may be unstable"} if recipe.unstable else {})
