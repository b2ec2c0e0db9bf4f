"""How often a check names the faulty subsystem, and how often it raises an alarm on a healthy record.

    python -m benchmarks.monitoring [--trials N] [--data FOLDER] [PART ...]

Every model is identified with no options, and every trial has new inputs, noise and a new place for the
fault. FOLDER holds the records of `benchmarks.published`, which are not part of netsid.
"""

import argparse
import math
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import netsid
from benchmarks import published
from netsid.arrays import Floats
from netsid.data.dataset import Dataset
from netsid.model import Model
from netsid.monitoring import Check
from netsid.simulation import simulate

RATES = (0.01, 0.1, 0.5)
SHARE, SENSORS, DAY = 0.65, 4, 144  # of a record to identify from; spoiled in each quarter; rows of the house
FAULTS = {
    "20 % less actuator gain": "actuator",
    "10 % change in one A": "dynamics",
    "bias of half a standard deviation": "sensor-bias",
    "stuck from the middle on": "sensor-stuck",
}


@dataclass(frozen=True)
class Chain:
    """A heat chain whose subsystems differ, the record its model comes from, and the records checked."""

    size: int = 200
    snr_db: float = 25
    identified_from: int = 2000
    samples: int = 1000
    hold: int = 1  # of the inputs in the checked records; those of the identification are white

    def models(self) -> tuple[Model, Model]:
        """The true one and the identified one."""
        dataset, plant, truth = simulate(
            {
                "system": {"kind": "heat", "spread": 0.1},
                "layout": {"kind": "chain", "shape": [self.size]},
                "samples": self.identified_from,
                "snr_db": self.snr_db,
            }
        )
        return truth, netsid.identify(dataset, plant).model

    def record(
        self, truth: Model, kind: str | None, i: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """It starts in motion. The noise is that of the healthy plant under white inputs."""
        lead, total = 200, 200 + self.samples
        white = rng.standard_normal((total, self.size))
        noise = truth.simulate(white).std(axis=0) * 10 ** (-self.snr_db / 20)
        u = white.repeat(self.hold, axis=0)[:total]
        own = sp.diags_array((np.arange(2 * self.size) // 2 == i).astype(float))
        if kind == "actuator":
            truth = replace(truth, B=truth.B - 0.2 * own @ truth.B)
        elif kind == "dynamics":
            truth = replace(truth, A=truth.A + rng.choice([-0.1, 0.1]) * own @ truth.A @ own)
        y = truth.simulate(u)[lead:] + noise * rng.standard_normal((self.samples, self.size))
        if kind == "sensor-bias":
            y[:, i] += rng.choice([-0.5, 0.5]) * y[:, i].std()
        elif kind == "sensor-stuck":
            y[self.samples // 2 :, i] = y[self.samples // 2, i]
        return u[lead:], y


def alarmed(check: Check, rate: float) -> bool:
    """Whether the check would have raised an alarm at another setting."""
    return (check.subsystems[0].score or 0) > math.log10(check.checked / rate)


def faults(trials: int) -> None:
    print("| Noise | Fault | Ranked first | With the right kind | With no other alarm | CPU s a check |")
    for chain in (Chain(), Chain(size=50, snr_db=10)):
        truth, model = chain.models()
        for seed, (name, kind) in enumerate(FAULTS.items()):
            rng, counts, seconds = np.random.default_rng([1, seed]), np.zeros(3, dtype=int), 0.0
            for i in rng.integers(chain.size, size=trials):
                record = chain.record(truth, kind, i, rng)
                begun = time.process_time()
                alarms = model.check(record).alarms
                seconds += time.process_time() - begun
                if alarms and alarms[0].subsystem == model.network.names[i]:
                    counts += [1, alarms[0].kind == kind, len(alarms) == 1]
            row = " | ".join(map(str, counts))
            print(
                f"| {chain.size} at {chain.snr_db} dB | {name} | {row} | {seconds / trials:.2f} |", flush=True
            )


def healthy(trials: int) -> None:
    print(f"| Healthy records | {' | '.join(f'Alarms at {rate:.0%}' for rate in RATES)} |")
    chains = {
        "200 subsystems": Chain(),
        "2 subsystems": Chain(size=2),
        "20 subsystems": Chain(size=20),
        "20, at 10 dB": Chain(size=20, snr_db=10),
        "20, model from 300 samples": Chain(size=20, identified_from=300),
        "20, model from 10,000 samples": Chain(size=20, identified_from=10_000),
        "20, records of 100 samples": Chain(size=20, samples=100),
        "20, records of 10,000 samples": Chain(size=20, samples=10_000),
        "20, inputs held for 40 samples": Chain(size=20, hold=40),
    }
    for seed, (name, chain) in enumerate(chains.items()):
        (truth, model), rng = chain.models(), np.random.default_rng([2, seed])
        checks = [model.check(chain.record(truth, None, 0, rng)) for _ in range(trials)]
        counts = [sum(alarmed(check, rate) for check in checks) for rate in RATES]
        print(f"| {name} | {' | '.join(map(str, counts))} |", flush=True)


def measured(folder: Path) -> None:
    """The rows after those identified from, in quarters: as they are, and with a sensor spoiled."""
    print("| Plant | Rows | Quarters alarmed | Bias | Stuck | Noise | Monitor's alarms | In the bands |")
    for plant in published.plants(folder):
        u, y, rng = plant.u, plant.y, np.random.default_rng(3)
        train = int(SHARE * len(y))
        model, half = identified(plant, train), y[:train].std(axis=0) / 2
        owners = [part["name"] for part in plant.description["subsystems"] for _ in part["outputs"]]
        loud, found = 0, {"bias": 0, "stuck": 0, "noise": 0}
        for rows in np.array_split(np.arange(train, len(u)), 4):
            loud += bool(first_named(model, u[rows], y[rows]))
            for kind in ["bias"] * SENSORS + ["stuck", "noise"]:
                k, onset = rng.integers(len(owners)), int(rng.uniform(0.3, 0.7) * len(rows))
                spoiled, later = y[rows], y[rows[onset:], k]
                noisy = later + half[k] * rng.standard_normal(len(later))
                spoiled[onset:, k] = {"bias": later + half[k], "stuck": later[0], "noise": noisy}[kind]
                found[kind] += first_named(model, u[rows], spoiled) == owners[k]
        alarms, inside = monitored(model, u[train:], y[train:])
        counts = " | ".join(map(str, [len(u) - train, loud, *found.values(), alarms]))
        print(f"| {plant.name} ({plant.credit}) | {counts} | {inside:.0%} |", flush=True)
        if plant.name == "Seven rooms":
            days = np.arange(len(u) // DAY * DAY).reshape(-1, DAY)
            for seen, judge in ((train // DAY, model), (len(days), identified(plant, len(u)))):
                loud_days = [day + 1 for day, rows in enumerate(days) if first_named(judge, u[rows], y[rows])]
                print(f"  Identified from {seen} of {len(days)} days, it alarms on the days {loud_days}")


def identified(plant: published.Published, rows: int) -> Model:
    return netsid.identify(Dataset.from_arrays(u=plant.u[:rows], y=plant.y[:rows]), plant.description).model


def first_named(model: Model, u: Floats, y: Floats) -> str | None:
    return next((alarm.subsystem for alarm in model.check(Dataset.from_arrays(u=u, y=y)).alarms), None)


def monitored(model: Model, u: Floats, y: Floats, steps: int = 20) -> tuple[int, float]:
    """The alarms at 1 % for the whole record, and the share of readings within the bands of forecasts."""
    monitor, alarms, inside = model.monitor({"span": len(u)}), 0, []
    for now in range(steps, len(u) - steps + 1, steps):
        alarms += len(
            monitor.update(Dataset.from_arrays(u=u[now - steps : now], y=y[now - steps : now])).alarms
        )
        planned = {f"u{k + 1}": values for k, values in enumerate(u[now : now + steps].T.tolist())}
        forecast, read = monitor.forecast(inputs=planned), y[now : now + steps]
        inside.append((forecast.low <= read) & (read <= forecast.high))
    return alarms, float(np.mean(inside))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help="faults, healthy or measured; by default all"
    )
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--data", type=Path, default=published.FOLDER, metavar="FOLDER")
    parser.add_argument(
        "--measured", dest="data", type=lambda path: Path(path).parent, help="FOLDER/measured"
    )
    arguments = parser.parse_args()
    parts = arguments.parts or ["faults", "healthy", *(["measured"] if arguments.data.is_dir() else [])]
    if set(parts) - {"faults", "healthy", "measured"} or (
        "measured" in parts and not arguments.data.is_dir()
    ):
        parser.error("the parts are faults, healthy and measured; the last needs the records in --data")
    with threadpool_limits(1):
        for part in parts:
            if part == "measured":
                print("\nMeasured plants")
                measured(arguments.data)
            else:
                print(f"\nOf {arguments.trials} trials")
                {"faults": faults, "healthy": healthy}[part](arguments.trials)


if __name__ == "__main__":
    main()
