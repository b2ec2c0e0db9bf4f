"""How good a model is, and how it was made."""

from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np
from pydantic import Field

from netsid.arrays import Floats, Ints
from netsid.findings import Finding
from netsid.options import Neighborhood
from netsid.plant.network import Network
from netsid.spec import Report


class Spread(Report):
    """A figure in percent over all subsystems that have one."""

    mean: float
    median: float
    min: float
    worst: str
    """The subsystem with the minimum."""


class Vaf(Report):
    """Variance accounted for on held-out samples, with a bias counted as error."""

    simulation: Spread | None
    """Of a free run from the inputs alone. Null for an unstable model."""
    prediction: Spread | None
    """Of the one-step predictor."""
    scored_by: Literal["simulation", "prediction"]
    """The one to judge this model by."""
    held_out_samples: int


class Trial(Report):
    """One candidate of the search for settings."""

    change: dict[str, Any]
    """How it differed from the best candidate before it."""
    vaf_simulation: float | None
    vaf_prediction: float | None
    kept: bool


class Settings(Report):
    """The options in force, whether set or chosen."""

    method: Literal["auto", "subspace"]
    order: int
    """The most common order; each subsystem reports its own."""
    identical: bool | Literal["directional"]
    past: int
    future: int
    regularization: float
    neighborhood: Neighborhood | Literal["search"]
    form: Literal["pbsid", "ssarx"]
    criterion: Literal["simulation", "prediction"] | None
    """Null for the method `subspace`."""
    refined: bool = False
    """Whether the model was refined; that of the method `subspace` is not."""
    prefilter: Literal["none", "difference"]
    feedthrough: bool
    delay: int
    """The longest dead time; each subsystem reports its own."""
    validation: float
    coupling: Literal["direct", "continuous"] = "direct"
    graph: Literal["given", "complete", "discover"] = "given"
    family: str = "blocks"
    """`blocks` are the paper's free matrices; `lag`, `store`, `series` and `paths` are lumped models."""
    disturbance_states: int = 0
    """How many of all states only hold a slow disturbance for the predictor. Orders include them."""
    trials: list[Trial] = Field(default=[])


Status = Literal["found", "undecided", "no-effect", "confirmed"]
STATUSES: tuple[Status, ...] = get_args(Status)  # stored by their place, so only ever appended to


class Edge(Report):
    """What the record says of one neighbor or input of a subsystem."""

    subsystem: str
    source: str
    """The neighbor or the input that acts on it."""
    kind: Literal["neighbor", "input"]
    status: Status
    """`found` was added. `confirmed` and `no-effect` were listed, and are kept. `undecided` is kept if it
    was listed, and was not added otherwise."""
    evidence: float
    """How many times the largest effect that chance could have given. Above 1 is significant."""
    share: float
    """Percent of the subsystem's one-step error that it explains."""


class Graph(Report):
    """The outcome of `complete` or `discover`."""

    counts: dict[Status, int]
    edges: list[Edge]
    """Up to 100 of each status, the strongest first."""


class Summary(Report):
    """The result of an identification. Its size does not grow with the network."""

    subsystems: int
    vaf: Vaf
    orders: dict[int, int]
    """How many subsystems have each order."""
    spectral_radius: float
    """Of A. Above 128 states it may be an estimate, low by a few thousandths."""
    settings: Settings
    findings: list[Finding]
    graph: Graph | None = None
    """Null if the graph was taken as given."""


class Trace(Report):
    """Held-out samples of one output beside the model's, in the user's units; null where missing."""

    role: Literal["worst", "typical"]
    subsystem: str
    channel: str
    rows: list[int]
    measured: list[float | None]
    simulated: list[float | None]
    predicted: list[float | None]


class Widening(Report):
    """One neighborhood that `"search"` tried for a subsystem; t is null for the default one."""

    t: int | None
    vaf_prediction: float
    kept: bool


GRADES = ("settled", "rough", "unsettled", "negligible")  # stored by their place, so only ever appended to


@dataclass(frozen=True, eq=False)
class Intervals:
    """How sure the steady gains are, in the user's units."""

    pairs: Ints  # rows of (output, input), by output
    margins: Floats  # by pair: half the width of its 95 % interval; infinite if that is unbounded
    grades: Ints  # by pair: its place in GRADES
    times: Ints  # samples after a step and its dead time; none for a large network
    bands: Floats  # pairs by times: the margins of the step response


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Every output on the held-out samples, in the user's units."""

    errors: Floats  # outputs by the RMS error of: a free run, one step, the best constant, the last sample
    rows: Ints  # of the record; none for a large network
    traces: Floats  # outputs by (measured, simulated, predicted) by rows


@dataclass(frozen=True, eq=False)
class Edges:
    """Every `Edge`, by status and then the strongest first."""

    places: Ints  # rows of the subsystem, the source, 1 if that is an input, and the place in STATUSES
    strengths: Floats  # rows of the evidence and the share

    def named(self, network: Network, most: int | None = None) -> list[Edge]:
        """Up to `most` of each status."""
        statuses = self.places[:, 3]
        rows = np.concatenate([np.flatnonzero(statuses == at)[:most] for at in range(len(STATUSES))])
        return [
            Edge(
                subsystem=network.names[i],
                source=(network.input_names if is_input else network.names)[source],
                kind="input" if is_input else "neighbor",
                status=STATUSES[status],
                evidence=evidence,
                share=share,
            )
            for (i, source, is_input, status), (evidence, share) in zip(
                self.places[rows].tolist(), self.strengths[rows].tolist(), strict=True
            )
        ]


class Labels(Report):
    """What the record told of its time and its channels."""

    start: float | None = None
    """Time of the first row in seconds (since 1970 UTC for dates). Null for several experiments."""
    units: dict[str, str] = Field(default={})


@dataclass(frozen=True, eq=False)
class Assessment:
    """The evidence stored with a model. NaN marks a figure that could not be measured."""

    summary: Summary
    findings: tuple[Finding, ...]  # all of them; the summary lists only the first of each kind
    traces: tuple[Trace, ...]
    widenings: dict[str, list[Widening]]  # by subsystem
    vaf_simulation: Floats  # by subsystem
    vaf_prediction: Floats  # by subsystem
    singular_values: Floats  # subsystems by values, padded with NaN
    residual_correlation: Floats  # outputs by lags 1, 2, ...: of the held-out innovations
    baseline: Floats  # outputs by statistics: what monitoring knows of healthy innovations
    tiles: Ints  # by subsystem: the tile it was fitted in
    # Rows of an output, a channel and its weights, as in `monitoring.jumps`. Files may lack them.
    witnesses: Floats = field(default_factory=lambda: np.empty((0, 0)))
    intervals: Intervals | None = None  # None for `subspace`, for `identical`, and in older files
    held_out: HeldOut | None = None  # None in older files
    edges: Edges | None = None  # None if the graph was taken as given
    labels: Labels = field(default_factory=Labels)
