import json

import pytest

from netsid.data.dataset import Dataset
from netsid.reading import write_csv
from netsid.simulation import simulate
from tests import needs
from tests.front.models import MARKUP
from tests.stack import serve

# Without these Chromium calls home, which a closed network answers slowly.
_QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
_QUIET += ["--disable-component-update", "--disable-sync"]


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


@pytest.fixture(scope="session")
def logs(tmp_path_factory):
    return Logs(tmp_path_factory.mktemp("logs"))


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """A real service that needs a key; `stack.key` is one."""
    with serve(tmp_path_factory.mktemp("stack")) as running:
        running.key = running.store.keys.create("tests")[1]
        yield running


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    chromium = needs.program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=_QUIET)
