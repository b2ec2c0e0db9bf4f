"""Findings about the record and the fit on one site. docs/findings.md explains each."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import scipy.fft

from netsid.arrays import Floats
from netsid.dynamics import respond
from netsid.findings import Finding
from netsid.identification.fitting import Fit, Fitter, Recipe
from netsid.identification.scoring import EXACT, Errors
from netsid.identification.screening import SHORTEST_RUN
from netsid.identification.site import Site, Source
from netsid.identification.stability import spectral_radius
from netsid.identification.system import Part

_POOR_VAF = 75.0
_COLLINEAR = 0.99  # the share of an input's variance that other inputs explain
_COLORED = 0.1
_SAMPLES_PER_ENTRY = 20


def _finding(
    code: str,
    message: str,
    *,
    channel: str | None = None,
    subsystem: str | None = None,
    severity: Literal["info", "warning"] = "warning",
) -> Finding:
    return Finding(code=code, message=message, channel=channel, subsystem=subsystem, severity=severity)


def about_defects(source: Source, site: Site) -> Iterator[Finding]:
    """What screening left out."""
    network, screened, total = site.patch.network, site.screened, sum(source.record.lengths)
    recorded = np.isin(site.members, source.recorded) if len(source.recorded) < len(source.network) else True
    own = np.flatnonzero(site.core & recorded)
    if len(own) and not site.patch.seen.any() and not screened.output_defects.dead.all():
        yield _finding(
            "no-usable-samples",
            f"Around subsystem {network.names[own[0]]!r}, inputs and outputs are never known together for "
            f"{SHORTEST_RUN} samples in a row. Resample to the slowest channel's rate with 'sample_time', or "
            "remove the input with the long gaps from the plant.",
        )
    if len(own) and (lost := total - len(site.rows)):
        yield _finding(
            "outage",
            f"{lost:,} of {total:,} samples lie in outages and were left out. The stretches between them were "
            "fitted together, each from its own initial state.",
            severity="info",
        )
    channels = [
        (network.input_names[k], None, screened.input_defects, k)
        for k in sorted({k for i in own for k in network.inputs[i]})
    ]
    channels += [
        (network.output_names[k], network.names[i], screened.output_defects, k)
        for i in own
        for k in network.outputs[i]
    ]
    for name, subsystem, defects, k in channels:
        notes: list[tuple[str, str, Literal["info", "warning"]]] = []
        if defects.dead[k] and subsystem is None:
            notes.append(
                (
                    "constant-input",
                    f"Input {name!r} never moves or has no values, so its effect is unknown and set to zero. Move it during the record, or remove it from the plant.",
                    "warning",
                )
            )
        elif defects.dead[k]:
            notes.append(
                (
                    "dead-sensor",
                    f"Output {name!r} never moves or has no values, so the model says nothing about it; its subsystem was fitted only through what else it drives. Check the sensor.",
                    "warning",
                )
            )
        else:
            if missing := defects.missing[k]:
                notes.append(
                    (
                        "missing-data",
                        f"{name!r} lacks {missing:,} of {len(site.rows):,} samples; they were left out of the fit and the score.",
                        "warning" if missing > len(site.rows) / 2 else "info",
                    )
                )
            if spikes := defects.spikes[k]:
                notes.append(
                    (
                        "spikes",
                        f"{name!r} has {spikes:,} spikes, which were left out of the fit and the score. If there are many, check the sensor's wiring.",
                        "info",
                    )
                )
            if frozen := defects.frozen[k]:
                notes.append(
                    (
                        "frozen-sensor",
                        f"{name!r} repeats one value for {frozen:,} samples in which it should have moved; they were left out of the fit and the score. Check the sensor, its range and the logger.",
                        "warning",
                    )
                )
        for code, message, severity in notes:
            yield _finding(code, message, channel=name, subsystem=subsystem, severity=severity)


def about_inputs(fitter: Fitter) -> Iterator[Finding]:
    """Too little excitation, inputs that move together, and feedback."""
    site, network, u = fitter.site, fitter.network, fitter.site.patch.u
    live = ~site.screened.input_defects.dead
    inputs = [[k for k in site.patch.plant_inputs(i) if live[k]] for i in range(len(network))]
    own = np.flatnonzero(site.core)
    taper = np.hanning(u.shape[1]).astype(np.float32)
    for k in sorted({k for i in own for k in inputs[i]}):
        if cause := _weakness(u[k], site.patch.age > 0, taper):
            yield _finding(
                "weak-excitation",
                f"Input {network.input_names[k]!r} {cause}, so the model may be wrong for other movements of it. "
                "Record several steps of varied length, or a random binary signal.",
                channel=network.input_names[k],
            )
    named: set[int] = set()
    correlation = u @ u.T
    norms = np.sqrt(correlation.diagonal()).clip(1e-100)
    correlation = correlation / np.outer(norms, norms)
    for i in own:
        near = list(dict.fromkeys(k for j in (i, *network.neighbors[i]) for k in inputs[j]))
        if not 1 < len(near) < u.shape[1] / 4:
            continue
        precision = np.linalg.inv(correlation[np.ix_(near, near)] + 1e-9 * np.eye(len(near)))
        for slot, k in enumerate(inputs[i]):
            if precision[slot, slot] > 1 / (1 - _COLLINEAR) and k not in named:
                named.add(k)
                weights = np.abs(precision[slot]) * (np.arange(len(near)) != slot)
                others = [
                    network.input_names[near[c]] for c in np.flatnonzero(weights > 0.2 * weights.max())[:4]
                ]
                yield _finding(
                    "collinear-inputs",
                    f"Input {network.input_names[k]!r} moves together with {', '.join(map(repr, others))}, so their "
                    "effects can hardly be told apart. Trust the model only while they do, or move them separately.",
                    channel=network.input_names[k],
                )
    for i in fitter.feedback:
        yield _finding(
            "feedback",
            f"The inputs of {network.names[i]!r} react to its outputs, as under a controller. The model is of the "
            "plant alone, and is only as good as the set points or other outside signals that moved the loop.",
            subsystem=network.names[i],
        )


def _weakness(signal: Floats, continues: Floats, taper: Floats) -> str | None:
    changes = np.diff(signal)[continues[1:]] ** 2
    if np.count_nonzero(changes > 0.02 * changes.max()) <= 1 or changes.max() > 0.9 * changes.sum():
        return "makes only one step"
    power = np.abs(scipy.fft.rfft(signal.astype(np.float32) * taper)) ** 2
    peak = int(power.argmax())
    if power[max(peak - 2, 0) : peak + 3].sum() > 0.99 * power.sum() and (peak > 2 or changes.max() < 0.01):
        return "is a single sinusoid or one slow swing"
    return None


def about_dynamics(fitter: Fitter, recipe: Recipe, fit: Fit) -> Iterator[Finding]:
    """The record's length and sample time, judged by the model's time constants."""
    patch, structure = fit.patch, fit.system.structure
    A, B, C = fit.system.matrices("ABC")
    radius, samples = spectral_radius(A), len(patch.age)
    if not (counts := patch.seen.sum(axis=1)[fitter.site.core_outputs]).any():
        return
    entries = structure.select(Part.A, Part.B, Part.C)[fitter.site.core[structure.owners]].sum()
    entries /= fitter.site.core.sum() if fitter.ties else 1
    if fit.stabilized:
        yield _finding(
            "stabilized",
            "The fit was unstable although nothing shows the plant to be, so its poles were moved inside the unit "
            "circle. Its slowest response is doubtful. Record for longer, or use method 'auto'.",
        )
    if counts.sum() < _SAMPLES_PER_ENTRY * entries:
        yield _finding(
            "short-record",
            f"The record has only {counts.sum() / entries:.0f} samples for each parameter, so the model and its VAF "
            f"are uncertain. Record at least {int(samples * _SAMPLES_PER_ENTRY * entries / counts.sum()) + 1:,} samples.",
        )
    if radius > 1:
        return
    if (1 - radius) * max(patch.lengths) < 3:
        yield _finding(
            "integrating",
            f"The slowest mode does not settle within the record's {max(patch.lengths):,} samples. That is right for "
            "an integrating plant such as a tank. Otherwise the record is too short to tell steady-state gains.",
        )
    elif radius < 0.1:
        yield _finding(
            "undersampled",
            "Every response is over within one sample, so the record shows gains but no dynamics. Sample at least "
            "ten times faster if the dynamics matter.",
        )
    if radius > 0.99 and (1 - radius) * max(patch.lengths) >= 3:
        noise = np.random.default_rng(0).normal(size=(structure.m + 1, int(min(10 / (1 - radius), 5000))))
        noise[-1] = 0.0
        y = C @ respond(A, (B @ noise).T).T
        pace = np.median(np.diff(y).var(axis=1) / y.var(axis=1).clip(1e-300))
        if pace < 0.01:
            yield _finding(
                "oversampled",
                f"The outputs barely change from one sample to the next; the slowest time constant is about "
                f"{1 / (1 - radius):,.0f} samples. One-step VAF then says little. Resample with the dataset's "
                "'sample_time', ten times longer or more.",
                severity="info",
            )


def about_errors(
    fitter: Fitter, recipe: Recipe, errors: Errors, simulated: Floats, predicted: Floats
) -> Iterator[Finding]:
    """From the held-out innovations, and each output's VAF in simulation and in prediction."""
    network, site = fitter.network, fitter.site
    color, scored = errors.color(), predicted if recipe.unstable else simulated
    moved = Errors.of(fitter.tail.y, errors.seen).centered().mean_square
    strangers = _strangers(fitter, errors)
    for k in np.flatnonzero(site.core_outputs & ~site.screened.output_defects.dead[: len(color)]):
        name, subsystem = network.output_names[k], network.names[network.output_owners[k]]
        notes = []
        if np.isnan(scored[k]) or (scored[k] < _POOR_VAF and moved[k] < 0.02):
            notes.append(
                (
                    "not-validated",
                    f"{name!r} barely moves or is missing in the held-out samples, so its VAF says little. Set a larger 'validation', or record until the plant has moved again.",
                )
            )
        elif scored[k] < _POOR_VAF:
            kind = "prediction" if recipe.unstable else "simulation"
            notes.append(
                (
                    "poor-fit",
                    f"The model explains only {scored[k]:.0f} % of {name!r} in held-out {kind}"
                    + ("" if recipe.unstable else f" ({predicted[k]:.0f} % in one-step prediction)")
                    + ". Look for an input or neighbor that is not listed, a noisy sensor or a nonlinearity.",
                )
            )
        exact = simulated[k] > 100 * (1 - EXACT)
        if color[k] > _COLORED and not exact:
            notes.append(
                (
                    "colored-residuals",
                    f"The prediction errors of {name!r} are not white: something with memory is left out, such as a disturbance, a state or a neighbor. Free runs may still be good; judge by their VAF.",
                )
            )
        if k in strangers and not exact:
            notes.append(
                (
                    "unlisted-neighbor",
                    f"The errors of {name!r} follow the past of subsystem {strangers[k]!r}, which is not among the neighbors of {subsystem!r}. Add it if they are coupled, or record the disturbance they share.",
                )
            )
        for code, message in notes:
            yield _finding(code, message, channel=name, subsystem=subsystem)
    if recipe.prefilter == "difference" and fitter.options.prefilter is None:
        yield _finding(
            "drifting-disturbance",
            "An unmeasured disturbance drifts through the outputs, so the model was fitted on changes between "
            "samples. A free run cannot follow that drift; record its cause as a shared input if you can.",
        )


