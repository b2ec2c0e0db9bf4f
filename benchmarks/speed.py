"""netsid.identify against a plain simulation, against centralized peers, on two cores, and as it grows.

S is the time of a plain scipy.sparse loop that simulates the same network for the same samples. The error is
that of the response to new inputs, against the noise-free truth, in percent of its variance. Times are CPU
time on one thread, the best of a few runs, but for `cores`, which is the time on the clock.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import netsid
from benchmarks import peers, plants
from netsid.arrays import Floats
from netsid.kernels.warming import warm

METHODS: dict[str, dict[str, Any]] = {"subspace": {"method": "subspace", "order": 2}, "auto": {}}
RIVALS = {
    20: [peers.pbsid, peers.jax_sysid],
    100: [peers.pbsid, peers.nfoursid, peers.sippy],
    500: [peers.pbsid],
}


def best_time(action: Callable[[], Any], budget: float = 6.0) -> tuple[float, Any]:
    """Repeats the action while that stays within `budget` seconds."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < budget:
        began = time.process_time()
        value = action()
        times.append(time.process_time() - began)
    return min(times), value


class Chain:
    """`heat` subsystems differ by up to 12 %, and `sampled` ones are those in continuous time."""

    def __init__(self, size: int, samples: int, kind: str = "heat") -> None:
        self.size, self.name = size, f"{kind} {size:,} x {samples:,}"
        if kind == "generic":
            known = plants.generic(plants.chain(size), 3, np.random.default_rng(0))
            self.matrices, self.plant = [sp.csr_array(M) for M in (known.A, known.B, known.C)], known.plant
            u = np.random.default_rng(2).normal(size=(samples, size))
            y = plants.noisy(self._response(u), np.random.default_rng(3), 10 ** (-25 / 20))
            self.dataset = netsid.Dataset.from_arrays(u=u, y=y)
        else:
            system = {"kind": "heat", "spread": 0.12}
            spec = {"system": system, "layout": {"kind": "chain", "shape": [size]}, "samples": samples}
            sampled = {"coupling": "continuous"} if kind == "sampled" else {}
            self.dataset, self.plant, truth = netsid.simulate(spec | sampled)
            self.matrices = [truth.A, truth.B, truth.C]
        self.new_inputs = np.random.default_rng(1).standard_normal((1500, size))

    def _response(self, u: Floats) -> Floats:
        A, B, C = self.matrices
        drive = u @ B.T
        x = np.zeros(drive.shape)
        for k in range(len(drive) - 1):
            x[k + 1] = A @ x[k] + drive[k]
        return np.asarray(x @ C.T)

    def unit(self) -> float:
        """S."""
        return best_time(partial(self._response, self.dataset.values[:, : self.size].copy(order="C")), 2.0)[0]

    def error(self, response: Floats) -> float:
        wanted = self._response(self.new_inputs)[300:]
        return float(100 * (((response[300:] - wanted) ** 2).mean(axis=0) / wanted.var(axis=0)).mean())

    def fit(self, method: str, workers: int = 1) -> netsid.Result:
        return netsid.identify(self.dataset, self.plant, METHODS[method], workers=workers)

    def identify(self, method: str) -> tuple[float, float]:
        seconds, result = best_time(partial(self.fit, method))
        error, unit = self.error(result.model.simulate(self.new_inputs)), self.unit()
        warned = sorted({finding.code for finding in result.findings if finding.severity == "warning"})
        self.say(
            method, f"{seconds:7.2f} s {seconds / unit:6.1f} S   error {error:.4f} %   {' '.join(warned)}"
        )
        return seconds, error

    def memory(self, method: str) -> None:
        tracemalloc.start()
        self.fit(method)
        ratio = 1 + tracemalloc.get_traced_memory()[1] / self.dataset.values.nbytes
        tracemalloc.stop()
        self.say(method, f"peak memory {ratio:.2f} x the data, the data included")

    def against(self, peer: Callable[..., peers.Matrices], ours: dict[str, tuple[float, float]]) -> float:
        u, y = (np.ascontiguousarray(part) for part in np.hsplit(self.dataset.values, 2))
        seconds, matrices = best_time(partial(peer, u, y, 2 * self.size))
        error = self.error(peers.respond(matrices, self.new_inputs))
        ratios = "; ".join(f"{method} is {seconds / own:.1f} x as fast" for method, (own, _) in ours.items())
        self.say(peer.__name__, f"{seconds:7.2f} s   error {error:.4f} %   {ratios}")
        return seconds

    def say(self, method: str, words: str) -> None:
        print(f"{self.name:24} {method:9} {words}", flush=True)


def units() -> None:
    chain = Chain(500, 10_000)
    for method in METHODS:
        chain.identify(method)
        chain.memory(method)


def strong() -> None:
    Chain(500, 10_000, "generic").identify("auto")


def continuous_memory() -> None:
    Chain(500, 10_000, "sampled").memory("auto")


def rivals() -> None:
    curves: dict[str, list[tuple[int, float]]] = {}
    for size, own in RIVALS.items():
        chain = Chain(size, 10_000)
        ours = {method: chain.identify(method) for method in METHODS}
        times = {method: seconds for method, (seconds, _) in ours.items()}
        for name, seconds in (times | {peer.__name__: chain.against(peer, ours) for peer in own}).items():
            curves.setdefault(name, []).append((size, seconds))
    plot(curves)


def plot(curves: dict[str, list[tuple[int, float]]]) -> None:
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        axes.loglog(*zip(*points, strict=True), "o-" if name in METHODS else "s--", label=name)
    axes.set(xlabel="subsystems (10,000 samples)", ylabel="seconds")
    axes.set_xticks(list(RIVALS), map(str, RIVALS))
    axes.set_xticks([], minor=True)
    axes.grid(which="major", alpha=0.3)
    axes.legend(frameon=False, loc="lower right", ncols=3)
    figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "scaling.png", dpi=110)


def growth(kind: str = "heat", size: int = 200, samples: int = 5000) -> None:
    methods, times = ["auto"] if kind == "sampled" else METHODS, []
    for shape in ((size, samples), (10 * size, samples), (size, 10 * samples)):
        chain = Chain(*shape, kind)
        times.append(np.array([chain.identify(method)[0] for method in methods]))
    for method, wider, longer in zip(methods, times[1] / times[0], times[2] / times[0], strict=True):
        print(f"{kind} {method}: {wider:.1f} x for 10 x the subsystems, {longer:.1f} x for the samples")


def cores() -> None:
    chain, seconds, models = Chain(4000, 4000), [], []
    for workers in (1, 2):
        began = time.perf_counter()
        models.append(chain.fit("auto", workers).model)
        seconds.append(time.perf_counter() - began)
    same = all((getattr(models[0], name) != getattr(models[1], name)).nnz == 0 for name in "ABCDK")
    ratio = f"{seconds[0] / seconds[1]:.2f} x as fast"
    chain.say(
        "auto", f"{seconds[0]:.1f} s; on two cores {ratio}, with {'the same' if same else 'another'} model"
    )


PARTS: dict[str, Callable[[], None]] = {
    "units": units,
    "generic": strong,
    "peers": rivals,
    "growth": growth,
    "sampled": partial(growth, "sampled", 100, 2000),
    "memory": continuous_memory,
    "cores": cores,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    warm()
    with threadpool_limits(1):
        for part in parser.parse_args().only:
            PARTS[part]()
