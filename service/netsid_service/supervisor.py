"""`netsid serve`: a broker, a worker and the gateway on one machine, each restarted when it dies."""

import fcntl
import logging
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path

import psutil

from netsid_service.embedded_broker import EmbeddedBroker
from netsid_service.gateway.listener import listen
from netsid_worker import logs
from netsid_worker.errors import SetupError
from netsid_worker.loading import for_good
from netsid_worker.processes import Freezes
from netsid_worker.settings import Settings
from netsid_worker.startup import check_connections, opened
from netsid_worker.store import Store

_GRACE_SECONDS = 5
_LONGEST_PAUSE = 10  # between the starts of a child that keeps dying
_DEATHS_AT_START = 3
# Leads a child's process group and kills it when its pipe closes, as it does even if we get SIGKILL.
_LIFELINE = ["/bin/sh", "-c", "trap '' HUP INT TERM; read _; kill -KILL 0"]

log = logging.getLogger("netsid_service.supervisor")


def serve(settings: Settings) -> None:
    """Run until SIGINT or SIGTERM. Prints the address once everything is up."""
    signals: list[int] = []
    with ExitStack() as stack:
        stack.enter_context(_sole_use(settings.data_dir))
        logs.configure(settings)
        store = stack.enter_context(opened(settings))
        check_connections(store)
        store.broker.check()
        listener = stack.enter_context(listen(store))
        for number in (signal.SIGINT, signal.SIGTERM):
            previous = signal.signal(number, lambda number, _: signals.append(number))
            stack.callback(signal.signal, number, previous)
        temporary = stack.enter_context(_temporary_folder(settings))
        environment = os.environ | settings.environment() | {"TMPDIR": str(temporary)}
        # The worker shuts its end once it has reached the broker. Its pool is up before that.
        to_worker, its_end = map(stack.enter_context, socket.socketpair())
        children = [_own_child("worker", its_end, environment), _own_child("gateway", listener, environment)]
        if settings.broker_url is None:
            broker = stack.enter_context(closing(EmbeddedBroker(settings)))
            children.insert(0, _Child("broker", broker.command, environment, address=broker.socket))
        for child in children:
            stack.callback(child.stop)
        url, ready = _url(listener), False
        while not signals:
            for child in children:
                child.keep_alive(stuck_limit=settings.lease_seconds)
                if not ready and child.deaths >= _DEATHS_AT_START:
                    raise SetupError(
                        "start-failed", f"The {child.name} does not start. Its log above says why."
                    )
            if not ready and (ready := _is_up(store, to_worker, url)):
                print(f"netsid is ready at {url}", flush=True)
            time.sleep(0.25 if ready else 0.05)


class _Child:
    """A program in a process group of its own, which never outlives this process."""

    def __init__(
        self,
        name: str,
        command: Callable[[], list[str]],
        environment: dict[str, str],
        files: Sequence[int] = (),
        address: Path | None = None,
    ) -> None:
        self.name, self.deaths = name, 0
        self._command, self._environment, self._files = command, environment, files
        self._address = address  # a socket, without which nobody can reach it
        self._running: tuple[subprocess.Popen[bytes], subprocess.Popen[bytes]] | None = None
        self._freezes = Freezes()
        self._started = self._pause = 0.0

    def keep_alive(self, stuck_limit: float) -> None:
        if self._running is not None:
            process, _ = self._running
            if process.poll() is None and not self._is_stuck(process.pid, stuck_limit):
                return
            log.warning("child will be restarted", extra={"child": self.name, "status": process.returncode})
            self._kill()
            self.deaths += 1
            brief = time.monotonic() - self._started < _LONGEST_PAUSE
            self._pause = min(self._pause + 0.5, _LONGEST_PAUSE) if brief else 0.0
        if time.monotonic() >= self._started + self._pause:
            command = self._command()
            lifeline = subprocess.Popen(_LIFELINE, stdin=subprocess.PIPE, process_group=0)
            process = subprocess.Popen(
                command,
                env=self._environment,
                stdin=subprocess.DEVNULL,
                pass_fds=self._files,
                process_group=lifeline.pid,
            )
            self._running, self._started = (process, lifeline), time.monotonic()
            log.info("child started", extra={"child": self.name, "child_pid": process.pid})

    def stop(self) -> None:
        if self._running is not None:
            process, _ = self._running
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_GRACE_SECONDS)
            self._kill()

    def _is_stuck(self, pid: int, limit: float) -> bool:
        if self._address and time.monotonic() > self._started + limit and not self._address.exists():
            return True
        return bool(self._freezes.longer_than(limit, [psutil.Process(pid)]))

    def _kill(self) -> None:
        if self._running is not None:
            process, lifeline = self._running
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(lifeline.pid, signal.SIGKILL)
            process.wait()
            lifeline.communicate()
            self._running = None


def _own_child(name: str, handed: socket.socket, environment: dict[str, str]) -> _Child:
    command = [sys.executable, "-P", "-m", __name__, name, str(handed.fileno())]
    return _Child(name, lambda: command, environment, files=[handed.fileno()])


@contextmanager
def _sole_use(folder: Path) -> Iterator[None]:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with (folder / "serve.lock").open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SetupError(
                "data-dir-in-use",
                f"Another `netsid serve` is using {folder}. Stop it, or give this one its own --data-dir.",
            ) from None
        yield


@contextmanager
def _temporary_folder(settings: Settings) -> Iterator[Path]:
    """For the children, which cannot tidy up when they are killed. In /tmp, a cleaner would remove it."""
    folder = settings.data_dir / "netsid-tmp"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(mode=0o700, exist_ok=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _is_up(store: Store, to_worker: socket.socket, url: str) -> bool:
    if select.select([to_worker], [], [], 0)[0] and store.counts().worker_slots >= store.settings.workers:
        gateway = HTTPConnection(url.removeprefix("http://"), timeout=1)
        with suppress(OSError, HTTPException), closing(gateway):
            gateway.request("GET", "/healthz")
            return gateway.getresponse().status < 500
    return False


if __name__ == "__main__":  # how `serve` starts its children
    handed = socket.socket(fileno=int(sys.argv[2]))
    if sys.argv[1] == "worker":
        with for_good():
            from netsid_worker import worker

        worker.run(Settings(), on_ready=lambda: handed.shutdown(socket.SHUT_WR))
    else:
        with for_good():
            from netsid_service.gateway import server

        server.run(Settings(), handed)
