"""What datasets, jobs, models and keys have in common: ids, look-up and lists."""

import json
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from typing import Any, ClassVar, Generic, TypeVar

from sqlalchemy import (
    ColumnElement,
    Connection,
    Row,
    Select,
    Table,
    Text,
    delete,
    func,
    or_,
    select,
    type_coerce,
)

from netsid.errors import InputError
from netsid_worker.errors import ConflictError, NotFoundError
from netsid_worker.naming import Naming
from netsid_worker.store import schema
from netsid_worker.store.blobs import Blobs
from netsid_worker.store.database import Database

Entry = TypeVar("Entry")


def new_id(kind: str) -> str:
    return f"{kind}_{secrets.token_hex(10)}"


@dataclass(frozen=True)
class Page(Generic[Entry]):
    items: list[Entry]
    next_cursor: str | None


class Resources(Generic[Entry]):
    """The rows of one table, as dataclasses whose fields are columns."""

    kind: ClassVar[str]
    table: ClassVar[Table]
    entry: ClassVar[Any]

    def __init__(self, database: Database, blobs: Blobs) -> None:
        self._database = database
        self._blobs = blobs

    def get(self, id: str) -> Entry:
        with self._database.read() as connection:
            return self.find(connection, id)

    def find(self, connection: Connection, id: str) -> Entry:
        well_formed = re.fullmatch(r"[a-z]+_[0-9a-f]+", id)
        row = connection.execute(self._select().where(self.table.c.id == id)).first() if well_formed else None
        if row is None:
            raise NotFoundError(self.kind, id)
        return self._entry(row)

    def page(
        self, limit: int = 100, cursor: str | None = None, labeled: Sequence[str] = (), **equal: Any
    ) -> Page[Entry]:
        """Newest first: the rows with all of `labeled` (each KEY=VALUE or KEY) and the values in `equal`."""
        conditions: list[ColumnElement[bool]] = [
            self.table.c[name] == value for name, value in equal.items() if value is not None
        ]
        conditions += map(self._has_label, labeled)
        if cursor is not None:
            if not re.fullmatch(r"[0-9]{1,18}", cursor):
                raise InputError("invalid-cursor", "The cursor is not one that a page of this list gave.")
            conditions.append(self.table.c.number < int(cursor))
        query = self._select().where(*conditions).order_by(self.table.c.number.desc()).limit(limit + 1)
        with self._database.read() as connection:
            rows = connection.execute(query).all()
        following = str(rows[limit - 1].number) if len(rows) > limit else None
        return Page([self._entry(row) for row in rows[:limit]], following)

    def _has_label(self, label: str) -> ColumnElement[bool]:
        """Looks in the JSON text, where a user's quotes are escaped. LIKE would ignore case in SQLite."""
        key, equals, value = label.partition("=")
        try:
            Naming.parse({"labels": {key: value}})
        except InputError:
            raise InputError(
                "invalid-request",
                f"label: nothing can have the label {label[:100]!r}. Write KEY=VALUE or KEY, where a key is "
                "made of letters, digits and _./- and a value has at most 200 characters.",
            ) from None
        entry = json.dumps(key) + ":" + (json.dumps(value) if equals else "")
        text = type_coerce(self.table.c.labels, Text)
        return or_(*(func.replace(text, before + entry, "") != text for before in "{,"))

    def _select(self) -> Select[Any]:
        return select(self.table.c.number, *(self.table.c[field.name] for field in fields(self.entry)))

    def _entry(self, row: Row[Any]) -> Entry:
        values = {
            name: datetime.fromtimestamp(value, UTC) if name.endswith("_at") and value is not None else value
            for name, value in row._asdict().items()
            if name != "number"
        }
        entry: Entry = self.entry(**values)
        return entry


@dataclass(frozen=True)
class Draft:
    """A dataset or model whose blobs are written. It exists once its row is."""

    id: str
    columns: dict[str, Any]


class Stored(Resources[Entry]):
    """Resources with content in blobs, which are written before the row and deleted after it."""

    suffixes: ClassVar[tuple[str, ...]]

    def blob_keys(self, id: str) -> list[str]:
        return [f"{self.table.name}/{id}.{suffix}" for suffix in self.suffixes]

    def insert(self, connection: Connection, draft: Draft, **columns: Any) -> None:
        values = {"id": draft.id, "created_at": self._database.now} | draft.columns | columns
        connection.execute(self.table.insert().values(values))

    def delete(self, id: str) -> None:
        """Refused while an unfinished job reads it, or a monitor runs it."""
        with self._database.write() as connection:
            self.find(connection, id)
            if job := connection.scalar(select(schema.uses.c.job_id).where(schema.uses.c.resource_id == id)):
                raise ConflictError(
                    "in-use", f"The {self.kind} {id} is in use by the job {job}. Wait for it, or cancel it."
                )
            if monitor := connection.scalar(select(schema.monitors.c.id).filter_by(model=id).limit(1)):
                raise ConflictError(
                    "in-use", f"The {self.kind} {id} is in use by the monitor {monitor}. Delete that first."
                )
            connection.execute(delete(self.table).where(self.table.c.id == id))
        self._blobs.discard(self.blob_keys(id))

    def _publish(self, draft: Draft, **columns: Any) -> Entry:
        # A commit that reports failure may still have happened, so its blobs are left to the sweep.
        with self._database.write() as connection:
            self.insert(connection, draft, **columns)
            return self.find(connection, draft.id)

    def _content(self, id: str, key: str) -> bytes:
        self.get(id)
        try:
            return self._blobs.get(key)
        except FileNotFoundError:
            raise NotFoundError(self.kind, id) from None
