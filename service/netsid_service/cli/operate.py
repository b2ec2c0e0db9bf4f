"""Commands that run and administer a service. Flags override the NETSID_* variables."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from netsid_worker.settings import Settings

_host = click.option("--host", help="Address to listen on.  [default: 127.0.0.1]")
_port = click.option("--port", type=click.IntRange(0, 65535), help="Port to listen on.  [default: 8000]")
_data_dir = click.option(
    "--data-dir", type=click.Path(file_okay=False, path_type=Path), help="Folder of the database and blobs."
)
_workers = click.option("--workers", type=click.IntRange(min=1), help="Steps that run at the same time.")


def _settings(flags: dict[str, Any]) -> "Settings":
    from netsid_worker.settings import Settings

    return Settings(**{name: value for name, value in flags.items() if value is not None})


@click.command()
@_host
@_port
@_data_dir
@_workers
def serve(**flags: Any) -> None:
    """Run the whole service on this machine: gateway, broker and workers."""
    from netsid_service import supervisor

    supervisor.serve(_settings(flags))


@click.command()
@_host
@_port
@_data_dir
def gateway(**flags: Any) -> None:
    """Run the HTTP gateway of a deployment."""
    from netsid_service import app

    app.run(_settings(flags))
