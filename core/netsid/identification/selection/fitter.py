"""Fits recipes on one tile: first without the held-out samples, then on all."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.identification.families import blocks, lumped
from netsid.identification.families.recipe import Family, Recipe
from netsid.identification.refinement.dense import DenseObjective
from netsid.identification.refinement.minimizing import is_dense, minimize
from netsid.identification.refinement.unknowns import Unknowns
from netsid.identification.screening.signals import Signals
from netsid.identification.selection.preparation import Preparation
from netsid.identification.structure.errors import EXACT, errors_of
from netsid.identification.structure.fit import Fit
from netsid.identification.structure.stability import (
    STABLE,
    spectral_radius,
    stabilized,
    with_stable_predictor,
)
from netsid.identification.structure.system import Part, Structure, System
from netsid.identification.structure.ties import Ties
from netsid.identification.subspace.neighborhood import Omega, Windows
from netsid.identification.subspace.states import estimate_states
from netsid.identification.tiling.tile import Tile
from netsid.options import Options

_AMPLE = 400  # samples for each lag of the past window
_FIRST_GAIN = 0.3  # of a predictor, on the state that an output reads
_REFINABLE = 0.9999  # the largest spectral radius of a start by subspace that is to be refined
_WELL_DAMPED = 0.95  # the same of one without couplings, which errs widely
_ROUGH_SAMPLES, _ROUGH_ITERATIONS = 40, 8  # for each entry, and in all, until such a start is close
_FAR = 1.0  # in log(error)


class Fitter(Preparation):
    """`tick` is called at every iteration."""

    def __init__(
        self, tile: Tile, options: Options, ties: Ties | None, tick: Callable[[], None] = lambda: None
    ) -> None:
        super().__init__(tile, options, ties)
        self.tick = tick
        self._singular_values: dict[Recipe, list[Floats]] = {}
        self._fits: dict[Recipe, Fit] = {}
        self._first: dict[Recipe, System] = {}  # what was refined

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

    def fit(self, recipe: Recipe, hopeless: float = np.inf) -> Fit:
        """Without the held-out samples. It may give up if the mean of log(mean e^2) stays `hopeless`."""
        if recipe not in self._fits:
            head = self.prepared(recipe)[1]
            if recipe.form == "blocks" and recipe.coupling == "direct":
                start = self._uncoupled if recipe.uncoupled else self._by_subspace
                fit = start(recipe, head, self.orders(recipe))
                self._first[recipe] = fit.system
                fit = self.refined(recipe, fit.system, head, hopeless) if recipe.criterion else fit
            else:
                starts = (
                    self._adapted(recipe, start, head) for start in self._starts(recipe, head, hopeless)
                )
                fit = self.refined(recipe, min(starts, key=lambda start: _error(start, head)), head, hopeless)
            self._fits[recipe] = fit
        return self._fits[recipe]

    def singular_values_of(self, recipe: Recipe) -> list[Floats]:
        """Of the subspace step, by subsystem. They tell about orders whichever family was chosen."""
        key = replace(recipe, form="blocks", coupling="direct")
        if key not in self._singular_values:
            self._singular_values[key] = self.subspace(key, self.prepared(key)[1], self.orders(key))[3]
        return self._singular_values[key]

    def _by_subspace(self, recipe: Recipe, signals: Signals, orders: Ints) -> Fit:
        x, usable, orders, values = self.subspace(recipe, signals, orders)
        self._singular_values.setdefault(recipe, values)
        return self.from_states(recipe, signals, orders, x, usable)

    def _uncoupled(self, recipe: Recipe, signals: Signals, orders: Ints) -> Fit:
        """Strong coupling mixes the neighbors into the subspace step's states, and leads into local minima.

        So the couplings are grown from zero: first in a predictor, which forgives a wrong model more. Until
        the fit is close, the first part of a long record tells as much as all of it.
        """
        predictor = replace(recipe, criterion="prediction")
        system = blocks.uncoupled(self._by_subspace(predictor, signals, orders).system)
        system = with_stable_predictor(stabilized(system, _WELL_DAMPED))
        needed = _ROUGH_SAMPLES * len(system.theta) / np.count_nonzero(signals.seen)
        part = signals.split(1 - needed)[0] if needed < 0.5 else signals
        fit = minimize(self.unknowns(predictor, system, part), part, self.tick, iterations=_ROUGH_ITERATIONS)
        system = stabilized(fit.system.scaled(Part.K, 0.0), _REFINABLE)
        return replace(fit, system=system) if part is signals else self.refined(recipe, system, part)

    def started_far(self, recipe: Recipe) -> bool:
        """Whether a large model was refined a long way from the subspace step's."""
        fit, first = self.fit(recipe), self._first[recipe]
        if is_dense(self.unknowns(recipe, first, fit.signals), fit.signals):
            return False
        before, after = (errors_of(system, fit.signals, predict=False) for system in (first, fit.system))
        return bool(np.mean(np.log((before.mean_square + EXACT) / (after.mean_square + EXACT))) > _FAR)

    def from_states(
        self, recipe: Recipe, signals: Signals, orders: Ints, x: Floats, usable: list[Bools] | None = None
    ) -> Fit:
        """The paper's matrices for the states `x`, made safe to run."""
        system = _only_its_parts(recipe, blocks.from_states(recipe, signals, orders, x, usable, self.ties))
        evenly, bound = self.ties is not None, _REFINABLE if recipe.criterion else STABLE
        safe = system if recipe.unstable else stabilized(system, bound, evenly=evenly)
        return Fit(with_stable_predictor(safe, evenly=evenly), signals, x, safe is not system)

    def _starts(self, recipe: Recipe, head: Signals, hopeless: float) -> Iterator[System]:
        """Each form grows out of a simpler one. They are all in continuous time but for the last step."""
        ramps = self.ramps(recipe)
        twins = replace(recipe, feedthrough=not recipe.feedthrough), replace(recipe, criterion="simulation")
        if twin := next((self._fits[other].system for other in twins if other in self._fits), None):
            old = twin.structure
            structure = Structure(old.network, old.orders, continuous=old.continuous, ramps=ramps)
            yield replace(twin.scaled(Part.D, recipe.feedthrough), structure=structure)
            return

        def parent(**changes: Any) -> System:
            return self.fit(replace(recipe, **changes), hopeless).system

        if recipe.form == "blocks":
            yield blocks.in_continuous_time(parent(coupling="direct"), ramps)
            if (self.orders(recipe) == lumped.orders(head, "store")).all():
                yield from blocks.swinging(head, ramps)
                # The logarithm of a stiff plant's direct model is of no use, but its lumped model is.
                if (store := replace(recipe, form="store")) in self._fits or self.tile.signals.stand_ins:
                    yield self.fit(store, hopeless).system
        elif recipe.coupling == "direct":
            yield lumped.stepped(parent(coupling="continuous"))
        elif recipe.form == "paths":
            yield from (parent(form="store"), parent(form="series"))
        else:
            # Differences cannot tell a very slow store from none, so they grow a quick one.
            if recipe.form == "lag" or (recipe.form, recipe.prefilter) == ("store", "none"):
                yield from lumped.regressed(head, ramps, recipe.form)
            if recipe.form != "lag":
                yield lumped.grown(parent(form="lag"), recipe.form)

    def _adapted(self, recipe: Recipe, start: System, signals: Signals) -> System:
        """A start that was made for another recipe, made safe to run."""
        system, structure = _only_its_parts(recipe, start), start.structure
        if recipe.prefilter == "difference":
            system = replace(system, x0=np.zeros_like(system.x0))
        if recipe.criterion == "prediction" and not system.has(Part.K):
            table = system.table.copy()
            C = table[structure.n :, : structure.n]
            table[: structure.n, -structure.r :] = _FIRST_GAIN * C.T / (C**2).sum(axis=1).clip(1e-12)
            system = replace(system, theta=table[structure.rows, structure.columns]).fed_by(signals.measured)
        return with_stable_predictor(system if recipe.unstable else stabilized(system, STABLE))

    def refitted(self, recipe: Recipe, fit: Fit) -> Fit:
        """The model of `fit` again, from all samples, unless they could add nothing to it."""
        whole = self.prepared(recipe)[0]
        if recipe.criterion:
            again = self.refined(recipe, fit.system, whole)
            # A slow mode that appears only now has never been validated, and mostly follows a trend.
            if _slowest(again.system) > max(max(whole.lengths) / 3, 3 * _slowest(fit.system)):
                poles = fit.system.structure.select(Part.A)
                again = minimize(self.unknowns(recipe, fit.system, whole, ~poles), whole, self.tick)
            return replace(again, stabilized=again.stabilized or fit.stabilized)
        # On a long record the error of the subspace step is its bias, which more samples do not lessen.
        fewest = self.head.seen.sum(axis=1)[self.head.measured].min(initial=len(self.head.age))
        if fewest > _AMPLE * recipe.past and recipe.prefilter == "none":
            return fit
        return self._by_subspace(replace(recipe, trim=False), whole, fit.system.structure.orders)

    def size(self, recipe: Recipe, orders: Ints | None = None) -> int:
        """The parameters of the tile's own subsystems, less those that only choose a basis."""
        head, core = self.prepared(recipe)[1], self.tile.core
        structure = Structure(head.network, self.orders(recipe) if orders is None else orders)
        blank = System(structure, np.zeros(len(structure.rows)), np.zeros((structure.n, len(head.lengths))))
        count = int(np.sum(_family(recipe).unknowns(recipe, blank, head)[0] & core[structure.owners]))
        if recipe.form == "blocks":
            own = structure.orders[core]
            count -= int(own @ (own + (recipe.prefilter == "none")))
        delays = self.delays(recipe)
        count += sum(delay.bit_length() for i in self.tile.own for delay in delays[i])
        return max(count // (len(self.tile.own) if self.ties else 1), 1)

    def unknowns(
        self, recipe: Recipe, system: System, signals: Signals, only: Bools | bool = True
    ) -> Unknowns:
        free, prior = _family(recipe).unknowns(recipe, system, signals)
        return Unknowns(
            system, free & only & ~system.structure.gains_from(~signals.measured), prior, self.ties
        )

    def refined(self, recipe: Recipe, system: System, signals: Signals, hopeless: float = np.inf) -> Fit:
        fit = minimize(self.unknowns(recipe, system, signals), signals, self.tick, hopeless=hopeless)
        if fit.system.has(Part.K):  # over a finite record, the initial state can hide a slow divergence
            fit = replace(fit, system=with_stable_predictor(fit.system, evenly=self.ties is not None))
        if recipe.unstable or (radius := spectral_radius(fit.system.matrices("A")[0])) <= STABLE:
            return fit
        if is_dense(unknowns := self.unknowns(recipe, fit.system, signals), signals):
            fit = minimize(unknowns, signals, self.tick, hopeless=hopeless, pinned=True)
        safe = with_stable_predictor(stabilized(fit.system, STABLE, evenly=self.ties is not None))
        # An integrator lands a hair outside the circle half of the time; that is no instability.
        grew = (radius - 1) * max(signals.lengths) > 1
        rest = self.unknowns(recipe, safe, signals, ~safe.structure.select(Part.A))
        return replace(minimize(rest, signals, self.tick), stabilized=grew)

    def samples_per_entry(self, fit: Fit) -> float:
        structure, tile = fit.system.structure, self.tile
        used = structure.select(Part.A, Part.B, Part.C) & (fit.system.theta != 0)
        entries = max(int(np.count_nonzero(used & tile.core[structure.owners])), 1)
        copies = len(tile.own) if self.ties else 1
        return float(np.count_nonzero(fit.signals.seen[tile.core_outputs]) * copies / entries)


def _family(recipe: Recipe) -> Family:
    return blocks if recipe.form == "blocks" else lumped


def _only_its_parts(recipe: Recipe, system: System) -> System:
    if recipe.prefilter == "difference":
        system = system.scaled(Part.F, 0.0).scaled(Part.Y0, 0.0)
    return system.scaled(Part.K, 0.0) if recipe.criterion == "simulation" else system


def _slowest(system: System) -> float:
    """Its longest time constant, in samples."""
    return 1 / max(1 - spectral_radius(system.matrices("A")[0]), 1e-9)


def _error(system: System, signals: Signals) -> float:
    return DenseObjective(signals, system, system.theta != 0, gain=system.has(Part.K)).value(system)
