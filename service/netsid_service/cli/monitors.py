"""Commands for a service's monitors."""

import sys
from pathlib import Path

import click

from netsid_service.cli import arguments, terminal
from netsid_service.cli.failures import ALARM


@click.group()
def monitors() -> None:
    """Watch plants on a service as their rows come."""


@monitors.command()
@click.option("--model", metavar="ID", required=True, help="A model on the service.")
@click.option("--name", help="A name for lists and webhooks.")
@click.option(
    "--false-alarm-rate", type=float, help="Chance of a false alarm within the span.  [default: 0.01]"
)
@click.option("--span", type=float, help="In seconds.  [default: a day, or 1,000 rows if longer]")
@click.option("--webhook", metavar="URL", help="An address to tell of each alarm.")
@arguments.service
def create(
    model: str, name: str | None, webhook: str | None, url: str | None, **options: float | None
) -> None:
    """Make a monitor, and print its id."""
    from netsid_client import Client

    given = {option: value for option, value in options.items() if value is not None}
    with Client(url) as client:
        terminal.print_line(client.monitors.create(model, given, name=name, webhook=webhook).id)


@monitors.command()
@click.argument("id")
@click.argument("file", type=arguments.FILE)
@arguments.read_options
@arguments.service
@terminal.json_flag
def update(id: str, file: Path, read_options: arguments.Pairs, url: str | None, as_json: bool) -> None:
    """Send new rows, and print the alarms that they raise or clear.

    The exit status is 1 if they raise one. Rows that the monitor has had are left out by their times.
    """
    from netsid_client import Client
    from netsid_service.cli import views

    with Client(url) as client:
        result = client.monitors.update(id, file, arguments.options_for([file], read_options)[0])
    if as_json:
        terminal.print_json(result)
    else:
        views.update(result)
    if result.alarms:
        sys.exit(ALARM)


@monitors.command("list")
@arguments.service
@terminal.json_flag
def list_monitors(url: str | None, as_json: bool) -> None:
    """List the monitors, newest first."""
    from netsid_client import Client

    with Client(url) as client:
        entries = list(client.monitors.list())
    if as_json:
        terminal.print_json(entries)
    else:
        rows = [
            (entry.id, entry.name or "", entry.model, entry.rows, entry.active_alarms) for entry in entries
        ]
        terminal.print_table(["Monitor", "Name", "Model", "Rows", "Alarms"], rows, numbers=["Rows", "Alarms"])


@monitors.command()
@click.argument("id")
@arguments.service
def delete(id: str, url: str | None) -> None:
    """Delete a monitor with its alarms."""
    from netsid_client import Client

    with Client(url) as client:
        client.monitors.delete(id)
