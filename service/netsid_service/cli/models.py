"""Commands for a service's models."""

import click

from netsid_service.cli import arguments, terminal


@click.group()
def models() -> None:
    """Find, name and trace the models on a service."""


@models.command("list")
@click.option("--name", help="Only those with this name.")
@click.option("--label", "labels", metavar="KEY[=VALUE]", multiple=True, help="Only those with this label.")
@arguments.service
@terminal.json_flag
def list_models(name: str | None, labels: tuple[str, ...], url: str | None, as_json: bool) -> None:
    """List the models, newest first."""
    from netsid_client import Client

    wanted = {key: value if equals else None for key, equals, value in (own.partition("=") for own in labels)}
    with Client(url) as client:
        entries = list(client.models.list(name=name, labels=wanted))
    if as_json:
        terminal.print_json(entries)
        return
    rows = [
        (
            entry.id,
            entry.name or "",
            f"{entry.created_at:%Y-%m-%d %H:%M}",
            entry.subsystems,
            ", ".join(map("=".join, entry.labels.items())),
        )
        for entry in entries
    ]
    terminal.print_table(
        ["Model", "Name", "Made (UTC)", "Subsystems", "Labels"], rows, numbers=["Subsystems"]
    )


@models.command()
@click.argument("id")
@arguments.name
@arguments.labels
@arguments.service
def update(id: str, name: str | None, labels: arguments.Pairs, url: str | None) -> None:
    """Replace a model's name, all its labels, or both."""
    from netsid_client import Client

    with Client(url) as client:
        client.models.update(id, name=name, labels=dict(labels) or None)


@models.command()
@click.argument("id")
@arguments.service
def provenance(id: str, url: str | None) -> None:
    """Print the datasets, plant, options and release that made a model, as JSON."""
    from netsid_client import Client

    with Client(url) as client:
        terminal.print_json(client.models.provenance(id))
