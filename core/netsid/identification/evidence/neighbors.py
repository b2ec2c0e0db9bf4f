"""Findings about the graph: what a search for it did, or what a given one lacks."""

from collections.abc import Iterator

import numpy as np

from netsid.arrays import Floats
from netsid.findings import Finding
from netsid.identification.evidence.messages import finding
from netsid.identification.graph.blocks import block_of
from netsid.identification.graph.deciding import decide, is_faint
from netsid.identification.graph.outcome import Outcome
from netsid.identification.graph.regression import FOLDS
from netsid.identification.graph.survey import Shelf, survey
from netsid.identification.graph.weighing import Weighed
from netsid.identification.selection.candidates import Candidate
from netsid.identification.structure.errors import EXACT, Errors
from netsid.identification.tiling.tile import Source
from netsid.options import Options
from netsid.plant.network import Network

_COLORED = 0.05  # of an error: so much explained by its own past may be a response that the model lacks
_OUTLYING = 1.5  # times the tile's median error
_SUSPECTS = 8  # of a tile, the worst first; a graph with more faults is one for `complete`
_ENOUGH = 4000  # samples, which show any edge that is worth a warning


def about_graph(network: Network, found: Outcome, options: Options) -> Iterator[Finding]:
    names, edges = network.names, found.edges.named(network)
    for edge in edges:
        strength = {"share": edge.share, "evidence": edge.evidence}
        if edge.kind == "input":
            yield finding("added-input", edge.source, edge.subsystem, **strength)
        elif edge.status == "found" and options.graph == "complete":
            yield finding("added-neighbor", None, edge.subsystem, source=edge.source, **strength)
        elif edge.status == "no-effect":
            yield finding("idle-neighbor", None, edge.subsystem, source=edge.source)
    if options.graph == "discover":
        yield finding("discovered-graph", count=sum(map(len, network.neighbors)), total=len(network))

    apart = "record while each input is moved by itself"
    doubts = [
        (i, f"whether {names[j]!r} or {names[twin]!r} drives {names[i]!r}, since they move together", apart)
        for i, j, twin in found.twins.tolist()
    ]
    doubts += [
        (i, f"what {names[i]!r} drives, since nothing moves it apart from the others", apart)
        for i in found.unexcited.tolist()
    ]
    longer = "record for longer, and read the file at the 'sample_time' of its slowest output"
    doubts += [
        (i, f"what drives {names[i]!r}, for which it has too few usable samples", longer)
        for i in found.unjudged.tolist()
    ]
    for i, question, remedy in doubts:
        doubt = finding("undecided-graph", None, names[i], question=question, remedy=remedy)
        # Under `complete` the user's own graph stands in for what the record cannot tell.
        yield doubt.model_copy(update={"severity": "info"}) if options.graph == "complete" else doubt


def about_strangers(source: Source, best: Candidate, held_out: Errors) -> Iterator[Finding]:
    """The neighbors and inputs that a search within the tile finds for the subsystems that fit worst.

    It is spent only where the `held_out` errors have memory, or stand out.
    """
    fitter, errors = best.fitter, held_out.mean_square
    tile = fitter.tile
    suspect = (held_out.color > _COLORED) | (errors > _OUTLYING * np.median(errors))
    suspect &= tile.core_outputs & (errors > 10 * EXACT)
    if fitter.options.graph != "given" or not suspect.any() or len(tile.members) == 1:
        return
    worst = np.argsort(-errors)
    suspects = list(dict.fromkeys(fitter.network.output_owners[worst[suspect[worst]]].tolist()))[:_SUSPECTS]
    head, network = fitter.head, source.network.cut(tile.members).network
    if len(head.age) > _ENOUGH:
        head = head.split(1 - _ENOUGH / len(head.age))[0]
    private = [source.network.private_inputs[i] for i in tile.members]
    block, probes = block_of(head, private, fitter.options)
    yield from _strangers(
        network, Shelf([range(len(network))], lambda _: block, lambda _: probes), suspects, errors
    )


def _strangers(network: Network, shelf: Shelf, suspects: list[int], errors: Floats) -> Iterator[Finding]:
    def weigh(targets: list[int]) -> dict[int, Weighed]:
        return {own.target: own for own in survey(network, shelf, 0, targets, lambda: None)}

    weighed = weigh(suspects)
    decision = decide(network, list(weighed.values()))
    for (i, k), (gain, share) in decision.inputs.items():
        yield finding(
            "unlisted-input", network.input_names[k], network.names[i], share=100 * share, evidence=gain
        )
    for (i, j), link in reversed(decision.added.items()):  # of a channel's findings, the last is kept
        # Outputs alone tell neither which of two drives the other nor, for sure, a second neighbor.
        telling = link.driven or j not in network.halo([i], 2, upstream=False)
        if not telling or link.folds < FOLDS or is_faint(link, weighed[i].links):
            continue
        back = (weighed.get(j) or weigh([j])[j]).links if i in network.neighbors[j] else []
        yield finding(
            "reversed-neighbor"
            if any(own.source == i and own.gain < 1 for own in back)
            else "unlisted-neighbor",
            network.output_names[max(network.outputs[i], key=lambda k: errors[k])],
            network.names[i],
            stranger=network.names[j],
            share=100 * link.share,
            evidence=link.gain,
        )
