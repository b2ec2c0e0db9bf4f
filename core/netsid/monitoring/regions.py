"""A model beside a record, in pieces small enough for one process."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Literal

import numpy as np

from netsid.arrays import Floats, Ints
from netsid.data.record import Record, find_channels, require_channels
from netsid.data.resampling import SAME_RATE
from netsid.errors import InputError
from netsid.findings import Finding
from netsid.monitoring import baseline
from netsid.monitoring.jumps import Jump, JumpFilter
from netsid.monitoring.shifts import ShiftFilter
from netsid.monitoring.tracking import rough_outputs
from netsid.monitoring.witnesses import TERM
from netsid.plant.tiles import cut_into_tiles
from netsid.statespace.matrices import StateSpace

TILE_CELLS = 4_000_000  # states times samples
_HALO_GROWTH = 3  # a tile with its halo is at most this many times as large
_FIRST_HOPS = 4
_BYTES_PER_CELL = 120
_LARGEST = 1e60
_SEAM_TOLERANCE = 3e-3  # of an output's spread, between a halo and one twice as deep, which is the one used


@dataclass(frozen=True, eq=False)
class Region:
    """Some subsystems with all that drives them, as a model of its own and its signals."""

    model: StateSpace
    members: list[int]  # their places in the whole
    own: int  # the first so many were asked for; the rest are their halo
    u: Floats
    y: Floats
    experiments: list[slice]
    healthy: Floats  # by output, the columns of `baseline`; NaN where the model has none
    findings: tuple[Finding, ...] = ()

    @property
    def own_outputs(self) -> slice:
        return slice(self.model.network.outputs[self.own - 1][-1] + 1)

    @property
    def noise(self) -> Floats:
        """By output, the size of healthy innovations, or NaN."""
        return np.sqrt(self.healthy[:, baseline.POWER])

    def finding(
        self, output: int, code: str, what: str, severity: Literal["info", "warning"] = "warning"
    ) -> Finding:
        """About an output; `what` completes a sentence that begins with its name."""
        network = self.model.network
        channel, subsystem = network.output_names[output], network.names[network.output_owners[output]]
        message = f"Output {channel!r} {what}"
        return Finding(code=code, message=message, severity=severity, channel=channel, subsystem=subsystem)


class Source:
    """A record matched to a model by channel name. Making one reads no samples."""

    def __init__(self, model: StateSpace, record: Record, *, needs_outputs: bool) -> None:
        require_same_rate(model.sample_time, record.sample_time)
        network = model.network
        self.model, self.record = model, record
        self.samples = sum(record.lengths)
        self._inputs = require_channels(record.names, network.input_names)
        self._outputs = find_channels(record.names, network.output_names)
        self.has_outputs = any(column is not None for column in self._outputs)
        if needs_outputs and not self.has_outputs:
            require_channels(record.names, network.output_names)
        per_subsystem = max(len(model.f), len(model.u0), len(model.y0)) / len(network)
        self._cells = per_subsystem * self.samples  # of one subsystem
        self.tile_size = max(int(TILE_CELLS / self._cells), 32)
        self._region_size = _HALO_GROWTH * self.tile_size

    @property
    def peak_bytes(self) -> int:
        return int(_BYTES_PER_CELL * self._cells * min(self._region_size, len(self.model.network)))

    def tiles(self, wanted: Sequence[str] | None = None) -> list[list[int]]:
        """Compact groups of the subsystems named in `wanted`, or of all."""
        network = self.model.network
        tiles = [list(range(len(network)))]
        if len(network) > self._region_size:
            tiles = cut_into_tiles(network, self.tile_size, _FIRST_HOPS)
        if wanted is None:
            return tiles
        chosen = {network.index(name) for name in wanted}
        return [kept for tile in tiles if (kept := [i for i in tile if i in chosen])]

    def region(self, members: list[int]) -> Region:
        """`members` with a halo so deep that what lies beyond it does not show in their outputs."""
        network = self.model.network
        if len(network) <= self._region_size:
            return self._cut(members, network.halo(members, len(network)))
        room = self._region_size - len(members)
        hops, before, size = _FIRST_HOPS, None, -1
        while True:
            halo = network.halo(members, hops)
            if len(halo) == size:  # nothing else drives them
                return self._cut(members, halo)
            region, size = self._cut(members, halo[:room]), len(halo)
            with np.errstate(all="ignore"):
                after = rough_outputs(region.model, region.u, region.y)[:, :, region.own_outputs]
                differs = np.abs(after - before).mean(axis=1) if before is not None else np.inf
                if (differs <= _SEAM_TOLERANCE * after.std(axis=1)).all():
                    return region
            if size >= room:
                return self._cut(members, halo[:room], (_shallow_halo(network.names[members[0]]),))
            hops, before = 2 * hops, after

    def read_outputs(self, outputs: Sequence[int]) -> Floats:
        """Samples by `outputs` of the model, NaN for those that the record lacks."""
        found = {at: column for at, k in enumerate(outputs) if (column := self._outputs[k]) is not None}
        y = np.full((self.samples, len(outputs)), np.nan)
        if found:
            y[:, list(found)] = self.record.read(list(found.values()))
        return y

    def jumps(self, members: Sequence[int], threshold: float) -> tuple[list[Jump], Floats]:
        """As `JumpFilter.find`, for the outputs of `members`."""
        steps = jump_filter(self.model, self._outputs_of(members))
        if not steps.filters:
            return [], np.zeros(len(steps.scale))
        z = self._read(steps.channels)
        z[[rows.start for rows in self.experiments[1:]]] = np.nan  # a new experiment is no jump
        return steps.find(z, threshold)

    def shifts(self, members: Sequence[int], threshold: float) -> tuple[list[Jump], Floats]:
        """As `ShiftFilter.find`, for the outputs of `members` in each experiment."""
        steps = shift_filter(self.model, self._outputs_of(members))
        found, highest = list[Jump](), np.zeros(len(steps.healthy))
        if steps.filters:
            z = self._read(steps.filters.channels)
            for rows in self.experiments:
                own, scores = steps.find(z[rows], threshold)
                found += [replace(shift, row=rows.start + shift.row) for shift in own]
                np.maximum(highest, scores, out=highest)
        return found, highest

    def _outputs_of(self, members: Sequence[int]) -> list[int]:
        return [k for i in members for k in self.model.network.outputs[i]]

    def _read(self, channels: Ints) -> Floats:
        """Samples by `channels`, which count the model's outputs and then its inputs."""
        count = len(self.model.y0)
        measured, z = channels < count, np.empty((self.samples, len(channels)))
        z[:, measured] = self.read_outputs(channels[measured].tolist())
        if inputs := [self._inputs[k - count] for k in channels[~measured]]:
            z[:, ~measured] = self.record.read(inputs)
        z[np.abs(z) > _LARGEST] = np.nan
        return z

    @cached_property
    def experiments(self) -> list[slice]:
        return [slice(a, b) for a, b in pairwise([0, *accumulate(self.record.lengths)])]

    def _cut(self, members: list[int], halo: list[int], findings: tuple[Finding, ...] = ()) -> Region:
        whole, cut = self.model, self.model.network.cut(members + halo)
        states, inputs, outputs = states_of(whole, cut.members), cut.inputs, cut.outputs
        model = StateSpace(
            cut.network,
            whole.orders[cut.members],
            tuple(whole.delays[i] for i in cut.members),
            A=whole.A[states][:, states],
            B=whole.B[states][:, inputs],
            C=whole.C[outputs][:, states],
            D=whole.D[outputs][:, inputs],
            K=whole.K[states][:, outputs],
            f=whole.f[states],
            u0=whole.u0[inputs],
            y0=whole.y0[outputs],
        )
        u = self.record.read([self._inputs[k] for k in inputs]) if inputs else np.empty((self.samples, 0))
        y, healthy = self.read_outputs(outputs), healthy_of(whole, outputs)
        refuse_huge(cut.network.input_names, u)
        refuse_huge(cut.network.output_names, y)
        return Region(model, cut.members, len(members), u, y, self.experiments, healthy, findings)


