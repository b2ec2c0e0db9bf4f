"""How often the 95 % intervals of `model.gains()` hold the true gain, and how wide they are.

Each plant is the same for all seeds, so that the spread of the estimates is that of the experiment alone.
Only each subsystem's gain from its own input and from its neighbors' is counted.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

import netsid
from benchmarks import plants, published, situations


class Experiments:
    """Random numbers that give the plants of `situations` as seed 0 does, and all else by `seed`."""

    def __init__(self, seed):
        self._plant, self._rest = np.random.default_rng(0), np.random.default_rng([1, seed])

    def __getattr__(self, name):
        return getattr(self._plant if name == "uniform" else self._rest, name)


CASES = {
    "Step test, fast plant": lambda rng: situations.step_test(plants.rooms(plants.chain(3), rng), rng, 10),
    "Step test, slow plant": lambda rng: situations.step_test(plants.building(3, rng), rng),
    "Heaters on daily timers": situations.timers,
    "Thermostats": situations.thermostats,
    "Sunshine that nobody logged": situations.sunshine,
    "PI loops, moving set points": partial(situations.pi_control, moves=0.5),
    "PI loops, still set points": situations.pi_control,
}


def bounds(model):
    """Pairs by (gain, low, high), where an open end is infinite."""
    rows = sorted(model.gains(), key=lambda row: (int(row.output[1:]), int(row.input[1:])))
    return np.array(
        [(r.gain, -np.inf if r.low is None else r.low, np.inf if r.high is None else r.high) for r in rows],
        float,
    )


def trial(name, seed):
    made = CASES[name](Experiments(seed))
    A, B, C = made.known.A, made.known.B, made.known.C
    true = C @ np.linalg.solve(np.eye(len(A)) - A, B)
    near = np.abs(np.subtract.outer(range(3), range(3))) <= 1
    return np.column_stack([true.ravel(), bounds(made.identify().model)])[near.ravel()]


def large(seed, size=60, samples=6000, smoothing=0.0, **options):
    """A chain whose tile is taken in parts. Its nearby pairs by (true, gain, low, high)."""
    rng = Experiments(seed)
    known = plants.rooms(plants.chain(size), rng)
    u = rng.normal(size=(samples, size))
    y = known.respond(u)
    noise = lfilter([1.0], [1.0, -smoothing], rng.normal(size=y.shape), axis=0)
    rows = plants.identify(known, u, y + 0.05 * y.std(axis=0) * noise / noise.std(), **options).model.gains()
    true = known.C @ np.linalg.solve(np.eye(len(known.A)) - known.A, known.B)
    return np.array(
        [(true[int(r.output[1:]) - 1, int(r.input[1:]) - 1], r.gain, r.low, r.high) for r in rows]
    )


LARGE = {"Chain of 60, white noise": large, "Chain of 60, noise with memory": partial(large, smoothing=0.8)}


def halves(plant):
    """The share of the pairs whose intervals overlap, and of those that are bounded in both halves."""
    parts = np.array_split(np.arange(len(plant.y)), 2)
    datasets = (netsid.Dataset.from_arrays(u=plant.u[rows], y=plant.y[rows]) for rows in parts)
    first, second = (bounds(netsid.identify(dataset, plant.description).model) for dataset in datasets)
    overlap = (first[:, 1] <= second[:, 2]) & (second[:, 1] <= first[:, 2])
    bounded = np.isfinite(first[:, 1] + second[:, 1]) & (first[:, 2] > first[:, 1])
    return len(overlap), bounded.sum(), (overlap & bounded).sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--only", choices=("simulated", "measured"))
    arguments = parser.parse_args()
    with threadpool_limits(1), ProcessPoolExecutor(2) as pool, np.errstate(all="ignore"):
        if arguments.only != "measured":
            print("| Experiment | Holds the truth, % | Bounded, % | Relative width |\n" + "| --- " * 4 + "|")
        kinds = {name: (partial(trial, name), arguments.seeds) for name in CASES}
        kinds |= {name: (make, arguments.seeds // 10) for name, make in LARGE.items()}
        for name, (make, seeds) in kinds.items() if arguments.only != "measured" else ():
            true, gain, low, high = np.array(list(pool.map(make, range(seeds)))).T
            width = np.median(
                np.median(high - low, axis=1) / (2 * 1.96 * np.sqrt(np.mean((gain - true) ** 2, axis=1)))
            )
            holds, bounded = 100 * np.mean((low <= true) & (true <= high)), 100 * np.mean(np.isfinite(low))
            print(f"| {name} | {holds:.0f} | {bounded:.0f} | {width:.1f} |", flush=True)
        if arguments.only != "simulated" and published.FOLDER.is_dir():
            measured = list(published.plants(published.FOLDER))
            print("\n| Plant | Pairs | Bounded in both halves | Overlapping |\n" + "| --- " * 4 + "|")
            for plant, counts in zip(measured, pool.map(halves, measured), strict=True):
                print(f"| {plant.name} | {' | '.join(map(str, counts))} |", flush=True)


if __name__ == "__main__":
    main()
