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
from netsid.statespace.assessment import Assessment
from netsid_service import wording
from netsid_service.report import canvas, figures, fit_map, local

_LISTED = 30  # subsystems in the table; of a larger network, the worst ones
_LISTED_OF_MANY = 10

_templates = jinja2.Environment(
    loader=jinja2.PackageLoader(__name__, "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters |= {
    "percent": wording.percent,
    "count": wording.count,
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
    center = next(iter(featured.values()))
    poles = local.poles(model, center)
    responses = [response for output in featured.values() for response in local.step_responses(model, output)]
    longest = max((len(response.values) for response in responses), default=0)
    with canvas.session():
        evidence = {} if assessment is None else _evidence(model, assessment, featured)
        pole_figure = figures.poles(poles.values)
        steps = [
            (response, figures.step_response(response.values, model.sample_time, longest))
            for response in responses
        ]
    return _templates.get_template("report.html").render(
        model=model,
        shape=wording.shape(model.network),
        assessment=assessment,
        poles=poles,
        pole_figure=pole_figure,
        steps=steps,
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
    by_simulation = summary.vaf.scored_by == "simulation"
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
        "fit_map": fit_map.draw(network, vaf),
        "rows": rows,
        "traces": [
            (trace, figures.trace(trace, with_prediction=not by_simulation)) for trace in assessment.traces
        ],
        "singular_values": figures.singular_values(assessment.singular_values, owners, model.orders),
        "correlation": figures.residual_correlation(
            assessment.residual_correlation, featured, summary.vaf.held_out_samples
        ),
        "settings": wording.settings(summary.settings),
    }
