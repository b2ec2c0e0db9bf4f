"""Identifying a plant on this machine."""

import html
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from netsid.arguments import combine
from netsid.errors import InputError
from netsid.findings import Finding
from netsid.identification.pipeline import Identification
from netsid.model import Model, from_bytes
from netsid.options import Options
from netsid.parallel import run_on_cores
from netsid.pipeline import MODEL, RESULT, Progress
from netsid.plant.description import Plant
from netsid.reading import read_plant
from netsid.report.wording import count, verdict
from netsid.statespace.assessment import Settings, Summary, Vaf


@dataclass(frozen=True, repr=False)
class Result:
    """A model with what is known of its quality."""

    model: Model
    summary: Summary

    @property
    def vaf(self) -> Vaf:
        return self.summary.vaf

    @property
    def orders(self) -> dict[int, int]:
        """How many subsystems have each order."""
        return self.summary.orders

    @property
    def settings(self) -> Settings:
        return self.summary.settings

    @property
    def findings(self) -> list[Finding]:
        return self.summary.findings

    def __repr__(self) -> str:
        warned = sum(finding.severity == "warning" for finding in self.findings)
        told = f"{count(warned, 'warning')} in {count(len(self.findings), 'finding')}"
        return f"<{type(self).__name__}: {verdict(self.summary).headline}. {self.model!r}, {told}>"

    def _repr_html_(self) -> str:
        """The report, for notebooks. The frame keeps its styles from the notebook, and lets nothing run."""
        return (
            f'<iframe sandbox title="Report" srcdoc="{html.escape(_page(self.model))}" '
            'style="width: 100%; height: 40em; border: 0; background: white; resize: vertical"></iframe>'
        )


def identify(
    dataset: Any,
    plant: Plant | Mapping[str, Any] | str | os.PathLike[str] | bytes,
    options: Options | Mapping[str, Any] | None = None,
    progress: Progress | None = None,
    *,
    workers: int | None = None,
) -> Result:
    """Identify the plant on this machine, exactly as the service would.

    `dataset` may be anything that `read` takes, or a list, as for `combine`. The plant may be a file, as for
    `read_plant`. A large network is shared among `workers` processes, by default one for each core; the model
    does not depend on them. Raises InputError for a request that cannot work, and IdentificationError if the
    data support no model.
    """
    record = combine(dataset)
    artifacts = run_on_cores(Identification(record, read_plant(plant), options), progress, workers, record)
    return Result(from_bytes(artifacts[MODEL]), Summary.model_validate_json(artifacts[RESULT]))


def write_report(model: Model | Result, path: str | os.PathLike[str]) -> None:
    """Write the report on a model or a result: one HTML file that loads nothing."""
    Path(path).write_text(_page(model_of(model)), encoding="utf-8")


def model_of(given: Model | Result) -> Model:
    if not isinstance(given, Model | Result):
        raise InputError(
            "invalid-request",
            f"Give a model or the result of identify, not a {type(given).__name__}. Model.load reads a file.",
        )
    return given.model if isinstance(given, Result) else given


def _page(model: Model) -> str:
    from netsid.report.page import render  # matplotlib is slow to import

    return render(model)
