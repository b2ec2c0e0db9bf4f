"""Output for people and for scripts. Users' text reaches the terminal only through `printable`."""

import json
import shutil
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import click

json_flag = click.option("--json", "as_json", is_flag=True, help="Print JSON and nothing else.")


def printable(text: str) -> str:
    """One line in which control characters, such as terminal escapes, are spelled out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text.replace("\N{NO-BREAK SPACE}", " "))


def print_json(value: Any) -> None:
    """Takes typed values too. The output is ASCII, with null for NaN."""
    from pydantic_core import to_json

    click.echo(json.dumps(json.loads(to_json(value, inf_nan_mode="null")), indent=2))


def print_line(text: str = "", color: str | None = None, *, bold: bool = False) -> None:
    encoding = sys.stdout.encoding
    line = printable(text).encode(encoding, "backslashreplace").decode(encoding)
    click.secho(line, fg=color, bold=bold or None)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], numbers: Sequence[str] = ()) -> None:
    """The columns named in `numbers` are set flush right. A header of empty names is left out."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False, show_header=any(header))
    for name in header:
        table.add_column(name, justify="right" if name in numbers else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(str(cell))) for cell in row))
    # In a pipe or a mail, a row stays on one line.
    console = Console(width=shutil.get_terminal_size().columns if sys.stdout.isatty() else 10_000)
    for line in console.render_lines(table, pad=False):
        heading = any(segment.style and segment.style.bold for segment in line)
        print_line("".join(segment.text for segment in line).rstrip(), bold=heading)
