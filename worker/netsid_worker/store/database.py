"""Connections and transactions that behave alike on SQLite and PostgreSQL."""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import (
    URL,
    Connection,
    Double,
    create_engine,
    event,
    exc,
    inspect,
    literal_column,
    make_url,
    select,
)

from netsid_worker.errors import SetupError, StorageFullError, UnavailableError, first_line
from netsid_worker.settings import Settings
from netsid_worker.store.schema import metadata

_MIGRATIONS = Path(__file__).with_name("migrations")
_WRITE_LOCK = 0x6E6574736964  # "netsid", as an advisory lock's number
_PATIENCE = 10  # seconds
_CLOCKS = {
    "sqlite": "((julianday('now') - 2440587.5) * 86400.0)",
    "postgresql": "CAST(extract(epoch from clock_timestamp()) AS double precision)",
}
_FREE_CONNECTIONS = """
    SELECT current_setting('max_connections')::int - current_setting('superuser_reserved_connections')::int
        - (SELECT sum(numbackends) FROM pg_stat_database)
"""

log = logging.getLogger(__name__)


class Database:
    """Writers take turns, so a transaction may check and then act. Readers never wait.

    Statements must run on SQLite 3.26, which has no RETURNING.
    """

    def __init__(self, settings: Settings) -> None:
        url = _url(settings)
        self._sqlite = url.get_backend_name() == "sqlite"
        if self._sqlite:
            self.place = str(url.database)
            self.engine = create_engine(url, max_overflow=-1, connect_args={"timeout": _PATIENCE})
            event.listen(self.engine, "connect", _configure_sqlite)
        else:
            self.place = str(URL.create("postgresql", url.username, None, url.host, url.port, url.database))
            try:
                self.engine = create_engine(_with_defaults(url), pool_pre_ping=True)
            except ImportError as error:
                raise SetupError("missing-extra", "PostgreSQL needs netsid's `postgres` extra.") from error
        # Hosts' clocks differ, so every stored time comes from the database's.
        self.now = literal_column(_CLOCKS[url.get_backend_name()], Double)

    @contextmanager
    def read(self) -> Iterator[Connection]:
        with _translated(), self.engine.connect() as connection:
            yield connection if self._sqlite else connection.execution_options(isolation_level="AUTOCOMMIT")

    @contextmanager
    def write(self) -> Iterator[Connection]:
        with _translated(), self.engine.begin() as connection:
            lock = "BEGIN IMMEDIATE" if self._sqlite else f"SELECT pg_advisory_xact_lock({_WRITE_LOCK})"
            connection.exec_driver_sql(lock)
            yield connection

    def time(self, connection: Connection) -> float:
        return float(connection.execute(select(self.now)).scalar_one())

    def free_connections(self) -> int | None:
        """How many more the server would accept from us. SQLite has no such limit."""
        if self._sqlite:
            return None
        with self.read() as connection:
            return int(connection.exec_driver_sql(_FREE_CONNECTIONS).scalar_one())

    def migrate(self) -> None:
        """Bring the schema up to this release's, in one transaction. Any number of processes may try."""
        try:
            with self.write() as connection:
                if not self._sqlite:
                    connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
                self._refuse_foreign_tables(connection)
                if not _is_current(connection):
                    _upgrade(connection)
        except (exc.DBAPIError, UnavailableError) as error:
            # A server may still be starting. A file can only be locked for a while.
            if isinstance(error, UnavailableError) and (not self._sqlite or "locked" in first_line(error)):
                raise
            raise SetupError(
                "unusable-database",
                f"The database {self.place} cannot be used: {first_line(error)}. "
                "Check its address, and that netsid may create tables there.",
            ) from error

    def _refuse_foreign_tables(self, connection: Connection) -> None:
        """Alembic's table has the same name in every program, so `installation` tells whose they are."""
        found = inspect(connection)
        taken = [name for name in ("alembic_version", *metadata.tables) if found.has_table(name)]
        columns = found.get_columns("installation") if "installation" in taken else []
        if taken and "paired" not in [column["name"] for column in columns]:
            raise SetupError(
                "foreign-database",
                f"The database {self.place} holds another program's tables: {', '.join(taken)}. Give netsid "
                "a database of its own, or on PostgreSQL a schema, with ?options=-csearch_path=NAME.",
            )


def _is_current(connection: Connection) -> bool:
    """Spares most starts the import of Alembic. A migration's file name begins with its revision."""
    if not inspect(connection).has_table("alembic_version"):
        return False
    latest = max(path.name for path in _MIGRATIONS.glob("versions/[0-9]*.py")).partition("_")[0]
    return connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar() == latest


def _upgrade(connection: Connection) -> None:
    from alembic import command, config, util

    setup = config.Config(attributes={"connection": connection})
    setup.set_main_option("script_location", str(_MIGRATIONS).replace("%", "%%"))
    try:
        command.upgrade(setup, "head")
    except util.CommandError as error:
        raise SetupError(
            "newer-database",
            f"The database was written by a newer netsid ({error}). Upgrade, or restore a backup.",
        ) from error


def _url(settings: Settings) -> URL:
    if settings.database_url is None:
        return URL.create("sqlite", database=str(settings.data_dir / "netsid.db"))
    text = settings.database_url.get_secret_value()
    try:
        if text.startswith(("postgresql://", "postgres://", "postgresql+psycopg://")):
            return make_url(text).set(drivername="postgresql+psycopg")
    except (exc.ArgumentError, ValueError):
        pass
    raise SetupError(
        "invalid-setting",
        "NETSID_DATABASE_URL must look like postgresql://user:password@host:5432/name. "
        "Leave it out for SQLite in the data folder.",
    )


def _with_defaults(url: URL) -> URL:
    """What the operator has put in the URL wins; of two `options` for one setting, the later does."""
    # The server ends the transaction of a frozen process, which would hold up all others.
    limits = f"-c idle_in_transaction_session_timeout={_PATIENCE // 2}s -c lock_timeout={_PATIENCE}s"
    defaults = {
        "connect_timeout": "5",
        "keepalives_idle": "10",
        "tcp_user_timeout": str(1000 * _PATIENCE),
        "client_encoding": "utf8",  # from a database in SQL_ASCII, text would come as bytes
    }
    options = " ".join([limits, *url.normalized_query.get("options", ())])
    return url.set(query={**defaults, **url.query, "options": options})


def _configure_sqlite(connection: sqlite3.Connection, _: Any) -> None:
    connection.isolation_level = None  # `Database.write` begins transactions itself
    for pragma in ("journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON"):
        connection.execute(f"PRAGMA {pragma}")


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except (exc.DBAPIError, exc.TimeoutError) as error:
        cause = getattr(error, "orig", error)
        if (
            getattr(cause, "sqlite_errorname", "") == "SQLITE_FULL"
            or getattr(cause, "sqlstate", "") == "53100"
        ):
            raise StorageFullError from error
        passing = isinstance(error, exc.OperationalError | exc.InterfaceError | exc.TimeoutError)
        if not passing and not getattr(error, "connection_invalidated", False):
            raise
        log.warning("The database failed: %s", first_line(cause))
        raise UnavailableError(
            "database-unavailable", "The service's database does not answer. Try again shortly."
        ) from error
