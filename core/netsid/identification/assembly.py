"""The model and its assessment, from the results of all tiles."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, replace

import numpy as np

from netsid.arrays import Floats
from netsid.data.record import doubts
from netsid.errors import IdentificationError
from netsid.findings import Finding, condense
from netsid.identification.evidence import held_out
from netsid.identification.evidence.messages import finding, ranked
from netsid.identification.evidence.neighbors import about_graph
from netsid.identification.evidence.tile_result import Figures, TileResult
from netsid.identification.families.recipe import Recipe
from netsid.identification.graph.outcome import Outcome
from netsid.identification.structure.stability import STABLE, spectral_radius
from netsid.identification.structure.system import Part
from netsid.identification.subspace.widening import widest
from netsid.identification.tiling.mending import Mending
from netsid.identification.tiling.stitching import Stitched, stitch, with_registers
from netsid.identification.tiling.tile import Source
from netsid.options import Options
from netsid.plant.network import Network
from netsid.statespace.assessment import Assessment, Intervals, Settings, Spread, Summary, Trace, Trial, Vaf
from netsid.statespace.matrices import StateSpace

_SEAM_MISMATCH = 0.002


def assemble(
    source: Source,
    options: Options,
    recipe: Recipe,
    trials: list[Trial],
    tiles: Sequence[TileResult],
    found: Outcome | None,
    report: Callable[[float], None],
) -> tuple[StateSpace, Summary]:
    """`found` is how the network of `source` came about, unless it is as the user gave it."""
    network = source.network
    own = [tile.matrices.members[tile.matrices.own] for tile in tiles]
    by_subsystem = np.argsort(np.concatenate(own))
    by_output = np.argsort([k for i in np.concatenate(own).tolist() for k in network.outputs[i]])
    joined = {
        field.name: np.concatenate([getattr(t.figures, field.name) for t in tiles])
        for field in fields(Figures)
    }
    figures = Figures(
        witnesses=joined.pop("witnesses"),
        **{
            name: values[by_output if name in ("residual_correlation", "baseline") else by_subsystem]
            for name, values in joined.items()
        },
    )
    findings = [f for tile in tiles for f in tile.notes.findings]
    _require_evidence(source, findings)

    stitched = stitch(
        network,
        [tile.matrices for tile in tiles],
        one_basis=bool(options.identical),
        continuous=recipe.coupling == "continuous",
    )
    tile_of = np.repeat(np.arange(len(tiles)), [len(members) for members in own])[by_subsystem]
    if recipe.criterion and (recipe.form, recipe.coupling) == ("blocks", "direct"):
        predict = recipe.criterion == "prediction"
        errors = 1 - (figures.vaf_prediction if predict else figures.vaf_simulation) / 100
        share, differenced = options.validation, recipe.prefilter == "difference"
        Mending(source, stitched, tile_of, errors, share, predict=predict, differenced=differenced).run(
            report
        )
    radius = spectral_radius(stitched.matrices[Part.A], precise=True)
    if 1 <= radius < 1.001 and not recipe.unstable:  # integrating tiles, joined, may land just outside
        stitched.matrices[Part.A].data *= STABLE / radius
        radius = STABLE
    if len(tiles) > 1 and recipe.criterion and radius < 1:
        _steady_the_predictor(stitched)
    findings += _about_the_whole(source, stitched, radius, recipe)
    findings = list({(f.code, f.channel, f.subsystem): f for f in findings}.values())
    used = set(network.input_names + network.output_names)
    findings += [f for f in doubts(source.record) if f.channel is None or f.channel in used]
    findings = ranked([*findings, *(about_graph(network, found, options) if found else ())])
    orders = Counter(stitched.orders.tolist())
    summary = Summary(
        subsystems=len(network),
        vaf=Vaf(
            simulation=_spread(network, figures.vaf_simulation),
            prediction=_spread(network, figures.vaf_prediction),
            scored_by="prediction" if recipe.unstable else "simulation",
            held_out_samples=max(tile.notes.held_out for tile in tiles),
        ),
        orders=dict(sorted(orders.items())),
        spectral_radius=radius,
        settings=Settings(
            method=options.method,
            order=orders.most_common(1)[0][0],
            identical=options.identical,
            past=recipe.past,
            future=recipe.future,
            regularization=recipe.regularization,
            neighborhood=options.neighborhood or widest(options),
            form=options.form,
            criterion=recipe.criterion,
            refined=recipe.criterion is not None,
            prefilter=recipe.prefilter,
            feedthrough=recipe.feedthrough,
            delay=int(stitched.delays.max()),
            validation=options.validation,
            coupling=recipe.coupling,
            graph=options.graph,
            family=recipe.form,
            disturbance_states=sum(tile.notes.disturbance_states for tile in tiles),
            trials=trials,
        ),
        findings=condense(findings),
        graph=found.summary(network) if found else None,
    )
    assessment = Assessment(
        summary=summary,
        findings=tuple(findings),
        traces=_traces(network, tiles, figures.vaf_prediction if recipe.unstable else figures.vaf_simulation),
        widenings={name: tried for tile in tiles for name, tried in tile.notes.widenings.items()},
        tiles=tile_of,
        intervals=_joined([tile.intervals for tile in tiles if tile.intervals]),
        held_out=held_out.joined([tile.held_out for tile in tiles], by_output),
        edges=found.edges if found else None,
        labels=held_out.labels(source),
        **vars(figures),
    )
    return replace(with_registers(stitched, source.record.sample_time), assessment=assessment), summary


def _steady_the_predictor(stitched: Stitched) -> None:
    """Each tile's predictor is stable with its own halo, which does not make them so together."""
    A, K, C = (stitched.matrices[part] for part in (Part.A, Part.K, Part.C))
    for factor in (0.8, 0.7, 0.5, 0.3, 0.0):
        if not K.count_nonzero() or spectral_radius(A - K @ C, precise=True) < 1:
            return
        K.data *= factor


