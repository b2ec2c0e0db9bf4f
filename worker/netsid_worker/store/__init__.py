"""Everything that the service keeps: rows in a database, and large values in blobs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any, get_args

from sqlalchemy import func, select

from netsid.errors import NetsidError
from netsid_worker.broker import Broker
from netsid_worker.errors import SetupError, UnavailableError
from netsid_worker.host import drop_foreign_variables
from netsid_worker.settings import Settings
from netsid_worker.store import schema
from netsid_worker.store.blobs import Backend, Blobs
from netsid_worker.store.blobs.folder import Folder
from netsid_worker.store.database import Database
from netsid_worker.store.keys import Keys
from netsid_worker.store.lifecycle import State
from netsid_worker.store.resources import new_id
from netsid_worker.store.steps import Steps

if TYPE_CHECKING:
    from netsid_worker.store.datasets import Datasets
    from netsid_worker.store.jobs import Jobs
    from netsid_worker.store.models import Models
    from netsid_worker.store.monitors import Monitors

_MARKER = "installation/id"
_OFFERED = {
    "DatasetEntry": "datasets",
    "Job": "jobs",
    "Key": "keys",
    "ModelEntry": "models",
    "MonitorEntry": "monitors",
    "Page": "resources",
}
__all__ = ["Counts", "State", "Store", *_OFFERED]


def __getattr__(name: str) -> Any:
    """Most of these load the library, which the supervisor can do without."""
    if name not in _OFFERED:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_OFFERED[name]}"), name)


@dataclass(frozen=True)
class Counts:
    jobs: dict[str, int]  # by state
    steps_waiting: int
    steps_running: int
    workers: int
    worker_slots: int
    datasets: int
    models: int
    webhooks_pending: int
    oldest_queued_seconds: float


class Store:
    """One for each process, shared by its threads. Making one connects to nothing.

    The parts that need the numerical library load at their first use. The supervisor, a worker's main process
    and the operator's commands do without them, and so start in half the time.
    """

    def __init__(self, settings: Settings) -> None:
        drop_foreign_variables()
        self.settings = settings
        self.database = Database(settings)
        self.blobs = Blobs(_backend(settings))
        self.broker = Broker(settings)
        self.keys = Keys(self.database, self.blobs)
        self.steps = Steps(self.database, self.blobs, settings)

    @cached_property
    def datasets(self) -> "Datasets":
        from netsid_worker.store.datasets import Datasets

        return Datasets(self.database, self.blobs)

    @cached_property
    def models(self) -> "Models":
        from netsid_worker.store.models import Models

        return Models(self.database, self.blobs)

    @cached_property
    def monitors(self) -> "Monitors":
        from netsid_worker.store.monitors import Monitors

        return Monitors(self.database, self.blobs, self.settings, self.models)

    @cached_property
    def jobs(self) -> "Jobs":
        from netsid_worker.store.jobs import Jobs

        return Jobs(self.database, self.blobs, self.settings, self.broker, self.datasets, self.models)

    def migrate(self) -> bool:
        """Create or upgrade the schema, and check that the blobs are this database's. True if it is new."""
        self.settings.data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.database.migrate()
        with self.database.write() as connection:
            if connection.scalar(select(schema.installation.c.id)) is None:
                first = {"id": new_id("installation"), "paired": False}
                connection.execute(schema.installation.insert().values(first))
            row = connection.execute(select(schema.installation)).one()
        if not row.paired and self._marker() is None and not self._holds_resources():
            self.blobs.put(_MARKER, [row.id.encode()])
        self.check_pairing()
        if not row.paired:
            with self.database.write() as connection:
                connection.execute(schema.installation.update().values(paired=True))
        return not row.paired

    def check_pairing(self) -> None:
        """With the wrong database, every blob would look like an orphan and be swept."""
        with self.database.read() as connection:
            id = connection.scalar(select(schema.installation.c.id))
        if self._marker() != id:
            place = self.settings.blob_url or self.settings.data_dir / "blobs"
            raise SetupError(
                "foreign-blobs",
                f"The blobs in {place} are not those of this database. Give every process the same "
                "NETSID_DATABASE_URL, and the same NETSID_BLOB_URL or a shared NETSID_DATA_DIR.",
            )

    def readiness(self) -> dict[str, str | None]:
        """For the database, the blobs, the broker and the workers: None, or what is wrong."""
        probes: dict[str, Callable[[], object]] = {
            "database": self.keys.required,
            "blobs": self.blobs.probe,
            "broker": self.broker.backlog,
            "worker": self._probe_workers,
        }
        faults: dict[str, str | None] = dict.fromkeys(probes)
        for part, probe in probes.items():
            try:
                probe()
            except NetsidError as error:
                faults[part] = error.message
        return faults

    def counts(self) -> Counts:
        jobs, steps, slots, now = schema.jobs, schema.steps, schema.slots, self.database.now
        alive = slots.c.lease_until > now
        figures = {
            "steps_waiting": select(func.count()).where(steps.c.state == "waiting"),
            "steps_running": select(func.count()).where(steps.c.state == "running"),
            "workers": select(func.count(slots.c.worker_id.distinct())).where(alive),
            "worker_slots": select(func.count()).where(alive),
            "datasets": select(func.count(schema.datasets.c.id)),
            "models": select(func.count(schema.models.c.id)),
            "webhooks_pending": select(func.count(schema.deliveries.c.id)),
            "oldest_queued_seconds": select(now - func.min(jobs.c.created_at)).where(
                jobs.c.state == "queued"
            ),
        }
        with self.database.read() as connection:
            rows = connection.execute(select(jobs.c.state, func.count()).group_by(jobs.c.state))
            states = dict.fromkeys(get_args(State), 0) | {row[0]: row[1] for row in rows}
            return Counts(states, **{name: connection.scalar(query) or 0 for name, query in figures.items()})

    def close(self) -> None:
        self.broker.close()
        self.database.engine.dispose()

    def _marker(self) -> str | None:
        try:
            return self.blobs.get(_MARKER).decode(errors="replace")
        except FileNotFoundError:
            return None

    def _holds_resources(self) -> bool:
        """Datasets or models without a marker are some other database's, and the sweep would remove them."""
        return any(any(self.blobs.scan(table.name)) for table in (schema.datasets, schema.models))

    def _probe_workers(self) -> None:
        if not self.steps.live_workers():
            raise UnavailableError("no-worker", "No worker is running.")


def _backend(settings: Settings) -> Backend:
    if settings.blob_url is None:
        return Folder(settings.data_dir / "blobs")
    try:
        from netsid_worker.store.blobs.bucket import Bucket
    except ImportError as error:
        raise SetupError("missing-extra", "Blobs on S3 need netsid's `s3` extra.") from error
    return Bucket(settings)
