"""Celery on Redis. A message says only that work is waiting; the database says which."""

import hashlib
import logging
import os
import re
from pathlib import Path

from celery import Celery
from kombu.exceptions import KombuError
from redis import RedisError

from netsid_worker.errors import UnavailableError
from netsid_worker.settings import Settings

QUEUE = "netsid"
TASK = "netsid.work"
_TIMEOUT = 2.0
_MOST_CALLS = 16  # at a time; each worker calls its other idle processes itself
_ONCE = {"max_retries": 0}

log = logging.getLogger(__name__)


def embedded_socket(settings: Settings) -> Path:
    """Where the broker of `netsid serve` listens: in the data folder, if a socket address can say so."""
    path = settings.data_dir / "broker" / "socket"
    if re.fullmatch(r"[A-Za-z0-9_./-]{1,100}", str(path)):
        return path
    digest = hashlib.sha256(os.fsencode(path)).hexdigest()[:16]
    return Path("/tmp") / f"netsid-{os.getuid()}-{digest}" / "socket"


def create_celery(settings: Settings) -> Celery:
    url = settings.broker_url.get_secret_value() if settings.broker_url else None
    app = Celery("netsid", set_as_current=False, fixups=[])
    app.conf.update(
        broker_url=url or f"redis+socket://{embedded_socket(settings)}",
        # Leases bring lost work back. Celery's own redelivery would repeat healthy steps and poison ones.
        broker_transport_options={
            "ack_emulation": False,
            "socket_timeout": _TIMEOUT,
            "socket_connect_timeout": _TIMEOUT,
        },
        broker_connection_timeout=_TIMEOUT,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        task_default_queue=QUEUE,
        task_ignore_result=True,
        worker_disable_prefetch=True,
        worker_enable_remote_control=False,
        worker_lost_wait=0.1,
        worker_pool_start_method="spawn",  # obstore hangs in a forked child
        worker_proc_alive_timeout=120,
    )
    return app


class Broker:
    """The sending side."""

    def __init__(self, settings: Settings) -> None:
        self._app = create_celery(settings)

    def wake(self, count: int = 1) -> None:
        """Call `count` idle workers to the database. If that fails, the reconciler calls them later."""
        try:
            with self._app.producer_or_acquire() as producer:
                producer.connection.ensure_connection(**_ONCE)
                for _ in range(min(count, _MOST_CALLS)):
                    self._app.send_task(TASK, producer=producer, retry=False)
        except (KombuError, RedisError, OSError) as error:
            log.warning("The broker did not take a message, which will be sent again: %s", str(error))

    def backlog(self) -> int:
        """Messages that no worker has taken yet."""
        try:
            with self._app.connection_or_acquire() as connection:
                connection.ensure_connection(**_ONCE)
                return int(connection.default_channel.client.llen(QUEUE))
        except (KombuError, RedisError, OSError) as error:
            raise UnavailableError("broker-unavailable", "The broker does not answer.") from error

    def close(self) -> None:
        self._app.close()
