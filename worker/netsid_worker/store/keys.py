"""API keys. They are long and random, so a plain hash is enough to keep them."""

import hashlib
import secrets
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import select

from netsid_worker.store import schema
from netsid_worker.store.resources import Resources, new_id


@dataclass(frozen=True)
class Key:
    id: str
    name: str
    read_only: bool
    created_at: datetime
    revoked_at: datetime | None


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()


class Keys(Resources[Key]):
    kind = "key"
    table = schema.keys
    entry = Key

    def create(self, name: str, read_only: bool = False) -> tuple[Key, str]:
        """The new key, and its secret, which cannot be had again."""
        id, secret = new_id(self.kind), f"netsid_{secrets.token_urlsafe(32)}"
        row = {"id": id, "name": name, "digest": digest(secret), "read_only": read_only}
        with self._database.write() as connection:
            connection.execute(self.table.insert().values(**row, created_at=self._database.now))
            return self.find(connection, id), secret

    def revoke(self, id: str) -> Key:
        with self._database.write() as connection:
            if self.find(connection, id).revoked_at is None:
                connection.execute(self.table.update().filter_by(id=id).values(revoked_at=self._database.now))
            return self.find(connection, id)

    def all(self) -> list[Key]:
        with self._database.read() as connection:
            return [self._entry(row) for row in connection.execute(self._select().order_by("number"))]

    def check(self, secret: str) -> Key | None:
        """The key with this secret, unless it is revoked."""
        query = self._select().where(self.table.c.digest == digest(secret), self.table.c.revoked_at.is_(None))
        with self._database.read() as connection:
            row = connection.execute(query).first()
        return None if row is None else self._entry(row)

    def required(self) -> bool:
        """Whether a key was ever made: revoking the last one must not open the service."""
        with self._database.read() as connection:
            return connection.scalar(select(self.table.c.id).limit(1)) is not None
