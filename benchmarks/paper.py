"""The experiment of Haber and Verhaegen's paper: its table, printed, and its figures, drawn."""

import argparse
import time
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from rich.console import Console
from rich.progress import track
from threadpoolctl import threadpool_limits

from netsid.analysis import analyze
from netsid.api import identify
from netsid.arrays import Floats
from netsid.data.dataset import Dataset
from netsid.model import Model
from netsid.simulation import Simulation, identify_simulated
from netsid.simulation.record import SimulatedRecord
from netsid.simulation.truth import Truth

SUBSYSTEMS = 500
RECORDED = 6  # the paper's inputs reach no further than the sixth subsystem
MODELED = 8  # those beyond cause less than a millionth of the second output's variance
EXPERIMENT = {"system": "heat", "layout": {"kind": "chain", "shape": [SUBSYSTEMS]}, "samples": 2000}
WINDOWS = {"past": 15, "future": 10}
SUBSPACE = {"method": "subspace", "form": "ssarx", "order": 2, **WINDOWS}
INPUTS: dict[int, dict[str, Any]] = {
    1: {},
    2: {"outputs": {"radius": 1, "lags": [0]}},
    3: {"outputs": {"radius": 1, "lags": [0, 1]}, "inputs": {"radius": 1, "lags": [1]}},
    4: {"outputs": {"radius": 4, "lags": [1]}, "inputs": {"radius": 4, "lags": [1]}},
    5: {"outputs": {"radius": 4, "lags": [0, 1]}, "inputs": {"radius": 4, "lags": [1]}},
}
RIDGED, POOLED = "netsid, ridge 0.05", "netsid, default ridge, `identical`"
ROWS: dict[str, dict[str, Any]] = {
    "netsid, no ridge": {"regularization": 0},
    "netsid, default ridge": {},
    RIDGED: {"regularization": 0.05},
    POOLED: {"identical": True},
}
PUBLISHED = {
    "Paper, no ridge": ["40", "99.7", "5", "30", "20"],
    "Paper, ridge 0.05": ["none", "99.6", "97.7", "99.2", "98.5"],
}
TRUE = {"A": [0.466, 0.6796], "E": [0.1068, 0.1068]}
NOISE = {"25 dB": 25.0, "no noise": None}
METHODS = {"subspace": "`subspace`, input 2, 6 subsystems", "auto": "`auto`, 500 subsystems"}


@dataclass
class Measured:
    """Each list has one entry for each run."""

    vaf: dict[tuple[str, int], list[Floats]] = field(default_factory=lambda: defaultdict(list))  # s1, s2
    eigenvalues: dict[tuple[str, str, str], list[Any]] = field(default_factory=lambda: defaultdict(list))
    singular_values: dict[int, list[float]] = field(default_factory=dict)  # by input, of the last run


def first_subsystems(count: int, run: int, snr_db: float | None = 25.0) -> Dataset:
    """Their inputs, then their outputs, as they move within the whole chain."""
    record = SimulatedRecord(Truth(Simulation.parse(EXPERIMENT | {"snr_db": snr_db})), run)
    columns = [*range(count), *range(SUBSYSTEMS, SUBSYSTEMS + count)]
    return Dataset([record.names[column] for column in columns], record.read(columns))


def fit(dataset: Dataset, options: dict[str, Any]) -> Model:
    plant = {"layout": {"kind": "chain", "shape": [MODELED]}, "inputs": ["u{i}"], "outputs": ["y{i}"]}
    return identify(dataset, plant, SUBSPACE | options).model


def measure_subspace(measured: Measured, run: int) -> None:
    """Scores are on a second noisy record, simulated from its inputs alone."""
    few, all_modeled = (first_subsystems(count, 2 * run) for count in (RECORDED, MODELED))
    u, y = np.hsplit(first_subsystems(MODELED, 2 * run + 1).values, 2)
    models = {"no noise": fit(first_subsystems(RECORDED, 2 * run, None), ROWS[POOLED])}
    for number, neighborhood in INPUTS.items():
        for row, options in ROWS.items():
            model = fit(few if row == POOLED else all_modeled, options | {"neighborhood": neighborhood})
            error = (model.simulate(u) - y)[:, :2]
            measured.vaf[row, number].append(100 * np.fmax(1 - (error**2).mean(0) / y[:, :2].var(0), 0))
            if row == RIDGED:
                measured.singular_values[number] = list(model.subsystem("s2").singular_values)
            if (row, number) == (POOLED, 2):
                models["25 dB"] = model
    for noise, model in models.items():
        second = model.subsystem("s2")
        for matrix, values in (("A", second.A), ("E", second.E["s1"])):
            measured.eigenvalues["subspace", noise, matrix].append(np.sort_complex(np.linalg.eigvals(values)))


def measure_auto(measured: Measured, noise: str, seed: int) -> None:
    spec = EXPERIMENT | {"snr_db": NOISE[noise], "seed": seed}
    second = identify_simulated(spec, {"identical": True, **WINDOWS}).model.subsystem("s2")
    if second.order != 2:
        raise SystemExit(f"auto chose order {second.order} with {noise} and seed {seed}; the truth is 2.")
    for matrix, values in (("A", second.A), ("E", second.E["s1"])):
        measured.eigenvalues["auto", noise, matrix].append(np.sort_complex(np.linalg.eigvals(values)))


