"""Identifying a plant in this process."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from netsid.data.combining import combine
from netsid.data.record import Record
from netsid.errors import InputError
from netsid.findings import Finding
from netsid.identification.pipeline import Identification
from netsid.model import Model, from_bytes
from netsid.options import Options
from netsid.pipeline import MODEL, RESULT, Progress, run_in_process
from netsid.plant.description import Plant
from netsid.reading import read_plant
from netsid.statespace.assessment import Settings, Summary, Vaf


@dataclass(frozen=True)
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


def identify(
    dataset: Record | Sequence[Record],
    plant: Plant | Mapping[str, Any] | str | os.PathLike[str] | bytes,
    options: Options | Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Identify the plant in this process, exactly as the service would.

    Datasets with different channels are joined on time; those with the same channels are separate
    experiments. The plant may be a file, as for `read_plant`. Raises InputError for a request that
    cannot work, and IdentificationError if the data support no model.
    """
    records = list(dataset) if isinstance(dataset, Sequence) else [dataset]
    for record in records:
        if not hasattr(record, "lengths"):
            raise InputError(
                "invalid-array",
                "Give a dataset from netsid.read or Dataset.from_arrays, or a list of them, "
                f"not a {type(record).__name__}.",
            )
    artifacts = run_in_process(Identification(combine(records), read_plant(plant), options), progress)
    return Result(from_bytes(artifacts[MODEL]), Summary.model_validate_json(artifacts[RESULT]))
