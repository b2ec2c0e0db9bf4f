"""What every process does with the store before it starts work."""

import logging
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

from netsid_worker.errors import UnavailableError
from netsid_worker.settings import Settings
from netsid_worker.store import Store

_PATIENCE = 30  # seconds

log = logging.getLogger(__name__)


def prepare(store: Store) -> None:
    """Migrate, waiting a while for a database or blob store that is still starting."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            return store.migrate()
        except UnavailableError:
            if time.monotonic() > deadline:
                raise
            time.sleep(1)


@contextmanager
def opened(settings: Settings) -> Iterator[Store]:
    with closing(Store(settings)) as store:
        prepare(store)
        yield store
