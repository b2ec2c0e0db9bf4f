"""Delivers the webhooks that ended jobs have left in the database, at least once each."""

import logging
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http import HTTPStatus
from typing import Any

import httpx
from sqlalchemy import Row, delete, select

from netsid.errors import InputError
from netsid_worker import webhooks
from netsid_worker.store import Store
from netsid_worker.store.schema import deliveries

_HOUR = 3600
PAUSES = (1, 5, 30, 300, 1800, 2 * _HOUR, 5 * _HOUR, 10 * _HOUR, 24 * _HOUR, 24 * _HOUR)
_AT_ONCE = 8

log = logging.getLogger(__name__)


def deliver_due(store: Store) -> None:
    while batch := _claim(store):
        with ThreadPoolExecutor(len(batch)) as threads:
            list(threads.map(partial(_deliver, store), batch))


def _claim(store: Store) -> list[Row[Any]]:
    now = store.database.now
    due = (
        select(deliveries.c.id)
        .where(deliveries.c.due_at <= now)
        .order_by(deliveries.c.due_at)
        .limit(_AT_ONCE)
    )
    with store.database.read() as connection:
        if connection.scalar(due) is None:
            return []
    # Put off for longer than a try takes, so that it comes back by itself if this worker dies.
    claim = deliveries.update().where(deliveries.c.id.in_(due)).values(due_at=now + 3 * webhooks.TIMEOUT)
    with store.database.write() as connection:
        return list(connection.execute(claim.returning(deliveries)))


def _deliver(store: Store, delivery: Row[Any]) -> None:
    try:
        status = webhooks.send(delivery.id, delivery.url, delivery.body, store.settings)
        outcome = f"status {status}"
    except (httpx.HTTPError, InputError) as error:
        status, outcome = 0, f"{type(error).__name__}: {error}"
    fields = {"job_id": delivery.job_id, "outcome": outcome, "tries": delivery.tries + 1}
    delivered = 200 <= status < 300
    with store.database.write() as connection:
        if delivered or status == HTTPStatus.GONE or delivery.tries >= len(PAUSES):
            connection.execute(delete(deliveries).filter_by(id=delivery.id))
            message = "webhook delivered" if delivered else "webhook given up"
        else:
            later = {"tries": delivery.tries + 1, "due_at": store.database.now + PAUSES[delivery.tries]}
            connection.execute(deliveries.update().filter_by(id=delivery.id).values(later))
            message = "webhook will be sent again"
    log.log(logging.INFO if delivered else logging.WARNING, message, extra=fields)
