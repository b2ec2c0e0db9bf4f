"""A real `netsid serve` for tests and benchmarks: `with serve(folder, workers=2) as stack: ...`."""

import os
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import psutil

from netsid_worker.settings import Settings
from netsid_worker.store import Store

NETSID = [sys.executable, "-m", "netsid_service"]


def until(condition, what="the condition", seconds=90, pause=0.05):
    """Wait for a true value and return it. The bound is generous, for loaded machines."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(pause)
    return value


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Program:
    """A process with its output in a file. Leaving the `with` block ends it and all that it started."""

    def __init__(self, command, log, environment=None, **options):
        self.log_path = Path(log)
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("NETSID_")}
        inherited.pop("PYTHONDONTWRITEBYTECODE", None)  # compiling anew would slow each of many starts
        with self.log_path.open("wb") as file:
            self.popen = subprocess.Popen(
                [str(part) for part in command],
                env=inherited | (environment or {}),
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                **options,
            )
        self.process = psutil.Process(self.popen.pid)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def log(self):
        return self.log_path.read_text(errors="replace")

    def running(self):
        """True, or an error with the log."""
        if self.popen.poll() is not None:
            raise RuntimeError(f"{self.popen.args} ended with status {self.popen.returncode}:\n{self.log()}")
        return True

    def family(self):
        """This process and all its descendants."""
        try:
            return [self.process, *self.process.children(recursive=True)]
        except psutil.NoSuchProcess:
            return []

    def pool(self):
        """The processes that run steps."""
        found = []
        for process in self.family():
            with suppress(psutil.Error):
                found += [process] if any("spawn_main" in part for part in process.cmdline()) else []
        return found

    def signal_all(self, number):
        for process in self.family():
            with suppress(psutil.NoSuchProcess):
                process.send_signal(number)

    def stop(self):
        family = self.family()
        self.popen.terminate()
        with suppress(subprocess.TimeoutExpired):
            self.popen.wait(20)
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.popen.wait()


class Stack(Program):
    """Has the `url` of the gateway, the `settings`, and a `store` on the same data."""

    def __init__(self, folder, settings, store, environment=None):
        self.settings, self.store = settings, store
        log = folder / f"serve-{time.monotonic_ns()}.log"
        super().__init__([*NETSID, "serve"], log, settings.environment() | (environment or {}))

    def wait_until_ready(self):
        mark = "netsid is ready at "
        until(lambda: self.running() and mark in self.log(), f"the service to start; see {self.log_path}")
        self.url = self.log().partition(mark)[2].split()[0]

    def child(self, name):
        """The process of the "gateway", the "worker" or the "broker", or None while there is none."""
        for process in self.process.children():
            with suppress(psutil.Error):
                words = process.cmdline()
                if name in words or (name == "broker" and "valkey-server" in process.name()):
                    return process
        return None


@contextmanager
def serve(folder, environment=None, **settings):
    """Start the service on a free port, with its data in `folder`/data. `settings` are those of Settings."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    chosen = Settings(**{"data_dir": folder / "data", "port": 0, "workers": 1} | settings)
    with closing(Store(chosen)) as store, Stack(folder, chosen, store, environment) as stack:
        stack.wait_until_ready()
        yield stack


class Service(ExitStack):
    """A `netsid serve` that can be stopped and started again on the same folder and port."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.port = folder, 0

    def start(self):
        running = self.enter_context(serve(self.folder, port=self.port))
        self.url, self.store, self.settings = running.url, running.store, running.settings
        self.port = int(self.url.rpartition(":")[2])
