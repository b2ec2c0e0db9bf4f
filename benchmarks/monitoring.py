"""How often a check names the faulty subsystem, and how often it raises an alarm on a healthy record.

    python -m benchmarks.monitoring [--trials N] [--measured FOLDER] [PART ...]

Every model is identified with no options, and every trial has new inputs, noise and a new place for the
fault. FOLDER holds these published records, which are not part of netsid:

- tclab.txt: two coupled heaters. J. Hedengren, APMonitor (github.com/APMonitor/arduino).
- TwinHouse.csv, TwinWeather.csv: seven rooms. IEA EBC Annex 58, in C. Ghiaus's copy
  (github.com/cmg-git/TwinHouse).
- platoon.csv: five cars behind a leader. European Commission JRC, OpenACC
  (github.com/thibault-charlottin/ACC-platoon-fuel-consumption).
- winding.dat: a web winder. Th. Bastogne, through DaISy of KU Leuven (github.com/robotsorcerer/FARNN).
"""

import argparse
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import netsid
from netsid.arrays import Floats
from netsid.data.dataset import Dataset
from netsid.model import Model
from netsid.monitoring import Check
from netsid.simulation import simulate

RATES = (0.01, 0.1, 0.5)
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


Units = list[tuple[list[int], list[int]]]  # for each output: its own inputs and its neighbors


def measured_plants(folder: Path) -> Iterator[tuple[str, Floats, Floats, Units, int]]:
    """Name, inputs, outputs, structure, and the rows to identify from. Inputs that none owns are shared."""
    rows = np.loadtxt(folder / "tclab.txt", delimiter=",", skiprows=1)
    yield "Heaters", rows[:, 1:3], rows[:, 3:5], [([0], [1]), ([1], [0])], 450
    house, weather = (np.loadtxt(folder / f"Twin{part}.csv", delimiter=";") for part in ("House", "Weather"))
    u = np.hstack([house[:, [23, 25, 26, 20, 21, 22, 3, 4, 29]], weather[:, [2, 5, 6, 7, 8]]])
    doors = [[1, 3], [0, 2, 3], [1, 4, 5], [0, 1, 4, 6], [2, 3, 5, 6], [2, 4, 6], [3, 4, 5]]
    rooms = list(zip([[0], [1], [2], [3], [], [4], [5]], doors, strict=True))
    yield "House", u, house[:, [11, 12, 13, 6, 8, 9, 10]], rooms, 3900
    cars = np.genfromtxt(folder / "platoon.csv", delimiter=",", skip_header=5, names=True)
    rows = np.column_stack([cars[f"Speed{i}"] for i in range(1, 7)])
    yield "Platoon", rows[:, :1], rows[:, 1:], [([0], []), *(([], [i]) for i in range(4))], 3600
    rows = np.loadtxt(folder / "winding.dat")
    yield "Winder", rows[:, :5], rows[:, 5:], [([0, 1, 3], [1]), ([1, 2, 4], [0])], 1750


def identify_measured(u: Floats, y: Floats, units: Units) -> Model:
    owned = {k for inputs, _ in units for k in inputs}
    subsystems = [
        {
            "name": f"s{i + 1}",
            "inputs": [f"u{k + 1}" for k in inputs],
            "outputs": [f"y{i + 1}"],
            "neighbors": [f"s{j + 1}" for j in neighbors],
        }
        for i, (inputs, neighbors) in enumerate(units)
    ]
    shared = [f"u{k + 1}" for k in range(u.shape[1]) if k not in owned]
    return netsid.identify(
        Dataset.from_arrays(u=u, y=y), {"subsystems": subsystems, "shared_inputs": shared}
    ).model


def measured(folder: Path) -> None:
    """The rows after those identified from, in quarters: as they are, and with each sensor spoiled."""
    print("| Plant | Rows | Quarters alarmed | Bias first | Stuck first | Monitor's alarms | In the bands |")
    for name, u, y, units, train in measured_plants(folder):
        model, deviations = identify_measured(u[:train], y[:train], units), y[:train].std(axis=0)
        loud, found = 0, np.zeros(2, dtype=int)
        for rows in np.array_split(np.arange(train, len(u)), 4):
            loud += bool(first_named(model, u[rows], y[rows]))
            for i in range(len(units)):
                biased, stuck, middle = y[rows], y[rows], len(rows) // 2
                biased[middle:, i] += deviations[i] / 2
                stuck[:, i] = stuck[0, i]
                found += [first_named(model, u[rows], spoiled) == f"s{i + 1}" for spoiled in (biased, stuck)]
        alarms, inside = monitored(model, u[train:], y[train:])
        print(
            f"| {name} | {len(u) - train} | {loud} of 4 | {found[0]} of {4 * len(units)} "
            f"| {found[1]} of {4 * len(units)} | {alarms} | {inside:.0%} |",
            flush=True,
        )
        if name == "House":
            days = np.arange(len(u) // 144 * 144).reshape(-1, 144)
            for seen, judge in ((train // 144, model), (len(days), identify_measured(u, y, units))):
                loud_days = [day + 1 for day, rows in enumerate(days) if first_named(judge, u[rows], y[rows])]
                print(f"  Identified from {seen} of {len(days)} days, it alarms on the days {loud_days}")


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
    parser.add_argument("--measured", type=Path, metavar="FOLDER", help="without it, that part is left out")
    arguments = parser.parse_args()
    parts = arguments.parts or ["faults", "healthy", *(["measured"] if arguments.measured else [])]
    if set(parts) - {"faults", "healthy", "measured"} or ("measured" in parts and not arguments.measured):
        parser.error("the parts are faults, healthy and measured; the last needs --measured FOLDER")
    with threadpool_limits(1):
        for part in parts:
            if part == "measured":
                print("\nMeasured plants")
                measured(arguments.measured)
            else:
                print(f"\nOf {arguments.trials} trials")
                {"faults": faults, "healthy": healthy}[part](arguments.trials)


if __name__ == "__main__":
    main()
