"""What the gateway's child processes do. They start sooner for importing nothing of the web framework."""

import gc
import sys
import tempfile
import traceback
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

from netsid.errors import LimitError, NetsidError
from netsid.model import from_bytes
from netsid.monitoring import PredictionOptions
from netsid.monitoring.online.results import Estimate, Forecast, Scores, Update
from netsid.plant.description import Layout
from netsid.reading import ReadOptions, read, read_plant
from netsid.statespace import model_file
from netsid.statespace.export import export
from netsid_service.gateway.new_rows import read_rows
from netsid_worker.errors import StorageFullError, is_disk_full
from netsid_worker.settings import Settings
from netsid_worker.store import Store
from netsid_worker.store.datasets import DatasetEntry
from netsid_worker.store.models import ModelEntry

Value = TypeVar("Value")


class ReaderError(Exception):
    """A parser raised what nobody expected. The argument is the traceback."""


def perform(settings: Settings, large: bool, task: Callable[..., Value], arguments: tuple[Any, ...]) -> Value:
    try:
        return task(_store(settings), *arguments)
    except Exception as error:
        if is_disk_full(error):
            raise StorageFullError from error
        if isinstance(error, NetsidError | ReaderError):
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


def warm_up(store: Store) -> None:
    read(b"time,u\n0,1\n1,2\n2,4\n").describe()
    store.datasets.page(1)


def add_dataset(store: Store, path: Path, options: ReadOptions, name: str | None) -> DatasetEntry:
    return store.datasets.add(_read(read, store, path, options), name)


def parse_plant(store: Store, path: Path, options: ReadOptions) -> str:
    return _read(read_plant, store, path, options).model_dump_json(exclude_defaults=True)


def update_monitor(store: Store, path: Path, id: str, options: ReadOptions, key: str | None) -> Update:
    entry, status = store.monitors.status(id)
    network = store.models.load(entry.model).network
    reader = partial(
        read_rows, channels={*network.input_names, *network.output_names}, step=status.sample_time
    )
    return store.monitors.update(id, _read(reader, store, path, options), key)


def monitor_scores(store: Store, id: str, subsystem: str | None) -> Scores:
    return store.monitors.load(id).scores(None if subsystem is None else [subsystem])


def monitor_state(store: Store, id: str) -> Estimate:
    return store.monitors.load(id).state()


def monitor_forecast(store: Store, id: str, options: PredictionOptions) -> Forecast:
    return store.monitors.load(id).forecast(options.steps, options.inputs, options.subsystems)


def _read(reader: Callable[..., Value], store: Store, path: Path, options: ReadOptions) -> Value:
    limits = store.settings.read_limits
    # Python remembers its temporary folder, which a cleaner may have removed since.
    Path(tempfile.gettempdir()).mkdir(mode=0o700, parents=True, exist_ok=True)
    try:
        return reader(path, options, limits)
    except Exception as error:
        if isinstance(error, NetsidError) or is_disk_full(error):
            raise
        raise ReaderError(traceback.format_exc()) from None


def export_model(store: Store, id: str, format: str) -> bytes:
    return export(from_bytes(store.models.content(id)), format)


def plant(store: Store, id: str) -> str:
    return from_bytes(store.models.content(id)).plant.model_dump_json(exclude_defaults=True)


def report(store: Store, id: str) -> str:
    from netsid.report.page import render  # only subprocesses need the plotting library

    return render(from_bytes(store.models.content(id)))


def resize(store: Store, id: str, layout: Layout) -> ModelEntry:
    model = from_bytes(store.models.content(id))
    states, channels = (n / len(model.network) for n in (len(model.f), len(model.u0) + len(model.y0)))
    # Per subsystem: its names and lists as Python objects, then a block of A and of K for each neighbor.
    needed = layout.size * (600 * (1 + channels) + 100 * (1 + len(layout.directions)) * (1 + states**2 / 2))
    if needed > (limit := store.settings.max_job_memory):
        raise LimitError(
            "job-too-large",
            f"A model of {layout.size:,} subsystems would need about {needed / 2**20:,.0f} MiB of memory, "
            f"and the limit is {limit / 2**20:,.0f} MiB (NETSID_MAX_JOB_MEMORY). Use a smaller layout.",
        )
    return store.models.add(model_file.to_bytes(model.resized(layout)), parent=id)
