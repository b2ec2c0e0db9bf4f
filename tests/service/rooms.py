"""Logs for the tests of the commands, the front page and the client."""

import json

from netsid.data.dataset import Dataset
from netsid.reading import write_csv
from netsid.simulation import simulate
from tests.report.models import MARKUP


class Logs:
    """Files of three rooms with markup in their names. In `faulty` the second sensor has a bias."""

    def __init__(self, folder):
        spec = {"layout": {"kind": "chain", "shape": [3]}, "samples": 1200, "snr_db": 30}
        self.inputs, self.outputs = (
            [f"{MARKUP} {kind}{i}" for i in (1, 2, 3)] for kind in ("heater", "temp")
        )
        self.rooms = [f"[/red]<b>room/{i}\x1b[31m" for i in (1, 2, 3)]
        self.plant = {
            "subsystems": [
                {"name": room, "inputs": [u], "outputs": [y], "neighbors": [self.rooms[j] for j in js]}
                for room, u, y, js in zip(
                    self.rooms, self.inputs, self.outputs, [[1], [0, 2], [1]], strict=True
                )
            ]
        }
        self.plant_file = folder / "plant.json"
        self.plant_file.write_text(json.dumps(self.plant))
        self.values, later = (simulate(spec, run).dataset.values for run in (0, 1))
        biased = later + [0, 0, 0, 0, later[:, 4].std(), 0]  # noqa: RUF005
        self.log, self.healthy, self.faulty = (
            folder / f"{name}.csv" for name in ("log", "healthy", "faulty")
        )
        for file, values in ((self.log, self.values), (self.healthy, later), (self.faulty, biased)):
            file.write_bytes(b"".join(write_csv(Dataset(self.inputs + self.outputs, values, 10, 0))))
        self.halves = [folder / "inputs.csv", folder / "outputs.csv"]
        for file, values in zip(self.halves, (self.values[:, :3], self.values[:, 2:]), strict=True):
            names = [f"c{column + 1}" for column in range(values.shape[1])]
            file.write_bytes(b"".join(write_csv(Dataset(names, values, 10, 0))))

    def table(self, inputs="", outputs="y."):
        """The plant of `halves`, which share their names, as a spreadsheet saves it."""
        rows = [f"Küche {i};{inputs}c{i};{outputs}c{i + 1};" for i in (1, 2, 3)]
        neighbors = ["Küche 2", "Küche 1, Küche 3", "Küche 2"]
        return "\r\n".join(["name;inputs;outputs;neighbors", *map(str.__add__, rows, neighbors)]).encode(
            "cp1252"
        )
