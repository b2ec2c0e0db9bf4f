"""Results as people read them in a terminal."""

from collections.abc import Sequence

from netsid.data.dataset import Description
from netsid.data.resampling import show_time
from netsid.findings import Finding
from netsid.model import Model
from netsid.monitoring import Check
from netsid.monitoring.online.results import Update
from netsid.report import gain_table, wording
from netsid.report.wording import count, percent
from netsid.statespace.assessment import Summary
from netsid_service.cli.terminal import print_line, print_table

_COLORS = {"good": "green", "doubtful": "yellow", "poor": "red"}
_MOST_SUBSYSTEMS, _WORST_SUBSYSTEMS, _MOST_CHANNELS = 12, 5, 100
_MOST_GAINS = 20


def identification(model: Model, summary: Summary) -> None:
    verdict = wording.verdict(summary)
    print_line(f"{verdict.headline}.", _COLORS[verdict.level], bold=True)
    print_line(verdict.reason)
    print_line()
    facts = [
        ("Plant", wording.shape(model.network)),
        (
            "Orders",
            ", ".join(f"{order} in {count(n, 'subsystem')}" for order, n in sorted(summary.orders.items())),
        ),
        ("Spectral radius", f"{summary.spectral_radius:.4f}"),
    ]
    if summary.graph:
        facts.insert(1, ("Graph", wording.graph(summary.graph)))
    for name, spread in (("simulation", summary.vaf.simulation), ("prediction", summary.vaf.prediction)):
        figures = spread and f"mean {percent(spread.mean)}, worst {percent(spread.min)}"
        facts.append((f"VAF in {name}", figures or "no score"))
    print_table(["", ""], facts)
    if assessment := model.assessment:
        listed = wording.listed_subsystems(assessment, _MOST_SUBSYSTEMS, _WORST_SUBSYSTEMS)
        first = "Subsystem" if len(listed) == summary.subsystems else "Worst subsystems"
        header = [first, "Order", "VAF in simulation", "VAF in prediction"]
        vafs = assessment.vaf_simulation, assessment.vaf_prediction
        print_line()
        print_table(
            header,
            [(model.network.names[i], model.orders[i], *(percent(vaf[i]) for vaf in vafs)) for i in listed],
            numbers=header[1:],
        )
    _gains(model)
    _findings(summary.findings)


def dataset(description: Description) -> None:
    channels = description.channels
    print_line(f"{count(description.samples, 'sample')} of {count(len(channels), 'channel')}", bold=True)
    facts = [
        ("sample time", wording.duration(description.sample_time) if description.sample_time else "unknown")
    ]
    if description.start is not None:
        facts.append(("start", show_time(description.start)))
    for name, value in description.reading or ():
        if value not in (None, ()):
            text = ", ".join(value) if isinstance(value, tuple) else str(value)
            facts.append((name.replace("_", " "), repr(text) if name in ("separator", "decimal") else text))
    print_table(["", ""], facts)
    print_line()
    header = ["Channel", "Unit", "Min", "Mean", "Max", "Std", "Missing"]
    rows = [
        (
            c.name,
            c.unit or "",
            *("" if v is None else f"{v:.5g}" for v in (c.min, c.mean, c.max, c.std)),
            c.missing,
        )
        for c in channels[:_MOST_CHANNELS]
    ]
    print_table(header, rows, numbers=header[2:])
    if len(channels) > len(rows):
        print_line(f"... and {len(channels) - len(rows):,} more, which --json lists.")
    _findings(description.findings)


def check(result: Check) -> None:
    scope = f"{count(result.checked, 'subsystem')} over {count(result.samples, 'sample')}"
    if result.alarms:
        print_line(f"{count(len(result.alarms), 'alarm')} in {scope}.", "red", bold=True)
    else:
        print_line(f"No alarm in {scope}.", "green", bold=True)
    for alarm in result.alarms:
        print_line(f"{alarm.subsystem} ({alarm.kind}): {alarm.message}")
    listed = result.subsystems[
        : _MOST_SUBSYSTEMS if len(result.subsystems) <= _MOST_SUBSYSTEMS else _WORST_SUBSYSTEMS
    ]
    header = ["Subsystem", f"Score (limit {result.threshold:.1f})", "VAF in simulation", "VAF in prediction"]
    rows = [
        (
            s.name,
            "" if s.score is None else f"{s.score:.1f}",
            percent(s.vaf_simulation),
            percent(s.vaf_prediction),
        )
        for s in listed
    ]
    print_line()
    print_table(header, rows, numbers=header[1:])
    _findings(result.findings)


def update(result: Update) -> None:
    """Nothing for healthy rows, so that cron mails only news."""
    for alarm in result.alarms:
        onset = f"row {alarm.onset}" if alarm.onset_time is None else show_time(alarm.onset_time)
        print_line(
            f"Alarm {alarm.number}, {alarm.subsystem} ({alarm.kind}) since {onset}: {alarm.message}", "red"
        )
    for alarm in result.cleared:
        print_line(f"Alarm {alarm.number}, {alarm.subsystem} ({alarm.kind}) has cleared.", "green")
    _findings([finding for finding in result.findings if finding.severity == "warning"])


def _gains(model: Model) -> None:
    table = gain_table.of(model, _MOST_GAINS)
    header = ["Output", "Input", "Gain", "95 % interval", "Unit", "Time constant", "Dead time", "Grade"]
    rows = [
        (r.output, r.input, r.gain, r.interval, r.unit, r.time_constant, r.dead_time, r.grade)
        for r in table.rows
    ]
    absent = {"95 % interval", "Grade"} if table.no_intervals else set()
    absent |= set() if table.has_units else {"Unit"}
    kept = [at for at, name in enumerate(header) if name not in absent]
    print_line()
    print_table(
        [header[at] for at in kept],
        [[row[at] for at in kept] for row in rows],
        numbers=["Gain", "95 % interval", "Time constant", "Dead time"],
    )
    for note in filter(None, (table.left_out, table.no_intervals)):
        print_line(note)


def _findings(findings: Sequence[Finding]) -> None:
    if findings:
        print_line()
    for finding in findings:
        places = "".join(f" ({place})" for place in wording.unnamed_places(finding))
        line = f"{finding.severity} {finding.code}: {finding.message}{places}"
        print_line(line, "yellow" if finding.severity == "warning" else None)
