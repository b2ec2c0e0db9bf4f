"""A worker's main process looks after the steps. A pool process cannot: LAPACK holds its GIL."""

import logging
import time

import psutil

from netsid_worker.errors import StorageFullError, UnavailableError
from netsid_worker.processes import Freezes, kill, status
from netsid_worker.store import Store

log = logging.getLogger(__name__)


class Watchdog:
    def __init__(self, store: Store, worker_id: str) -> None:
        self._store, self._worker_id = store, worker_id
        self._lease = store.settings.lease_seconds
        self._freezes = Freezes()
        self._next_renewal = 0.0
        self._truce_until = 0.0

    def guard(self) -> None:
        """Renew the leases of living pool processes, and end those that are frozen or past their time."""
        steps = self._store.steps
        held = {step.pid: step for step in steps.held_by(self._worker_id)}  # of each process, the active one
        children = {child.pid: child for child in psutil.Process().children()}
        living = {pid for pid, child in children.items() if status(child) != psutil.STATUS_ZOMBIE}
        kill(self._freezes.longer_than(self._lease, children.values()))
        if time.monotonic() >= self._next_renewal:
            steps.renew(self._worker_id, living)
            self._next_renewal = time.monotonic() + self._lease / 5
        for pid, step in held.items():
            if pid not in living:
                steps.recover_process(self._worker_id, pid)
            elif step.overdue:
                log.warning("ending a process whose step is past its time", extra={"job_id": step.job_id})
                kill([children[pid]])
                message = (
                    f"A step ran for more than {self._store.settings.max_step_seconds:g} seconds, which is "
                    "the limit (NETSID_MAX_STEP_SECONDS). Use fewer samples, or the method 'subspace'."
                )
                steps.expire(self._worker_id, pid, step.attempt, message)

    def reconcile(self) -> None:
        """Take back the steps of silent workers, and send again for idle processes whose message was lost."""
        steps, broker = self._store.steps, self._store.broker
        try:
            if time.monotonic() >= self._truce_until:
                steps.recover_expired()
            busy = {step.pid for step in steps.held_by(self._worker_id)}
            wanted = steps.waiting(at_most=max(0, self._store.settings.workers - len(busy)))
        except (UnavailableError, StorageFullError):
            # Nobody could renew during the outage, so all get time to do so after it.
            self._truce_until = time.monotonic() + self._lease / 2
            raise
        if wanted and (missing := wanted - broker.backlog()) > 0:
            broker.wake(missing)
