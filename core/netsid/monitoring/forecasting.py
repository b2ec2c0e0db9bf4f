"""Outputs from a model: simulated from a record's inputs, or predicted beyond its end."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
import scipy.sparse as sp
from pydantic import Field

from netsid.arrays import Floats
from netsid.data.record import Record, find_channels
from netsid.errors import InputError, suggest
from netsid.findings import Finding, condense
from netsid.kernels.recursion import respond
from netsid.monitoring import baseline
from netsid.monitoring.regions import Region, Source, missing_inputs
from netsid.monitoring.results import Prediction, Response, pack, table, unpack
from netsid.monitoring.reviewing import left_out, review
from netsid.monitoring.tracking import carried, free_running, interpolate, track
from netsid.pipeline import RESULT, TABLE, Stage, Step
from netsid.plant.description import Name
from netsid.spec import Spec
from netsid.statespace.matrices import StateSpace, free_run

MOST_STEPS = 1_000_000
_DEFAULT_STEPS = 10


class ResponseOptions(Spec):
    """What a user may set about simulating a record's inputs."""

    initial_state: Literal["auto", "fitted", "zero", "steady"] = "auto"
    """`fitted` to the record's outputs, `zero`, or `steady` under the first inputs.
    `auto` is `fitted` if the record has outputs, and otherwise `zero`."""
    subsystems: tuple[Name, ...] | None = Field(default=None, min_length=1)
    """Those whose outputs are wanted; by default all."""


class PredictionOptions(Spec):
    """What a user may set about predicting beyond a record's last output."""

    steps: int | None = Field(default=None, ge=1, le=MOST_STEPS)
    """By default as many as there are future inputs, or else 10."""
    inputs: dict[Name, Annotated[tuple[float, ...], Field(min_length=1, max_length=MOST_STEPS)]] = Field(
        default_factory=dict
    )
    """Future values by input name. They replace those in the record's rows after its last output.
    An input keeps its last value for as long as it has no other."""
    subsystems: tuple[Name, ...] | None = Field(default=None, min_length=1)
    """Those whose outputs are wanted; by default all."""


class Responding:
    """The pipeline of a simulation."""

    def __init__(self, model: StateSpace, record: Record, options: ResponseOptions) -> None:
        self.source = Source(model, record, needs_outputs=options.initial_state == "fitted")
        automatic: Literal["fitted", "zero"] = "fitted" if self.source.has_outputs else "zero"
        self.start = automatic if options.initial_state == "auto" else options.initial_state
        self.tiles = self.source.tiles(options.subsystems)
        self.stages = [Stage("simulate", len(self.tiles), 2 * len(self.tiles)), Stage("gather")]
        self.peak_bytes = max(self.source.peak_bytes, _table_bytes(model, self.tiles, self.source.samples))

    def run(self, step: Step) -> Mapping[str, bytes]:
        if step.stage == "simulate":
            return {f"outputs-{step.index}": self._simulate(self.source.region(self.tiles[step.index]))}
        model, record = self.source.model, self.source.record
        names, values, findings = _gather(model, self.tiles, step)
        result = Response(
            samples=len(values), channels=len(names), initial_state=self.start, findings=findings
        )
        start = record.start if len(record.lengths) == 1 else None
        return {
            RESULT: result.model_dump_json().encode(),
            TABLE: table(names, values, record.sample_time or model.sample_time, start),
        }

    def _simulate(self, region: Region) -> bytes:
        model, network = region.model, region.model.network
        if self.start == "fitted":
            y = track(free_running(model), region.u, region.y, region.noise, region.experiments).y
        else:
            parts = [interpolate(region.u[rows], model.u0) for rows in region.experiments]
            y = np.vstack(
                [free_run(model, u, _steady(model, u[0]) if self.start == "steady" else None) for u in parts]
            )
        gaps = np.isnan(region.u)
        if gaps.any():
            for inputs, outputs in zip(network.inputs, network.outputs, strict=True):
                y[gaps[:, list(inputs)].any(axis=1), outputs[0] : outputs[-1] + 1] = np.nan
        filled = "estimated from the outputs" if self.start == "fitted" else "interpolated"
        findings = missing_inputs(
            region, f"They were {filled}, and its subsystem's outputs are left empty there."
        )
        return pack([*region.findings, *findings], values=y[:, region.own_outputs])


