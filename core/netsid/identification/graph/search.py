"""The stages that find the graph, before those that identify the plant on it."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace

from pydantic import TypeAdapter

from netsid.errors import LimitError
from netsid.identification.graph.blocks import Block, Opening, Probes, read_block
from netsid.identification.graph.deciding import decide
from netsid.identification.graph.outcome import Outcome
from netsid.identification.graph.regression import TERMS
from netsid.identification.graph.survey import LONGEST_LIST, Shelf, survey
from netsid.identification.graph.trial import tried
from netsid.identification.graph.weighing import Weighed
from netsid.identification.tiling.tile import Source
from netsid.options import Options
from netsid.pipeline import Stage, Step
from netsid.plant.tiles import cut_into_tiles, largest_tile, tile_size

MOST_SUBSYSTEMS = 20_000  # the work on pairs is then most of a job, and grows with the square

_READ, _COMPARE, _DECIDE = "preparing signals", "finding neighbors", "deciding the graph"
_MOST_SAMPLES = 50_000  # more would show only couplings too weak to matter
_MOST_CELLS = 60_000_000  # subsystems times samples, all of which each step compares with its own
_BLOCK_CELLS, _SMALLEST_BLOCK, _LARGEST_BLOCK = 2_000_000, 16, 256
_TRIED = 64  # subsystems, up to which candidate models are compared on the whole plant
_WEIGHED = TypeAdapter(list[Weighed])


class GraphSearch:
    """Raises LimitError for a plant that is too large. `start` has the neighbors that are kept."""

    def __init__(self, source: Source, options: Options) -> None:
        network, count, samples = source.network, len(source.network), sum(source.record.lengths)
        if count > MOST_SUBSYSTEMS:
            raise LimitError(
                "too-large",
                f"options.graph: {options.graph!r} compares all pairs of subsystems, and takes up to "
                f"{MOST_SUBSYSTEMS:,} of them, but the plant has {count:,}. Give the graph, or find it for "
                "one part of the plant at a time.",
            )
        self._options = options
        self.start = replace(source, network=network.unlinked()) if options.graph == "discover" else source
        opening = Opening(source.record, options.validation, min(_MOST_SAMPLES, _MOST_CELLS // count))
        self._source, used = replace(self.start, record=opening), sum(opening.lengths)
        size = min(max(_BLOCK_CELLS // used, _SMALLEST_BLOCK), _LARGEST_BLOCK)
        blocks = math.ceil(count / size)
        self._blocks = [range(count * b // blocks, count * (b + 1) // blocks) for b in range(blocks)]
        # No graph has smaller tiles than none at all, so a plant that is one tile now stays one.
        alone = network.unlinked()
        self.tiles = len(cut_into_tiles(alone, tile_size(alone, samples, pooled=False), 1))
        self.largest_tile = largest_tile(samples)
        each = (len(network.output_names) + sum(map(len, network.inputs))) / count
        listed = LONGEST_LIST + max(map(len, self.start.network.neighbors))
        gathered, weighed = min(count, listed * size), min(count, listed)
        self.peak_bytes = int(used * each * (4 * gathered + 100 * min(count, size) + 20 * TERMS * weighed))

    def stages(self, identifying: float) -> list[Stage]:
        """Their weights are relative to that of `identifying` the plant."""
        blocks, count = len(self._blocks), len(self.start.network)
        return [
            Stage(_READ, blocks, 0.1 * identifying),
            Stage(_COMPARE, blocks, (0.5 + count / 5000) * identifying),
            Stage(_DECIDE, 1, (1.0 if self._is_tried else 0.02) * identifying),
        ]

    @property
    def _is_tried(self) -> bool:
        return self._options.graph == "complete" and len(self.start.network) <= _TRIED

    def run(self, step: Step) -> Mapping[str, bytes]:
        network = self.start.network
        if step.stage == _READ:
            block, probes = read_block(self._source, self._blocks[step.index], self._options)
            return {f"signals-{step.index}": block.to_bytes(), f"probes-{step.index}": probes.to_bytes()}
        if step.stage == _COMPARE:
            targets = self._blocks[step.index]
            tick = _ticking(step, 2 * len(targets) + 4 * len(self._blocks))
            weighed = survey(network, self._shelf(step, tick), step.index, targets, tick)
            return {f"links-{step.index}": _WEIGHED.dump_json(weighed)}
        parts = (_WEIGHED.validate_json(step.load(f"links-{index}")) for index in range(len(self._blocks)))
        weighed = list(itertools.chain.from_iterable(parts))
        decision = decide(network, weighed)
        if self._is_tried:
            decision = tried(self._source, self._options, decision, _ticking(step, 300))
        return {"graph": Outcome.of(network, weighed, decision).to_bytes()}

    def outcome(self, step: Step) -> Outcome:
        """For a step of a later stage."""
        return Outcome.from_bytes(step.load("graph"))

    def _shelf(self, step: Step, tick: Callable[[], None]) -> Shelf:
        def load(name: str) -> bytes:
            tick()
            return step.load(name)

        return Shelf(
            self._blocks,
            lambda index: Block.from_bytes(load(f"signals-{index}")),
            lambda index: Probes.from_bytes(load(f"probes-{index}")),
        )


def _ticking(step: Step, usual: int) -> Callable[[], None]:
    """Progress where only the `usual` number of ticks is known."""
    ticks = itertools.count(1)
    return lambda: step.report(-math.expm1(-2 * next(ticks) / usual))
