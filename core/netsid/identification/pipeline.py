"""An identification as a Pipeline: choose the settings, identify each tile, assemble the model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel

from netsid.data.record import Record
from netsid.identification.assembly import assemble
from netsid.identification.evidence.diagnosis import about_misfits
from netsid.identification.evidence.scores import assess
from netsid.identification.evidence.tile_result import TileResult
from netsid.identification.request import bind
from netsid.identification.selection.candidates import Candidate, Fitter, Recipe
from netsid.identification.selection.identical import Common
from netsid.identification.selection.offsets import both_fits
from netsid.identification.selection.orders import adjust_orders
from netsid.identification.selection.search import Search
from netsid.identification.selection.windows import Sizes
from netsid.identification.structure.ties import Ties
from netsid.identification.subspace.widening import widest
from netsid.identification.tiling.tile import load_identical_tile, load_tile
from netsid.options import Options
from netsid.pipeline import MODEL, RESULT, Stage, Step
from netsid.plant.description import Plant
from netsid.plant.tiles import cut_into_tiles, search_sample, surround, tile_size
from netsid.statespace import model_file
from netsid.statespace.assessment import Trial

_CHOOSE, _IDENTIFY, _ASSEMBLE = "choosing settings", "identifying", "assembling"
_HALO = 3  # hops; refinement reaches further than the subspace step
_IDENTICAL_HALO = 30


class _Choice(BaseModel):
    recipe: Recipe
    trials: list[Trial]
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
        self._source = bind(record, Plant.parse(plant), self.options)
        self.network = self._source.network
        self._sizes = Sizes(self._source, self.options)
        first = self._sizes.first_recipe(record.lengths)
        self._sizes.check(first.past)
        samples = sum(record.lengths)
        # A tile's matrices need its neighbors' states, and those need their neighborhoods.
        self._hops = 1 + max(reach.radius for reach in widest(self.options).reaches())
        self._size = tile_size(self.network, samples, pooled=bool(self.options.identical))
        self.tiles = cut_into_tiles(self.network, self._size, self._hops)
        count = len(self.network)
        self.stages: Sequence[Stage] = (
            [Stage(_IDENTIFY)]
            if len(self.tiles) == 1
            else [
                Stage(_CHOOSE, 1, 200),
                Stage(_IDENTIFY, len(self.tiles), count),
                Stage(_ASSEMBLE, 1, 0.02 * count),
            ]
        )
        largest = min(count, 3 * max(map(len, self.tiles)))
        channels = largest * (len(self.network.input_names) + len(self.network.output_names)) / count
        self.peak_bytes = int(
            8 * samples * (8 * channels + 8 * largest * (first.order + 1))
            + 80 * self._sizes.regressors(first.past) ** 2
            + 4000 * count
        )

    def run(self, step: Step) -> Mapping[str, bytes]:
        if len(self.tiles) == 1:
            choice, fitted = self._choose(lambda share: step.report(0.6 * share))
            return self._assemble(
                choice, [self._identify(choice, 0, lambda share: step.report(0.6 + 0.4 * share), fitted)]
            )
        if step.stage == _CHOOSE:
            return {"choice": self._choose(step.report)[0].model_dump_json().encode()}
        choice = _Choice.model_validate_json(step.load("choice"))
        if step.stage == _IDENTIFY:
            return {f"tile-{step.index}": self._identify(choice, step.index, step.report).to_bytes()}
        tiles = []
        for index in range(len(self.tiles)):
            tiles.append(TileResult.from_bytes(step.load(f"tile-{index}")))
            step.report(0.3 * index / len(self.tiles))
        return self._assemble(choice, tiles)

    def _fitter(self, core: Sequence[int], tick: Callable[[], None], hops: int = _HALO) -> Fitter:
        source, options = self._source, self.options
        if options.identical:
            rings = surround(
                self.network,
                core,
                self._hops + 1,
                max(_IDENTICAL_HALO if hops == _HALO else 9, self._hops + 1),
                2 * len(core) + 64,
            )
            tile = load_identical_tile(source, core, rings)
            ties = Ties.of(
                self.network, self.network.cut(tile.members), directional=options.identical == "directional"
            )
            return Fitter(tile, options, ties, tick)
        wanted = self._hops if options.method == "subspace" else max(hops, self._hops)
        rings = surround(self.network, core, self._hops, wanted, 2 * len(core) + 16)
        return Fitter(load_tile(source, core, [j for ring in rings for j in ring]), options, None, tick)

    def _choose(self, report: Callable[[float], None]) -> tuple[_Choice, tuple[Fitter, Candidate] | None]:
        """Also returns the winner with its fitter, if it was fitted on the whole network."""
        recorded = self._source.recorded
        partial = len(recorded) < len(self.network)
        # With the order given, the paper's algorithm has only an unstable plant to look out for.
        clusters = 1 if self.options.method == "subspace" and isinstance(self.options.order, int) else 3
        sample = recorded[:16] if partial else search_sample(self.network, clusters)
        fitter = self._fitter(sample, lambda: report(1 - 0.9 ** len(search)), hops=2)
        search = Search(fitter, self._sizes)
        best = search.best(self._sizes.first_recipe(fitter.tile.signals.lengths))
        choice = _Choice(recipe=best.recipe, trials=search.trials(best.recipe))
        whole = len(sample) == len(self.network)
        if not self.options.identical:
            return choice, (fitter, best) if whole else None
        if len(sample) < len(recorded):
            pool = recorded[: self._size] if partial else self.tiles[len(self.tiles) // 2]
            fitter = self._fitter(pool, fitter.tick)
            best = fitter.candidate(best.recipe)
        choice.common = Common.of(fitter, best, both_fits(fitter, best))
        return choice, None

    def _identify(
        self,
        choice: _Choice,
        index: int,
        report: Callable[[float], None],
        fitted: tuple[Fitter, Candidate] | None = None,
    ) -> TileResult:
        recipe, common, iterations = choice.recipe, choice.common, [0]

        def tick() -> None:  # how many iterations a tile needs is not known beforehand
            iterations[0] += 1
            report(iterations[0] / (iterations[0] + 30))

        fitter = fitted[0] if fitted else self._fitter(self.tiles[index], tick)
        fitter.tick = tick
        if common is not None:
            values = [np.array(common.singular_values)] * len(fitter.network)
            return assess(
                self._source, fitter, recipe, common.laid_out(fitter, recipe), values, refined=common.refined
            )
        if fitted:
            best = fitted[1]
        else:
            best = adjust_orders(
                fitter, fitter.candidate(recipe), self._sizes.highest_order(recipe), searched=False
            )
        result = assess(
            self._source, fitter, recipe, both_fits(fitter, best), best.singular_values, refined=best.refined
        )
        if best.refined:
            result.notes.findings += about_misfits(fitter, best)
        return result

    def _assemble(self, choice: _Choice, tiles: list[TileResult]) -> Mapping[str, bytes]:
        model, summary = assemble(self._source, self.options, choice.recipe, choice.trials, tiles)
        return {MODEL: model_file.to_bytes(model), RESULT: summary.model_dump_json().encode()}
