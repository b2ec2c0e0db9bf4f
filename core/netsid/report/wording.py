"""Results in words, shared by the report and the command line."""

import json
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from netsid.arrays import Floats
from netsid.findings import Finding
from netsid.plant.network import Network
from netsid.statespace.assessment import Assessment, Graph, Settings, Status, Summary

_GOOD = 75.0  # the VAF that every subsystem must reach; below it there is also a poor-fit finding
_POOR = 50.0  # a median VAF below this leaves most of the variance unexplained
_UNCERTAIN = "uncertain-gain"


@dataclass(frozen=True)
class Verdict:
    """Whether a model can be trusted."""

    level: Literal["good", "doubtful", "poor"]
    headline: str
    reason: str
    cause: Finding | None = None  # the first warning


def verdict(summary: Summary) -> Verdict:
    """Judge by the held-out fit and the warnings, of which the first is the likeliest cause of trouble."""
    fit = _by_fit(summary)
    cause = next((f for f in summary.findings if f.severity == "warning" or f.code == _UNCERTAIN), None)
    if cause is None:
        return fit
    place = cause.channel or cause.subsystem
    reason = f"{fit.reason} Look first at the warning {cause.code}" + (f" about '{place}'." if place else ".")
    if fit.level != "good":
        return Verdict(fit.level, fit.headline, reason, cause)
    unsure = any(finding.code == _UNCERTAIN for finding in summary.findings)
    doubt = "not all of its gains are settled" if unsure else "read the warnings"
    return Verdict("doubtful", f"The model fits, but {doubt}", reason, cause)


def _by_fit(summary: Summary) -> Verdict:
    by_simulation = summary.vaf.scored_by == "simulation"
    spread = summary.vaf.simulation if by_simulation else summary.vaf.prediction
    if spread is None or math.isnan(spread.median):
        return Verdict("poor", "The model could not be scored", "Do not rely on it; the findings say why.")
    run = "a free run from the inputs" if by_simulation else "one-step prediction"
    reason = f"On held-out data, {run} explains {percent(spread.median)} of the variance"
    if summary.subsystems > 1:
        reason += f" in the median subsystem and {percent(spread.min)} in the worst, '{spread.worst}'"
    reason += "."
    if summary.vaf.simulation is None:
        reason += " A free run has no score, so use the model to predict and not to simulate."
    if spread.median < _POOR:
        return Verdict("poor", "The model fits poorly", reason)
    if spread.min < _GOOD:
        extent = " only moderately" if spread.median < _GOOD else ", but not everywhere"
        return Verdict("doubtful", f"The model fits{extent}", reason)
    return Verdict("good", "The model fits well", reason)


def deciding_vaf(assessment: Assessment) -> Floats:
    """By subsystem, the VAF that the model is judged by."""
    by_simulation = assessment.summary.vaf.scored_by == "simulation"
    return assessment.vaf_simulation if by_simulation else assessment.vaf_prediction


def listed_subsystems(assessment: Assessment, most: int, worst: int) -> list[int]:
    """All of them, or if there are more than `most`, the `worst` ones."""
    vaf = np.nan_to_num(deciding_vaf(assessment), nan=-np.inf)
    return list(range(len(vaf))) if len(vaf) <= most else np.argsort(vaf, kind="stable")[:worst].tolist()


def unnamed_places(finding: Finding) -> list[str]:
    """The subsystem and the channel of a finding, unless its message quotes them."""
    places = dict.fromkeys(filter(None, (finding.subsystem, finding.channel)))
    return [place for place in places if repr(place) not in finding.message]


def percent(value: float | None) -> str:
    """A VAF, with a dash for none."""
    if value is None or not math.isfinite(value):
        return "\N{EN DASH}"
    number = "< -1000" if value < -1000 else f"{value:.{3 if value > 99.99 else 2}f}"
    return f"{number}\N{NO-BREAK SPACE}%"


def number(value: float | None, digits: int = 3) -> str:
    """With that many significant digits, and a dash for none."""
    if value is None or not math.isfinite(value):
        return "\N{EN DASH}"
    if 10 ** (digits - 1) <= abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".rstrip(".") if value else "0"


def count(number: int, noun: str) -> str:
    """As in "1 input" and "2,000 samples"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def time_unit(seconds: float) -> tuple[str, float]:
    """The name and length in seconds of a unit that suits a span of time."""
    units = [("d", 86400.0), ("h", 3600.0), ("min", 60.0), ("s", 1.0)]
    return next(((name, length) for name, length in units if seconds >= 2 * length), ("s", 1.0))


def duration(seconds: float, digits: int = 4) -> str:
    name, length = time_unit(seconds)
    return f"{float(f'{seconds / length:.{digits}g}'):g} {name}"


def span(time: float | None, sample_time: float | None) -> str:
    """A time of a model, which is in samples if it has no sample time."""
    if time is None:
        return number(None)
    if sample_time and time:
        return duration(time, 3)
    return f"{float(f'{time:.3g}'):g}" + ("" if not time else " sample" if time == 1 else " samples")


def shape(network: Network) -> str:
    """As in "chain of 500 subsystems"."""
    layout, size = network.layout, count(len(network), "subsystem")
    if layout is None:
        return f"network of {size}"
    sides = " \N{MULTIPLICATION SIGN} ".join(map(str, layout.shape))
    return f"{sides} grid of {size}" if layout.kind == "grid" else f"{layout.kind} of {size}"


def graph(found: Graph) -> str:
    """As in "2 edges found, 56 confirmed, 1 without effect"."""
    words: dict[Status, str] = {
        "confirmed": "confirmed",
        "no-effect": "without effect",
        "undecided": "undecided",
    }
    others = [f"{found.counts[status]:,} {word}" for status, word in words.items() if found.counts[status]]
    return ", ".join([f"{count(found.counts['found'], 'edge')} found", *others])


def setting(value: Any) -> str:
    """A value as it would be written in the options."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def settings(chosen: Settings) -> dict[str, str]:
    """The settings in force, by option name."""
    values = chosen.model_dump(mode="json", exclude={"trials"}, exclude_none=True)
    return {name: setting(value) for name, value in values.items()}
