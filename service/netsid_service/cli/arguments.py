"""Arguments that several commands share."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from netsid.data.dataset import Dataset
    from netsid.plant.description import Plant


Pairs = list[tuple[str, str]]


def _is_inline(value: str) -> bool:
    return value.lstrip().startswith(("{", "["))


class JsonObject(click.ParamType[dict[str, Any]]):
    """A JSON object, written out or in a file."""

    name = "json"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> dict[str, Any]:
        from netsid.spec import unique_keys

        inline = _is_inline(value)
        place = f"--{param.name}" if inline and param else value
        try:
            parsed = json.loads(value if inline else Path(value).read_bytes(), object_pairs_hook=unique_keys)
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


def _pairs(ctx: click.Context, param: click.Parameter, values: Sequence[str]) -> Pairs:
    if wrong := [value for value in values if "=" not in value]:
        example = "site=north" if param.name == "labels" else "date_order=dmy"
        raise click.BadParameter(f"write {wrong[0]!r} as NAME=VALUE, as in {example}.")
    return [value.partition("=")[::2] for value in values]


FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
files = click.argument("files", metavar="FILE...", nargs=-1, required=True, type=FILE)
read_options = click.option(
    "--read",
    "read_options",
    metavar="[FILE:]NAME=VALUE",
    multiple=True,
    callback=_pairs,
    help="Settle something that the files leave open, as in date_order=dmy, or one of them, as in "
    "weather.csv:prefix=w_. May be repeated.",
)
model = click.option(
    "--model", metavar="FILE|ID", required=True, help="A model file, or with --url a model's id."
)
service = click.option("--url", help="The service, with the key in NETSID_API_KEY.  [default: NETSID_URL]")
name = click.option("--name", help="A name for the model on the service.")
labels = click.option(
    "--label",
    "labels",
    metavar="KEY=VALUE",
    multiple=True,
    callback=_pairs,
    help="A label for the model on the service. May be repeated.",
)
url = click.option("--url", help="Run on the service at this address, with the key in NETSID_API_KEY.")


def options_for(paths: Sequence[Path], pairs: Pairs, plant: str | None = None) -> list[dict[str, str]]:
    """The reading options of each file, and last those of the plant's file, if there is one.

    An option that is given once for each file, without their names, goes to them in order.
    """
    targets = [*paths, *([Path(plant)] if plant is not None else [])]
    shared: dict[str, list[str]] = {}
    own: list[dict[str, str]] = [{} for _ in targets]
    for key, value in pairs:
        file, _, name = key.rpartition(":")
        if not file:
            shared.setdefault(name, []).append(value)
            continue
        meant = [at for at, path in enumerate(targets) if path == Path(file)]
        if not (meant := meant or [at for at, path in enumerate(targets) if path.name == file]):
            raise click.BadParameter(f"--read {key}: {file!r} is none of the files. Spell it as it is given.")
        for at in meant:
            own[at][name] = value
    if len(set(prefixes := shared.get("prefix", []))) > 1 and 1 < len(paths) != len(prefixes):
        raise click.BadParameter(
            "give prefix once for each file, or with its file, as --read FILE:prefix=w_."
        )
    for at in range(len(paths)):
        for name, values in shared.items():
            own[at].setdefault(name, values[at if len(values) == len(paths) else -1])
    return own


def read_files(paths: Sequence[Path], options: Sequence[dict[str, str]]) -> list["Dataset"]:
    """With the options for each."""
    from netsid.reading import ReadOptions, read

    datasets = []
    for path, parsed in zip(paths, list(map(ReadOptions.parse, options)), strict=True):
        with _naming(path):
            datasets.append(read(path, parsed))
    return datasets


def read_plant(value: str, options: dict[str, str], logs_encoding: str | None) -> "Plant":
    """From a file or written out. Unless it is UTF-8, it is likely to have the encoding of the logs."""
    from netsid import reading

    content = os.fsencode(value) if _is_inline(value) else Path(value).read_bytes()
    if logs_encoding and "\ufffd" in content.decode(errors="replace"):
        options = {"encoding": logs_encoding} | options
    with _naming("--plant" if _is_inline(value) else value):
        return reading.read_plant(content, options)


@contextmanager
def _naming(file: Path | str) -> Iterator[None]:
    """An error names the file at fault."""
    from netsid.errors import InputError

    try:
        yield
    except InputError as error:
        raise InputError(error.code, f"{file}: {error.message}") from None