class Predicting:
    """The pipeline of a prediction. Of several experiments, it continues the last."""

    def __init__(self, model: StateSpace, record: Record, options: PredictionOptions) -> None:
        self.source = Source(model, record, needs_outputs=True)
        self.options = options
        self.planned = planned_inputs(model, options.inputs)
        self.tiles = self.source.tiles(options.subsystems)
        count = len(self.tiles)
        self.stages = [
            Stage("locate", count, 0.2 * count),
            Stage("predict", count, 2 * count),
            Stage("gather"),
        ]
        steps = options.steps or max([self.source.samples, *map(len, self.planned.values())])
        longer = self.source.peak_bytes * max(steps / self.source.samples, 1)
        self.peak_bytes = max(int(longer), _table_bytes(model, self.tiles, options.steps or _DEFAULT_STEPS))

    def run(self, step: Step) -> Mapping[str, bytes]:
        model, record, last = self.source.model, self.source.record, self.source.experiments[-1]
        if step.stage == "locate":
            y = self.source.read_outputs(
                [k for i in self.tiles[step.index] for k in model.network.outputs[i]]
            )
            end = np.flatnonzero(~np.isnan(y).all(axis=1)).max(initial=-1) + 1
            return {f"end-{step.index}": str(end).encode()}
        end = max(int(step.load(f"end-{index}")) for index in range(len(self.tiles)))
        if end <= last.start:
            raise InputError(
                "record-too-short",
                "The dataset has no output values to predict from. Add recent measurements.",
            )
        given = max([last.stop - end, *map(len, self.planned.values())])
        steps = self.options.steps or given or _DEFAULT_STEPS
        if step.stage == "predict":
            region = self.source.region(self.tiles[step.index])
            return {f"outputs-{step.index}": self._predict(region, slice(last.start, end), steps)}
        names, values, findings = _gather(model, self.tiles, step)
        result = Prediction(steps=steps, channels=len(names), first_row=end, findings=findings)
        start = None
        if record.start is not None and record.sample_time and len(record.lengths) == 1:
            start = record.start + end * record.sample_time
        return {
            RESULT: result.model_dump_json().encode(),
            TABLE: table(names, values, record.sample_time or model.sample_time, start),
        }

    def _predict(self, region: Region, past: slice, steps: int) -> bytes:
        model, names = region.model, region.model.network.input_names
        recent = replace(
            region, u=region.u[past], y=region.y[past], experiments=[slice(0, past.stop - past.start)]
        )
        seen = review(recent)
        last, listed = interpolate(recent.u, model.u0)[-1], region.u[past.stop : past.stop + steps]
        future = with_plans(names, last, listed, self.planned, steps)
        y = continued(model, region.healthy, seen.predicted.following, seen.innovations[-1], future)
        findings = [*region.findings, *missing_inputs(recent, "They were estimated from the outputs.")]
        return pack([*findings, *left_out(recent, seen)], values=y[:, region.own_outputs])


def with_plans(
    names: Sequence[str], last: Floats, listed: Floats, planned: Mapping[str, Sequence[float]], steps: int
) -> Floats:
    """Steps by inputs: as `planned`, or else as `listed`, or else as they were before."""
    future = np.full((1 + steps, len(names)), np.nan)
    future[0], future[1 : 1 + len(listed)] = last, listed
    for k, name in enumerate(names):
        if name in planned:
            future[1 : 1 + len(planned[name]), k] = planned[name][:steps]
    return carried(future)[1:]


def continued(model: StateSpace, healthy: Floats, x: Floats, innovation: Floats, u: Floats) -> Floats:
    """The outputs under the inputs `u`, from the state `x` that followed the last `innovation`."""
    # Where the model's errors are known to linger, the last one fades out instead of vanishing.
    e = baseline.memory(healthy) ** np.arange(1, len(u) + 1)[:, None] * np.nan_to_num(innovation)
    return np.asarray(free_run(model, u, x) + e + respond(model.A, e @ model.K.T) @ model.C.T)


def planned_inputs(model: StateSpace, inputs: Mapping[str, Sequence[float]]) -> dict[str, Sequence[float]]:
    """By the model's own spelling of each name."""
    names = model.network.input_names
    planned = {}
    for name, k in zip(inputs, find_channels(names, list(inputs)), strict=True):
        if k is None:
            raise InputError("unknown-channel", f"The model has no input {name!r}. {suggest(name, names)}")
        planned[names[k]] = inputs[name]
    return planned


def _steady(model: StateSpace, u: Floats) -> Floats:
    """The state at which the model rests under constant inputs."""
    from scipy.sparse.linalg import splu

    try:
        factors = splu(sp.csc_array(sp.eye_array(len(model.f)) - model.A))
    except RuntimeError:
        raise InputError(
            "no-steady-state",
            "The model integrates, so it has no steady state. Choose another initial_state.",
        ) from None
    return np.asarray(factors.solve(model.B @ (u - model.u0) + model.f))


def _table_bytes(model: StateSpace, tiles: list[list[int]], rows: int) -> int:
    """The table, and the two copies that writing it takes."""
    return 3 * 8 * rows * sum(len(model.network.outputs[i]) for tile in tiles for i in tile)


def _gather(model: StateSpace, tiles: list[list[int]], step: Step) -> tuple[list[str], Floats, list[Finding]]:
    """The tiles' outputs side by side, in the model's order."""
    outputs = [[k for i in tile for k in model.network.outputs[i]] for tile in tiles]
    ordered = np.sort(np.concatenate(outputs))
    values, findings = np.empty((0, 0)), []
    for index, own in enumerate(outputs):
        arrays, found = unpack(step.load(f"outputs-{index}"))
        if not index:
            values = np.empty((len(arrays["values"]), len(ordered)), order="F")
        values[:, np.searchsorted(ordered, own)] = arrays["values"]
        findings += found
    return [model.network.output_names[k] for k in ordered], values, condense(dict.fromkeys(findings))
