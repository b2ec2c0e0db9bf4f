"""The stretches of time that a user keeps with `since` and `until`, or leaves out with `exclude`."""

import re
from datetime import UTC, datetime

import numpy as np

from netsid.arrays import Bools, Floats
from netsid.data.dataset import Dataset
from netsid.data.resampling import show_time
from netsid.errors import InputError
from netsid.findings import Finding, condense
from netsid.reading.time.zones import find_zone
from netsid.reading.wording import count

Stretch = tuple[float, float]

_ROUNDING = 1e-3  # of a step: a row this near to an end of a stretch is within it


def moment(parameter: str, text: str | None, zone_name: str | None, default: float) -> float:
    """Seconds, or an ISO date and time in the file's zone, as seconds."""
    if not text:
        return default
    try:
        if re.fullmatch(r"[+-]?[\d.]+([eE][+-]?\d+)?", text):
            return float(text)
        # In an address, the plus of an offset turns into a space.
        parsed = datetime.fromisoformat(re.sub(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$", r"\1+\2", text))
        zone = find_zone(zone_name) if zone_name and zone_name.count(" ") < 2 else UTC
        return parsed.replace(tzinfo=parsed.tzinfo or zone).timestamp()
    except (ValueError, OverflowError):
        raise InputError(
            "invalid-request", f"{parameter}: give seconds or a time such as 2024-01-31T13:45, not {text!r}."
        ) from None


def excluded(text: str | None, zone_name: str | None) -> dict[str, Stretch]:
    """The first and last time of each stretch, by how it was written."""
    stretches = {}
    for written in map(str.strip, text.split(",")) if text else ():
        ends = [end.strip() for end in written.split("/")]
        if len(ends) != 2 or not any(ends):
            raise InputError(
                "invalid-request",
                "exclude: write each stretch as FROM/TO, with commas between them, as in "
                f"2024-01-31T13:45/2024-01-31T15:00 or 600/900, not {written!r}.",
            )
        first, last = (
            moment("exclude", ends[0], zone_name, -np.inf),
            moment("exclude", ends[1], zone_name, np.inf),
        )
        if first > last:
            raise InputError("invalid-request", f"exclude: {written!r} ends before it begins. Swap the two.")
        stretches[written] = first, last
    return stretches


def within(times: Floats, stretch: Stretch, step: float) -> Bools:
    return (times >= stretch[0] - _ROUNDING * step) & (times <= stretch[1] + _ROUNDING * step)


def without(dataset: Dataset, text: str) -> Dataset:
    """With no values in those stretches. The rows stay, so that what follows keeps its place in time."""
    if len(dataset.lengths) > 1:
        raise InputError("invalid-request", "exclude: give it for each experiment, before they are combined.")
    step = dataset.sample_time or 1.0
    times = (dataset.start or 0.0) + step * np.arange(dataset.samples)
    span = (
        f"{show_time(times[0])} to {show_time(times[-1])}"
        if dataset.sample_time
        else f"row 0 to {times[-1]:.0f}"
    )
    bad, findings = np.zeros(len(times), dtype=bool), []
    for written, stretch in excluded(text, dataset.reading.timezone if dataset.reading else None).items():
        bad |= (own := within(times, stretch, step))
        if not own.any():
            message = (
                f"No row lies in {written!r}, as the record runs from {span}. Check exclude and timezone."
            )
            findings.append(Finding(code="nothing-excluded", message=message))
    if bad.all():
        raise InputError("no-data", f"exclude covers the whole record, from {span}. Leave out less.")
    if bad.any():
        message = f"Left out the values of {count(int(bad.sum()), 'row')}, as exclude asks: {text}."
        findings.append(Finding(code="excluded", message=message, severity="info"))
    values = dataset.values.copy(order="F")
    values[bad] = np.nan
    return Dataset(
        dataset.names,
        values,
        dataset.sample_time,
        dataset.start,
        units=dataset.units,
        findings=[*condense(findings), *dataset.findings],
        reading=dataset.reading,
    )
