"""Which candidates are fitted. Each family starts simple, and changes one setting at a time while that pays.

Only `rule` says which model is best. What is decided here is merely what is not worth fitting.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from netsid.errors import IdentificationError
from netsid.identification.families.recipe import Recipe
from netsid.identification.selection.candidates import Candidate
from netsid.identification.selection.fitter import Fitter
from netsid.identification.selection.orders import adjust_orders
from netsid.identification.selection.rule import Rule
from netsid.identification.selection.variations import Change, Variation, Variations, in_words
from netsid.identification.selection.windows import Sizes
from netsid.identification.structure.errors import Errors, vaf
from netsid.statespace.assessment import Trial

_OUT_OF_REACH = 1.0  # in log(error): a candidate that trails by more is given up, and its family not grown
_DOUBT = 3.0  # a candidate that trails by the price of this many parameters is e times less likely
_DISTURBED = 0.01  # of the variance: errors smaller than this cannot bias a free-run fit by much


class Search:
    def __init__(self, fitter: Fitter, sizes: Sizes) -> None:
        self._fitter, self._sizes, self._options = fitter, sizes, fitter.options
        self._varied = fitter.options.method == "auto" and not fitter.ties  # there are other families
        self._vary = Variations(fitter, sizes)
        self.rule = Rule(fitter.tile.core_outputs)
        self._tried: dict[Recipe, tuple[Candidate | None, Recipe | None]] = {}  # each with what it varied
        self._rivals: list[Candidate] = []

    def best(self, first: Recipe) -> Candidate:
        """Raises IdentificationError if no candidate can be fitted."""
        vary = self._vary
        # Lumped models are cheap, and where a prior matters they set the mark for the others early.
        if not vary.well_excited:
            self._open_lumped(first)
        like = replace(self.leader.recipe, form="blocks", coupling=first.coupling) if self._rivals else first
        self._descend(self._try(like, {}), [vary.delay, vary.feedthrough])
        self._consider_a_predictor()
        self._open_lumped(self.leader.recipe if self._rivals else first)
        if self._rivals and self._options.coupling == "auto" and self._varied and not self.leader.complete:
            self._try(self.leader.recipe, {"form": "blocks", "coupling": "continuous"})
        if not self._rivals:
            raise IdentificationError(
                "no-model",
                "No model could be fitted: each one failed numerically. Look for channels that copy each "
                "other or hold values far out of range, and remove them from the plant.",
            )
        self._grow_all()
        if self._consider_a_predictor():
            self._open_lumped(self.leader.recipe)
            self._grow_all()
        return self.leader

    def _grow_all(self) -> None:
        """Each family from its best candidate, the most promising first."""
        grown: set[str] = set()
        while waiting := [rival for rival in self._rivals if _family(rival.recipe) not in grown]:
            start = self.rule.best(waiting, self._rivals)
            grown.add(_family(start.recipe))
            self._grow(start)

    @property
    def leader(self) -> Candidate:
        """The paper's form is kept wherever it leaves nothing to explain."""
        direct = [rival for rival in self._rivals if rival.recipe.coupling == "direct"]
        if 0 < len(direct) < len(self._rivals) and (best := self.rule.best(direct, self._rivals)).complete:
            return best
        return self.rule.best(self._rivals)

    def _open_lumped(self, like: Recipe) -> None:
        complete = bool(self._rivals) and self.leader.complete
        if not self._varied or (complete and self._vary.well_excited):
            return
        settled = complete and self.leader.recipe.coupling == "direct"
        coupling = "direct" if settled or self._options.coupling == "direct" else "continuous"
        rivals: list[Candidate] = []
        for form in self._vary.forms("lag", "store", "series"):
            if not any(rival.complete and rival.recipe.form != "blocks" for rival in self._rivals):
                rivals += filter(None, [self._try(like, {"form": form, "coupling": coupling})])
        if rivals:
            self._descend(self.rule.best(rivals, self._rivals), [self._vary.delay, self._vary.feedthrough])

    def _grow(self, best: Candidate) -> None:
        vary = self._vary
        if best.recipe.form != "blocks":
            variations = [vary.form, vary.feedthrough, vary.delay]
        else:
            variations = [
                *([vary.stability] if self.rule.by_prediction else []),
                vary.order,
                vary.feedthrough,
                vary.trim,
            ]
        self._descend(self._descend(best, variations), [vary.coupling])
        if _family((best := self.leader).recipe) == "direct":
            self._descend(best, [vary.uncoupled, vary.start])
            best = self.leader
            adjusted = adjust_orders(best, self.rule, self._sizes.highest_order(best.recipe), searched=True)
            self._rivals[self._rivals.index(best)] = adjusted

    def _descend(self, best: Candidate | None, variations: Sequence[Variation]) -> Candidate | None:
        """Try each variation in turn, and again for as long as any of them helps."""
        before = None
        while best is not None and best is not before:
            before = best
            for changes in variations:
                while change := next((c for c in changes(best) if self._is_worth(best, c)), None):
                    if rival := self._try(best.recipe, change):
                        best = self.rule.best([best, rival], self._rivals)
        return best

    def _is_worth(self, varied: Candidate, change: Change) -> bool:
        """A larger model is not if nothing is left to find, and no model is that cannot catch up."""
        recipe, leader = replace(varied.recipe, **change), self.leader
        larger = recipe.order > varied.recipe.order or change.get("form", "lag") != "lag"
        if recipe in self._tried or (larger and leader.complete):
            return False
        price = self.rule.price(self._rivals)
        behind = self.rule.score(varied, price) - self.rule.score(leader, price)
        dearer = price * (self._fitter.size(recipe) - varied.size)
        # A special case of a model fits no closer, and can gain only its price.
        special = recipe.order < varied.recipe.order or change.get("feedthrough") is False
        return varied is leader or behind + dearer < (0.0 if special else _OUT_OF_REACH)

    def _hopeless(self, recipe: Recipe) -> float:
        """The error on the fitted samples above which a recipe cannot come near the leader."""
        if not (self._rivals and recipe.criterion):
            return np.inf
        leader = self.leader
        if (leader.recipe.criterion, leader.recipe.prefilter) != (recipe.criterion, recipe.prefilter):
            return np.inf
        dearer = self.rule.price(self._rivals) * (self._fitter.size(recipe) - leader.size)
        return leader.head_error + float(np.clip(_OUT_OF_REACH - dearer, 0, _OUT_OF_REACH))

    def _trails_by(self, candidate: Candidate) -> float:
        price = self.rule.price(self._rivals)
        return self.rule.score(candidate, price) - self.rule.score(self.leader, price)

    def _try(self, varied: Recipe, change: Change) -> Candidate | None:
        """None if the candidate fails, or is out of reach."""
        recipe, fitter = replace(varied, **change), self._fitter
        if recipe in self._tried or self._vary.too_large(recipe):
            self._tried.setdefault(recipe, (None, None))
            return None
        origin = varied if change and varied in self._tried else None
        self._tried[recipe] = (None, origin)
        fitter.tick()
        hopeless = self._hopeless(recipe)
        try:
            candidate = Candidate(fitter, recipe, fitter.fit(recipe, hopeless))
            reachable = not recipe.criterion or candidate.head_error < hopeless
            if not np.isfinite(candidate.head.system.theta).all():
                return None
            if reachable and recipe.criterion and not np.isfinite(self.rule.score(candidate, 0.0)):
                return None
        except (np.linalg.LinAlgError, OverflowError):
            return None
        self._tried[recipe] = (candidate, origin)
        self._rivals += [candidate] * reachable
        return candidate if reachable else None

    def _consider_a_predictor(self) -> bool:
        """Judge by prediction from here on, if disturbances call for it. Returns whether that is new.

        They do under feedback, which biases a free-run fit and its errors alike. So does a drift that hides
        the response in a free run, provided that a predictor of the differences explains everything.
        """
        if self.rule.by_prediction or not self._rivals:
            return False
        simulator, judged = self.leader, self.rule.judged
        recipe = simulator.recipe
        if recipe.criterion is None:  # the paper's algorithm gives a predictor anyway
            disturbed = simulator.head.stabilized
        else:
            disturbed = simulator.free_run.mean_square[judged].mean() > _DISTURBED
        closed = disturbed and self._fitter.under_feedback
        if recipe.criterion is None or self._options.criterion:
            self.rule = Rule(judged, by_prediction=bool(closed and recipe.criterion != "simulation"))
            return self.rule.by_prediction
        if not (closed or (disturbed and self._vary.drifts(simulator))):
            return False
        simulators = list(self._rivals)
        predictor = self._try(
            recipe, {"criterion": "prediction"} | ({} if closed else {"prefilter": "difference"})
        )
        if predictor is None:
            return False
        # It was not fitted to free runs, so it pays no price for them.
        sound = self.rule.score(predictor, 0.0) < self.rule.score(simulator, self.rule.price(simulators))
        if not (closed or (sound and predictor.nearly_complete)):
            self._rivals = simulators
            return False
        self.rule, self._rivals = Rule(judged, by_prediction=True), [predictor]
        self._descend(predictor, [self._vary.delay])
        first = "continuous" if self._options.coupling == "continuous" else "direct"
        self._try(self.leader.recipe, {"form": "blocks", "coupling": first})
        return True

    def beliefs(self) -> list[tuple[float, Candidate]]:
        """The candidates that scored nearly as well as the leader, each with its share of the belief."""
        if len(self._rivals) < 2 or not self.leader.recipe.criterion:
            return []
        price = self.rule.price(self._rivals)
        scores = np.array([self.rule.score(rival, price) for rival in self._rivals])
        shares = np.exp(-(scores - self.rule.score(self.leader, price)).clip(0) / (_DOUBT * price))
        return [
            (share, rival)
            for share, rival in zip(shares / shares.sum(), self._rivals, strict=True)
            if share > 0.01
        ]

    def trials(self, winner: Recipe) -> list[Trial]:
        """All candidates, with those marked that led to the winner."""
        path: list[Recipe | None] = [winner]
        while path[-1] is not None:
            path.append(self._tried[path[-1]][1])
        return [
            self._trial(candidate, varied, kept=recipe in path)
            for recipe, (candidate, varied) in self._tried.items()
            if candidate
        ]

    def _trial(self, candidate: Candidate, varied: Recipe | None, *, kept: bool) -> Trial:
        def mean_vaf(errors: Errors) -> float | None:
            figures = vaf(errors, self._fitter.tail.y)[self.rule.judged]
            return float(np.nanmean(figures)) if np.isfinite(figures).any() else None

        words, before = in_words(candidate.recipe), in_words(varied) if varied else {}
        return Trial(
            change={name: value for name, value in words.items() if value != before.get(name)},
            vaf_simulation=None if candidate.recipe.unstable else mean_vaf(candidate.simulation),
            vaf_prediction=mean_vaf(candidate.prediction),
            kept=kept,
        )


def _family(recipe: Recipe) -> str:
    return recipe.coupling if recipe.form == "blocks" else "lumped"
