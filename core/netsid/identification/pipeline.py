"""An identification as a Pipeline: find the graph, choose the settings, identify each tile, assemble."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import BaseModel

from netsid.data.record import Record
from netsid.identification.assembly import assemble
from netsid.identification.evidence.scores import Finished, assess
from netsid.identification.evidence.tile_result import TileResult
from netsid.identification.families.recipe import Recipe
from netsid.identification.graph.outcome import Outcome
from netsid.identification.graph.search import GraphSearch
from netsid.identification.request import bind
from netsid.identification.selection.candidates import Candidate
from netsid.identification.selection.fitter import Fitter
from netsid.identification.selection.identical import Common
from netsid.identification.selection.orders import adjust_orders
from netsid.identification.selection.rule import Rule
from netsid.identification.selection.search import Search
from netsid.identification.selection.windows import Sizes
from netsid.identification.structure.ties import Ties
from netsid.identification.subspace.widening import widest
from netsid.identification.tiling.tile import Source, load_identical_tile, load_tile
from netsid.options import Options
from netsid.pipeline import MODEL, RESULT, Stage, Step
from netsid.plant.description import Plant
from netsid.plant.tiles import cut_into_tiles, search_sample, surround, tile_size
from netsid.statespace import model_file
from netsid.statespace.assessment import Trial

_CHOOSE, _IDENTIFY, _ASSEMBLE = "choosing settings", "identifying", "assembling"
_SAMPLE_HALO = 2
_HALO = 3  # hops; refinement reaches further than the subspace step
_IDENTICAL_HALO, _DEEPEST_HALO = 30, 16
_DENSE_STATES, _DENSE_TILE = 90, 30  # a dense tile of more states is cut into parts of so many subsystems


class _Choice(BaseModel):
    recipe: Recipe
    trials: list[Trial]
    by_prediction: bool
    hops: int  # of a tile's halo
    common: Common | None = None


class Identification:
    """Raises InputError if the plant, the options and the record do not go together."""

    def __init__(
        self,
        record: Record,
        plant: Plant | Mapping[str, Any],
        options: Options | Mapping[str, Any] | None = None,
    ) -> None:
        self.options = Options.parse(options)
        self._source = source = bind(record, Plant.parse(plant), self.options)
        self.network = source.network
        self._finding = None if self.options.graph == "given" else GraphSearch(source, self.options)
        self._fitting = _Fitting(self._finding.start if self._finding else source, self.options)
        self.tiles = self._fitting.tiles
        # Stages are fixed before the graph is known, so the tiles of a found one are dealt out to the steps.
        count = len(self.network)
        self._steps = self._finding.tiles if self._finding else len(self.tiles)
        stages = (
            [Stage(_IDENTIFY)]
            if self._steps == 1
            else [
                Stage(_CHOOSE, 1, 200),
                Stage(_IDENTIFY, self._steps, count),
                Stage(_ASSEMBLE, 1, 0.02 * count),
            ]
        )
        self.stages: Sequence[Stage] = stages
        self.peak_bytes = self._fitting.peak_bytes(max(map(len, self.tiles)))
        if self._finding:
            self.stages = [*self._finding.stages(sum(stage.weight for stage in stages)), *stages]
            self.peak_bytes = max(
                self._fitting.peak_bytes(self._finding.largest_tile), self._finding.peak_bytes
            )

    def run(self, step: Step) -> Mapping[str, bytes]:
        with np.errstate(all="ignore"):  # a candidate that overflows is seen to, and dropped
            if self._finding and step.stage not in (_CHOOSE, _IDENTIFY, _ASSEMBLE):
                return self._finding.run(step)
            if self._finding and not self._fitting.found:
                found = self._finding.outcome(step)
                source = replace(
                    self._source, network=found.applied(self._finding.start.network, self.network)
                )
                self._fitting = _Fitting(source, self.options, found)
            return self._fitting.run(step, self._steps)


class _Fitting:
    """The identification on one graph."""

    def __init__(self, source: Source, options: Options, found: Outcome | None = None) -> None:
        self._source, self.options, self.network, self.found = source, options, source.network, found
        self._sizes = Sizes(source, options)
        self._first = self._sizes.first_recipe(source.record.lengths)
        self._sizes.check(self._first.past)
        # A tile's matrices need its neighbors' states, and those need their neighborhoods.
        self._hops = 1 + max(reach.radius for reach in widest(options).reaches())
        self._size = tile_size(self.network, sum(source.record.lengths), pooled=bool(options.identical))
        self.tiles = cut_into_tiles(self.network, self._size, self._hops)

    def peak_bytes(self, tile: int) -> int:
        """With tiles of so many subsystems."""
        count, samples = len(self.network), sum(self._source.record.lengths)
        largest = min(count, 3 * tile)
        channels = largest * (len(self.network.input_names) + len(self.network.output_names)) / count
        return int(
            8 * samples * (8 * channels + 8 * largest * (self._first.order + 1))
            + 80 * self._sizes.regressors(self._first.past) ** 2
            + 4000 * count
        )

    def run(self, step: Step, steps: int) -> Mapping[str, bytes]:
        """The tiles are shared among so many `steps`."""
        if steps == 1:
            choice, search = self._choose(lambda share: step.report(0.6 * share))
            results = self._identify(choice, 0, lambda share: step.report(0.6 + 0.4 * share), search)
            return self._assemble(choice, results, lambda share: step.report(1.0))
        if step.stage == _CHOOSE:
            return {"choice": self._choose(step.report)[0].model_dump_json().encode()}
        choice = _Choice.model_validate_json(step.load("choice"))
        if step.stage == _IDENTIFY:
            return self._identify_all(choice, range(step.index, len(self.tiles), steps), step.report)
        results = []
        for index in range(len(self.tiles)):
            parts = range(len(self._parts(choice, index)))
            results += [TileResult.from_bytes(step.load(_artifact(index, part))) for part in parts]
            step.report(0.3 * index / len(self.tiles))
        return self._assemble(choice, results, lambda share: step.report(0.3 + 0.6 * share))

    def _identify_all(
        self, choice: _Choice, tiles: range, report: Callable[[float], None]
    ) -> dict[str, bytes]:
        artifacts: dict[str, bytes] = {}
        for done, index in enumerate(tiles):
            results = self._identify(choice, index, lambda share: report((done + share) / len(tiles)))  # noqa: B023
            artifacts |= {_artifact(index, part): result.to_bytes() for part, result in enumerate(results)}
        return artifacts

    def _fitter(self, core: Sequence[int], tick: Callable[[], None], hops: int = _HALO) -> Fitter:
        source, options = self._source, self.options
        if options.identical:
            wanted = max(_IDENTICAL_HALO if hops == _HALO else 9, self._hops + 1)
            rings = surround(self.network, core, self._hops + 1, wanted, 2 * len(core) + 64)
            tile = load_identical_tile(source, core, rings)
            directional = options.identical == "directional"
            return Fitter(
                tile,
                options,
                Ties.of(self.network, self.network.cut(tile.members), directional=directional),
                tick,
            )
        wanted = self._hops if options.method == "subspace" else max(hops, self._hops)
        rings = surround(self.network, core, self._hops, wanted, 2 * len(core) + max(16, 3 * hops))
        return Fitter(load_tile(source, core, [j for ring in rings for j in ring]), options, None, tick)

    def _choose(self, report: Callable[[float], None]) -> tuple[_Choice, Search | None]:
        """Also returns the search, if it was made on the whole network."""
        recorded = self._source.recorded
        partial = len(recorded) < len(self.network)
        # With the order given, the paper's algorithm has only an unstable plant to look out for.
        clusters = 1 if self.options.method == "subspace" and isinstance(self.options.order, int) else 3
        sample = (
            recorded[:16] if partial else search_sample(self.network, clusters, one_tile=len(self.tiles) == 1)
        )
        fitted = itertools.count()

        def searched(hops: int) -> tuple[Search, Candidate]:
            fitter = self._fitter(sample, lambda: report(1 - 0.99 ** next(fitted)), hops)
            search = Search(fitter, self._sizes)
            return search, search.best(self._sizes.first_recipe(fitter.tile.signals.lengths))

        search, best = searched(_SAMPLE_HALO)
        if best.recipe.coupling == "continuous" and best.fitter.tile.signals.stand_ins:
            # Such coupling carries the noise of the halo's edge into the sample, which then asks for states.
            hops = _halo_for(best)
            del search, best  # with all their candidates
            search, best = searched(hops)
        recipe = best.recipe
        choice = _Choice(
            recipe=recipe,
            trials=search.trials(recipe),
            by_prediction=search.rule.by_prediction,
            hops=_halo_for(best),
        )
        if not self.options.identical:
            return choice, search if len(sample) == len(self.network) else None
        if len(sample) < len(recorded):
            pool = recorded[: self._size] if partial else self.tiles[len(self.tiles) // 2]
            best = Candidate.of(self._fitter(pool, best.fitter.tick), recipe)
        model = Finished.of(best)
        choice.common = Common.of(best.fitter, recipe, (model.head, model.whole))
        return choice, None

    def _parts(self, choice: _Choice, index: int) -> list[list[int]]:
        """A tile, cut further if its model is fitted with dense matrices."""
        recipe, members = choice.recipe, self.tiles[index]
        states = len(members) * (
            recipe.order if recipe.form == "blocks" else 1 if recipe.form == "lag" else 2
        )
        if (recipe.form, recipe.coupling) == ("blocks", "direct") or states <= _DENSE_STATES:
            return [members]
        size = max(_DENSE_TILE, 4 * choice.hops)
        return [
            [members[i] for i in part] for part in cut_into_tiles(self.network.cut(members).network, size, 1)
        ]

    def _identify(
        self, choice: _Choice, index: int, report: Callable[[float], None], search: Search | None = None
    ) -> list[TileResult]:
        recipe, common, iterations = choice.recipe, choice.common, [0]

        def tick() -> None:  # how many iterations a tile needs is not known beforehand
            iterations[0] += 1
            report(iterations[0] / (iterations[0] + 30))

        if search:
            best = search.leader
            best.fitter.tick = tick
            return [assess(self._source, best.fitter, Finished.of(best), best, search.beliefs())]
        if common is not None:
            fitter = self._fitter(self.tiles[index], tick)
            values = [np.array(common.singular_values)] * len(fitter.network)
            return [
                assess(self._source, fitter, Finished(recipe, *common.laid_out(fitter, recipe), 0, values))
            ]
        results = []
        for core in self._parts(choice, index):
            fitter = self._fitter(core, tick, choice.hops)
            rule = Rule(fitter.tile.core_outputs, by_prediction=choice.by_prediction)
            best = adjust_orders(
                Candidate.of(fitter, recipe), rule, self._sizes.highest_order(recipe), searched=False
            )
            results.append(assess(self._source, fitter, Finished.of(best), best))
        return results

    def _assemble(
        self, choice: _Choice, tiles: list[TileResult], report: Callable[[float], None]
    ) -> Mapping[str, bytes]:
        model, summary = assemble(
            self._source, self.options, choice.recipe, choice.trials, tiles, self.found, report
        )
        return {MODEL: model_file.to_bytes(model), RESULT: summary.model_dump_json().encode()}


def _artifact(tile: int, part: int) -> str:
    return f"tile-{tile}-{part}" if part else f"tile-{tile}"


def _halo_for(best: Candidate) -> int:
    """Hops. In continuous time it grows with how far a disturbance diffuses within a sample."""
    system = best.whole.system
    structure = system.structure
    if not structure.continuous:
        return _HALO
    across = structure.couplings
    rates = np.bincount(structure.owners[across], np.abs(system.theta[across]), len(structure.orders))
    return min(_HALO + round(2 * math.sqrt(np.median(rates))), _DEEPEST_HALO)
