"""Levenberg and Marquardt's method, for tiles that are small enough for their whole Hessian.

It copes with stiff plants and with records that leave much open, where first-order methods crawl.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from netsid.arrays import Bools, Floats
from netsid.identification.refinement.dense import DenseObjective
from netsid.identification.refinement.instants import Instants
from netsid.identification.refinement.jacobian import Hessian, Jacobian, Solver
from netsid.identification.refinement.likelihood import redundancy
from netsid.identification.refinement.unknowns import Unknowns
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.stability import growth

_FIRST_DAMPING, _SLIGHT_DAMPING, _LEAST_DAMPING = 1e-3, 1e-6, 1e-12
_TOLERANCE = 0.01  # chi-square for each unknown, gained in two iterations; noise alone is worth 0.5
_LARGE = 150  # unknowns, beyond which iterations grow dear and the tolerance with them
_FALLING = 0.005  # of the outputs' spread, in two iterations
_AS_EXPECTED = 0.6  # of the gain that the Hessian promised
_BENDS, _WORTH_BENDING = 2, 0.05  # the latter of what a step lacks
_PATIENCE = 3  # times what the last two iterations gained
_PIN = 200.0  # a pinned mode may grow by about one part in this many over the record


class Marquardt:
    """Minimizes `weight` times the error, plus the prior. `tick` is called at every iteration.

    If `pinned`, the fastest growing mode is held at the edge of stability.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        signals: Signals,
        tick: Callable[[], None] = lambda: None,
        *,
        pinned: bool = False,
        counted: Bools | None = None,
    ) -> None:
        self._pin = (_PIN * max(signals.lengths)) ** 2 if pinned else 0.0
        self.unknowns, self._tick = unknowns, tick
        self.point, self.weight, self._damping = np.zeros(unknowns.size), 1.0, _FIRST_DAMPING
        self.objective = DenseObjective(
            signals, unknowns.system(self.point), unknowns.moved, gain=unknowns.gain
        )
        if counted is not None:
            self.objective.count_only(counted)
        self._instants = Instants(self.objective)
        self.value = self._evaluate(self.point)

    def run(self, iterations: int, hopeless: float = np.inf) -> None:
        """Leaves `objective` at the best point. Gives up if the mean of log(mean e^2) stays `hopeless`."""
        levels = [self._level()]
        gains: list[float] = []
        enough = _TOLERANCE * self.unknowns.size * max(self.unknowns.size / _LARGE, 1)
        while len(gains) < iterations and np.isfinite(self.value):
            self._tick()
            jacobian = self._linearized()
            before = self.value
            held_back = self._step(jacobian, jacobian.hessian())
            del jacobian  # before the next is made
            gains.append(before - self.value)
            levels.append(self._level())
            # Errors with much memory weigh little, so a fit that is still falling fast may gain little too.
            # The fall is absolute: small errors with memory fall further only by following the disturbance.
            falling = np.exp(levels[max(len(levels) - 3, 0)] / 2) - np.exp(levels[-1] / 2) > _FALLING
            if not gains[-1] > 0 or (sum(gains[-2:]) < enough and not (held_back or falling)):
                break
            if len(levels) > 3 and levels[-1] - _PATIENCE * (levels[-3] - levels[-1]) > hopeless:
                break

    def _level(self) -> float:
        return 2 * self._misfit / max(self.objective.counts.sum(), 1)

    def _linearized(self) -> Jacobian:
        """At the present point, whose errors also set the weight."""
        if self.unknowns.prior.tempered:
            weight = 1 / redundancy(self.objective.counted_errors, self.objective.y)
            self.value, self.weight = self.value + (weight - self.weight) * self._misfit, weight
        return Jacobian.of(self.objective, self._instants.now(), self.unknowns.chain(self.point))

    def _evaluate(self, point: Floats) -> float:
        system = self.unknowns.system(point)
        self._misfit = self.objective.value(system)
        value = self.weight * self._misfit + self.unknowns.penalty(point)[0]
        return value + 0.5 * self._pin * growth(system)[0] ** 2 if self._pin and np.isfinite(value) else value

    def _step(self, jacobian: Jacobian, hessian: Hessian) -> bool:
        """Move to a lower value if there is one. Returns whether needless damping held the step back."""
        _, pull, stiffness = self.unknowns.penalty(self.point)
        by_entry, by_state = self.objective.gradient()
        gradient = self.weight * np.append(by_entry[self.unknowns.moved] @ jacobian.chain, by_state) + pull
        if self._pin:
            rate, slope = growth(self.objective.system)
            slope = slope[self.unknowns.moved] @ jacobian.chain
            gradient[: len(slope)] += self._pin * rate * slope
            stiffened = hessian.entries + self._pin / self.weight * np.outer(slope, slope)
            hessian, self._tangent = replace(hessian, entries=stiffened), (rate, slope)
        errors = self.objective.e[jacobian.at]
        for attempt in range(10):
            try:
                solve = hessian.solver(self.weight, stiffness, self._damping)
            except np.linalg.LinAlgError:
                self._damping *= 30
                continue
            straight = -solve(gradient)
            expected = max(-0.5 * float(gradient @ straight), 1e-300)
            step, reached = self._bent(
                straight, self.value - _AS_EXPECTED * expected, jacobian, errors, solve
            )
            if (achieved := (self.value - reached) / expected) > 0.01:
                easy = achieved > _AS_EXPECTED
                self._damping = max(
                    self._damping * (0.1 if easy else 0.5 if achieved > 0.3 else 2), _LEAST_DAMPING
                )
                self.point, self.value = self.point + step, reached
                return easy and not attempt and self._damping > _SLIGHT_DAMPING
            if expected < 1e-3:
                break
            self._damping *= 4 * 2**attempt
        self.value = self._evaluate(self.point)
        return False

    def _bent(
        self, straight: Floats, wanted: float, jacobian: Jacobian, errors: Floats, solve: Solver
    ) -> tuple[Floats, float]:
        """A step and its value. One that gains too little is bent, to undo what the Jacobian did not foresee.

        A network that loses little heat or mass has a narrow, curved valley, which straight steps leave.
        """
        step, reached = straight, self._evaluate(self.point + straight)
        for _ in range(_BENDS):
            if reached < wanted or not np.isfinite(reached):
                break
            moved = (errors - self.objective.e[jacobian.at]) * jacobian.weights
            unforeseen = (moved - jacobian.times(step)) * (jacobian.weights > 0)
            pull = self.weight * jacobian.pulled(unforeseen)
            if self._pin:
                rate, slope = self._tangent
                off = growth(self.objective.system)[0] - rate - slope @ step[: len(slope)]
                pull[: len(slope)] += self._pin * off * slope
            bend = solve(pull)
            promised = 0.5 * float(pull @ bend)
            if promised < _WORTH_BENDING * (reached - wanted) or not np.linalg.norm(bend) <= np.linalg.norm(
                straight
            ):
                break
            if (lower := self._evaluate(self.point + straight - bend)) > reached:
                return step, self._evaluate(self.point + step) if reached < self.value else reached
            step, reached = straight - bend, lower
        return step, reached
