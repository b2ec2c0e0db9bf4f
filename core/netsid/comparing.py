"""Several models on one record, output by output."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from netsid.api import Result, model_of
from netsid.arguments import combine, warn_of_reading
from netsid.arrays import Floats
from netsid.data.record import Record
from netsid.errors import InputError
from netsid.model import Model
from netsid.monitoring.regions import Source
from netsid.monitoring.tracking import track
from netsid.rows import Rows
from netsid.spec import Report
from netsid.statespace.subsystem_view import finite


class Comparison(Report):
    """One model's root mean square errors at one output, in the output's units."""

    output: str
    model: str
    simulation: float | None
    """Of a free run from the initial state that fits best. Null for a model that diverges."""
    prediction: float | None
    """Of the one-step predictor."""
    constant: float
    """Of the output's mean, which a free run should beat."""
    samples: int
    """Those that count, which are the same for every model."""


def compare(models: Mapping[str, Model | Result] | Sequence[Model | Result], data: Any) -> Rows[Comparison]:
    """The errors of each model on `data`, which is as for `identify` and should be new to all of them.

    Models are named by their keys, or numbered from 0. Their plants may differ, as rows go by output.
    """
    if not isinstance(models, Mapping | list | tuple) or not models:
        raise InputError(
            "invalid-request", "Give the models as a dict by name, or as a list, and then the data."
        )
    warn_of_reading(data, record := combine(data))
    by_output: dict[str, dict[str, Floats]] = {}
    for name, given in models.items() if isinstance(models, Mapping) else enumerate(models):
        try:
            model = model_of(given)
            for output, runs in zip(model.network.output_names, _runs(model, record), strict=True):
                by_output.setdefault(output, {})[str(name)] = runs
        except InputError as error:
            raise type(error)(error.code, f"Model {name!r}: {error.message}") from None
    return Rows(row for output, runs in by_output.items() for row in _rows(output, runs))


def _runs(model: Model, record: Record) -> Floats:
    """Outputs by (measured, simulated, predicted) by samples."""
    source = Source(model, record, needs_outputs=True)
    runs = np.full((len(model.y0), 3, source.samples), np.nan)
    for tile in source.tiles():
        region = source.region(tile)
        predicted = track(region.model, region.u, region.y, region.noise, region.experiments).y
        outputs = [k for i in tile for k in model.network.outputs[i]]
        runs[outputs, 0], runs[outputs, 2] = (y[:, region.own_outputs].T for y in (region.y, predicted))
    try:
        runs[:, 1] = model.simulate(record).T
    except InputError as error:
        if error.code != "unstable-model":
            raise
    return runs


def _rows(output: str, runs: Mapping[str, Floats]) -> list[Comparison]:
    measured = next(iter(runs.values()))[0]
    # A free run is empty where its inputs are missing, and that may differ from model to model.
    gaps = [np.isnan(own[1]) for own in runs.values()]
    counted = ~np.any([np.isnan(measured), *(gap for gap in gaps if not gap.all())], axis=0)
    rows = []
    for name, own in runs.items() if counted.any() else ():
        free, ahead = map(finite, np.sqrt(np.mean((own[1:] - measured)[:, counted] ** 2, axis=1)))
        shared = {"constant": measured[counted].std(), "samples": counted.sum()}
        rows.append(Comparison(output=output, model=name, simulation=free, prediction=ahead, **shared))
    return rows
