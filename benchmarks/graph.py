"""The tables of docs/graph.md: how much of a graph `discover` gets right, and what that costs."""

import argparse
import time
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

import netsid
from benchmarks import plants, published
from benchmarks.plants import Known
from netsid.identification.graph import search
from netsid.identification.graph.outcome import Outcome
from netsid.identification.request import bind
from netsid.options import Options
from netsid.pipeline import Step

SIZE, SAMPLES, NOISE = 30, 4000, 10 ** (-25 / 20)
DISCOVER = {"graph": "discover"}


def ring(size):
    return [[(i - 1) % size, (i + 1) % size] for i in range(size)]


def tree(size, rng, most=4):
    neighbors = [[] for _ in range(size)]
    for i in range(1, size):
        parent = int(rng.choice([j for j in range(i) if len(neighbors[j]) < most]))
        neighbors[i].append(parent)
        neighbors[parent].append(i)
    return neighbors


def shuffled(neighbors, rng):
    order = rng.permutation(len(neighbors))
    return [np.argsort(order)[neighbors[i]].tolist() for i in order]


def masses(neighbors, rng, step=0.5, spring=0.4):
    """Lightly damped, in the paper's form. Positions are measured."""
    pushes = [np.array([[step**2], [step]]) / mass for mass in rng.uniform(0.8, 1.2, len(neighbors))]

    def block(i, j):
        own = [-rng.uniform(0.4, 0.8) - spring * len(neighbors[i]), -rng.uniform(0.15, 0.3)]
        return np.array([[1, step], [0, 1]]) + pushes[i] * own if i == j else pushes[i] * [spring, 0]

    return plants.joined(neighbors, block, pushes, [np.eye(1, 2)] * len(neighbors))


def cells(neighbors, rng):
    """Heat crosses several of them within a sample."""
    return plants.sampled(neighbors, [[-0.3, 0.2], [0.05, -0.05]], [[1.0, 0], [0, 0]], [[0.25], [0]], rng)


def sampled_masses(neighbors, rng):
    return plants.sampled(neighbors, [[0, 1.0], [-0.3, -0.15]], [[0, 0], [0.7, 0]], [[0], [1.0]], rng)


GRAPHS = {
    "Chain": lambda rng: plants.chain(SIZE),
    "Grid": lambda rng: plants.grid(5, SIZE // 5),
    "Tree": lambda rng: tree(SIZE, rng),
    "Ring": lambda rng: ring(SIZE),
}
# Each with the mean length of its inputs' steps, or none for white noise.
KINDS = {
    "Heat": (plants.rooms, None),
    "Masses and springs": (masses, None),
    "Generic, order 2": (lambda graph, rng: plants.tangled(graph, [2] * len(graph), rng), None),
    "Sampled heat, steps": (cells, 10),
    "Sampled masses, steps": (sampled_masses, 3),
}


def record(known: Known, rng, hold=None, samples=SAMPLES):
    shape = (samples, known.B.shape[1])
    u = plants.switching(rng, *shape, hold) if hold else rng.normal(size=shape)
    return u, plants.noisy(known.respond(u), rng, NOISE)


def edges(neighbors):
    return {(i, j) for i, own in enumerate(neighbors) for j in own}


def right(true, found):
    """Percent of the edges that are true or found."""
    true, found = edges(true), edges(found)
    return 100 * len(true & found) / len(true | found)


def outcome(plant, u, y, **options):
    """Of the search alone, with the network that it leads to."""
    chosen = Options.parse({"graph": "discover"} | options)
    source = bind(netsid.Dataset.from_arrays(u=u, y=y), netsid.Plant.parse(plant), chosen)
    finding, artifacts = search.GraphSearch(source, chosen), {}
    for stage in finding.stages(1.0):
        for index in reversed(range(stage.steps)):
            artifacts |= finding.run(Step(stage.name, index, artifacts.__getitem__, lambda share: None))
    found = Outcome.from_bytes(artifacts["graph"])
    return found, found.applied(finding.start.network, source.network)


def simulated(seed, kinds):
    print(f"| Plant | {' | '.join(GRAPHS)} |\n{'| --- ' * (1 + len(GRAPHS))}|")
    for name in kinds:
        (make, hold), row = KINDS[name], []
        for graph in GRAPHS.values():
            rng = np.random.default_rng(seed)
            known = make(shuffled(graph(rng), rng), rng)
            unlisted = replace(known, neighbors=[[]] * SIZE)
            model = plants.identify(unlisted, *record(known, rng, hold), **DISCOVER).model
            row.append(f"{right(known.neighbors, model.network.neighbors):.0f}, {known.fit(model).min():.2f}")
        print(f"| {name} | {' | '.join(row)} |", flush=True)


def measured():
    print("| Plant | Listed | Of these found | Reversed | Others found | Undecided |\n" + "| --- " * 6 + "|")
    for plant in published.plants(published.FOLDER):
        if plant.name in ("Seven rooms", "Five cars", "25 river gauges", "Five floors of a tower"):
            searched, network = outcome(plant.description, plant.u, plant.y)
            true = edges([map(network.index, own["neighbors"]) for own in plant.description["subsystems"]])
            found, undecided = edges(network.neighbors), searched.summary(network).counts["undecided"]
            back = {(i, j) for i, j in found - true if (j, i) in true}
            counts = len(true), len(true & found), len(back), len(found - true - back), undecided
            print(f"| {plant.name} | {' | '.join(map(str, counts))} |")


def large(size):
    layout = {"kind": "chain", "shape": [size]}
    spec = {"system": {"kind": "heat", "spread": 0.12}, "layout": layout, "samples": SAMPLES}
    dataset = netsid.simulate(spec).dataset
    order = np.random.default_rng(0).permutation(size)
    near = plants.chain(size)
    subsystems = [
        {
            "name": f"s{i}",
            "inputs": [f"u{i + 1}"],
            "outputs": [f"y{i + 1}"],
            "neighbors": [f"s{j}" for j in near[i]],
        }
        for i in order
    ]
    seconds, networks = [], []
    for options in ({}, DISCOVER):
        began = time.process_time()
        networks.append(
            netsid.identify(dataset, {"subsystems": subsystems}, options, workers=1).model.network
        )
        seconds.append(time.process_time() - began)
    share = right(*(network.neighbors for network in networks))
    print(f"{size:,} subsystems: given {seconds[0]:.0f} s, discovered {seconds[1]:.0f} s", end=", ")
    print(f"ratio {seconds[1] / seconds[0]:.1f}, edges right {share:.2f} %")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("simulated", "measured", "large"))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS), help="of simulated plants")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--size", type=int, default=5000, help="of the large plant")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        netsid.identify_simulated({"layout": {"kind": "chain", "shape": [80]}}, DISCOVER)  # loads the kernels
        if arguments.only in (None, "simulated"):
            simulated(arguments.seed, arguments.kinds)
        if arguments.only in (None, "measured"):
            measured() if published.FOLDER.is_dir() else print(f"There is no folder {published.FOLDER}.")
        if arguments.only in (None, "large"):
            large(arguments.size)


if __name__ == "__main__":
    main()
