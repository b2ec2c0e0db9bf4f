"""From the subsystems that look wrong to the faults that make them so.

A fault shows in its neighbors too, at times more than where it lies. So the fault that explains the
most is named first and its effect is taken out of the innovations; only what still looks wrong after
that gets an alarm of its own.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from netsid.arrays import Floats
from netsid.monitoring import baseline
from netsid.monitoring.jumps import Jump
from netsid.monitoring.regions import Region
from netsid.monitoring.results import Alarm
from netsid.monitoring.reviewing import Review, Stuck, review
from netsid.monitoring.scores import HIGHEST, RESOLUTION, jitter, score
from netsid.monitoring.signatures import Fit, Signatures, plausible
from netsid.monitoring.tracking import without_transients
from netsid.plant.network import Network

_MOST_ALARMS = 100
_MOST_FITS = 20  # rounds of fitting, after which the remaining alarms get no kind
_CANDIDATES = 8
_INEXACT = 0.02  # the share of a fault's excess that an error in the model may put in the wrong place
_REACH = 2  # hops, since a sensor in between may see little of what passes
_EXPLAINED = 1 / 3  # a subsystem is explained when no more than this share of its excess is left


def diagnose_after(
    jumps: list[Jump], region: Region, scores: dict[int, float], threshold: float
) -> list[Alarm]:
    """An alarm for each sensor that jumped, and those of `diagnose` for what is wrong without the jumps."""
    network, y = region.model.network, region.y.copy()
    for jump in jumps:
        y[jump.row :, jump.output] -= jump.size
    mended = replace(region, y=y)
    alarms = diagnose(mended, review(mended), scores, threshold)
    if len(kept := [jump for jump in jumps if not _misled(region, jump, alarms)]) < len(jumps):
        return diagnose_after(kept, region, scores, threshold)
    for k in dict.fromkeys(jump.output for jump in jumps):
        own, i = [jump for jump in jumps if jump.output == k], network.output_owners[k]
        jump, rivals = own[0], [alarm for alarm in alarms if alarm.subsystem == network.names[i]]
        shift = float(np.sqrt(np.nanmean((region.y[:, k] - y[:, k]) ** 2)))
        severity = shift / np.fmax(region.noise[k], RESOLUTION * abs(jump.size))
        stuck = any(
            (alarm.kind, alarm.channel) == ("sensor-stuck", network.output_names[k]) for alarm in rivals
        )
        if stuck or any(alarm.severity > severity for alarm in rivals if alarm.onset != jump.row):
            continue
        # A jump is measured on a few rows. What it left over was measured on all that follow.
        for alarm in rivals:
            if (alarm.kind, alarm.channel) == ("sensor-bias", network.output_names[k]) and len(own) == 1:
                jump = replace(jump, size=jump.size + (alarm.size or 0.0))
        alarms = [alarm for alarm in alarms if alarm not in rivals or alarm.channel in _others(network, k)]
        named = {alarm.subsystem for alarm in alarms}
        affected = [network.names[j] for j in network.adjacent[i] if j in scores]
        alarm = jumped(network, jump, severity)
        again = f" It jumps again in row {own[1].row}, by {own[1].size:+.3g}." if len(own) > 1 else ""
        changes = {
            "affected": tuple(name for name in affected if name not in named)[:20],
            "message": alarm.message + again,
            "score": max(scores.get(i, 0.0), jump.score),
        }
        alarms.append(alarm.model_copy(update=changes))
    return _ranked(alarms)


def jumped(network: Network, jump: Jump, severity: float) -> Alarm:
    channel = network.output_names[jump.output]
    return Alarm(
        subsystem=network.names[network.output_owners[jump.output]],
        kind="sensor-bias",
        message=f"Sensor {channel!r} has jumped, and reads {abs(jump.size):.3g} too "
        f"{'high' if jump.size > 0 else 'low'}. Recalibrate it.",
        channel=channel,
        size=jump.size,
        score=jump.score,
        severity=severity,
        onset=jump.row,
    )


def with_shifts(alarms: list[Alarm], region: Region, shifts: list[Jump]) -> list[Alarm]:
    """`alarms`, and one for each shift that no fault nearby explains. That would be a false witness."""
    network, alarms = region.model.network, list(alarms)
    for shift in sorted(shifts, key=lambda shift: -shift.score):
        i, named = network.output_owners[shift.output], {name for a in alarms for name in involved(a)}
        if not any(network.names[j] in named for j in (i, *network.adjacent[i])):
            error = abs(shift.size) * np.sqrt(1 - shift.row / len(region.y))
            severity = error / np.fmax(region.noise[shift.output], RESOLUTION * error)
            alarms.append(shifted(network, shift, severity))
    return _ranked(alarms)


def shifted(network: Network, shift: Jump, severity: float) -> Alarm:
    """Over many rows, a sensor's step looks much like a slower change, or one of the plant itself."""
    changes = {
        "message": f"Sensor {network.output_names[shift.output]!r} reads {abs(shift.size):.3g} "
        f"{'higher' if shift.size > 0 else 'lower'} than its past and the channels around it suggest. "
        "Recalibrate it, or look for a new load there.",
        "alternatives": ("sensor-drift", "disturbance"),
        "onset": shift.row or None,
    }
    return jumped(network, shift, severity).model_copy(update=changes)


