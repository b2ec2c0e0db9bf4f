"""Watching child processes."""

import time
from collections.abc import Iterable
from contextlib import suppress

import psutil


class Freezes:
    """Remembers since when processes have been stopped, as by SIGSTOP."""

    def __init__(self) -> None:
        self._since: dict[psutil.Process, float] = {}

    def longer_than(self, seconds: float, processes: Iterable[psutil.Process]) -> list[psutil.Process]:
        now = time.monotonic()
        stopped = [process for process in processes if status(process) == psutil.STATUS_STOPPED]
        self._since = {process: self._since.get(process, now) for process in stopped}
        return [process for process, since in self._since.items() if now - since > seconds]


def status(process: psutil.Process) -> str:
    try:
        return str(process.status())
    except psutil.NoSuchProcess:
        return psutil.STATUS_ZOMBIE


def kill(processes: Iterable[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
