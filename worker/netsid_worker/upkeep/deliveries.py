"""Delivers the webhooks that ended jobs and alarms have left in the database, at least once each."""

import logging
from collections import Counter
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import lru_cache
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
_AT_ONCE = 8  # to each receiver
_LOOK_SECONDS = 0.5  # how often to look for new ones while others are under way

log = logging.getLogger(__name__)


def deliver_due(store: Store) -> None:
    """Until none is due or under way. A slow receiver holds up only its own."""
    sending: dict[Future[None], str] = {}
    # An allowed host without a port stands for two receivers.
    with ThreadPoolExecutor(_AT_ONCE * (2 * len(store.settings.webhook_hosts) + 1)) as threads:
        while True:
            for delivery in _claim(store, Counter(sending.values())):
                sending[threads.submit(_deliver, store, delivery)] = _receiver(delivery.url)
            if not sending:
                return
            for ended in wait(sending, _LOOK_SECONDS, FIRST_COMPLETED).done:
                del sending[ended]
                ended.result()


@lru_cache(maxsize=4096)  # a backlog is looked through again and again
def _receiver(url: str) -> str:
    return httpx.URL(url).netloc.decode()


def _claim(store: Store, busy: Counter[str]) -> list[Row[Any]]:
    now, wanted = store.database.now, []
    due = select(deliveries).where(deliveries.c.due_at <= now).order_by(deliveries.c.due_at)
    with store.database.read() as connection:
        for delivery in connection.execute(due.with_only_columns(deliveries.c.id, deliveries.c.url)):
            busy[receiver := _receiver(delivery.url)] += 1
            if busy[receiver] <= _AT_ONCE:
                wanted.append(delivery.id)
    if not wanted:
        return []
    with store.database.write() as connection:
        claimed = list(connection.execute(due.where(deliveries.c.id.in_(wanted))))
        # Put off for longer than a try takes, so that it comes back by itself if this worker dies.
        later = deliveries.update().values(due_at=now + 3 * webhooks.TIMEOUT)
        connection.execute(later.where(deliveries.c.id.in_([delivery.id for delivery in claimed])))
    return claimed


def _deliver(store: Store, delivery: Row[Any]) -> None:
    try:
        status = webhooks.send(delivery.id, delivery.url, delivery.body, store.settings)
        outcome = f"status {status}"
    except (httpx.HTTPError, InputError) as error:
        status, outcome = 0, f"{type(error).__name__}: {error}"
    source = f"{delivery.job_id.partition('_')[0]}_id"  # job_id or monitor_id
    fields = {source: delivery.job_id, "outcome": outcome, "tries": delivery.tries + 1}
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