def involved(alarm: Alarm) -> tuple[str, ...]:
    return alarm.subsystem, *alarm.affected


def _misled(region: Region, jump: Jump, alarms: list[Alarm]) -> bool:
    """Whether a neighbor had a greater fault by then, which makes it a false witness."""
    network = region.model.network
    around = {network.names[j] for j in network.adjacent[network.output_owners[jump.output]]}
    severity = abs(jump.size) / region.noise[jump.output] * np.sqrt(1 - jump.row / len(region.y))
    return any(a.subsystem in around and (a.onset or 0) <= jump.row and a.severity > severity for a in alarms)


def _others(network: Network, output: int) -> list[str]:
    """The other sensors of an output's subsystem."""
    return [network.output_names[k] for k in network.outputs[network.output_owners[output]] if k != output]


def diagnose(region: Region, seen: Review, scores: dict[int, float], threshold: float) -> list[Alarm]:
    """Alarms, most severe first, for the subsystems in `scores`, which is by position in the region."""
    network, e = region.model.network, seen.innovations
    stuck = [run for run in seen.stuck if network.output_owners[run.output] in scores]
    alarms = [
        stuck_sensor(region, [run for run in stuck if run.output == k]) for k in {run.output for run in stuck}
    ]

    def measure() -> tuple[Floats, Floats]:
        return score(network, region.u, seen.predicted.y + e, e, region.healthy)

    table, current = measure()
    noise = _noise(table, region.healthy)
    suspects = [i for i in scores if current[i] > threshold]
    named: set[int] = set()
    while suspects and len(named) < _MOST_ALARMS:
        before = _excess(region, table, noise)
        center = max(suspects, key=lambda i: before[i])
        onset = _onset(e[:, list(network.outputs[center])] / noise[list(network.outputs[center])])
        fits: list[Fit] = []
        if len(named) < _MOST_FITS:
            signatures = Signatures(region.model, seen, e, noise, onset)
            fits = _likeliest(signatures, center, suspects, named)
        noisy = _noisy(region, center, table, noise)
        if noisy and fits and fits[0].kind == "dynamics":  # the predictor passes noise on to the state
            fits = []
        if fits:
            effect = np.where(np.isnan(e), np.nan, 0.0)
            effect[onset:] += signatures.effect(max(fits, key=lambda fit: fit.explained))
            # On a slow plant the fitted initial state has taken up part of the fault, which so looks smaller.
            effect = without_transients(region.model, effect, noise, region.experiments)
            overlap, energy = (np.nansum(effect * other / noise**2) for other in (e, effect))
            size = float(overlap / max(energy, 1e-300))
            fits = [replace(fit, weights=size * fit.weights) for fit in fits]
            kept, e = e, e - size * effect
            fitted, current = measure()
            after = _excess(region, fitted, noise)
            if after[center] <= before[center] / 2:
                table = fitted
                affected = [
                    i for i in suspects if current[i] <= threshold or after[i] <= _EXPLAINED * before[i]
                ]
                after[center] = max(after[center], _INEXACT * before[center])
                affected += _fading(region, center, suspects, after)
            else:
                e, fits = kept, []
        if not fits:
            affected = _fading(region, center, suspects, before)
        culprit = fits[0].subsystem if fits else center
        affected = sorted({center, *affected} - {culprit}, key=lambda i: -before[i])
        showing = [culprit, *affected]
        suspects = [i for i in suspects if i not in showing]
        named.add(culprit)
        alarms.append(
            Alarm(
                subsystem=network.names[culprit],
                score=max(min(scores.get(i, 0.0), HIGHEST) for i in showing),
                severity=float(np.sqrt(before[showing].sum() / len(e))),
                onset=onset or None,
                affected=tuple(network.names[i] for i in affected[:20]),
                **_describe(network.names[culprit], fits, noisy),
            )
        )
    return _ranked(alarms)