def _joined(parts: Sequence[Intervals]) -> Intervals | None:
    if not parts:
        return None
    pairs = np.concatenate([part.pairs for part in parts])
    order = np.lexsort((pairs[:, 1], pairs[:, 0]))
    margins, grades, bands = (
        np.concatenate([getattr(part, name) for part in parts])[order]
        for name in ("margins", "grades", "bands")
    )
    return Intervals(pairs[order], margins, grades, parts[0].times, bands)


def _require_evidence(source: Source, findings: list[Finding]) -> None:
    network = source.network
    for code, kind, names, columns in (
        ("dead-sensor", "output", network.output_names, source.output_columns),
        ("constant-input", "input", network.input_names, source.input_columns),
    ):
        recorded = [name for name, column in zip(names, columns, strict=True) if column is not None]
        if len({f.channel for f in findings if f.code == code}) >= len(recorded):
            raise IdentificationError(
                "no-excitation",
                f"No {kind} of the plant moves: each is constant or has no values. Check that the plant "
                "names the right channels, and record while the inputs are being changed.",
            )
    if fatal := next((f for f in findings if f.code == "no-usable-samples"), None):
        raise IdentificationError(fatal.code, fatal.message)


def _about_the_whole(source: Source, stitched: Stitched, radius: float, recipe: Recipe) -> Iterator[Finding]:
    network = source.network
    if radius >= 1:
        yield finding("unstable-plant" if recipe.unstable else "unstable-model", radius=radius)
    for i in np.flatnonzero(stitched.mismatch > _SEAM_MISMATCH):
        yield finding("seam-mismatch", subsystem=network.names[i])
    if absent := len(network) - len(source.recorded):
        yield finding("unrecorded-subsystems", count=absent, total=len(network))


def _spread(network: Network, figures: Floats) -> Spread | None:
    if np.isnan(figures).all():
        return None
    worst = int(np.nanargmin(figures))
    return Spread(
        mean=float(np.nanmean(figures)),
        median=float(np.nanmedian(figures)),
        min=figures[worst],
        worst=network.names[worst],
    )


def _traces(network: Network, tiles: Sequence[TileResult], scores: Floats) -> tuple[Trace, ...]:
    traces = [trace for tile in tiles for trace in tile.notes.traces]
    if not traces:
        return ()
    return tuple(
        min(
            (t for t in traces if t.role == role),
            key=lambda t: abs(scores[network.index(t.subsystem)] - target),
        )
        for role, target in (("worst", 0.0), ("typical", np.nanmedian(scores)))
    )
