"""Commands that run and administer a service. Flags override the NETSID_* variables."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from netsid_service.cli import terminal

if TYPE_CHECKING:
    from netsid_worker.settings import Settings
    from netsid_worker.store import Store

_host = click.option("--host", help="Address to listen on.  [default: 127.0.0.1]")
_port = click.option("--port", type=click.IntRange(0, 65535), help="Port to listen on.  [default: 8000]")
_data_dir = click.option(
    "--data-dir", type=click.Path(file_okay=False, path_type=Path), help="Folder of the database and blobs."
)
_workers = click.option("--workers", type=click.IntRange(min=1), help="Steps that run at the same time.")


def _settings(flags: dict[str, Any]) -> "Settings":
    from netsid_worker.settings import Settings

    return Settings(**{name: value for name, value in flags.items() if value is not None})


@contextmanager
def _store(data_dir: Path | None) -> Iterator["Store"]:
    """Says which it is: without the service's settings, a command would silently work on another."""
    from netsid_worker.startup import prepare
    from netsid_worker.store import Store

    with closing(Store(_settings({"data_dir": data_dir}))) as store:
        new, place = prepare(store), terminal.printable(store.database.place)
        note = (
            f"Made a new, empty store at {place}. If you have a service already, this is NOT its store: "
            "run the command again with that service's --data-dir or NETSID_* settings."
        )
        click.echo(note if new else f"Using the store at {place}.", err=True)
        yield store


@click.command()
@_host
@_port
@_data_dir
@_workers
def serve(**flags: Any) -> None:
    """Run the whole service on this machine.

    Starts the gateway, a broker and workers, and keeps them up until Ctrl-C. Port 0 picks a free one.
    """
    from netsid_worker.loading import for_good

    with for_good():
        from netsid_service import supervisor

    supervisor.serve(_settings(flags))


@click.command()
@_host
@_port
@_data_dir
def gateway(**flags: Any) -> None:
    """Run the HTTP gateway of a deployment."""
    from netsid_worker.host import drop_foreign_variables
    from netsid_worker.loading import for_good

    drop_foreign_variables()  # one of them is read on import
    with for_good():
        from netsid_service.gateway import server

    server.run(_settings(flags))


@click.command()
@_data_dir
@_workers
def worker(**flags: Any) -> None:
    """Run a worker that joins a deployment."""
    from netsid_worker.loading import for_good

    with for_good():
        from netsid_worker.worker import run

    run(_settings(flags))


@click.command()
@_data_dir
def migrate(data_dir: Path | None) -> None:
    """Create or upgrade the database."""
    with _store(data_dir):
        click.echo("The database is up to date.")


@click.group()
def keys() -> None:
    """Create, list and revoke API keys."""


@keys.command("create")
@click.argument("name")
@click.option("--read-only", is_flag=True, help="The key can read, but not upload, submit or delete.")
@_data_dir
def create_key(name: str, read_only: bool, data_dir: Path | None) -> None:
    """Make a key and print its secret. From then on, every request to this store needs a key."""
    with _store(data_dir) as store:
        key, secret = store.keys.create(name, read_only=read_only)
    click.echo(f"Created {key.id}. Keep the secret; it cannot be shown again.", err=True)
    click.echo(secret)


@keys.command("list")
@terminal.json_flag
@_data_dir
def list_keys(as_json: bool, data_dir: Path | None) -> None:
    """List the keys, without their secrets."""
    with _store(data_dir) as store:
        known = store.keys.all()
    if as_json:
        terminal.print_json(known)
        return
    rows = [
        (
            key.id,
            key.name,
            "read-only" if key.read_only else "full",
            f"{key.created_at:%Y-%m-%d %H:%M}",
            f"{key.revoked_at:%Y-%m-%d %H:%M}" if key.revoked_at else "",
        )
        for key in known
    ]
    terminal.print_table(["Id", "Name", "Access", "Created (UTC)", "Revoked (UTC)"], rows)


@keys.command("revoke")
@click.argument("id")
@_data_dir
def revoke_key(id: str, data_dir: Path | None) -> None:
    """Stop the key with this ID from working."""
    with _store(data_dir) as store:
        click.echo(f"Revoked {store.keys.revoke(id).id}.")
