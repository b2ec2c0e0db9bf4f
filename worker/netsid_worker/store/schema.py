"""The tables. A change here needs a migration in migrations/versions."""

import json
from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Dialect,
    Double,
    ForeignKey,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    TypeDecorator,
)


class Json(TypeDecorator[Any]):
    """JSON as ASCII text, since PostgreSQL's own types refuse some characters that users' text may hold."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: Any, dialect: Dialect) -> str | None:
        return None if value is None else json.dumps(value, separators=(",", ":"))

    def process_result_value(self, value: Any, dialect: Dialect) -> Any:
        return None if value is None else json.loads(value, parse_constant=lambda _: None)


class Labels(Json):
    """Rows from before there were labels have none."""

    cache_ok = True

    def process_result_value(self, value: Any, dialect: Dialect) -> Any:
        return super().process_result_value(value, dialect) or {}


metadata = MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "ix": "ix_%(table_name)s_%(column_0_name)s",
        "uq": "uq_%(table_name)s_%(column_0_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
    }
)


def _required(name: str, kind: Any, *args: Any, **options: Any) -> Column[Any]:
    return Column(name, kind, *args, nullable=False, **options)


def _resource(name: str, *columns: Column[Any]) -> Table:
    """Times are seconds since 1970 by the database's clock; `number` orders lists and is never reused."""
    return Table(
        name,
        metadata,
        Column("number", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
        _required("id", Text, unique=True),
        _required("created_at", Double),
        *columns,
        sqlite_autoincrement=True,
    )


def _job_id(**options: Any) -> Column[Any]:
    return Column("job_id", Text, ForeignKey("jobs.id", ondelete="CASCADE"), **options)


# One row, which ties this database to its blobs.
installation = Table(
    "installation", metadata, Column("id", Text, primary_key=True), _required("paired", Boolean)
)

datasets = _resource(
    "datasets",
    Column("name", Json),
    Column("job_id", Text),
    _required("samples", BigInteger),
    _required("channels", Integer),
    Column("sample_time", Double),
)

models = _resource(
    "models",
    Column("job_id", Text),
    _required("subsystems", Integer),
    _required("size", BigInteger),
    Column("name", Json),
    Column("labels", Labels),
    Column("provenance", Json),  # the datasets, plant, options and release that made it
)

jobs = _resource(
    "jobs",
    _required("kind", Text),
    _required("state", Text, index=True),
    Column("started_at", Double),
    Column("finished_at", Double),
    Column("stage", Text),
    _required("progress", Double),
    Column("error", Json),
    Column("model", Text),
    Column("dataset", Text),
    Column("request_id", Json),
    Column("idempotency_key", Text, unique=True),  # a hash
    _required("fingerprint", Text),  # of the request
    Column("webhook", Json),
    _required("plan", Json),
    _required("small", Boolean),
    _required("seconds_spent", Double),
    Column("served_at", Double),
    Column("name", Json),
    Column("labels", Labels),
)

# Apart from the job, whose row is rewritten at each report of progress.
documents = Table(
    "documents", metadata, _job_id(primary_key=True), _required("request", Text), Column("result", Json)
)

# The datasets and models that unfinished jobs read.
uses = Table(
    "uses", metadata, Column("resource_id", Text, primary_key=True), _job_id(primary_key=True, index=True)
)

# The unfinished steps of each job's current stage. A held step outlives its job until its process lets go.
steps = Table(
    "steps",
    metadata,
    Column("job_id", Text, primary_key=True),
    Column("stage", Integer, primary_key=True, autoincrement=False),
    Column("position", Integer, primary_key=True, autoincrement=False),
    _required("state", Text),  # waiting, running or revoked
    _required("failures", Integer),
    _required("fraction", Double),
    _required("since", Double),  # when it came into this state
    Column("attempt", Text),
    Column("worker_id", Text, index=True),
    Column("pid", Integer),
    Column("guest", Boolean),  # runs while another step of the same process gives way
    Column("lease_until", Double),
    Column("deadline", Double),
)

artifacts = Table(
    "artifacts",
    metadata,
    _job_id(primary_key=True),
    Column("name", Text, primary_key=True),
    _required("blob", Text),
    _required("start", BigInteger),
    _required("size", BigInteger),
)

# The pool processes that are ready for steps.
slots = Table(
    "slots",
    metadata,
    Column("worker_id", Text, primary_key=True),
    Column("pid", Integer, primary_key=True, autoincrement=False),
    _required("lease_until", Double),
)

keys = _resource(
    "keys",
    _required("name", Json),
    _required("digest", Text, unique=True),
    _required("read_only", Boolean),
    Column("revoked_at", Double),
)

monitors = _resource(
    "monitors",
    Column("name", Json),
    _required("model", Text, index=True),
    _required("options", Json),
    Column("webhook", Json),
    _required("version", BigInteger),  # counts its updates, so that two cannot build on the same one
    Column("updated_at", Double),
    _required("rows", BigInteger),
    _required("raised_alarms", BigInteger),
    _required("active_alarms", Integer),
    _required("status", Json),
)


def _monitor_id() -> Column[Any]:
    return Column("monitor_id", Text, ForeignKey("monitors.id", ondelete="CASCADE"), primary_key=True)


# What a monitor keeps between rows, under a bounded set of names.
monitor_parts = Table(
    "monitor_parts",
    metadata,
    _monitor_id(),
    Column("name", Text, primary_key=True),
    _required("content", LargeBinary),
)

alarms = Table(
    "alarms",
    metadata,
    _monitor_id(),
    Column("number", BigInteger, primary_key=True, autoincrement=False),
    _required("active", Boolean),
    _required("alarm", Json),
)

# Webhooks not yet delivered. They outlive a deleted job or monitor.
deliveries = Table(
    "deliveries",
    metadata,
    Column("id", Text, primary_key=True),
    _required("job_id", Text),  # or a monitor's
    _required("url", Json),
    _required("body", Text),
    _required("tries", Integer),
    _required("due_at", Double, index=True),
)
