"""The Celery task, and the start of a pool process. Each pool process imports this afresh.

The worker's main process imports it too, and needs none of what runs the steps.
"""

import gc
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from celery import shared_task, signals

from netsid_worker import logs
from netsid_worker.broker import TASK
from netsid_worker.errors import UnavailableError
from netsid_worker.loading import for_good
from netsid_worker.settings import Settings
from netsid_worker.store import Store

if TYPE_CHECKING:
    from netsid_worker.runner import Runner

_runner: "Runner"


def work() -> None:
    _runner.work()


def _start_process(sender: str, **_: Any) -> None:
    global _runner
    store = Store(Settings())
    with suppress(UnavailableError):
        store.broker.backlog()  # connects
    with for_good():
        from netsid.kernels.warming import warm
        from netsid_worker.runner import Runner

        _runner = Runner(store, worker_id=sender)
    warm()  # outside, since compiling leaves much garbage
    gc.freeze()
    _runner.announce()


def _configure_logs(**_: Any) -> None:
    logs.configure(Settings())


shared_task(work, name=TASK)
signals.worker_process_init.connect(_start_process)
signals.setup_logging.connect(_configure_logs)
