"""What each finding about an identification says. docs/findings.md explains them at more length."""

from collections.abc import Iterable
from typing import Any, Literal

from netsid.findings import Finding

_LEFT_OUT = "left out of the fit and the score"
_STRENGTH = "it explains {share:.0f} % of the one-step error, {evidence:,.1f} times what chance could"

NOTES = {
    "outage": (
        "{lost:,} of {total:,} samples lie in outages and were left out. The stretches between them were "
        "fitted together, each from its own initial state."
    ),
    "missing-data": "{channel!r} lacks {count:,} of {total:,} samples; they were " + _LEFT_OUT + ".",
    "spikes": (
        "{channel!r} has {count:,} spikes, which were " + _LEFT_OUT + ". If there are many, check the sensor."
    ),
    "colored-residuals": (
        "The prediction errors of {channel!r} are not white: something with memory is left out, such as a "
        "disturbance, a state or a neighbor. Free runs may still be good; judge them by their VAF."
    ),
    "collinear-inputs": (
        "Input {channel!r} moves together with {others}, so their effects can hardly be told apart. Trust "
        "the model only while they do, or move them separately."
    ),
    "oversampled": (
        "The outputs barely change from one sample to the next; the slowest time constant is about "
        "{slowest:,.0f} samples. That does the model no harm, but judge it by its VAF in simulation."
    ),
    "drifting-disturbance": (
        "An unmeasured disturbance drifts through the outputs, so the model was fitted on changes between "
        "samples. A free run cannot follow that drift, and steady gains are harder to tell. Record its "
        "cause as a shared input if you can."
    ),
    "discovered-graph": (
        "The graph was found from the record: {count:,} edges between {total:,} subsystems. The model's "
        "plant holds it; check it against what you know, and submit it as given from then on."
    ),
    "added-neighbor": "{source!r} was added to the neighbors of {subsystem!r}: " + _STRENGTH + ".",
    "added-input": "Input {channel!r} was added to those of {subsystem!r}: " + _STRENGTH + ".",
    "idle-neighbor": (
        "{source!r} is listed as a neighbor of {subsystem!r}, but shows no effect on it beyond that of the "
        "others. It was kept; remove it if you are not sure of it."
    ),
    "unrecorded-subsystems": (
        "{count:,} of {total:,} subsystems are not in the dataset. They were given the matrices and the mean "
        "operating point of the recorded ones, and have no VAF."
    ),
}