def healthy_of(model: StateSpace, outputs: Sequence[int]) -> Floats:
    """For `outputs`, the columns of `baseline`; NaN where the model has none."""
    stored = model.assessment.baseline[list(outputs)] if model.assessment else np.empty((len(outputs), 0))
    return baseline.widened(stored)


def jump_filter(model: StateSpace, outputs: Sequence[int]) -> JumpFilter:
    return JumpFilter.of(_terms(model), healthy_of(model, outputs), np.array(outputs))


def shift_filter(model: StateSpace, outputs: Sequence[int]) -> ShiftFilter:
    return ShiftFilter.of(_terms(model), healthy_of(model, outputs), np.array(outputs))


def _terms(model: StateSpace) -> Floats:
    """With exactly `TERM` columns. A filter that was not stored has no weights, and finds nothing."""
    stored = model.assessment.witnesses[:, :TERM] if model.assessment else np.empty((0, 0))
    return np.pad(stored, ((0, 0), (0, TERM - stored.shape[1])))


def require_same_rate(ours: float | None, theirs: float | None) -> None:
    if ours and theirs and not math.isclose(ours, theirs, rel_tol=SAME_RATE):
        raise InputError(
            "sample-time-mismatch",
            f"The model steps every {ours:g} s, but the dataset has a row every {theirs:g} s. "
            f"Read or upload the file again with sample_time={ours:g}.",
        )


def refuse_huge(names: Sequence[str], values: Floats) -> None:
    if len(huge := np.argwhere(np.abs(values) > _LARGEST)):
        row, k = huge[0]
        raise InputError(
            "out-of-range",
            f"Channel {names[k]!r} holds {values[row, k]:g} in row {row}, too large to compute with. "
            "Leave the cell empty if it stands for a missing value.",
        )


def states_of(model: StateSpace, members: Sequence[int]) -> Ints:
    offsets = model.state_offsets.tolist()
    return np.array([k for i in members for k in range(offsets[i], offsets[i + 1])], dtype=np.int64)


def missing_inputs(region: Region, remedy: str) -> list[Finding]:
    """One finding for each input of the region's own subsystems that has gaps."""
    network, gaps = region.model.network, np.isnan(region.u).sum(axis=0)
    return [
        Finding(
            code="missing-inputs",
            message=f"Input {network.input_names[k]!r} lacks {gaps[k]} of {len(region.u)} samples. {remedy}",
            severity="warning" if gaps[k] > len(region.u) / 4 else "info",
            channel=network.input_names[k],
        )
        for k in dict.fromkeys(k for inputs in network.inputs[: region.own] for k in inputs)
        if gaps[k]
    ]


def _shallow_halo(subsystem: str) -> Finding:
    return Finding(
        code="far-coupling",
        message=f"Subsystem {subsystem!r} and those around it feel more of the network than one step can "
        "hold, so their figures are approximate. A shorter record lets each step hold more.",
        subsystem=subsystem,
    )