def _ranked(alarms: list[Alarm]) -> list[Alarm]:
    return sorted(alarms, key=lambda alarm: (-alarm.severity, alarm.subsystem))[:_MOST_ALARMS]


def _noise(table: Floats, healthy: Floats) -> Floats:
    """By output, the size of a healthy innovation; without a baseline, of what no probe explains."""
    known = np.where(np.isnan(healthy), baseline.widened(table), healthy)
    power = np.where(np.isnan(healthy[:, baseline.POWER]), table[:, baseline.LEFT], known[:, baseline.POWER])
    power = np.fmax(power, RESOLUTION**2 * known[:, baseline.SWING])
    return np.sqrt(np.where(power > 0, power, 1.0))


def _excess(region: Region, table: Floats, noise: Floats) -> Floats:
    """By subsystem, the energy of its innovations beyond healthy noise."""
    projected = (table[:, baseline.PROJECTION] ** 2).sum(axis=1) / noise**2
    louder = table[:, baseline.SAMPLES] * (table[:, baseline.LEFT] / noise**2 - 1.2).clip(0)
    return np.bincount(region.model.network.output_owners, np.nan_to_num(projected + louder)).astype(float)


def _onset(e: Floats) -> int:
    """The row at which innovations in healthy units step up from a healthy level, or 0."""
    energy, count = np.nansum(e**2, axis=1).cumsum(), np.isfinite(e).sum(axis=1).cumsum()
    rest = count[-1] - count
    early, late = (energy / count.clip(1)).clip(1e-6), ((energy[-1] - energy) / rest.clip(1)).clip(1e-6)
    gain = count[-1] * np.log(early[-1]) - count * np.log(early) - rest * np.log(late)
    gain[np.minimum(count, rest) < 10] = 0
    last = int(gain.argmax())
    return last + 1 if gain[last] > 40 and early[last] < min(late[last] / 2, 3.0) else 0


def _likeliest(signatures: Signatures, center: int, suspects: list[int], named: set[int]) -> list[Fit]:
    """Climbs from `center` to the subsystem whose fault explains the most, and gives its plausible fits."""
    network = signatures.model.network
    tried: dict[int, list[Fit]] = {}
    best = center
    while True:
        around = sorted(
            network.halo([best], 2, upstream=False), key=lambda i: i not in network.neighbors[best]
        )
        nearby = [i for i in around if i in suspects or i in network.neighbors[best]]
        for i in [best, *nearby[:_CANDIDATES]]:
            if i not in tried and i not in named:
                tried[i] = signatures.fits(i)
        if not tried:
            return []
        leader = max(tried, key=lambda i: max(fit.explained for fit in tried[i]))
        if leader == best:
            return plausible(tried[best])
        best = leader


