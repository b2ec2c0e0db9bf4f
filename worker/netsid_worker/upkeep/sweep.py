"""Housekeeping: what is past its retention, and netsid's own blobs that no row refers to."""

import logging
import time
from contextlib import suppress

from sqlalchemy import delete, select

from netsid_worker.errors import ConflictError, NotFoundError
from netsid_worker.store import Store, schema
from netsid_worker.store.lifecycle import UNFINISHED

DAY = 86_400
# A blob is written before its row, so a young one may be about to get it.
ORPHAN_SECONDS = 3600

log = logging.getLogger(__name__)


def sweep(store: Store) -> None:
    """Safe to run in several workers at once."""
    store.check_pairing()
    expired, orphans = _expire(store), _remove_orphans(store)
    with store.database.write() as connection:
        connection.execute(
            delete(schema.slots).where(schema.slots.c.lease_until < store.database.now - 30 * DAY)
        )
    if expired or orphans:
        log.info("swept", extra={"expired": expired, "orphaned_blobs": orphans})


def _expire(store: Store) -> int:
    if store.settings.retention_days is None:
        return 0
    cutoff, count = store.database.now - store.settings.retention_days * DAY, 0
    for resources, since in (
        (store.jobs, "finished_at"),
        (store.datasets, "created_at"),
        (store.models, "created_at"),
    ):
        with store.database.read() as connection:
            ids = connection.scalars(
                select(resources.table.c.id).where(resources.table.c[since] < cutoff)
            ).all()
        for id in ids:
            with suppress(ConflictError, NotFoundError):
                resources.delete(id)
                count += 1
    return count


def _remove_orphans(store: Store) -> int:
    owners = {
        "datasets": select(schema.datasets.c.id),
        "models": select(schema.models.c.id),
        "scratch": select(schema.jobs.c.id).where(schema.jobs.c.state.in_(UNFINISHED)),
    }
    cutoff, count = time.time() - ORPHAN_SECONDS, 0
    for folder, query in owners.items():
        old = [key for key, written in store.blobs.scan(folder) if written < cutoff]
        with store.database.read() as connection:
            ids = set(connection.scalars(query))
        orphans = [key for key in old if key.removeprefix(f"{folder}/").partition(".")[0] not in ids]
        store.blobs.discard(orphans)
        count += len(orphans)
    return count
