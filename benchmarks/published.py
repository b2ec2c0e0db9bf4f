"""Measured plants that others have published. The records are read from a folder beside the project."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"

_RECORDS = {
    "seaice": ("47 thermistors in sea ice", "MOSAiC buoy 2019T62"),
    "danube": ("25 river gauges", "Bavarian Environmental Agency"),
    "lake": ("12 depths of Lough Feeagh", "through LakeEnsemblR"),
    "tanks": ("Three tanks", "course 5SC26, group 7"),
    "tower": ("Five floors of a tower", "Unison tower test"),
    "mirror": ("Steering mirror", "Floren et al., KU Leuven"),
    "evaporator": ("Evaporator", "through DaISy, KU Leuven"),
}


@dataclass(frozen=True)
class Published:
    """The channels are u1, u2, ... and y1, y2, ..., and each subsystem's outputs follow those before."""

    name: str
    credit: str
    u: np.ndarray
    y: np.ndarray
    description: dict


def _described(inputs: int, own: list[list[int]], neighbors: list[list[int]]) -> dict:
    """One output for each subsystem. All numbers count from 1, and inputs that none owns are shared."""
    subsystems = [
        {
            "name": f"s{i}",
            "inputs": [f"u{k}" for k in ks],
            "outputs": [f"y{i}"],
            "neighbors": [f"s{j}" for j in js],
        }
        for i, (ks, js) in enumerate(zip(own, neighbors, strict=True), 1)
    ]
    shared = [f"u{k}" for k in range(1, inputs + 1) if not any(k in ks for ks in own)]
    return {"subsystems": subsystems, "shared_inputs": shared}


def plants(folder: Path) -> Iterator[Published]:
    logs, pair = folder / "measured", [[2], [1]]
    table = np.loadtxt(logs / "tclab.txt", delimiter=",", skiprows=1)
    yield Published(
        "Two heaters",
        "J. Hedengren, APMonitor",
        table[:, 1:3],
        table[:, 3:5],
        _described(2, [[1], [2]], pair),
    )

    house, weather = (np.loadtxt(logs / f"Twin{part}.csv", delimiter=";") for part in ("House", "Weather"))
    u = np.column_stack([house[:, [23, 25, 26, 20, 21, 22, 3, 4, 29]], weather[:, [2, 5, 6, 7, 8]]])
    doors = [[2, 4], [1, 3, 4], [2, 5, 6], [1, 2, 5, 7], [3, 4, 6, 7], [3, 5, 7], [4, 5, 6]]
    rooms = _described(14, [[1], [2], [3], [4], [], [5], [6]], doors)
    yield Published(
        "Seven rooms", "IEA EBC Annex 58, C. Ghiaus's copy", u, house[:, [11, 12, 13, 6, 8, 9, 10]], rooms
    )

    table = np.genfromtxt(logs / "platoon.csv", delimiter=",", skip_header=5, names=True)
    leader, *others = (table[f"Speed{car}"] for car in range(1, 7))
    cars = _described(1, [[1], [], [], [], []], [[], [1], [2], [3], [4]])
    yield Published(
        "Five cars", "European Commission JRC, OpenACC", leader[:, None], np.column_stack(others), cars
    )

    table = np.loadtxt(logs / "winding.dat")
    spans = _described(5, [[1, 2, 4], [2, 3, 5]], pair)
    yield Published("Web winder", "Th. Bastogne, through DaISy", table[:, :5], table[:, 5:], spans)

    for stem, (name, credit) in _RECORDS.items():
        with np.load(folder / "records" / f"{stem}.npz") as file:
            description = json.loads((folder / "records" / f"{stem}.json").read_text())
            yield Published(name, credit, file["u"].astype(float), file["y"].astype(float), description)
