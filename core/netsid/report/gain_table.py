"""The table of gains as people read it, shared by the report and the command line."""

import math
from dataclasses import dataclass

import numpy as np

from netsid.model import Model
from netsid.report import wording
from netsid.report.wording import number, span
from netsid.statespace.assessment import GRADES, Intervals
from netsid.statespace.gains import ALL_PAIRS, Gain, first_rows, gains, pair_count

_URGENCY = ("unsettled", "rough", "settled", "unknown", "negligible")


@dataclass(frozen=True)
class Row:
    output: str
    input: str
    gain: str
    interval: str
    unit: str
    time_constant: str
    dead_time: str
    grade: str


@dataclass(frozen=True)
class GainTable:
    rows: list[Row]
    total: int
    chosen: str  # what the rows are, if they are not all
    tally: str  # how many of all have each grade
    no_intervals: str | None  # why, and how to get them

    @property
    def has_units(self) -> bool:
        return any(row.unit for row in self.rows)

    @property
    def left_out(self) -> str | None:
        if len(self.rows) == self.total:
            return None
        return (
            f"These are the {len(self.rows)} {self.chosen}. Not shown: {self.total - len(self.rows):,} more, "
            f"which model.gains() and GET /v1/models/{{id}}/gains list. {self.tally}"
        ).strip()


def of(model: Model, most: int) -> GainTable:
    """All gains by output, or if there are more than `most`, the least sure and largest."""
    total, assessment = pair_count(model), model.assessment
    stored = assessment.intervals if assessment else None
    chosen = "least sure and largest" if stored else "largest"
    if total <= ALL_PAIRS:
        found = gains(model)
    elif stored:  # the gains of a large network take long, so the stored margins stand in for their sizes
        urgency = np.array([_URGENCY.index(grade) for grade in GRADES])[stored.grades]
        found = gains(model, np.lexsort((-stored.margins, urgency))[:most])
    else:
        network = model.network
        center = wording.listed_subsystems(assessment, 0, 1)[0] if assessment else len(network) // 2
        first = min(int(first_rows(model)[network.outputs[center][0]]), total - most)
        found, chosen = gains(model, slice(first, first + most)), f"gains around '{network.names[center]}'"
    if total > most:
        found = sorted(found, key=lambda row: (_URGENCY.index(row.grade), -abs(row.gain or 0)))[:most]
    units = assessment.labels.units if assessment else {}
    rows = [_row(gain, units, model.sample_time) for gain in found]
    return GainTable(
        rows, total, chosen, _tally(stored) if stored else "", None if stored else _why_no_intervals(model)
    )


def _row(row: Gain, units: dict[str, str], sample_time: float | None) -> Row:
    digits, interval = 3, "unbounded"
    if row.gain is not None and row.low is not None and row.high is not None:
        if row.gain and row.high > row.low:  # enough digits to tell the bounds apart
            sharpness = math.log10(abs(row.gain)) - math.log10(row.high - row.low)
            digits = math.ceil(min(max(sharpness + 1, 3), 6))
        interval = f"{number(row.low, digits)} to {number(row.high, digits)}"
    unit = ""
    if row.output in units or row.input in units:
        unit = f"{units.get(row.output, '')} per {units.get(row.input, 'unit')}".strip()
    times = span(row.time_constant, sample_time), span(row.dead_time, sample_time)
    return Row(row.output, row.input, number(row.gain, digits), interval, unit, *times, row.grade)


def _tally(stored: Intervals) -> str:
    counts = zip(GRADES, np.bincount(stored.grades).tolist(), strict=False)
    return f"In all: {', '.join(f'{count:,} {grade}' for grade, count in counts if count)}."


def _why_no_intervals(model: Model) -> str:
    if model.assessment is None:
        cause, remedy = "it was not fitted to a record of this network", "from one"
    elif (settings := model.assessment.summary.settings).identical:
        cause, remedy = "its subsystems were taken as identical", "without 'identical', by the method 'auto'"
    elif settings.method == "subspace":
        cause, remedy = "the method 'subspace' gives none", "by the method 'auto'"
    else:
        cause, remedy = "an earlier release made it", "again"
    return f"This model has no intervals, as {cause}. To get them, identify the plant {remedy}."
