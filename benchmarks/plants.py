"""Plants with known dynamics for the tests, simulated without netsid's code."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

import netsid


@dataclass(frozen=True)
class Known:
    """x(k+1) = A x + B u, y = C x + D u. Each subsystem has the same number of inputs and of outputs."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    neighbors: list

    @property
    def plant(self):
        size = len(self.neighbors)
        m, r = self.B.shape[1] // size, len(self.C) // size
        return {
            "subsystems": [
                {
                    "name": f"s{i + 1}",
                    "inputs": [f"u{m * i + k + 1}" for k in range(m)],
                    "outputs": [f"y{r * i + k + 1}" for k in range(r)],
                    "neighbors": [f"s{j + 1}" for j in near],
                }
                for i, near in enumerate(self.neighbors)
            ]
        }

    def respond(self, u, disturbance=0.0, x0=0.0):
        drive = u @ self.B.T + disturbance
        x = np.zeros_like(drive)
        x[0] = x0
        for k in range(len(u) - 1):
            x[k + 1] = self.A @ x[k] + drive[k]
        return x @ self.C.T + u @ self.D.T

    def record(self, rng, samples=1500, noise=0.05):
        u = rng.normal(size=(samples, self.B.shape[1]))
        return u, noisy(self.respond(u), rng, noise)

    def controlled(self, rng, gain, samples=2500, disturbance=0.1):
        """Under proportional control towards set points that step now and then."""
        targets = np.repeat(rng.normal(size=(samples // 20, len(self.C))), 20, axis=0)
        u, y, x = np.empty_like(targets), np.empty_like(targets), np.zeros(len(self.A))
        for k, target in enumerate(targets):
            y[k] = self.C @ x + 0.02 * rng.normal(size=len(target))
            u[k] = gain * (target - y[k])
            x = self.A @ x + self.B @ u[k] + disturbance * rng.normal(size=len(x))
        return u, y

    def fit(self, model, level=0.0):
        """By output: the percent of the noise-free response to new inputs that a model explains."""
        u = level + np.random.default_rng(99).normal(size=(900, self.B.shape[1]))
        columns = [int(name[1:]) - 1 for name in model.network.input_names]
        true, found = self.respond(u)[300:], model.simulate(u[:, columns])[300:]
        return 100 * (1 - ((true - found) ** 2).mean(axis=0) / true.var(axis=0))


def noisy(y, rng, noise=0.05):
    return y + noise * y.std(axis=0) * rng.normal(size=y.shape)


def chain(size):
    return [[j for j in (i - 1, i + 1) if 0 <= j < size] for i in range(size)]


def grid(*shape):
    cells = np.array(list(np.ndindex(*shape)))
    return [np.flatnonzero(np.abs(cells - cell).sum(axis=1) == 1).tolist() for cell in cells]


def joined(neighbors, block, Bs, Cs):
    size = len(neighbors)
    A = np.block(
        [
            [
                block(i, j) if j in (i, *neighbors[i]) else np.zeros((len(Bs[i]), len(Bs[j])))
                for j in range(size)
            ]
            for i in range(size)
        ]
    )
    B, C = scipy.linalg.block_diag(*Bs), scipy.linalg.block_diag(*Cs)
    return Known(A, B, C, np.zeros((len(C), B.shape[1])), neighbors)


def rooms(neighbors, rng, spread=0.1):
    """Air that is heated, measured and exchanged with the neighbors, and a wall that stores heat."""

    def varied(values):
        return np.array(values) * (1 + spread * rng.uniform(-1, 1, np.shape(values)))

    share = 0.22 / max(1, *map(len, neighbors))

    def block(i, j):
        return varied([[0.35, 0.2], [0.15, 0.7]] if i == j else [[share, 0.0], [0.0, 0.2 * share]])

    return joined(
        neighbors, block, [varied([[0.5], [0.0]]) for _ in neighbors], [np.eye(1, 2)] * len(neighbors)
    )


def lags(neighbors, own, coupling):
    """First-order subsystems."""
    ones = [np.ones((1, 1))] * len(neighbors)
    return joined(
        neighbors, lambda i, j: np.array([[own(i) if i == j else coupling]]), [0.4 * b for b in ones], ones
    )


def tangled(neighbors, orders, rng, inputs=1, outputs=1):
    """Dense couplings between oscillating subsystems: hard for the subspace step alone."""

    def block(i, j):
        if i != j:
            return 0.12 * rng.normal(size=(orders[i], orders[j]))
        return (
            0.7
            * np.linalg.qr(rng.normal(size=(orders[i], orders[i])))[0]
            @ np.diag(rng.choice([-1, 1], orders[i]))
        )

    def entries(*shape):
        return rng.uniform(0.6, 1.4, shape) * rng.choice([-1, 1], shape)

    known = joined(
        neighbors, block, [entries(n, inputs) for n in orders], [entries(outputs, n) for n in orders]
    )
    return replace(known, A=known.A * 0.88 / np.abs(np.linalg.eigvals(known.A)).max())


def generic(neighbors, order, rng, coupling=0.12):
    """Every entry that the graph allows is random, and the slowest mode is at 0.9."""

    def radius(matrix):
        return np.abs(np.linalg.eigvals(matrix)).max()

    def block(i, j):
        entries = rng.normal(size=(order, order))
        return entries * (rng.uniform(0.5, 0.8) / radius(entries) if i == j else coupling)

    size = len(neighbors)
    known = joined(neighbors, block, rng.normal(size=(size, order, 1)), rng.normal(size=(size, 1, order)))
    return replace(known, A=known.A * 0.9 / radius(known.A))


def identify(known, u, y, **options):
    return netsid.identify(netsid.Dataset.from_arrays(u=u, y=y), known.plant, options)


def codes(result):
    return {finding.code for finding in result.findings}


def places(result, code):
    return {f.channel or f.subsystem for f in result.model.assessment.findings if f.code == code}


def sampled(neighbors, own, exchange, drive, rng, spread=0.1):
    """dx/dt with time in samples, sampled exactly. `exchange` drives a subsystem from a neighbor's state."""

    def varied(values):
        return np.array(values) * (1 + spread * rng.uniform(-1, 1, np.shape(values)))

    size, order = len(neighbors), len(own)
    links = {(i, j): varied(exchange) for i in range(size) for j in neighbors[i]}

    def block(i, j):
        return links[i, j] if i != j else varied(own) - sum(links[i, k] for k in neighbors[i])

    rates = joined(neighbors, block, [varied(drive) for _ in neighbors], [np.eye(1, order)] * size)
    return held(rates)


def held(rates):
    """The plant dx/dt = A x + B u, as seen once a sample with its inputs held in between."""
    n, m = rates.B.shape
    step = scipy.linalg.expm(np.block([[rates.A, rates.B], [np.zeros((m, n + m))]]))
    return replace(rates, A=step[:n, :n], B=step[:n, n:])


def building(size, rng, gain=1.0, air=0.08):
    """Rooms in a row with heavy walls, which take several hundred samples to settle."""
    own = np.array([[-air - 0.03, air], [0.012, -0.012]])
    exchange, graph = np.diag([0.02, 0.0]), chain(size)
    scales = rng.uniform(0.8, 1.2, (size, 2, 1))

    def block(i, j):
        return np.eye(2) + scales[i] * own - len(graph[i]) * exchange if i == j else exchange

    drives = [np.array([[0.03 * gain * rng.uniform(0.8, 1.2)], [0.0]]) for _ in graph]
    return joined(graph, block, drives, [np.eye(1, 2)] * size)


def switching(rng, samples, channels, hold):
    """Inputs at 1 or -1, each kept for `hold` samples on average."""
    return np.where(np.cumsum(rng.random((samples, channels)) < 1 / hold, axis=0) % 2, 1.0, -1.0)
