"""Monitors, names and labels for jobs and models, and what made each model."""

import json
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    for table, columns in (("jobs", ("name", "labels")), ("models", ("name", "labels", "provenance"))):
        for column in columns:
            op.add_column(table, sa.Column(column, sa.Text(), nullable=True))
    _record_provenance()
    op.create_table(
        "monitors",
        sa.Column("number", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.Column("name", sa.Text(), nullable=True),
        sa.Column("model", sa.Text(), nullable=False),
        sa.Column("options", sa.Text(), nullable=False),
        sa.Column("webhook", sa.Text(), nullable=True),
        sa.Column("version", sa.BigInteger(), nullable=False),
        sa.Column("updated_at", sa.Double(), nullable=True),
        sa.Column("rows", sa.BigInteger(), nullable=False),
        sa.Column("raised_alarms", sa.BigInteger(), nullable=False),
        sa.Column("active_alarms", sa.Integer(), nullable=False),
        sa.Column("status", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("number", name=op.f("pk_monitors")),
        sa.UniqueConstraint("id", name=op.f("uq_monitors_id")),
        sqlite_autoincrement=True,
    )
    op.create_index(op.f("ix_monitors_model"), "monitors", ["model"], unique=False)
    op.create_table(
        "monitor_parts",
        sa.Column("monitor_id", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["monitor_id"], ["monitors.id"], name=op.f("fk_monitor_parts_monitor_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("monitor_id", "name", name=op.f("pk_monitor_parts")),
    )
    op.create_table(
        "alarms",
        sa.Column("monitor_id", sa.Text(), nullable=False),
        sa.Column("number", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("active", sa.Boolean(), nullable=False),
        sa.Column("alarm", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["monitor_id"], ["monitors.id"], name=op.f("fk_alarms_monitor_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("monitor_id", "number", name=op.f("pk_alarms")),
    )


def _record_provenance() -> None:
    """From the job that made each model, where that is still there. One at a time, as plants may be large."""

    def run(statement: str, **values: str) -> Any:
        return op.get_bind().execute(sa.text(statement), values)

    def used(id: str) -> dict[str, Any]:
        name, samples = run("SELECT name, samples FROM datasets WHERE id = :id", id=id).first() or (
            None,
            None,
        )
        return {"id": id, "name": name and json.loads(name), "samples": samples}

    for job, model, plan in run("SELECT id, model, plan FROM jobs WHERE model IS NOT NULL").all():
        request = json.loads(run("SELECT request FROM documents WHERE job_id = :id", id=job).scalar_one())
        ids = request.get("dataset", [])
        provenance = {
            "release": json.loads(plan)["release"],
            "datasets": list(map(used, [ids] if isinstance(ids, str) else ids)),
            "plant": request.get("plant"),
            "simulation": request.get("simulation"),
            "options": request.get("options", {}),
        }
        run("UPDATE models SET provenance = :text WHERE id = :id", text=json.dumps(provenance), id=model)
