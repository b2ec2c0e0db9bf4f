"""Work that a request waits for, done in child processes.

A native parser may crash or hang on a corrupt file, and a large export holds the interpreter's lock
for seconds. In a child, neither touches another request. Children are reused, and end with the gateway.
"""

import gc
import logging
import sys
import traceback
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

import anyio
from anyio import BrokenWorkerProcess, CapacityLimiter, to_process

from netsid import model_file
from netsid.errors import InputError, LimitError, NetsidError
from netsid.export import export
from netsid.plant import Layout
from netsid.reading import ReadOptions, read
from netsid_service.problems import is_disk_full
from netsid_service.uploads import Upload
from netsid_worker.errors import StorageFullError, UnavailableError
from netsid_worker.settings import Settings
from netsid_worker.store import DatasetEntry, ModelEntry, Store

Value = TypeVar("Value")

_LARGE_BYTES = 8 * 2**20
_AT_ONCE = 2  # of each size

log = logging.getLogger(__name__)


class Children:
    """Small and large work queue apart, so that a small upload never waits for a large one."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._small, self._large = CapacityLimiter(_AT_ONCE), CapacityLimiter(_AT_ONCE)

    async def warm_up(self) -> None:
        """Spare the first upload the start of a process."""
        try:
            await self._run(0, _warm_up)
        except (BrokenWorkerProcess, OSError, NetsidError) as error:
            log.warning("No child process could be started ahead of need: %r", error)

    async def add_dataset(self, upload: Upload, options: ReadOptions, name: str | None) -> DatasetEntry:
        try:
            return await self._run(upload.size, _add_dataset, upload, options, name)
        except (BrokenWorkerProcess, TimeoutError, RuntimeError) as error:
            log.exception("The reader failed on an upload")
            cause = "ran out of time" if isinstance(error, TimeoutError) else "failed"
            raise InputError(
                "reader-failed",
                f"The reader {cause} on this file, which is probably damaged or too large for the service's "
                "memory. Export it again, in parts or in another format such as CSV.",
            ) from error

    async def export(self, model: ModelEntry, format: str) -> bytes:
        return await self._use(model.size, _export, model.id, format)

    async def report(self, model: ModelEntry) -> str:
        return await self._use(model.size, _report, model.id)

    async def resize(self, model: ModelEntry, layout: Layout) -> ModelEntry:
        return await self._use(model.size * layout.size // model.subsystems, _resize, model.id, layout)

    async def _use(self, size: int, work: Callable[..., Value], *arguments: Any) -> Value:
        try:
            return await self._run(size, work, *arguments)
        except (BrokenWorkerProcess, TimeoutError) as error:
            log.exception("A child process was lost")
            raise UnavailableError(
                "process-lost",
                "The process that worked on this request ran out of memory or time. Try again.",
            ) from error

    async def _run(self, size: int, work: Callable[..., Value], *arguments: Any) -> Value:
        large = size > _LARGE_BYTES
        async with self._large if large else self._small:
            with anyio.fail_after(self._settings.max_step_seconds):
                return await to_process.run_sync(
                    _in_child,
                    self._settings,
                    large,
                    work,
                    arguments,
                    cancellable=True,
                    limiter=CapacityLimiter(1),
                )


def _in_child(
    settings: Settings, large: bool, work: Callable[..., Value], arguments: tuple[Any, ...]
) -> Value:
    try:
        return work(_store(settings), *arguments)
    except Exception as error:
        if is_disk_full(error):
            raise StorageFullError from error
        if isinstance(error, NetsidError):
            raise
        # A traceback does not survive pickling, and some exceptions do not either.
        raise RuntimeError(traceback.format_exc()) from None
    finally:
        if large:
            gc.collect()
            if arrow := sys.modules.get("pyarrow"):
                arrow.default_memory_pool().release_unused()


@cache
def _store(settings: Settings) -> Store:
    return Store(settings)


def _warm_up(store: Store) -> None:
    import_module("pyarrow.compute")
    read(b"time,u\n0,1\n1,2\n2,4\n").describe()
    store.datasets.page(1)


def _add_dataset(store: Store, upload: Upload, options: ReadOptions, name: str | None) -> DatasetEntry:
    return store.datasets.add(read(upload.path, options, store.settings.read_limits), name)


def _export(store: Store, id: str, format: str) -> bytes:
    return export(model_file.from_bytes(store.models.content(id)), format)


def _report(store: Store, id: str) -> str:
    from netsid_service.report import render  # only children need the plotting library

    return render(model_file.from_bytes(store.models.content(id)))


def _resize(store: Store, id: str, layout: Layout) -> ModelEntry:
    model = model_file.from_bytes(store.models.content(id))
    states, channels = (n / len(model.network) for n in (len(model.f), len(model.u0) + len(model.y0)))
    # Per subsystem: its names and lists as Python objects, then a block of A and of K for each neighbor.
    needed = layout.size * (600 * (1 + channels) + 100 * (1 + len(layout.directions)) * (1 + states**2 / 2))
    if needed > (limit := store.settings.max_job_memory):
        raise LimitError(
            "job-too-large",
            f"A model of {layout.size:,} subsystems would need about {needed / 2**20:,.0f} MiB of memory, "
            f"and the limit is {limit / 2**20:,.0f} MiB (NETSID_MAX_JOB_MEMORY). Use a smaller layout.",
        )
    return store.models.add(model_file.to_bytes(model.resized(layout)))
