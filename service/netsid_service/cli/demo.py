"""`make demo`: start a service, identify a simulated plant and a logged one over HTTP, and stop."""

import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click
import numpy as np

from netsid.data.dataset import Dataset
from netsid.errors import NetsidError
from netsid.machine import cores
from netsid.pipeline import Progress
from netsid.reading import write_csv
from netsid.report import wording
from netsid.simulation import simulate
from netsid.statespace.subsystem_view import SubsystemView
from netsid_client import Client
from netsid_service.cli import views
from netsid_service.cli.failures import plain_failures
from netsid_service.cli.terminal import print_line, print_table

_ROOMS = 4
_START = 1_767_225_600  # 2026-01-01
_READY = "netsid is ready at "


@click.command()
@click.option("--subsystems", type=click.IntRange(min=2), default=500, help="Length of the simulated chain.")
def main(subsystems: int) -> None:
    """Show netsid at work, in a temporary folder and on a free port."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with plain_failures(), tempfile.TemporaryDirectory(prefix="netsid-demo-") as folder:
        print_line("Starting a gateway, a broker and workers ...")
        with _service(Path(folder)) as url, Client(url, progress=sys.stderr.isatty() or _lines()) as client:
            print_line(f"{_READY}{url}")
            _simulated_chain(client, subsystems)
            _logged_rooms(client, Path(folder) / "rooms.csv")
        print_line()
        print_line("The service has stopped. `make serve` keeps one running for your own files.")


def _simulated_chain(client: Client, size: int) -> None:
    _heading(f"1. The paper's heat equation: a simulated chain of {size} subsystems with 25 dB of noise")
    result = client.identify_simulated({"system": "heat", "layout": {"kind": "chain", "shape": [size]}})
    views.identification(result.model, result.summary)
    print_line()
    print_line(
        f"Against the noise-free plant, the mean fit is {wording.percent(result.summary.truth.fit.mean)}."
    )
    print_line()
    _matrices(client.models.subsystem(result.model_id, f"s{size // 2}"))


def _logged_rooms(client: Client, file: Path) -> None:
    _heading(f"2. An uploaded CSV file: a made-up log of {_ROOMS} heated rooms in a row")
    rooms = range(1, _ROOMS + 1)
    layout = {"kind": "chain", "shape": [_ROOMS]}
    record = simulate({"system": "heat", "layout": layout, "samples": 3000, "snr_db": 30, "seed": 1}).dataset
    columns = {f"heater{i}": 50 + 10 * record[f"u{i}"] for i in rooms}
    columns |= {f"temp{i}": 21 + record[f"y{i}"] / record[f"y{i}"].std() for i in rooms}
    rounded = {name: values.round(3) for name, values in columns.items()}
    content = b"".join(write_csv(Dataset.from_arrays(sample_time=60, start=_START, **rounded)))
    file.write_bytes(content)
    for line in content.decode().splitlines()[:3]:
        print_line(line)
    print_line()
    subsystems = [
        {
            "name": f"room{i}",
            "inputs": [f"heater{i}"],
            "outputs": [f"temp{i}"],
            "neighbors": [f"room{j}" for j in (i - 1, i + 1) if j in rooms],
        }
        for i in rooms
    ]
    result = client.identify(file, {"subsystems": subsystems})
    views.identification(result.model, result.summary)
    print_line()
    _matrices(client.models.subsystem(result.model_id, "room2"))


def _matrices(subsystem: SubsystemView) -> None:
    coupling = {f"E from {name}": matrix for name, matrix in subsystem.E.items()}
    named = {"A": subsystem.A, **coupling, "B": subsystem.B, "C": subsystem.C, "D": subsystem.D}
    rows = [
        ("" if at else name, " ".join(f"{value:10.4f}" for value in row))
        for name, matrix in named.items()
        for at, row in enumerate(matrix)
    ]
    poles = ", ".join(f"{pole:.4f}" for pole in np.sort(np.real_if_close(np.linalg.eigvals(subsystem.A))))
    print_line(
        f"Subsystem {subsystem.name}, in a state basis of its own; A has the eigenvalues {poles}", bold=True
    )
    print_table(["", ""], rows)


def _heading(text: str) -> None:
    print_line()
    print_line(text, "cyan", bold=True)
    print_line()


def _lines() -> Progress:
    """Progress for a pipe or a log, where a bar cannot move: a line for each stage and each tenth."""
    last = None

    def tell(stage: str, share: float) -> None:
        nonlocal last
        if last != (last := (stage, int(10 * share))):
            click.echo(f"{share:5.0%}  {stage}", err=True)

    return tell


@contextmanager
def _service(folder: Path) -> Iterator[str]:
    """The address of a `netsid serve`. The user's NETSID_* settings could point it at real data."""
    environment = {
        name: value for name, value in os.environ.items() if not name.upper().startswith("NETSID_")
    }
    environment["TMPDIR"] = str(folder)
    command = [sys.executable, "-m", "netsid_service", "serve", "--port", "0", "--data-dir", str(folder)]
    command += ["--workers", str(min(cores(), 4))]
    log = folder / "serve.log"
    with (
        log.open("wb") as errors,
        subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=errors, text=True) as serve,
    ):
        try:
            ready = next((line for line in serve.stdout or () if line.startswith(_READY)), None)
            if ready is None:
                last_words = " ".join(log.read_text(errors="replace").splitlines()[-3:])
                raise NetsidError("start-failed", f"The service did not start. {last_words}")
            yield ready.removeprefix(_READY).strip()
        finally:
            # A second Ctrl-C must not remove the folder from under a service that is still stopping.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            serve.terminate()


if __name__ == "__main__":
    main()