WARNINGS = {
    "mostly-missing": (
        "{channel!r} lacks {count:,} of {total:,} samples, so the model rests on little of it. If it is "
        "logged more slowly than the others, upload the file with its 'sample_time'."
    ),
    "frozen-sensor": (
        "{channel!r} repeats one value for {count:,} samples in which it should have moved; they were "
        + _LEFT_OUT
        + ". Check the sensor, its range and the logger."
    ),
    "dead-sensor": (
        "Output {channel!r} never moves or has no values, so the model says nothing about it; its subsystem "
        "was fitted only through what else it drives. Check the sensor."
    ),
    "constant-input": (
        "Input {channel!r} never moves or has no values, so its effect is unknown and set to zero. Move it "
        "during the record, or remove it from the plant."
    ),
    "no-usable-samples": (
        "Around subsystem {subsystem!r}, inputs and outputs are never known together for {count} samples in "
        "a row. Upload the file with the 'sample_time' of its slowest channel, or remove the input with the "
        "long gaps from the plant."
    ),
    "weak-excitation": (
        "Input {channel!r} {cause}, so the model may be wrong for other movements of it. Record several "
        "steps of varied length, or a random binary signal."
    ),
    "feedback": (
        "The inputs of {subsystem!r} react to its outputs, as under a controller. The model is of the plant "
        "alone, and is only as good as the set points or other outside signals that moved the loop."
    ),
    "short-record": (
        "The record has only {each:.1f} samples for each parameter, so the model and its VAF are uncertain. "
        "Record at least {needed:,} samples."
    ),
    "undersampled": (
        "Every response is over within one sample, so the record shows gains but no dynamics. Sample at "
        "least ten times faster if the dynamics matter."
    ),
    "integrating": (
        "The slowest mode does not settle within the record's {total:,} samples. That is right for an "
        "integrating plant such as a tank. Otherwise the record is too short to tell steady-state gains."
    ),
    "stabilized": (
        "The fit was unstable although nothing shows the plant to be, so its poles were moved inside the "
        "unit circle. Its slowest response is doubtful. Record for longer, with the method 'auto'."
    ),
    "unstable-plant": (
        "The plant is unstable (spectral radius {radius:.4f}); only feedback can keep it bounded. The model "
        "is scored by prediction. Use it with its gain K or inside a control loop, never in a free run."
    ),
    "unstable-model": (
        "Each tile's model is stable, but the whole is not (spectral radius {radius:.4f}). Do not use it in "
        "a free run. Record for longer, with the method 'auto'."
    ),
    "poor-fit": (
        "The held-out VAF of {channel!r} is only {figures}. Look for an input or neighbor "
        "that is not listed, a noisy sensor or a nonlinearity."
    ),
    "not-validated": (
        "{channel!r} barely moves or is missing in the held-out samples, so its VAF says little. Set a "
        "larger 'validation', or record until the plant has moved again."
    ),
    "missed-dynamics": (
        "Most of the error of subsystem {subsystem!r} follows the signals around it, so the model misses a "
        "part of its response. Leave 'coupling' and 'order' to be chosen, or look for a dead time or a "
        "nonlinearity."
    ),
    "plant-changed": (
        "{channel!r} responds differently before and after about row {row:,}, so one model is right for "
        "neither part. Identify from the rows of the plant as it is now."
    ),
    "frozen-input": (
        "Input {channel!r} stands still from row {first:,} to row {last:,}, while the outputs of "
        "{subsystem!r} move as if it did not. Check its logger, and leave those cells empty."
    ),
    "unlisted-neighbor": (
        "{channel!r} follows subsystem {stranger!r}, which is not among the neighbors of {subsystem!r}: "
        + _STRENGTH
        + ". Add it if they are coupled, or set 'graph' to 'complete'."
    ),
    "unlisted-input": (
        "Input {channel!r} acts on {subsystem!r}, for which it is not listed: "
        + _STRENGTH
        + ". List it there too, or set 'graph' to 'complete'."
    ),
    "undecided-graph": (
        "The record cannot tell {question}, so nothing was added for it. List what you know and set 'graph' "
        "to 'complete', or {remedy}."
    ),
    "reversed-neighbor": (
        "{stranger!r} seems to drive {subsystem!r}, but the plant lists it the other way round. The "
        "'neighbors' of a subsystem are those that drive it: add {stranger!r} to those of {subsystem!r}."
    ),
    "swapped-roles": (
        "The inputs of {subsystem!r} follow its outputs, and the outputs do not follow the inputs. Check "
        "whether the plant lists them the wrong way round."
    ),
    "uncertain-gain": (
        "The steady gain from {channel!r} to {output!r} {span}, whatever the VAF. To settle it, step "
        "{channel!r} by itself, in open loop or by its set point: hold each level for {hold:,} samples, "
        "and go on for {total:,} or more."
    ),
    "seam-mismatch": (
        "Subsystem {subsystem!r} lies at the edge of a tile, and the two tiles disagree about its neighbor's "
        "state, so it may fit worse than its VAF says. Check the model on a new record."
    ),
}


# Causes come before the symptoms that they would explain, and all other warnings between the two.
_CAUSES = (
    "swapped-roles",
    "reversed-neighbor",
    "dead-sensor",
    "constant-input",
    "frozen-input",
    "plant-changed",
)
_SYMPTOMS = (
    *(
        "feedback",
        "weak-excitation",
        "short-record",
        "undecided-graph",
        "unlisted-input",
        "unlisted-neighbor",
        "missed-dynamics",
        "uncertain-gain",
    ),
    *("integrating", "stabilized", "not-validated", "poor-fit"),
)


def ranked(findings: Iterable[Finding]) -> list[Finding]:
    """With the likeliest cause of any trouble first."""
    ranks = {code: rank - len(_CAUSES) for rank, code in enumerate([*_CAUSES, "", *_SYMPTOMS])}
    return sorted(findings, key=lambda found: ranks.get(found.code, 0))


def finding(code: str, channel: str | None = None, subsystem: str | None = None, **facts: Any) -> Finding:
    message = (NOTES.get(code) or WARNINGS[code]).format(channel=channel, subsystem=subsystem, **facts)
    severity: Literal["info", "warning"] = "info" if code in NOTES else "warning"
    return Finding(code=code, message=message, severity=severity, channel=channel, subsystem=subsystem)
