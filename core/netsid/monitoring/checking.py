"""Checking a new record: score every subsystem tile by tile, then diagnose those that look wrong."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from pydantic import Field

from netsid.arrays import Floats
from netsid.data.record import Record
from netsid.errors import InputError
from netsid.findings import Finding, condense
from netsid.monitoring import baseline, shifts
from netsid.monitoring.diagnosis import diagnose_after, with_shifts
from netsid.monitoring.regions import Region, Source, missing_inputs
from netsid.monitoring.results import Alarm, Check, Health, pack, table, unpack
from netsid.monitoring.reviewing import Review, left_out, review
from netsid.monitoring.scores import HIGHEST, excitation, score
from netsid.pipeline import RESULT, TABLE, Stage, Step
from netsid.spec import Spec
from netsid.statespace.matrices import StateSpace
from netsid.statespace.subsystem_view import finite

_FIGURES = ("score", "vaf_simulation", "vaf_prediction")
_FEWEST_SAMPLES = 20
_SURROUNDING_HOPS = 3  # how far from a subsystem that looks wrong its fault is sought
_FAR_OUTSIDE = 25.0
_SHARE_OF_JUMPS = _SHARE_OF_SHIFTS = 0.25  # in the false-alarm rate


class CheckOptions(Spec):
    """What a user may set about a check."""

    false_alarm_rate: float = Field(default=0.01, ge=1e-12, le=0.5)
    """The most that a healthy record's chance of any alarm in the whole network may be."""