def _fading(region: Region, center: int, suspects: list[int], excess: Floats) -> list[int]:
    """The suspects to which the excess falls away from `center`, as that of a fault there would."""
    reached = [center]
    for i in reached:
        around = region.model.network.halo([i], _REACH, upstream=False)
        lesser = (j for j in around if excess[j] <= excess[i] / 2)
        reached += [j for j in lesser if j in suspects and j not in reached]
    return reached


def _noisy(region: Region, i: int, table: Floats, noise: Floats) -> str | None:
    """The sensor of subsystem i, if any, whose innovations are loud and mostly jitter."""
    network = region.model.network
    k = max(network.outputs[i], key=lambda k: np.nan_to_num(table[k, baseline.POWER] / noise[k] ** 2))
    shaken = jitter(table)[k] > max(table[k, baseline.POWER] / 2, noise[k] ** 2)
    return network.output_names[k] if shaken else None


def _describe(subsystem: str, fits: list[Fit], noisy: str | None) -> dict[str, Any]:
    if not fits and noisy:
        message = f"Sensor {noisy!r} jitters far more than it did. Check its wiring and its filter."
        return {"kind": "unexplained", "channel": noisy, "message": message}
    if not fits:
        return {
            "kind": "unexplained",
            "message": f"Subsystem {subsystem!r} departs from the model in a way that no single steady fault "
            "explains. Look for a noisy sensor, an unmeasured disturbance or a fault that comes and goes.",
        }
    fit = fits[0]
    size, channel = float(fit.weights[0]), fit.channel
    kind = "sensor-stuck" if fit.kind == "sensor-gain" and abs(size + 1) < 0.1 else fit.kind
    messages = {
        "sensor-bias": f"Sensor {channel!r} reads {abs(size):.3g} too {'high' if size > 0 else 'low'}. "
        "Recalibrate it.",
        "sensor-drift": f"Sensor {channel!r} drifts by {size:+.3g} in this record. Recalibrate it.",
        "sensor-gain": f"Sensor {channel!r} shows {1 + size:.0%} of each change. Recalibrate it.",
        "sensor-stuck": f"Sensor {channel!r} no longer follows the plant. Check it and its wiring.",
        "actuator": f"Input {channel!r} has {1 + size:.0%} of its former effect, or is offset. Check its "
        "actuator and how it is logged.",
        "disturbance": f"Subsystem {subsystem!r} is pushed by something steady that no input records. "
        "Look for a new load or a leak.",
        "dynamics": f"The dynamics or couplings of subsystem {subsystem!r} have changed. Inspect it, and "
        "identify a new model if the change is meant.",
    }
    # Changed dynamics can imitate nearly anything, and drift or gain include a bias, so they add no news.
    nested = {fit.kind, "dynamics", *(("sensor-drift", "sensor-gain") if fit.kind == "sensor-bias" else ())}
    rivals = [other.kind for other in fits if other.explained >= fit.explained - fit.doubt]
    alternatives = [kind for kind in dict.fromkeys(rivals) if kind not in nested]
    doubt = f" The data fit these as well: {', '.join(alternatives)}." if alternatives else ""
    return {
        "kind": kind,
        "channel": channel,
        "size": size if channel and kind != "sensor-stuck" else None,
        "alternatives": alternatives,
        "message": messages[kind] + doubt,
    }


def stuck_sensor(region: Region, runs: list[Stuck]) -> Alarm:
    network, k = region.model.network, runs[0].output
    samples = sum(run.rows.stop - run.rows.start for run in runs)
    return Alarm(
        subsystem=network.names[network.output_owners[k]],
        kind="sensor-stuck",
        channel=network.output_names[k],
        score=HIGHEST,
        severity=float(np.linalg.norm([run.severity for run in runs])),
        onset=runs[0].rows.start or None,
        message=f"Sensor {network.output_names[k]!r} stands still for {samples} of {len(region.y)} samples, "
        f"first at {region.y[runs[0].rows.start, k]:g}. Check it, its range and its wiring.",
    )
