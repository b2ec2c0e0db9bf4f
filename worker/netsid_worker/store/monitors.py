"""Monitors. All of one lies in the database, so that rows, alarms and webhooks are committed together."""

import hashlib
import json
import re
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache, partial
from typing import Any

from sqlalchemy import Connection, delete, select

from netsid.data.dataset import Dataset
from netsid.errors import InputError, LimitError
from netsid.monitoring.online.memory import stored_bytes
from netsid.monitoring.online.monitor import Monitor, changes, resumed
from netsid.monitoring.online.results import MonitorAlarm, MonitorOptions, Status, Update
from netsid_worker import webhooks
from netsid_worker.errors import ConflictError, NotFoundError, UnavailableError
from netsid_worker.settings import Settings
from netsid_worker.store.blobs import Blobs
from netsid_worker.store.database import Database
from netsid_worker.store.keys import digest
from netsid_worker.store.lifecycle import announce
from netsid_worker.store.models import Models
from netsid_worker.store.resources import Page, Resources, new_id
from netsid_worker.store.schema import alarms, monitor_parts, monitors

KEPT_ALARMS = 1000  # the newest; those that last are kept however old
_KEPT_ANSWERS = 16
_ANSWERS = "answers"  # a part of our own, beside the monitor's
_CACHED = 32
_TRIES = 25
_WORKING_MEMORY = 40  # times what is stored


@dataclass(frozen=True)
class MonitorEntry:
    id: str
    name: str | None
    model: str
    created_at: datetime
    updated_at: datetime | None  # when it last took a row
    rows: int
    raised_alarms: int
    active_alarms: int


