"""Putting a model to work on new records. `Model.check`, `simulate` and `predict` run these in process."""

from collections.abc import Mapping
from typing import Any

from netsid.data.record import Record
from netsid.monitoring.checking import Checking, CheckOptions
from netsid.monitoring.forecasting import Predicting, PredictionOptions, Responding, ResponseOptions
from netsid.monitoring.results import Alarm, Check, Health, Prediction, Response
from netsid.pipeline import Pipeline
from netsid.statespace.matrices import StateSpace

__all__ = [
    "Alarm",
    "Check",
    "CheckOptions",
    "Health",
    "Prediction",
    "PredictionOptions",
    "Response",
    "ResponseOptions",
    "check_pipeline",
    "prediction_pipeline",
    "response_pipeline",
]


def check_pipeline(
    model: StateSpace, record: Record, options: CheckOptions | Mapping[str, Any] | None = None
) -> Pipeline:
    """Gives RESULT, a `Check`, and TABLE, with a row for each subsystem: its number, score and fit."""
    return Checking(model, record, CheckOptions.parse(options))


def response_pipeline(
    model: StateSpace, record: Record, options: ResponseOptions | Mapping[str, Any] | None = None
) -> Pipeline:
    """Gives RESULT, a `Response`, and TABLE, the outputs for the record's inputs."""
    return Responding(model, record, ResponseOptions.parse(options))


def prediction_pipeline(
    model: StateSpace, record: Record, options: PredictionOptions | Mapping[str, Any] | None = None
) -> Pipeline:
    """Gives RESULT, a `Prediction`, and TABLE, the outputs that follow the record's last ones."""
    return Predicting(model, record, PredictionOptions.parse(options))