def tables(measured: Measured) -> str:
    """In Markdown."""
    ours = {row: [f"{np.mean(measured.vaf[row, n], axis=0)[1]:.2f}" for n in INPUTS] for row in ROWS}
    vaf = [["Mean VAF of s2, %", *(f"Input {n}" for n in INPUTS)]]
    vaf += [[row, *cells] for row, cells in (PUBLISHED | ours).items()]
    eigenvalues = [["Method", "Noise", "Runs", "A, mean", "A, worst error", "E, mean", "E, worst error"]]
    for method, label in METHODS.items():
        for noise in NOISE:
            if runs := len(measured.eigenvalues[method, noise, "A"]):
                eigenvalues.append([label, noise, str(runs)])
                for matrix, true in TRUE.items():
                    found = np.array(measured.eigenvalues[method, noise, matrix])
                    means = ", ".join(f"{value:.4f}" for value in found.real.mean(axis=0))
                    eigenvalues[-1] += [means, f"{abs(found - true).max():.4f}"]
    return "\n\n".join(
        "\n".join(f"| {' | '.join(cells)} |" for cells in [head, ["---"] * len(head), *rows])
        for head, *rows in (vaf, eigenvalues)
    )


def draw(measured: Measured, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)

    def panel(name: str, xlabel: str, ylabel: str) -> Any:
        figures[name] = Figure((4.4, 3.1), layout="constrained")
        return figures[name].add_subplot(xlabel=xlabel, ylabel=ylabel)

    figures: dict[str, Figure] = {}
    axes = panel("decay", "Hops from subsystem 50", "Norm of the block of $J^{-1}$")
    for p in (1, 2, 3, 5, 10):
        if decay := analyze(EXPERIMENT, {"p": p, "subsystem": "s50"}).decay:
            label = f"p = {p}, $\\kappa$ = {decay.condition_number:.0f}"
            axes.semilogy([hop.norm for hop in decay.row[:11]], ".-", label=label)
    axes.set_ylim(1e-8, 1e3)  # for p = 1 the inverse is banded, and the rest is rounding
    axes.legend(frameon=False, fontsize="small", loc="upper right", labelspacing=0.1)

    axes = panel("singular-values", "Index", "Canonical correlation, subsystem 2")
    for number, values in measured.singular_values.items():
        axes.plot(range(1, len(values) + 1), values, ".-", label=f"Input {number}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False, fontsize="small")

    axes = panel("vaf", "VAF of subsystem 1, %", "Runs")
    axes.hist(np.array(measured.vaf[POOLED, 2])[:, 0], 15, edgecolor="white")
    axes.axvline(100 / (1 + 10**-2.5), color="black", linestyle="--", label="True model")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.legend(frameon=False, fontsize="small")

    figures["eigenvalues"] = Figure((8.8, 4.8), layout="constrained")
    grid = figures["eigenvalues"].subplots(2, 2, sharex="col", sharey="col")
    for row, noise in zip(grid, NOISE, strict=True):
        for axes, (matrix, true) in zip(row, TRUE.items(), strict=True):
            for method in METHODS:
                found = np.ravel(measured.eigenvalues[method, noise, matrix])
                axes.plot(found.real, found.imag, ".", alpha=0.7, label=method)
            axes.plot(true, [0, 0], "x", color="black", markersize=11, markeredgewidth=0.8, label="true")
            axes.set_title(f"{matrix}, {noise}", fontsize="medium")
    figures["eigenvalues"].supxlabel("Real part", fontsize="medium")
    figures["eigenvalues"].supylabel("Imaginary part", fontsize="medium")
    grid[0, 0].legend(frameon=False, fontsize="small", ncols=3, loc="upper center")
    for name, figure in figures.items():
        figure.savefig(folder / f"paper-{name}.png", dpi=96)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="of the paper's algorithm (default 100)")
    parser.add_argument(
        "--auto-runs",
        type=int,
        default=5,
        help="of auto with noise, plus one without (default 5; 0 for none)",
    )
    parser.add_argument("--figures", type=Path, default=Path("docs/figures"), help="the folder to draw in")
    arguments = parser.parse_args(argv)
    if arguments.runs < 1:
        parser.error("--runs must be at least 1")
    measured, began, console = Measured(), time.process_time(), Console(stderr=True)
    refined = [("25 dB", seed) for seed in range(arguments.auto_runs)]
    with threadpool_limits(1):
        for run in track(range(arguments.runs), "subspace", console=console):
            measure_subspace(measured, run)
        for noise, seed in track([*refined, ("no noise", 0)] if refined else [], "auto", console=console):
            measure_auto(measured, noise, seed)
        draw(measured, arguments.figures)
    print(tables(measured))
    print(f"\n{time.process_time() - began:.0f} s of CPU. The figures are in {arguments.figures}.")


if __name__ == "__main__":
    main()