def _strangers(fitter: Fitter, errors: Errors) -> dict[int, str]:
    """For outputs whose errors correlate with the recent changes of a subsystem that is no neighbor: its name."""
    network, tail = fitter.network, fitter.tail
    white = errors.whitened()
    e = white.values / np.sqrt(white.mean_square * white.counts).clip(1e-300)[:, None]
    changes = np.diff(tail.y, prepend=tail.y[:, :1]) * (tail.seen & np.roll(tail.seen, 1, axis=1))
    changes /= np.linalg.norm(changes, axis=1, keepdims=True).clip(1e-300)
    strength = np.sqrt(sum((e[:, lag:] @ changes[:, :-lag].T) ** 2 for lag in (1, 2)))
    limit = np.maximum(6.5 / np.sqrt(white.counts.clip(1)), 0.2)
    for i, own in enumerate(network.outputs):
        listed = np.ix_(own, [k for j in (i, *network.neighbors[i]) for k in network.outputs[j]])
        limit[list(own)] = np.maximum(limit[list(own)], 1.5 * strength[listed].max(axis=1))  # else a misfit
        strength[listed] = 0.0
    flagged = np.flatnonzero(strength.max(axis=1) > limit)
    return {int(k): network.names[network.output_owners[strength[k].argmax()]] for k in flagged}
