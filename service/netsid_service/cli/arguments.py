"""Arguments that several commands share."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from netsid.data.dataset import Dataset


class JsonObject(click.ParamType[dict[str, Any]]):
    """A JSON object, written out or in a file."""

    name = "json"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> dict[str, Any]:
        inline = value.lstrip().startswith(("{", "["))
        place = f"--{param.name}" if inline and param else value
        try:
            parsed = json.loads(value if inline else Path(value).read_bytes())
        except ValueError as error:
            raise click.BadParameter(f"{place} is not valid JSON: {error}.") from None
        if not isinstance(parsed, dict):
            raise click.BadParameter(f"{place} must hold a JSON object, in braces.")
        return parsed


class Target(click.Path):
    """A file to write. Its folder is checked now, and not after an hour of work."""

    def __init__(self) -> None:
        super().__init__(dir_okay=False, writable=True, path_type=Path)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        click.Path(exists=True, file_okay=False, writable=True).convert(Path(value).parent, param, ctx)
        return super().convert(value, param, ctx)


def _pairs(ctx: click.Context, param: click.Parameter, values: Sequence[str]) -> dict[str, str]:
    if wrong := [value for value in values if "=" not in value]:
        raise click.BadParameter(f"write {wrong[0]!r} as NAME=VALUE, as in date_order=dmy.")
    return dict(value.split("=", 1) for value in values)


FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
files = click.argument("files", metavar="FILE...", nargs=-1, required=True, type=FILE)
read_options = click.option(
    "--read",
    "read_options",
    metavar="NAME=VALUE",
    multiple=True,
    callback=_pairs,
    help="Settle something that the file leaves open, as in date_order=dmy. May be repeated.",
)
url = click.option("--url", help="Run on the service at this address, with the key in NETSID_API_KEY.")


def read_files(paths: Sequence[Path], options: dict[str, str]) -> list["Dataset"]:
    """An error names the file at fault."""
    from netsid.errors import InputError
    from netsid.reading import ReadOptions, read

    parsed, datasets = ReadOptions.parse(options), []
    for path in paths:
        try:
            datasets.append(read(path, parsed))
        except InputError as error:
            raise InputError(error.code, f"{path}: {error.message}") from None
    return datasets
