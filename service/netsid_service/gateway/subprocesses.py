"""Work that a request waits for, done in child processes.

A native parser may crash or hang on a corrupt file, and a large export holds the interpreter's lock
for seconds. In a child, neither touches another request. Children are reused, and end with the gateway.
"""

import logging
from collections.abc import Callable
from typing import Any

import anyio
from anyio import BrokenWorkerProcess, CapacityLimiter, to_process

from netsid.errors import InputError, NetsidError
from netsid.monitoring.online.results import Update
from netsid.plant.description import Layout
from netsid.reading import ReadOptions
from netsid_service.gateway import subprocess_tasks as tasks
from netsid_service.gateway.subprocess_tasks import Value
from netsid_service.gateway.uploads import Upload
from netsid_worker.errors import UnavailableError
from netsid_worker.settings import Settings
from netsid_worker.store.datasets import DatasetEntry
from netsid_worker.store.models import ModelEntry

_LARGE_BYTES = 8 * 2**20
_AT_ONCE = 2  # of each size

log = logging.getLogger(__name__)


class Subprocesses:
    """Small and large work queue apart, so that a small upload never waits for a large one."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._small, self._large = CapacityLimiter(_AT_ONCE), CapacityLimiter(_AT_ONCE)

    async def warm_up(self) -> None:
        """Spare the first upload the start of a process."""
        self._small.total_tokens = 1  # one that comes now gets this child, sooner than it could a second
        try:
            await self._use(0, tasks.warm_up)
        except (NetsidError, RuntimeError):
            log.exception("No child process could be started ahead of need")
        finally:
            self._small.total_tokens = _AT_ONCE

    async def add_dataset(self, upload: Upload, options: ReadOptions, name: str | None) -> DatasetEntry:
        return await self._read(upload, tasks.add_dataset, options, name)

    async def parse_plant(self, upload: Upload, options: ReadOptions) -> str:
        return await self._read(upload, tasks.parse_plant, options)

    async def update_monitor(self, upload: Upload, id: str, options: ReadOptions, key: str | None) -> Update:
        return await self._read(upload, tasks.update_monitor, id, options, key)

    async def ask_monitor(self, task: Callable[..., Value], id: str, *arguments: Any) -> Value:
        return await self._use(0, task, id, *arguments)

    async def _read(self, upload: Upload, task: Callable[..., Value], *arguments: Any) -> Value:
        try:
            return await self._run(upload.size, task, upload.path, *arguments)
        except (BrokenWorkerProcess, TimeoutError, tasks.ReaderError) as error:
            log.exception("The reader failed on an upload")
            cause = "ran out of time" if isinstance(error, TimeoutError) else "failed"
            raise InputError(
                "reader-failed",
                f"The reader {cause} on this file, which may be damaged or need too much memory. "
                "Export it again, in parts or in another format. The log has the cause, by request id.",
            ) from error

    async def export(self, model: ModelEntry, format: str) -> bytes:
        return await self._use(model.size, tasks.export_model, model.id, format)

    async def plant(self, model: ModelEntry) -> str:
        return await self._use(model.size, tasks.plant, model.id)

    async def report(self, model: ModelEntry) -> str:
        return await self._use(model.size, tasks.report, model.id)

    async def resize(self, model: ModelEntry, layout: Layout) -> ModelEntry:
        return await self._use(model.size * layout.size // model.subsystems, tasks.resize, model.id, layout)

    async def _use(self, size: int, task: Callable[..., Value], *arguments: Any) -> Value:
        try:
            return await self._run(size, task, *arguments)
        except (BrokenWorkerProcess, TimeoutError) as error:
            raise _lost(error) from error

    async def _run(self, size: int, task: Callable[..., Value], *arguments: Any) -> Value:
        large = size > _LARGE_BYTES
        call = (self._settings, large, task, arguments)
        # The time limit starts after the queue, so anyio is given a limiter that holds nothing back.
        async with self._large if large else self._small:
            with anyio.fail_after(self._settings.max_step_seconds):
                try:
                    return await to_process.run_sync(
                        tasks.perform, *call, cancellable=True, limiter=CapacityLimiter(1)
                    )
                except (BrokenWorkerProcess, OSError) as error:
                    if error.args:  # only a child that never started has a message; no file is to blame
                        raise _lost(error) from error
                    raise


def _lost(error: Exception) -> UnavailableError:
    log.error("A child process was lost", exc_info=error)
    return UnavailableError(
        "process-lost", "The service ran out of memory, processes or time on this request. Try again shortly."
    )