class Monitors(Resources[MonitorEntry]):
    kind = "monitor"
    table = monitors
    entry = MonitorEntry

    def __init__(self, database: Database, blobs: Blobs, settings: Settings, models: Models) -> None:
        super().__init__(database, blobs)
        self._settings, self._models = settings, models
        self._blank = lru_cache(_CACHED)(self._make)

    def create(
        self, model: str, options: MonitorOptions, name: str | None = None, webhook: str | None = None
    ) -> MonitorEntry:
        if webhook is not None:
            webhooks.check_url(webhook, self._settings)
        needed, limit = (
            _WORKING_MEMORY * stored_bytes(self._models.load(model)),
            self._settings.max_job_memory,
        )
        if needed > limit:
            raise LimitError(
                "job-too-large",
                f"A monitor of this model would need about {needed / 2**20:,.0f} MiB of memory, and the "
                f"limit is {limit / 2**20:,.0f} MiB (NETSID_MAX_JOB_MEMORY). Use checks instead.",
            )
        id, status = new_id(self.kind), self._blank(model, options).status().model_dump(mode="json")
        row = {"id": id, "name": name, "model": model, "options": options.model_dump(), "webhook": webhook}
        counts = dict.fromkeys(("version", "rows", "raised_alarms", "active_alarms"), 0)
        with self._database.write() as connection:
            self._models.find(connection, model)
            connection.execute(
                monitors.insert().values(**row, **counts, status=status, created_at=self._database.now)
            )
            return self.find(connection, id)

    def status(self, id: str) -> tuple[MonitorEntry, Status]:
        """As of the last update. It loads no model."""
        with self._database.read() as connection:
            entry = self.find(connection, id)
            status = connection.scalar(select(monitors.c.status).filter_by(id=id))
        if status is None:
            raise NotFoundError(self.kind, id)
        return entry, Status.model_validate(status)

    def load(self, id: str) -> Monitor:
        """As it is now. Updating it changes nothing in the store."""
        return self._resume(id)[0]

    def update(self, id: str, rows: Dataset, idempotency_key: str | None = None) -> Update:
        """Once this returns, the rows are stored. A repeated key gives the answer that it gave before.

        The work is done outside the transaction. If another process has updated the monitor meanwhile, it
        is done again from there.
        """
        key, fingerprint = idempotency_key and digest(idempotency_key), _fingerprint(rows)
        for _ in range(_TRIES):
            monitor, version = self._resume(id)
            answers = json.loads(self._part(id, _ANSWERS) or "{}") if key else {}
            if key in answers:
                if answers[key][0] != fingerprint:
                    raise ConflictError(
                        "idempotency-key-reused",
                        "This Idempotency-Key came with other rows before. Give new rows a new key.",
                    )
                return Update.model_validate(answers[key][1])
            update = monitor.update(rows)
            if update.ignored and not update.accepted:
                return update
            parts = changes(monitor)
            if key:
                answers[key] = fingerprint, update.model_dump(mode="json")
                parts[_ANSWERS] = json.dumps(dict(list(answers.items())[-_KEPT_ANSWERS:])).encode()
            status = monitor.status().model_dump(mode="json")
            with self._database.write() as connection:
                if self._commit(connection, id, version, status, update):
                    self._replace(connection, id, parts)
                    return update
        raise UnavailableError(
            "monitor-busy", f"Other requests keep updating the monitor {id}. Send these rows again."
        )

    def alarms(
        self, id: str, limit: int = 100, cursor: str | None = None, active: bool | None = None
    ) -> Page[MonitorAlarm]:
        """Newest first."""
        query = select(alarms.c.alarm).filter_by(monitor_id=id).order_by(alarms.c.number.desc())
        if cursor is not None:
            if not re.fullmatch(r"[0-9]{1,18}", cursor):
                raise InputError("invalid-cursor", "The cursor is not one that a page of this list gave.")
            query = query.where(alarms.c.number < int(cursor))
        if active is not None:
            query = query.filter_by(active=active)
        with self._database.read() as connection:
            self.find(connection, id)
            found = [
                MonitorAlarm.model_validate(alarm) for alarm in connection.scalars(query.limit(limit + 1))
            ]
        return Page(found[:limit], str(found[limit - 1].number) if len(found) > limit else None)

    def overview(self) -> list[tuple[MonitorEntry, float, list[MonitorAlarm]]]:
        """Every monitor, with the seconds since it was made or last took a row, and its alarms that last."""
        with self._database.read() as connection:
            entries, now = (
                list(map(self._entry, connection.execute(self._select()))),
                self._database.time(connection),
            )
            lasting: dict[str, list[MonitorAlarm]] = {}
            for id, alarm in connection.execute(
                select(alarms.c.monitor_id, alarms.c.alarm).where(alarms.c.active)
            ):
                lasting.setdefault(id, []).append(MonitorAlarm.model_validate(alarm))
        return [(e, now - (e.updated_at or e.created_at).timestamp(), lasting.get(e.id, [])) for e in entries]

    def delete(self, id: str) -> None:
        """With its alarms. Webhooks that are pending are still sent."""
        with self._database.write() as connection:
            self.find(connection, id)
            connection.execute(delete(monitors).filter_by(id=id))

    def _make(self, model: str, options: MonitorOptions) -> Monitor:
        return self._models.load(model).monitor(options)

    def _resume(self, id: str) -> tuple[Monitor, int]:
        """The version is read before the parts, so a commit under it proves that they belong together."""
        with self._database.read() as connection:
            model = self.find(connection, id).model
            row = connection.execute(select(monitors.c.options, monitors.c.version).filter_by(id=id)).first()
        if row is None:
            raise NotFoundError(self.kind, id)
        return resumed(
            self._blank(model, MonitorOptions(**row.options)), partial(self._part, id)
        ), row.version

    def _part(self, id: str, name: str) -> bytes | None:
        with self._database.read() as connection:
            query = select(monitor_parts.c.content).filter_by(monitor_id=id, name=name)
            content: bytes | None = connection.scalar(query)
        return content

    def _commit(self, connection: Connection, id: str, version: int, status: Any, update: Update) -> bool:
        columns = {
            "version": version + 1,
            "status": status,
            "rows": update.rows,
            "updated_at": self._database.now,
            "raised_alarms": monitors.c.raised_alarms + len(update.alarms),
            "active_alarms": monitors.c.active_alarms + len(update.alarms) - len(update.cleared),
        }
        if not connection.execute(
            monitors.update().filter_by(id=id, version=version).values(columns)
        ).rowcount:
            return False
        if update.alarms or update.cleared:
            self._record(connection, id, update)
        return True

    def _replace(self, connection: Connection, id: str, parts: dict[str, bytes]) -> None:
        for name, content in parts.items():
            place = {"monitor_id": id, "name": name}
            if not connection.execute(
                monitor_parts.update().filter_by(**place).values(content=content)
            ).rowcount:
                connection.execute(monitor_parts.insert().values(**place, content=content))

    def _record(self, connection: Connection, id: str, update: Update) -> None:
        monitor = connection.execute(
            select(monitors.c.name, monitors.c.webhook, monitors.c.raised_alarms).filter_by(id=id)
        ).one()
        now = self._database.time(connection)
        for alarm in (*update.alarms, *update.cleared):
            place = {"monitor_id": id, "number": alarm.number}
            values = {"active": alarm.cleared is None, "alarm": alarm.model_dump(mode="json")}
            if alarm.cleared is None:
                connection.execute(alarms.insert().values(place | values))
            else:
                connection.execute(alarms.update().filter_by(**place).values(values))
            if monitor.webhook:
                event = "alarm.raised" if alarm.cleared is None else "alarm.cleared"
                data = {"monitor": id, "name": monitor.name, "alarm": values["alarm"]}
                announce(connection, now, id, monitor.webhook, event, data)
        old = alarms.c.number <= monitor.raised_alarms - KEPT_ALARMS
        connection.execute(delete(alarms).filter_by(monitor_id=id, active=False).where(old))


def _fingerprint(rows: Dataset) -> str:
    return hashlib.sha256(ascii((rows.names, rows.start)).encode() + rows.values.tobytes()).hexdigest()
