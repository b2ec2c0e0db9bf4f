"""The one rule that judges candidates: the error to be expected of a model, plus a price for its size.

    score = 3/4 log(error over the record) + 1/4 log(error over held-out blocks)
          + 1/2 log(error from one sample to the next) + price * parameters

The held-out blocks expose a model that cannot extrapolate, but hold too few events to choose alone. The
whole record has the events, and the price takes back what its fit gains by chance. The third term
exposes a wrong fast response, which slow disturbances hide from the other two.
"""

from collections.abc import Iterable

import numpy as np

from netsid.arrays import Bools, Floats
from netsid.identification.refinement.likelihood import redundancy
from netsid.identification.selection.candidates import Candidate
from netsid.identification.structure.errors import EXACT, Errors

_FITTED, _HELD_OUT, _FAST = 0.75, 0.25, 0.5
_BLOCKS = 3
_PRICE = 2.5  # Akaike's 2, for the weight of 5/4 that the two errors over the record have together
_TIE = 0.03  # at most; a continuous model must be better by about a parameter for each output
_UNSETTLED = 0.3  # for a mode that outlasts the record: more often than not, it only follows a trend
_UNSTABLE = 0.05  # by how much an unstable model must predict better to be believed
_ROBUST = 0.02  # for a start that meets fewer local minima: a sample of a network shows few of those


class Rule:
    """Errors are those of free runs, or `by_prediction` those of predictors."""

    def __init__(self, judged: Bools, *, by_prediction: bool = False) -> None:
        self.judged, self.by_prediction = judged, by_prediction
        self._errors: dict[Candidate, float] = {}
        self._prices: dict[Candidate, float] = {}

    def best(self, candidates: Iterable[Candidate], among: Iterable[Candidate] = ()) -> Candidate:
        """The one with the lowest score, at the price that they and those of `among` give."""
        candidates = list(candidates)
        if len(candidates) == 1:
            return candidates[0]
        price = self.price([*candidates, *among])
        return min(candidates, key=lambda candidate: self.score(candidate, price))

    def score(self, candidate: Candidate, price: float) -> float:
        recipe = candidate.recipe
        doubts = (
            min(price * np.count_nonzero(self.judged), _TIE) * (recipe.coupling == "continuous"),
            _UNSETTLED * candidate.unsettled,
            _UNSTABLE * recipe.unstable,
            -_ROBUST * (recipe.uncoupled and not candidate.fitter.tile.core.all()),
        )
        return float(self._error(candidate) + price * candidate.size + sum(doubts))

    def price(self, candidates: Iterable[Candidate]) -> float:
        """Of a parameter, for the independent samples that the closest candidate's errors are worth."""
        closest = min(candidates, key=self._error)
        if closest not in self._prices:
            errors = self._fitted(closest)
            summed = closest.recipe.prefilter == "difference" and not self.by_prediction
            measured = (closest.fitter.tile.signals if summed else closest.whole.signals).y
            samples = errors.counts[self.judged].sum() / redundancy(
                errors.values[self.judged].T, measured[self.judged].T
            )
            self._prices[closest] = _PRICE / (samples + 1)
        return self._prices[closest]

    def _fitted(self, candidate: Candidate) -> Errors:
        return candidate.innovations if self.by_prediction else candidate.free_run

    def _error(self, candidate: Candidate) -> float:
        if candidate not in self._errors:
            fitted = self._fitted(candidate)
            held_out = candidate.prediction if self.by_prediction else candidate.simulation
            self._errors[candidate] = (
                _FITTED * self._log(fitted, 1)
                + _HELD_OUT * self._log(held_out, _BLOCKS)
                + _FAST * self._log(fitted.whitened, 1)
            )
        return self._errors[candidate]

    def _log(self, errors: Errors, blocks: int) -> float:
        """The mean of log(mean e^2) over outputs and blocks of time, weighted by their samples."""
        values, seen = errors.values[self.judged], errors.seen[self.judged]
        edges = np.unique(np.linspace(0, seen.shape[1], blocks, endpoint=False).astype(int))
        counts: Floats = np.add.reduceat(seen, edges, axis=1, dtype=float)
        logs = np.log(np.add.reduceat(values**2, edges, axis=1) / counts.clip(1) + EXACT)
        return float((counts * logs).sum() / max(counts.sum(), 1))
