"""The model and its assessment, from the results of all tiles."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace

import numpy as np

from netsid.arrays import Floats
from netsid.assessment import Assessment, Settings, Spread, Summary, Trace, Trial, Vaf
from netsid.errors import IdentificationError
from netsid.findings import Finding, condense
from netsid.identification.fitting import Recipe
from netsid.identification.neighborhoods import widest
from netsid.identification.part import Figures, TileResult
from netsid.identification.site import Source
from netsid.identification.stability import STABLE, spectral_radius
from netsid.identification.stitching import Stitched, stitch, with_registers
from netsid.identification.system import Part
from netsid.model import Model
from netsid.network import Network
from netsid.options import Options

_SEAM_MISMATCH = 0.01


def assemble(
    source: Source, options: Options, recipe: Recipe, trials: list[Trial], tiles: Sequence[TileResult]
) -> tuple[Model, Summary]:
    network = source.network
    own = [tile.matrices.members[tile.matrices.own] for tile in tiles]
    by_subsystem = np.argsort(np.concatenate(own))
    by_output = np.argsort([k for i in np.concatenate(own).tolist() for k in network.outputs[i]])
    joined = {
        field.name: np.concatenate([getattr(t.figures, field.name) for t in tiles])
        for field in fields(Figures)
    }
    figures = Figures(
        **{
            name: values[by_output if name in ("residual_correlation", "baseline") else by_subsystem]
            for name, values in joined.items()
        }
    )
    findings = [finding for tile in tiles for finding in tile.notes.findings]
    _require_evidence(source, findings)

    stitched = stitch(network, [tile.matrices for tile in tiles], one_basis=bool(options.identical))
    radius = spectral_radius(stitched.matrices[Part.A], precise=True)
    if 1 <= radius < 1.001 and not recipe.unstable:  # integrating tiles, joined, may land just outside
        stitched.matrices[Part.A].data *= STABLE / radius
        radius = STABLE
    findings += _about_the_whole(source, stitched, radius, recipe)
    findings = list({(f.code, f.channel, f.subsystem): f for f in findings}.values())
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
            refined=any(tile.notes.refined for tile in tiles),
            prefilter=recipe.prefilter,
            feedthrough=recipe.feedthrough,
            delay=int(stitched.delays.max()),
            validation=options.validation,
            trials=trials,
        ),
        findings=condense(findings),
    )
    assessment = Assessment(
        summary=summary,
        findings=tuple(findings),
        traces=_traces(network, tiles, figures.vaf_prediction if recipe.unstable else figures.vaf_simulation),
        widenings={name: tried for tile in tiles for name, tried in tile.notes.widenings.items()},
        tiles=np.repeat(np.arange(len(tiles)), [len(members) for members in own])[by_subsystem],
        **vars(figures),
    )
    return replace(with_registers(stitched, source.record.sample_time), assessment=assessment), summary


def _require_evidence(source: Source, findings: list[Finding]) -> None:
    recorded = (
        source.network.cut(source.recorded).network
        if len(source.recorded) < len(source.network)
        else source.network
    )
    for code, kind, names in (
        ("dead-sensor", "output", recorded.output_names),
        ("constant-input", "input", recorded.input_names),
    ):
        if len({finding.channel for finding in findings if finding.code == code}) >= len(names):
            raise IdentificationError(
                "no-excitation",
                f"No {kind} of the plant moves: {names[0]!r} and all others are constant or missing. Check that the "
                "plant names the right channels, and record while the inputs are being changed.",
            )
    if any(finding.code == "no-usable-samples" for finding in findings):
        raise IdentificationError(
            "no-usable-samples", next(f.message for f in findings if f.code == "no-usable-samples")
        )


def _about_the_whole(source: Source, stitched: Stitched, radius: float, recipe: Recipe) -> Iterator[Finding]:
    network = source.network
    if radius >= 1:
        yield Finding(
            code="unstable-plant" if recipe.unstable else "unstable-model",
            message=f"The model is unstable (spectral radius {radius:.4f})"
            + (
                ", and so is the plant: only its feedback kept the record bounded. It is scored by prediction. "
                "Use it with its gain K or inside a control loop, never in a free run."
                if recipe.unstable
                else " as a whole, though each tile is stable. Do not use it in a free run; record for longer."
            ),
        )
    for i in np.flatnonzero(stitched.mismatch > _SEAM_MISMATCH):
        yield Finding(
            code="seam-mismatch",
            message=f"Subsystem {network.names[i]!r} lies at the edge of a tile, and the two tiles disagree about its "
            "neighbor's state, so it may fit worse than its VAF says. Check the model on a new record.",
            subsystem=network.names[i],
        )
    if absent := len(network) - len(source.recorded):
        yield Finding(
            code="unrecorded-subsystems",
            message=f"{absent:,} of {len(network):,} subsystems are not in the dataset. They were given the matrices "
            "and the mean operating point of the recorded ones, and have no VAF.",
            severity="info",
        )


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
        )  # noqa: B023
        for role, target in (("worst", 0.0), ("typical", np.nanmedian(scores)))
    )
