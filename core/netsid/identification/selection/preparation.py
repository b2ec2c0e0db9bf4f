"""A tile with the user's options, and what is known of it before any model is fitted."""

from functools import cached_property

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.identification.families import lumped
from netsid.identification.families.recipe import Recipe
from netsid.identification.screening import feedback, lag_tests
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.system import Structure
from netsid.identification.structure.ties import Ties
from netsid.identification.subspace.widening import choose_neighborhoods
from netsid.identification.tiling.tile import Tile
from netsid.options import LONGEST_DELAY, Neighborhood, Options
from netsid.plant.network import Lists
from netsid.statespace.assessment import Widening


class Preparation:
    def __init__(self, tile: Tile, options: Options, ties: Ties | None) -> None:
        self.tile, self.options, self.ties = tile, options, ties
        self.network = tile.signals.network
        self.head, self.tail = tile.signals.split(options.validation)
        self._delays: dict[bool, Lists] = {}
        self._prepared: dict[tuple[Lists, bool], tuple[Signals, Signals, Signals]] = {}

    @cached_property
    def under_feedback(self) -> bool:
        """Whether any subsystem's inputs react to its outputs."""
        return bool(self.controlled)

    @cached_property
    def controlled(self) -> dict[int, feedback.Loop]:
        """The tile's own subsystems whose inputs react to their outputs."""
        return feedback.controlled(self.tile.signals, self.tile.own)

    def delays(self, recipe: Recipe) -> Lists:
        """By subsystem and input: as set, else as estimated if the recipe says so."""
        if recipe.delay not in self._delays:
            self._delays[recipe.delay] = self._chosen_delays(estimate=recipe.delay)
        return self._delays[recipe.delay]

    def _chosen_delays(self, *, estimate: bool) -> Lists:
        given, network = self.options.delay, self.network
        fixed = given if isinstance(given, dict) else {}
        delays = []
        for i, own in enumerate(network.inputs):
            estimated = self.dead_times[i] if estimate and not isinstance(given, int) else (0,) * len(own)
            real = len(self.tile.signals.plant_inputs(i))
            chosen = [
                given if isinstance(given, int) else fixed.get(network.input_names[k], d)
                for k, d in zip(own, estimated, strict=True)
            ]
            delays.append((*chosen[:real], *estimated[real:]))
        return tuple(delays)

    @cached_property
    def _responses(self) -> list[tuple[int | None, ...]]:
        return [lag_tests.dead_times(self.head, i, LONGEST_DELAY) for i in range(len(self.network))]

    @cached_property
    def silent_inputs(self) -> list[int]:
        """Those that move, but to which a plain regression shows no response in the tile's own subsystems."""
        pairs = [
            pair
            for i in self.tile.own
            for pair in zip(self.network.inputs[i], self._responses[i], strict=True)
        ]
        silent = {k for k, _ in pairs} - {k for k, delay in pairs if delay is not None}
        return [k for k in sorted(silent) if self.tile.signals.u[k].any()]

    @cached_property
    def dead_times(self) -> Lists:
        delays = tuple(tuple(delay or 0 for delay in own) for own in self._responses)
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
        if recipe.form != "blocks":
            return lumped.orders(self.head, recipe.form)
        given = self.options.order if isinstance(self.options.order, dict) else {}
        orders = np.array([given.get(name, recipe.order) for name in self.network.names])
        # With a still set point, any further state could as well be the controller's.
        for i, loop in self.controlled.items() if recipe.criterion == "prediction" else ():
            if loop == "still" and self.adjustable[i]:
                orders[i] = min(orders[i], len(self.network.outputs[i]))
        return orders

    @cached_property
    def adjustable(self) -> Bools:
        """By subsystem: its order is ours to choose, and may differ from the others'."""
        given = self.options.order
        free = [
            given == "auto" or (isinstance(given, dict) and name not in given) for name in self.network.names
        ]
        return np.logical_and(free, self.ties is None)

    def prepared(self, recipe: Recipe, *, raw: bool = False) -> tuple[Signals, Signals, Signals]:
        """The whole record, its head and its tail: delayed, and unless `raw` prefiltered."""
        delays, differenced = key = self.delays(recipe), recipe.prefilter == "difference" and not raw
        if key not in self._prepared:
            whole = self.tile.signals.delayed(delays)
            whole = whole.differenced() if differenced else whole
            self._prepared[key] = (whole, *whole.split(self.options.validation))
        return self._prepared[key]

    @cached_property
    def neighborhoods(self) -> tuple[list[Neighborhood], list[list[Widening]]]:
        return choose_neighborhoods(self.tile.signals, self.options)

    def ramps(self, recipe: Recipe) -> list[int]:
        """The inputs that move between samples: measured neighbors, and with feedthrough all prompt ones."""
        inputs = self.tile.signals.delayed_inputs(self.delays(recipe))
        first_stand_in = len(self.tile.signals.u) - self.tile.signals.stand_ins
        return [
            row
            for row, (k, delay) in enumerate(inputs)
            if k >= first_stand_in or (recipe.feedthrough and not delay)
        ]
