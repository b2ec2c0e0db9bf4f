"""The `netsid` command. Each command imports what it needs when it runs, so that all start quickly."""

import atexit
import gc

import click

from netsid_service.cli import models, monitors, operate, work
from netsid_service.cli.failures import plain_failures


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> object:
        atexit.register(gc.freeze)  # Python would look through all that was imported before it ends
        with plain_failures():
            return super().invoke(ctx)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(package_name="netsid")
def main() -> None:
    """Identify networks of coupled subsystems from plant logs."""


for command in (work.identify, work.inspect, work.check, work.show_plant, models.models, monitors.monitors):
    main.add_command(command)
for command in (operate.serve, operate.gateway, operate.worker, operate.migrate, operate.keys):
    main.add_command(command)
