"""What every process does with the store before it starts work."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

from netsid_worker.errors import SetupError, UnavailableError, first_line
from netsid_worker.settings import Settings
from netsid_worker.store import Store

_PATIENCE = 30  # seconds
_UPKEEP_CONNECTIONS = 4  # of a worker's main process, besides one for each process of its pool


def prepare(store: Store) -> bool:
    """Migrate, waiting a while for a database or blob store that is still starting. True if it is new."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            return store.migrate()
        except UnavailableError as error:
            if time.monotonic() > deadline:
                message = f"{error.message} After {_PATIENCE} s the cause was still: {first_line(error)}"
                raise UnavailableError(error.code, message) from error
            time.sleep(1)


@contextmanager
def opened(settings: Settings) -> Iterator[Store]:
    with closing(Store(settings)) as store:
        prepare(store)
        yield store


def check_connections(store: Store) -> None:
    """A worker that took the database's last connections would lock the gateway out too."""
    processes, free = store.settings.workers, store.database.free_connections()
    if free is not None and (needed := processes + _UPKEEP_CONNECTIONS) > free:
        raise SetupError(
            "too-few-connections",
            f"A worker with {processes} processes needs {needed} connections, and PostgreSQL has {free} "
            "left. Lower NETSID_WORKERS, or raise the server's max_connections.",
        )
