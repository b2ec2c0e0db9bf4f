"""One recipe, fitted on the head of a tile's record and scored on its tail."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.identification.refinement.optimizer import refine
from netsid.identification.screening import lag_tests
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.errors import Errors, imputed, run
from netsid.identification.structure.stability import (
    STABLE,
    spectral_radius,
    stabilized,
    with_stable_predictor,
)
from netsid.identification.structure.system import Part, Structure, System
from netsid.identification.structure.ties import Ties
from netsid.identification.subspace.matrices import regress
from netsid.identification.subspace.neighborhood import Omega, Windows
from netsid.identification.subspace.states import estimate_states
from netsid.identification.subspace.widening import choose_neighborhoods
from netsid.identification.tiling.tile import Tile
from netsid.options import Neighborhood, Options
from netsid.plant.network import Lists
from netsid.statespace.assessment import Widening

SHORT_RECORD = 20  # samples for each entry
_WORTH_REFINING = 0.01
_AMPLE = 400  # samples for each lag of the past window


@dataclass(frozen=True)
class Recipe:
    """One point of the search for settings."""

    order: int
    past: int
    future: int
    regularization: float
    criterion: Literal["simulation", "prediction"] | None  # None: no refinement
    prefilter: Literal["none", "difference"] = "none"
    feedthrough: bool = False
    delay: bool = True  # use the estimated dead times
    trim: bool = False  # drop the states whose singular values are noise
    unstable: bool = False  # leave an unstable model as it is


@dataclass(frozen=True, eq=False)
class Fit:
    """A System with the signals it was fitted on and its states there."""

    system: System
    signals: Signals
    x: Floats
    stabilized: bool = False


@dataclass(frozen=True, eq=False)
class Candidate:
    recipe: Recipe
    fit: Fit
    singular_values: list[Floats]
    tail: Signals  # the held-out samples, filtered like `fit.signals`
    refined: bool = False

    @property
    def orders(self) -> Ints:
        return self.fit.system.structure.orders

    @property
    def grows(self) -> bool:
        """A free response would grow many times over within the record."""
        return (spectral_radius(self.fit.system.matrices("A")[0]) - 1) * max(self.fit.signals.lengths) > 5

    def _errors(self, tail: Signals, *, predict: bool) -> Errors:
        ends = self.fit.signals.starts + self.fit.signals.lengths - 1
        return Errors.of(
            run(replace(self.fit.system, x0=self.fit.x[:, ends]), tail, predict=predict)[1], tail.seen
        )

    def _unfiltered(self, errors: Errors) -> Errors:
        if self.recipe.prefilter == "difference":
            return Errors.of(np.cumsum(errors.values, axis=1), errors.seen).centered
        return errors

    @cached_property
    def _free_run(self) -> Errors:
        return self._errors(self.tail, predict=False)

    @cached_property
    def simulation(self) -> Errors:
        return self._unfiltered(self._free_run)

    @cached_property
    def unaided(self) -> Errors:
        """Of a free run without the stand-ins, which being measurements also reveal the disturbances."""
        u = self.tail.u.copy()
        u[len(u) - self.tail.stand_ins :] = 0.0
        return self._unfiltered(self._errors(replace(self.tail, u=u), predict=False))

    @cached_property
    def prediction(self) -> Errors:
        return self._errors(self.tail, predict=True) if self.fit.system.has(Part.K) else self._free_run

    @cached_property
    def judged(self) -> Errors:
        """The errors that candidates with this criterion are compared by.

        Under disturbances, a whitened free run is judged: the predictor's own errors would reward
        states that are spent on the disturbance at the cost of the plant's response.
        """
        if self.recipe.unstable:
            return self.prediction.whitened
        return self._free_run.whitened if self.recipe.criterion == "prediction" else self.simulation

    @cached_property
    def training(self) -> Errors:
        """The innovations on the samples it was fitted to."""
        return Errors.of(run(self.fit.system, self.fit.signals, predict=True)[1], self.fit.signals.seen)

    @cached_property
    def misfits(self) -> Floats:
        return lag_tests.misfits(self.fit.signals, self.training.values, self.judged.exact)


class Fitter:
    """Fits recipes on one tile. `tick` is called at every iteration."""

    def __init__(
        self, tile: Tile, options: Options, ties: Ties | None, tick: Callable[[], None] = lambda: None
    ) -> None:
        self.tile, self.options, self.ties, self.tick = tile, options, ties, tick
        self.network = tile.signals.network
        # Small problems are cheap, and the hard ones among them need many iterations.
        self.iterations = int(np.clip(2e7 / tile.signals.y.size, 150, 400))
        self.head, self.tail = tile.signals.split(options.validation)

    @cached_property
    def feedback(self) -> bool:
        """Whether any subsystem's inputs react to its outputs."""
        return any(lag_tests.reacts(self.head, i) for i in self.tile.own)

    def delays(self, recipe: Recipe) -> Lists:
        """By subsystem and input: as set, else as estimated if the recipe says so."""
        given, network = self.options.delay, self.network
        fixed = given if isinstance(given, dict) else {}
        delays = []
        for i, own in enumerate(network.inputs):
            estimated = self.dead_times[i] if recipe.delay and not isinstance(given, int) else (0,) * len(own)
            real = len(self.tile.signals.plant_inputs(i))
            chosen = [
                given if isinstance(given, int) else fixed.get(network.input_names[k], d)
                for k, d in zip(own, estimated, strict=True)
            ]
            delays.append((*chosen[:real], *estimated[real:]))
        return tuple(delays)

    @cached_property
    def dead_times(self) -> Lists:
        delays = tuple(lag_tests.dead_times(self.head, i) for i in range(len(self.network)))
        if not self.ties:
            return delays
        measured = [own for own, observed in zip(delays, self.head.observed, strict=True) if observed]
        return (tuple(np.median(measured or delays, axis=0).astype(int).tolist()),) * len(delays)

    def input_rows(self, recipe: Recipe) -> list[int]:
        """For each input of the recipe's delayed signals, the tile's input that it comes from."""
        return [k for k, _ in self.tile.signals.delayed_inputs(self.delays(recipe))]

    def units(self, recipe: Recipe, structure: Structure) -> Floats:
        """For each entry, the factor from scaled signals to the user's units."""
        states, outputs = np.ones(structure.n), self.tile.outputs.scale
        columns = np.concatenate([states, self.tile.inputs.scale[self.input_rows(recipe)], [1.0], outputs])
        return np.asarray(np.concatenate([states, outputs])[structure.rows] / columns[structure.columns])

    def orders(self, recipe: Recipe) -> Ints:
        given = self.options.order if isinstance(self.options.order, dict) else {}
        return np.array([given.get(name, recipe.order) for name in self.network.names])

    @cached_property
    def adjustable(self) -> Bools:
        """By subsystem: its order is ours to choose, and may differ from the others'."""
        given = self.options.order
        free = [
            given == "auto" or (isinstance(given, dict) and name not in given) for name in self.network.names
        ]
        return np.logical_and(free, self.ties is None)

    def samples_per_entry(self, fit: Fit) -> float:
        structure, tile = fit.system.structure, self.tile
        entries = np.count_nonzero(structure.select(Part.A, Part.B, Part.C) & tile.core[structure.owners])
        copies = len(tile.own) if self.ties else 1
        return float(np.count_nonzero(fit.signals.seen[tile.core_outputs]) * copies / entries)

    def prepared(self, recipe: Recipe, *, raw: bool = False) -> tuple[Signals, Signals, Signals]:
        """The whole record, its head and its tail: delayed, and unless `raw` prefiltered."""
        whole = self.tile.signals.delayed(self.delays(recipe))
        if recipe.prefilter == "difference" and not raw:
            whole = whole.differenced()
        return whole, *whole.split(self.options.validation)

    def parts(self, recipe: Recipe) -> list[Part]:
        parts = [Part.A, Part.B, Part.C]
        parts += [Part.F, Part.Y0] if recipe.prefilter == "none" else []
        parts += [Part.D] if recipe.feedthrough else []
        return parts + ([Part.K] if recipe.criterion == "prediction" else [])

    @cached_property
    def neighborhoods(self) -> tuple[list[Neighborhood], list[list[Widening]]]:
        return choose_neighborhoods(self.tile.signals, self.options)

    def subspace(
        self, recipe: Recipe, signals: Signals, orders: Ints
    ) -> tuple[Floats, list[Bools], Ints, list[Floats]]:
        """The states on `signals`, the samples at which they hold, the orders and the singular values."""
        omegas = [Omega.of(signals.network, i, own, self.ties) for i, own in enumerate(self.neighborhoods[0])]
        windows = Windows(
            recipe.past, recipe.future, recipe.regularization, recipe.feedthrough, self.options.form
        )
        estimate = estimate_states(signals, omegas, windows, orders.tolist(), pooled=self.ties is not None)
        x = estimate.x
        if recipe.trim:
            above = [
                np.count_nonzero(values > 2 * np.median(values[n:])) if len(values) > n else n
                for values, n in zip(estimate.singular_values, orders, strict=True)
            ]
            kept = np.where(self.adjustable, np.clip(above, 1, orders), orders)
            x, orders = x[np.concatenate([np.arange(n) < k for n, k in zip(orders, kept, strict=True)])], kept
        return x, estimate.usable, orders, estimate.singular_values

    def start(
        self, recipe: Recipe, signals: Signals, orders: Ints, x: Floats, usable: Sequence[Bools] | None = None
    ) -> Fit:
        """The matrices that explain the states `x`, made safe to run."""
        usable = usable or [
            (signals.age > 0) & signals.seen[list(own)].all(axis=0) for own in signals.network.outputs
        ]
        system = regress(
            signals,
            Structure(signals.network, orders),
            x,
            usable,
            feedthrough=recipe.feedthrough,
            ties=self.ties,
        )
        # The first samples have no past to estimate a state from; the first that has one comes closest.
        skipped = np.minimum(int(np.argmax(usable[0])), np.array(signals.lengths) - 1).clip(
            max=2 * recipe.past
        )
        system = replace(system, x0=x[:, signals.starts + skipped]).fed_by(signals.measured)
        if recipe.prefilter == "difference":
            system = system.scaled(Part.F, 0.0).scaled(Part.Y0, 0.0)
        if recipe.criterion == "simulation":
            system = system.scaled(Part.K, 0.0)
        evenly = self.ties is not None
        safe = (
            system
            if recipe.unstable
            else stabilized(system, STABLE if recipe.criterion is None else 0.9999, evenly=evenly)
        )
        return Fit(with_stable_predictor(safe, evenly=evenly), signals, x, safe is not system)

    def candidate(self, recipe: Recipe, orders: Ints | None = None) -> Candidate:
        """The subspace model, refined if the recipe says so and the held-out samples agree."""
        _, head, tail = self.prepared(recipe)
        x, usable, orders, values = self.subspace(
            recipe, head, self.orders(recipe) if orders is None else orders
        )
        first = Candidate(recipe, self.start(recipe, head, orders, x, usable), values, tail)
        if recipe.criterion is None:
            return first
        refined = replace(first, fit=self.refined(recipe, first.fit.system, head), refined=True)
        gain = refined.judged.gain_over(first.judged, self.tile.core_outputs)
        if recipe.criterion == "simulation":
            # The first model enters the held-out samples from a measured state, which can hide a poor run.
            judged = self.tile.core_outputs
            rejected = (
                gain.reversed.significant and refined.training.gain_over(first.training, judged).mean < 1
            )
            return first if rejected else refined
        # A predictor shares its states with the disturbance, and pays for a small gain at low frequencies.
        return refined if gain.significant and gain.mean > _WORTH_REFINING else first

    def refitted(self, candidate: Candidate) -> Fit:
        """The candidate's model again, from all samples, unless they could add nothing to it."""
        recipe = replace(candidate.recipe, trim=False)
        # On a long record the error of the subspace step is its bias, which more samples do not lessen.
        ample = (
            self.head.seen.sum(axis=1)[self.head.measured].min(initial=len(self.head.age))
            > _AMPLE * recipe.past
        )
        if recipe.criterion is None and ample and recipe.prefilter == "none":
            return candidate.fit
        whole = self.prepared(recipe)[0]
        if candidate.refined:
            fit = self.refined(recipe, candidate.fit.system, whole)
            return replace(fit, stabilized=fit.stabilized or candidate.fit.stabilized)
        x, usable, orders, _ = self.subspace(recipe, whole, candidate.orders)
        return self.start(recipe, whole, orders, x, usable)

    def refined(self, recipe: Recipe, system: System, signals: Signals, iterations: int | None = None) -> Fit:
        parts = self.parts(recipe)
        fit = self.polish(system, signals, parts, iterations)
        if recipe.unstable or (radius := spectral_radius(fit.system.matrices("A")[0])) <= STABLE:
            return fit
        safe = with_stable_predictor(stabilized(fit.system, STABLE, evenly=self.ties is not None))
        # An integrator lands a hair outside the circle half of the time; that is no instability.
        grew = (radius - 1) * max(signals.lengths) > 1
        return replace(
            self.polish(safe, signals, [part for part in parts if part != Part.A]), stabilized=grew
        )

    def polish(
        self, system: System, signals: Signals, parts: Sequence[Part], iterations: int | None = None
    ) -> Fit:
        """Refine `parts`. A predictor needs every sample, so it supplies the missing ones itself."""
        gapped = (Part.K in parts or system.has(Part.K)) and (signals.measured & ~signals.complete).any()
        for _ in range(2 if gapped else 1):
            filled = imputed(system, signals) if gapped else signals
            result = refine(system, filled, parts, iterations or self.iterations, self.ties, self.tick)
            system = result.system
        return Fit(system, signals, result.x)
