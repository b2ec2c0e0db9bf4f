"""`netsid worker`: a Celery worker with a pool of processes, and the upkeep that runs in its main process."""

import logging
import os
import secrets
import signal
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import billiard.util
import psutil

from netsid.errors import NetsidError
from netsid.machine import ONE_THREAD
from netsid_worker import logs
from netsid_worker.broker import create_celery
from netsid_worker.processes import kill
from netsid_worker.settings import Settings
from netsid_worker.startup import check_connections, opened
from netsid_worker.store import Store
from netsid_worker.upkeep.deliveries import deliver_due
from netsid_worker.upkeep.sweep import sweep
from netsid_worker.upkeep.watchdog import Watchdog

log = logging.getLogger(__name__)


def run(settings: Settings, on_ready: Callable[[], object] = lambda: None) -> None:
    """Work until SIGTERM or SIGINT, which hand the running steps back and end this process.

    `on_ready` is called once the worker listens to the broker.
    """
    os.environ.update(settings.environment() | ONE_THREAD)  # for the pool's processes
    os.environ.setdefault("PYTHONWARNINGS", "ignore:semaphore_tracker")  # it tidies up after `_stop`
    logs.configure(settings)
    billiard.util.get_logger().propagate = True
    worker_id = f"{secrets.token_hex(6)}@{socket.gethostname()}"
    stopping = threading.Event()
    with opened(settings) as store:
        check_connections(store)
        store.broker.check()
        app = create_celery(settings)
        app.conf.imports = ["netsid_worker.tasks"]
        controller = app.WorkController(
            hostname=worker_id,
            concurrency=settings.workers,
            pool_cls="prefork",
            without_gossip=True,
            without_mingle=True,
            without_heartbeat=True,
            ready_callback=partial(_when_ready, on_ready),
        )
        watchdog, tick = Watchdog(store, worker_id), min(1.0, settings.lease_seconds / 10)
        duties: list[tuple[Callable[[], None], float]] = [
            (watchdog.guard, tick),
            (watchdog.reconcile, tick),
            (partial(deliver_due, store), tick),
            (partial(sweep, store), settings.sweep_seconds),
        ]
        for duty, seconds in duties:
            threading.Thread(target=_repeat, args=(duty, seconds, stopping), daemon=True).start()
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, partial(_stop, store, worker_id, stopping))
        log.info("worker started", extra={"worker_id": worker_id, "processes": settings.workers})
        controller.start()
    raise SystemExit(controller.exitcode or 1)


def _when_ready(tell: Callable[[], object], consumer: Any) -> None:
    # Celery often looks for a killed process too early, and then not again for 5 s.
    consumer.timer.call_repeatedly(0.5, consumer.pool.maintain_pool)
    tell()


def _repeat(duty: Callable[[], None], seconds: float, stopping: threading.Event) -> None:
    fault = None
    while not stopping.is_set():
        try:
            duty()
            fault = None
        except NetsidError as error:
            if fault != (fault := error.code):
                log.warning("%s", error)
            stopping.wait(1)
        except Exception:
            log.exception("a duty of the worker failed, and will be tried again")
        stopping.wait(seconds)


def _stop(store: Store, worker_id: str, stopping: threading.Event, *_: Any) -> None:
    """Steps are repeatable, so nothing is gained by Celery's wait for them, which has no bound."""
    if stopping.is_set():
        return
    stopping.set()
    kill(psutil.Process(child.pid) for child in billiard.active_children())
    with suppress(NetsidError):  # the leases then run out instead
        store.steps.retire(worker_id)
    log.info("worker stopped", extra={"worker_id": worker_id})
    os._exit(0)
