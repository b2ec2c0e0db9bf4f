"""netsid.identify against a plain simulation, against centralized peers, and as the problem grows.

The plant is a heat chain whose subsystems differ. S is the time of a plain scipy.sparse loop that
simulates the same network for the same samples. The error is that of the response to new inputs,
against the noise-free truth, in percent of its variance. One BLAS thread; the best of a few runs.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import netsid
from benchmarks import peers
from netsid.arrays import Floats

METHODS: dict[str, dict[str, Any]] = {"subspace": {"method": "subspace", "order": 2}, "auto": {}}


def best_time(action: Callable[[], Any], budget: float = 6.0) -> tuple[float, Any]:
    """Repeats the action while that stays within `budget` seconds."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < budget:
        began = time.perf_counter()
        value = action()
        times.append(time.perf_counter() - began)
    return min(times), value


class Chain:
    def __init__(self, size: int, samples: int) -> None:
        spec = {"system": {"kind": "heat", "spread": 0.12}, "layout": {"kind": "chain", "shape": [size]}}
        self.dataset, self.plant, self.truth = netsid.simulate(spec | {"samples": samples, "snr_db": 25})
        self.size, self.name = size, f"{size:,} x {samples:,}"
        self.u, self.y = (np.ascontiguousarray(part) for part in np.hsplit(self.dataset.values, 2))
        self.new_inputs = np.random.default_rng(1).standard_normal((1500, size))
        self.unit = best_time(self._plain_simulation)[0]

    def _plain_simulation(self) -> Floats:
        A, drive = self.truth.A, self.u @ self.truth.B.T
        x = np.zeros(drive.shape)
        for k in range(len(drive) - 1):
            x[k + 1] = A @ x[k] + drive[k]
        return np.asarray(x @ self.truth.C.T)

    def error(self, response: Floats) -> float:
        wanted = self.truth.simulate(self.new_inputs)[300:]
        return float(100 * (((response[300:] - wanted) ** 2).mean(axis=0) / wanted.var(axis=0)).mean())

    def identify(self, method: str) -> tuple[float, float]:
        seconds, result = best_time(lambda: netsid.identify(self.dataset, self.plant, METHODS[method]))
        error = self.error(result.model.simulate(self.new_inputs))
        print(
            f"{self.name:17} {method:9} {seconds:8.2f} s {seconds / self.unit:7.1f} S   error {error:.4f} %",
            flush=True,
        )
        return seconds, error

    def memory(self, method: str) -> None:
        tracemalloc.start()
        netsid.identify(self.dataset, self.plant, METHODS[method])
        ratio = 1 + tracemalloc.get_traced_memory()[1] / self.dataset.values.nbytes
        tracemalloc.stop()
        print(f"{self.name:17} {method:9} peak memory {ratio:.2f} x the data, the data included", flush=True)

    def against(self, peer: Callable[..., peers.Matrices], ours: dict[str, tuple[float, float]]) -> float:
        seconds, matrices = best_time(partial(peer, self.u, self.y, 2 * self.size))
        error = self.error(peers.respond(matrices, self.new_inputs))
        ratios = "; ".join(
            f"{m} {seconds / s:.1f} x as fast with {e / error:.3f} of its error" for m, (s, e) in ours.items()
        )
        print(
            f"{self.name:17} {peer.__name__:9} {seconds:8.2f} s   error {error:.4f} %   {ratios}", flush=True
        )
        return seconds


def plot(curves: dict[str, dict[int, float]], path: Path) -> None:
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        axes.loglog(
            *zip(*sorted(points.items()), strict=True), "o-" if name in METHODS else "s--", label=name
        )
    axes.set(xlabel="subsystems (10,000 samples)", ylabel="seconds")
    axes.grid(which="major", alpha=0.3)
    axes.legend(frameon=False, loc="lower right", ncols=2)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only 500 subsystems, without the peers")
    parser.add_argument("--figure", type=Path, default=Path("docs/figures/scaling.png"))
    arguments = parser.parse_args()
    rivals = {100: [peers.pbsid, peers.nfoursid, peers.sippy], 500: [peers.pbsid], 50: [peers.pbsid]}
    curves: dict[str, dict[int, float]] = {method: {} for method in METHODS}
    for size in [500] if arguments.quick else [50, 100, 500, 5000]:
        chain = Chain(size, 10_000)
        print(f"{chain.name:17} S = {chain.unit:.3f} s")
        ours = {method: chain.identify(method) for method in METHODS}
        for method in METHODS:
            curves[method][size] = ours[method][0]
            if size == 500:
                chain.memory(method)
        for peer in [] if arguments.quick else rivals.get(size, []):
            curves.setdefault(f"{peer.__name__}, centralized", {})[size] = chain.against(peer, ours)
    if arguments.quick:
        return
    plot(curves, arguments.figure)
    longer = Chain(500, 100_000)
    for method in METHODS:
        base, seconds = curves[method][500], longer.identify(method)[0]
        print(
            f"{method}: ten times the subsystems take {curves[method][5000] / base:.1f} x the time, "
            f"ten times the samples {seconds / base:.1f} x"
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
