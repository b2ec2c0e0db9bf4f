"""The report: one self-contained HTML page about a model.

Users' text never enters a figure. Names stand in the HTML beside it, where the template escapes them
and the browser has fonts for every script.
"""

from dataclasses import dataclass
from itertools import groupby
from typing import Any

import jinja2
import numpy as np

from netsid.model import Model
from netsid.report import canvas, edges, figures, fit_map, gain_table, poles, steps, thumbnail, wording
from netsid.statespace.assessment import Assessment
from netsid.statespace.gains import pair_count

_LISTED = 30  # subsystems in the table; of a larger network, the worst ones
_LISTED_OF_MANY = 10
_GAINS, _FOLDED_GAINS = 20, 500  # rows in the table, and in a second one that the reader may unfold

_templates = jinja2.Environment(
    loader=jinja2.PackageLoader("netsid.report", "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters |= {
    "percent": wording.percent,
    "count": wording.count,
    "number": wording.number,
    "thumbnail": thumbnail.draw,
    "duration": wording.duration,
    "setting": wording.setting,
    "unnamed_places": wording.unnamed_places,
    "color": fit_map.color,
}


@dataclass(frozen=True)
class _Row:
    """A subsystem in the table."""

    number: int
    name: str
    order: int
    delay: int
    simulation: float
    prediction: float


def render(model: Model) -> str:
    """The page for `model`. It has no scripts and loads nothing."""
    assessment = model.assessment
    featured = _featured(model)
    local = poles.around(model, next(iter(featured.values())))
    with canvas.session():
        evidence = {} if assessment is None else _evidence(model, assessment, featured)
        pole_figure = figures.poles(local.values)
    return _templates.get_template("report.html").render(
        model=model,
        shape=wording.shape(model.network),
        assessment=assessment,
        units=assessment.labels.units if assessment else {},
        gains=gain_table.of(model, _GAINS),
        all_gains=gain_table.of(model, _FOLDED_GAINS)
        if _GAINS < pair_count(model) <= _FOLDED_GAINS
        else None,
        steps=steps.matrices(model, featured),
        poles=local,
        pole_figure=pole_figure,
        **evidence,
    )


def _featured(model: Model) -> dict[str, int]:
    """The outputs that are shown in detail, by the role of their subsystem."""
    network = model.network
    if model.assessment is None or not model.assessment.traces:
        return {"middle": network.outputs[len(network) // 2][0]}
    featured: dict[str, int] = {}
    for trace in model.assessment.traces:
        if (output := network.output_names.index(trace.channel)) not in featured.values():
            featured.setdefault(trace.role, output)
    return featured


def _evidence(model: Model, assessment: Assessment, featured: dict[str, int]) -> dict[str, Any]:
    summary, network = assessment.summary, model.network
    vaf = wording.deciding_vaf(assessment)
    owners = {role: int(network.output_owners[output]) for role, output in featured.items()}
    rows = [
        _Row(
            i + 1,
            network.names[i],
            model.orders[i],
            max(model.delays[i], default=0),
            assessment.vaf_simulation[i],
            assessment.vaf_prediction[i],
        )
        for i in wording.listed_subsystems(assessment, _LISTED, _LISTED_OF_MANY)
    ]
    return {
        "summary": summary,
        "verdict": wording.verdict(summary),
        "findings": [list(kind) for _, kind in groupby(summary.findings, lambda f: (f.severity, f.code))],
        "unscored": int(np.isnan(vaf).sum()),
        "graph": summary.graph
        and assessment.edges
        and edges.section(network, assessment.edges, summary.graph),
        "fit_map": fit_map.draw(network, vaf),
        "rows": rows,
        "errors": _errors(model, assessment),
        "traces": _traces(model, assessment),
        "singular_values": figures.singular_values(assessment.singular_values, owners, model.orders),
        "correlation": figures.residual_correlation(
            assessment.residual_correlation, featured, summary.vaf.held_out_samples
        ),
        "settings": wording.settings(summary.settings),
    }


def _errors(model: Model, assessment: Assessment) -> list[tuple[str, list[float]]]:
    """Of all outputs, or of those whose error is largest beside that of a constant."""
    if assessment.held_out is None:
        return []
    errors = assessment.held_out.errors
    listed = np.arange(len(errors))
    if len(errors) > _LISTED:
        with np.errstate(all="ignore"):
            share = errors[:, 0 if assessment.summary.vaf.scored_by == "simulation" else 1] / errors[:, 2]
        listed = np.argsort(-share, kind="stable")[:_LISTED_OF_MANY]
    return [(model.network.output_names[k], errors[k].tolist()) for k in listed]


def _traces(model: Model, assessment: Assessment) -> list[tuple[str, str, str | None, str]]:
    """The channel, its subsystem, its role and its figure: of every output if they are stored."""
    network, held_out = model.network, assessment.held_out
    roles = {trace.channel: trace.role for trace in reversed(assessment.traces)}
    stored = {
        trace.channel: (
            np.array(trace.rows),
            np.array([trace.measured, trace.simulated, trace.predicted], float),
        )
        for trace in assessment.traces
    }
    if held_out and len(held_out.rows):
        stored = {name: (held_out.rows, held_out.traces[k]) for k, name in enumerate(network.output_names)}
    clock, predicts = (
        (assessment.labels.start, model.sample_time),
        assessment.summary.vaf.scored_by == "prediction",
    )
    return [
        (
            name,
            network.names[network.output_owners[network.output_names.index(name)]],
            roles.get(name),
            figure,
        )
        for name, (rows, series) in stored.items()
        if (figure := figures.trace(rows, series, *clock, with_prediction=predicts))
    ]