class Checking:
    """The pipeline of a check. Its result lists the `listed` subsystems with the highest scores."""

    def __init__(self, model: StateSpace, record: Record, options: CheckOptions, listed: int = 200) -> None:
        self.source, self.options, self.listed = Source(model, record, needs_outputs=True), options, listed
        if self.source.samples < _FEWEST_SAMPLES:
            raise InputError(
                "record-too-short",
                f"A check needs {_FEWEST_SAMPLES} samples or more; the dataset has {self.source.samples}.",
            )
        self.tiles = self.source.tiles()
        self.stages = [Stage("score", len(self.tiles), 1 + len(self.tiles)), Stage("diagnose")]
        self.peak_bytes = self.source.peak_bytes
        # A jump is sought in each row of each output, and its score pays for all these trials.
        widest = max(map(len, model.network.outputs))
        self._trials = math.log10(self.source.samples * widest / _SHARE_OF_JUMPS)
        self._shift_trials = math.log10(
            self.source.samples * widest * shifts.TESTS_PER_ROW / _SHARE_OF_SHIFTS
        )

    def run(self, step: Step) -> Mapping[str, bytes]:
        if step.stage == "score":
            return {f"scores-{step.index}": self._score(self.tiles[step.index])}
        return self._conclude(step)

    def _score(self, members: list[int]) -> bytes:
        region = self.source.region(members)
        network, seen = region.model.network, review(region)
        new, scores = score(network, region.u, seen.y, seen.innovations, region.healthy)
        quick, slow = self.source.jumps(members, math.inf)[1], self.source.shifts(members, math.inf)[1]
        for i, outputs in enumerate(map(list, network.outputs[: region.own])):
            jump, shifted = quick[outputs].max(), slow[outputs].max()
            if jump or shifted:
                rest = math.log10(1 - _SHARE_OF_JUMPS * bool(jump) - _SHARE_OF_SHIFTS * bool(shifted))
                scores[i] = max(scores[i] + rest, jump - self._trials, shifted - self._shift_trials, 0.0)
        scores[network.output_owners[[run.output for run in seen.stuck]]] = HIGHEST
        simulated = np.full_like(seen.y, np.nan) if seen.simulated is None else seen.simulated
        fits = [_vaf(region, seen, outputs) for outputs in (simulated, seen.predicted.y)]
        findings = [
            *region.findings,
            *missing_inputs(region, "They were estimated from the outputs, which hides faults there."),
            *_findings(region, seen, new),
            *left_out(region, seen),
        ]
        return pack(findings, figures=np.column_stack([scores, *fits])[: region.own])

    def _conclude(self, step: Step) -> dict[str, bytes]:
        names = self.source.model.network.names
        figures, findings = np.empty((len(names), len(_FIGURES))), []
        for index, members in enumerate(self.tiles):
            arrays, found = unpack(step.load(f"scores-{index}"))
            figures[members] = arrays["figures"]
            findings += found
        scores = figures[:, 0]
        checked = int(np.isfinite(scores).sum())
        if not checked:
            raise InputError(
                "record-too-short",
                f"No output has the {baseline.FEWEST_SAMPLES} values that a check needs. Use more data.",
            )
        threshold = math.log10(checked / self.options.false_alarm_rate)
        ranked = np.argsort(-scores, kind="stable").tolist()
        exceeding = ranked[: int((scores > threshold).sum())]
        if len(exceeding) > max(checked / 4, 10):
            findings.insert(0, _widespread(len(exceeding), checked))
        result = Check(
            alarms=self._alarms({i: float(scores[i]) for i in exceeding}, threshold),
            false_alarm_rate=self.options.false_alarm_rate,
            threshold=threshold,
            samples=self.source.samples,
            checked=checked,
            exceeding=len(exceeding),
            subsystems=[
                Health(name=names[i], **dict(zip(_FIGURES, map(finite, figures[i]), strict=True)))
                for i in ranked[: self.listed]
            ],
            findings=condense(dict.fromkeys(findings)),
        )
        numbered = np.column_stack([np.arange(1.0, len(names) + 1), figures])
        return {RESULT: result.model_dump_json().encode(), TABLE: table(["subsystem", *_FIGURES], numbered)}

    def _alarms(self, scores: dict[int, float], threshold: float) -> list[Alarm]:
        """Reads the surroundings of as many suspects as fit in one tile, highest scores first."""
        network = self.source.model.network
        members: dict[int, None] = {}
        for i in scores:
            if len(members) >= self.source.tile_size and len(self.tiles) > 1:
                break
            around = network.halo([i], _SURROUNDING_HOPS, upstream=False)[: self.source.tile_size // 2]
            members |= dict.fromkeys([i, *around])
        if not members:
            return []
        region = self.source.region(sorted(members))
        local = {at: scores[i] for at, i in enumerate(region.members[: region.own]) if i in scores}
        found = self.source.jumps(sorted(members), threshold + self._trials)[0]
        steps = [replace(jump, score=jump.score - self._trials) for jump in found]
        found = self.source.shifts(sorted(members), threshold + self._shift_trials)[0]
        slow = [replace(shift, score=shift.score - self._shift_trials) for shift in found]
        return with_shifts(diagnose_after(steps, region, local, threshold), region, slow)


def _vaf(region: Region, seen: Review, outputs: Floats) -> Floats:
    """By subsystem, the mean over its outputs, with a bias counted as error. Stuck samples count."""
    y = np.ma.masked_invalid(np.where(seen.spikes, np.nan, region.y))
    error = np.ma.masked_invalid(y - outputs)
    variance = y.var(axis=0).filled(0.0)
    known = (error.count(axis=0) >= baseline.FEWEST_SAMPLES) & (np.ma.ptp(y, axis=0).filled(0.0) > 0)
    with np.errstate(all="ignore"):
        fit = np.where(known, 100 * (1 - (error**2).mean(axis=0).filled(0.0) / variance).clip(0), 0.0)
        owners = region.model.network.output_owners
        return np.asarray(np.bincount(owners, fit) / np.bincount(owners, known))


def _findings(region: Region, seen: Review, new: Floats) -> Iterator[Finding]:
    stuck = {run.output for run in seen.stuck}
    with np.errstate(all="ignore"):
        stronger = excitation(new, region.healthy)
    for k in range(region.own_outputs.stop):
        if np.isnan(new[k, baseline.POWER]):
            if k not in stuck:
                yield region.finding(
                    k, "not-checked", "has too few values in the dataset, and was not checked."
                )
        elif np.isnan(region.healthy[k, baseline.POWER]):
            what = (
                "has no healthy innovations stored with the model, which is therefore taken as exact. "
                "Identify the model from data to have its own error allowed for."
            )
            yield region.finding(k, "no-baseline", what, "info")
        elif stronger[k] > _FAR_OUTSIDE:
            what = (
                f"ranges {math.sqrt(stronger[k]):.0f} times as widely as in the held-out data, so only large "
                "faults can be told from the model's error. Identify from a record more like this one."
            )
            yield region.finding(k, "outside-experience", what)


def _widespread(exceeding: int, checked: int) -> Finding:
    return Finding(
        code="widespread-change",
        message=f"{exceeding} of {checked} subsystems look wrong, which one local fault rarely causes. Check "
        "the shared inputs, the units and the mode of operation before the alarms, or identify a new model.",
    )
