"""New rows, matched to a model's channels and numbered on a monitor's grid of time."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.data.record import Record, doubts, find_channels, require_channels
from netsid.data.resampling import SAME_RATE, is_date, show_time
from netsid.errors import InputError
from netsid.findings import Finding, condense
from netsid.monitoring.online.memory import LONG_GAP, Course
from netsid.monitoring.regions import refuse_huge, require_same_rate
from netsid.plant.network import Network

_FEW_ROWS = 4  # so few may be spaced by gaps alone
_CLOCK_ERROR = 86_400  # seconds; a wrong time zone stays within this
_MOST_ROWS = 2**50


@dataclass(frozen=True, eq=False)
class Rows:
    """Those to take, which are new and have a value. `course` has its grid brought up to date."""

    numbers: Ints
    values: Floats  # the outputs, then the inputs
    ignored: int
    course: Course
    findings: list[Finding]


def admit(network: Network, course: Course, record: Record) -> Rows:
    """Changes nothing. Raises InputError."""
    if len(record.lengths) > 1:
        raise InputError(
            "invalid-dataset", "The data hold several experiments. Give a monitor one after another."
        )
    names = (*network.output_names, *network.input_names)
    columns = _columns(network, names, record, first=not course.rows)
    values = np.full((record.lengths[0], len(names)), np.nan)
    present = [k for k, column in enumerate(columns) if column is not None]
    values[:, present] = record.read([column for column in columns if column is not None])
    refuse_huge(names, values)

    course = course.model_copy()
    filled = ~np.isnan(values).all(axis=1)
    numbers = _numbers(course, record, filled)
    # Of rows that round to one number, the first counts, as it would if they came one by one.
    reached = np.maximum.accumulate(np.append(course.rows - 1, np.where(filled, numbers, -1)))[:-1]
    new = filled & (numbers > reached)
    findings = [f for f in doubts(record) if f.code != "few-samples"]
    findings += [
        Finding(
            code="absent-channel",
            message=f"These rows have no channel {name!r}, so its values count as missing. Check its name.",
            channel=name,
        )
        for name, column in zip(names, columns, strict=True)
        if column is None
    ]
    if ignored := int(np.count_nonzero(filled & ~new)):
        first, last = (course.time(row) or 0.0 for row in (int(numbers[filled & ~new][0]), course.rows - 1))
        message = (
            f"Left out {ignored:,} of the rows, from {show_time(first)} on, as the monitor had already come "
            f"to {show_time(last)}. If they are new, check their times."
        )
        findings.append(Finding(code="old-rows", message=message, severity="info"))
    return Rows(numbers[new], values[new], ignored, course, condense(findings))


def _columns(network: Network, names: Sequence[str], record: Record, *, first: bool) -> list[int | None]:
    """The reader drops an empty column, so an absent one is refused only where it looks like a mistake."""
    columns = find_channels(record.names, names)
    found = sum(column is not None for column in columns)
    if not found:
        require_channels(record.names, names)
    if first and found < len(record.names):
        require_channels(record.names, network.input_names)
    return columns


def _numbers(course: Course, record: Record, filled: Bools) -> Ints:
    """The number of each row. Fixes the grid, if these rows are the first to tell of it."""
    count, spacing, following = record.lengths[0], record.sample_time, max(course.rows, course.announced)
    if count > 1 or getattr(record, "reading", None) is None:  # the reader calls one row's rate 1 s
        course.step = course.step or spacing
    steps = round(min((spacing or 1) / (course.step or 1), _MOST_ROWS))
    gapped = record.start is not None and count <= _FEW_ROWS and steps > 1
    if count > 1 and not (
        gapped and math.isclose(spacing or 1, steps * (course.step or 1), rel_tol=SAME_RATE)
    ):
        require_same_rate(course.step, spacing)
    if record.start is None:
        course.announced = following + count
        return following + np.arange(count)
    if course.step is None:
        raise InputError(
            "unknown-sample-time",
            "The model has no sample time, and one row does not show it. Begin with two rows or more.",
        )
    if course.origin is None:
        course.origin = record.start - following * course.step
    places = (record.start - course.origin + (spacing or 0.0) * np.arange(count)) / course.step
    # One wrong date would make all true rows late, until that date.
    end = course.origin + places[-1] * course.step
    leap = np.diff(places[filled].clip(following), prepend=following).max(initial=0)
    foreign = is_date(end) != is_date(course.origin) and not is_date(course.origin + following * course.step)
    if places[-1] > _MOST_ROWS or (leap > LONG_GAP and (foreign or end > time.time() + _CLOCK_ERROR)):
        raise InputError(
            "time-out-of-range",
            f"The rows go up to {show_time(end)}, which is in the future or on another clock than the "
            f"monitor's first row, at {show_time(course.origin)}. Check their times, and time_unit.",
        )
    return np.asarray(np.rint(places.clip(-_MOST_ROWS)), dtype=np.int64)
