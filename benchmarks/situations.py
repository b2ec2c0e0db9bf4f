"""What plants and their logs really do, each with its true plant. The tests and `accuracy` share them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter

import netsid
from benchmarks import plants
from benchmarks.plants import Known, building, chain, grid, noisy, sampled, switching

SAMPLES, DAY = 3000, 96


@dataclass(frozen=True)
class Experiment:
    """`hold` is that of the new inputs which a model is tried on; they arrive `lead` samples late."""

    known: Known
    u: np.ndarray
    y: np.ndarray
    hold: float = 40
    lead: int = 0
    listed: dict | None = None  # the plant as the user describes it, if not rightly

    def identify(self, **options):
        dataset = netsid.Dataset.from_arrays(u=self.u, y=self.y)
        return netsid.identify(dataset, self.listed or self.known.plant, options)

    def fit(self, model):
        """By output, the percent of the noise-free response to new steps that a model explains."""
        u = switching(np.random.default_rng(99), 7000, self.u.shape[1], self.hold)
        true = self.known.respond(np.roll(u, self.lead, axis=0))[3000:]
        found = model.simulate(u[:, [int(name[1:]) - 1 for name in model.network.input_names]])[3000:]
        return 100 * (1 - ((true - found) ** 2).mean(axis=0) / true.var(axis=0))


def step_test(known, rng, hold=40, samples=SAMPLES):
    u = switching(rng, samples, known.B.shape[1], hold)
    return Experiment(known, u, noisy(known.respond(u), rng), hold)


def white_test(known, rng):
    return Experiment(known, *known.record(rng, SAMPLES), hold=2)


def diffusion(graph, rng):
    """Heat passes several cells within a sample, and each cell has a core that is not measured."""
    known = sampled(graph, [[-0.4, 0.25], [0.06, -0.06]], [[1.3, 0], [0, 0]], [[0.3], [0]], rng)
    return step_test(known, rng, 8)


def vibration(rng, size=8):
    known = sampled(chain(size), [[0, 1], [-0.3, -0.2]], [[0, 0], [0.7, 0]], [[0], [1]], rng)
    return step_test(known, rng, 3)


def rod(rng, size=25, rate=15.0):
    """Sensors close together, with the temperatures at the two ends as the only inputs."""
    graph, ends = chain(size), np.zeros((size, 2))
    A = np.zeros((size, size))
    for i, near in enumerate(graph):
        A[i, near] = rate * rng.uniform(0.8, 1.2, len(near))
    ends[0, 0] = ends[-1, 1] = rate
    A -= np.diag(A.sum(axis=1) + ends.sum(axis=1))
    known = plants.held(Known(A, ends, np.eye(size), np.zeros((size, 2)), graph))
    listed = known.plant
    listed["subsystems"][0]["inputs"], listed["subsystems"][-1]["inputs"] = ["u1"], ["u2"]
    for subsystem in listed["subsystems"][1:-1]:
        subsystem["inputs"] = []
    return replace(step_test(known, rng, 20), listed=listed)


def pi_control(rng, closed=(True, True, True), moves=0.0):
    """Loops that reject disturbances, at set points that step by `moves`. Open loops get a step test."""
    known = plants.rooms(chain(len(closed)), rng)
    u, y = switching(rng, SAMPLES, len(closed), 10), np.empty((SAMPLES, len(closed)))
    x, integral = np.zeros(len(known.A)), 0.0
    for k, target in enumerate(moves * switching(rng, SAMPLES, len(closed), 60)):
        y[k] = known.C @ x + 0.02 * rng.normal(size=len(closed))
        integral = integral + 0.1 * (target - y[k])
        u[k] = np.where(closed, 0.8 * (target - y[k]) + integral, u[k])
        x = known.A @ x + known.B @ u[k] + 0.08 * rng.normal(size=len(x))
    return Experiment(known, u, y, 10)


def thermostats(rng):
    known = building(3, rng, gain=10)
    loads = lfilter([0.008], [1, -0.97], rng.normal(size=(SAMPLES, 3)), axis=0)
    targets = np.where((np.arange(SAMPLES)[:, None] + rng.integers(0, DAY, 3)) % DAY < 55, 1.0, -1.0)
    u, y, x = np.ones((SAMPLES, 3)), np.empty((SAMPLES, 3)), np.zeros(6)
    for k in range(SAMPLES):
        y[k] = known.C @ x + 0.03 * rng.normal(size=3)
        u[k] = np.where(np.abs(y[k] - targets[k]) > 0.4, np.sign(targets[k] - y[k]), u[k - 1])
        x = known.A @ x + known.B @ u[k] + loads[k] @ known.C
    return Experiment(known, u, y)


def timers(rng):
    known, hours = building(3, rng, gain=4), np.arange(SAMPLES)[:, None] + rng.integers(0, 30, 3)
    u = np.where(hours % DAY < rng.integers(30, 60, 3), 1.0, -1.0)
    return Experiment(known, u, noisy(known.respond(u), rng))


def sunshine(rng):
    """A daily disturbance on all rooms, which nobody logged."""
    known, u = building(3, rng), switching(rng, SAMPLES, 3, 40)
    sun = 0.01 * np.sin(2 * np.pi * np.arange(SAMPLES) / DAY).clip(0)
    return Experiment(known, u, noisy(known.respond(u, np.outer(sun - sun.mean(), known.C.sum(axis=0))), rng))


def coarse_sensors(rng):
    known, u = building(3, rng, gain=4), switching(rng, SAMPLES, 3, 120)
    return Experiment(known, u, np.round(2 * known.respond(u) + 0.05 * rng.normal(size=u.shape)) / 2, 120)


def slow_sensors(rng, every=10):
    made = step_test(building(3, rng), rng)
    made.y[np.arange(SAMPLES) % every != 0] = np.nan
    return made


def dead_time(rng, lead=150):
    made = step_test(building(3, rng), rng)
    return replace(made, u=made.u[lead:], y=made.y[:-lead], lead=lead)


def input_gap(rng):
    made = step_test(building(3, rng), rng)
    made.u[900:1400, 0] = np.nan
    return made


def stuck_input(rng):
    made = step_test(building(3, rng), rng)
    made.u[1200:1800, 1] = made.u[1200, 1]
    return made


def idle_input(rng):
    known, u = building(3, rng), switching(rng, SAMPLES, 3, 40)
    u[:, 1] = 1e-3 * rng.normal(size=SAMPLES)
    return Experiment(known, u, known.respond(u) + 0.02 * rng.normal(size=u.shape))


def changed_plant(rng):
    """From row 1,700 on, the heaters are 60 % stronger."""
    known, u = building(3, rng), switching(rng, SAMPLES, 3, 40)
    return Experiment(
        known, u, noisy(known.respond(u * np.where(np.arange(SAMPLES) < 1700, 1, 1.6)[:, None]), rng)
    )


def missing_edge(rng):
    made = step_test(building(4, rng), rng)
    listed = made.known.plant
    listed["subsystems"][1]["neighbors"], listed["subsystems"][2]["neighbors"] = ["s1"], ["s4"]
    return replace(made, listed=listed)


def sinusoids(rng):
    known, times = plants.rooms(chain(3), rng), np.arange(SAMPLES)[:, None]
    u = sum(np.sin(pace * times + rng.uniform(0, 6, 3)) for pace in (0.04, 0.13))
    return Experiment(known, u, noisy(known.respond(u), rng), 5)


SITUATIONS = {
    "Rooms on a grid, white inputs": lambda rng: white_test(plants.rooms(grid(4, 4), rng), rng),
    "Random dense coupling of order 2": lambda rng: white_test(plants.tangled(chain(12), [2] * 12, rng), rng),
    "Slow rooms with heavy walls": lambda rng: step_test(building(3, rng), rng),
    "Heat across several cells in a sample: chain": lambda rng: diffusion(chain(12), rng),
    "The same on a plate": lambda rng: diffusion(grid(4, 4), rng),
    "Masses and springs, exactly sampled": vibration,
    "A rod driven at its ends": rod,
    "Heaters on daily timers": timers,
    "Sunshine that nobody logged": sunshine,
    "Sensors in half-degree steps": coarse_sensors,
    "Outputs logged at every tenth row": slow_sensors,
    "A dead time of 150 samples": dead_time,
    "A gap of 500 samples in one input": input_gap,
    "PI loops, moving set points": lambda rng: pi_control(rng, moves=0.5),
    "PI loops, still set points": pi_control,
    "One PI loop left in auto": lambda rng: pi_control(rng, (False, True, False)),
    "Thermostats": thermostats,
}
