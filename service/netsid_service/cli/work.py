"""Commands that work on files, in this process or on a service."""

import sys
from pathlib import Path
from typing import Any

import click

from netsid_service.cli import arguments, terminal
from netsid_service.cli.failures import ALARM


@click.command()
@arguments.files
@click.option("--plant", metavar="FILE|JSON", help="The plant: JSON, YAML, CSV or xlsx.")
@click.option(
    "--like", metavar="FILE|ID", help="Take the plant from a model file, or with --url repeat a model's job."
)
@click.option("--options", type=arguments.JsonObject(), help="Options, if any: a JSON file, or JSON.")
@arguments.read_options
@click.option(
    "-o", "--output", type=arguments.Target(), help="Save the model: .npz, or .mat or .json to export it."
)
@click.option("--report", type=arguments.Target(), help="Save the report, one HTML file.")
@click.option(
    "--workers", type=click.IntRange(1), help="Processes for a large network.  [default: the cores]"
)
@arguments.url
@arguments.name
@arguments.labels
@terminal.json_flag
def identify(
    files: tuple[Path, ...],
    plant: str | None,
    like: str | None,
    options: dict[str, Any] | None,
    read_options: arguments.Pairs,
    output: Path | None,
    report: Path | None,
    workers: int | None,
    url: str | None,
    name: str | None,
    labels: arguments.Pairs,
    as_json: bool,
) -> None:
    """Identify a plant from its logs.

    Files with different channels are joined on time; those with the same channels are separate experiments.
    """
    from netsid import api
    from netsid.model import Model
    from netsid.options import Options
    from netsid_client import Client
    from netsid_client.progress import reporting
    from netsid_service.cli import views

    if (plant is None) == (like is None):
        raise click.UsageError("Give either --plant, or --like with an earlier model of the plant.")
    if url is None and (name or labels):
        raise click.UsageError("--name and --label are for a model on a service. Add --url.")
    if url is not None and workers:
        raise click.UsageError("--workers is for this machine; a service has its own. Remove it or --url.")
    for target in filter(None, (output, report)):
        if target.exists() and any(target.samefile(file) for file in files):
            raise click.BadParameter(f"{target} is one of the logs, and would be overwritten.")
    each, described, stored = arguments.options_for(files, read_options, plant), None, {}
    if plant is not None:
        described = arguments.read_plant(plant, each.pop(), each[0].get("encoding"))
    settings = None if options is None else Options.parse(options)
    if url is None:
        described = described or Model.load(str(like)).plant
        with reporting(not as_json) as progress:
            progress("reading", 0)
            datasets = arguments.read_files(files, each)
            result = api.identify(datasets, described, settings, progress, workers=workers)
        model, summary, noticed = result.model, result.summary, [dataset.findings for dataset in datasets]
    else:
        with Client(url, progress=not as_json) as client:
            told: dict[str, Any] = {"read_options": each, "name": name, "labels": dict(labels) or None}
            if described is None:
                remote = client.reidentify(str(like), files, settings, **told)
            else:
                remote = client.identify(files, described, settings, **told)
        model, summary, stored = remote.model, remote.summary, {"model": remote.model_id}
        noticed = [tuple(dataset.findings) for dataset in remote.datasets]
    findings = dict.fromkeys([*summary.findings, *(finding for own in noticed for finding in own)])
    summary = summary.model_copy(update={"findings": list(findings)})

    if output:
        model.save(output)
    if report:
        api.write_report(model, report)
    if as_json:
        terminal.print_json(stored | summary.model_dump(mode="json"))
        return
    views.identification(model, summary)
    places = {"Model on the service": stored.get("model"), "Model file": output, "Report": report}
    if kept := [(label, place) for label, place in places.items() if place]:
        terminal.print_line()
        terminal.print_table(["", ""], kept)


@click.command()
@click.argument("file", type=arguments.FILE)
@arguments.read_options
@terminal.json_flag
def inspect(file: Path, read_options: arguments.Pairs, as_json: bool) -> None:
    """Show how a file is read, and its channels."""
    from netsid_service.cli import views

    description = arguments.read_files([file], arguments.options_for([file], read_options))[0].describe()
    if as_json:
        terminal.print_json(description)
    else:
        views.dataset(description)


@click.command()
@arguments.files
@arguments.model
@click.option(
    "--false-alarm-rate", type=float, help="Chance of an alarm on a healthy record.  [default: 0.01]"
)
@arguments.read_options
@arguments.url
@click.option("-q", "--quiet", is_flag=True, help="Print nothing unless there is an alarm or a warning.")
@terminal.json_flag
def check(
    files: tuple[Path, ...],
    model: str,
    false_alarm_rate: float | None,
    read_options: arguments.Pairs,
    url: str | None,
    quiet: bool,
    as_json: bool,
) -> None:
    """Check new logs against a model.

    The exit status is 0 for a healthy plant, 1 for an alarm, and 2 if the check could not be made.
    """
    from netsid.data.combining import combine
    from netsid.model import Model
    from netsid_client import Client
    from netsid_client.progress import reporting
    from netsid_service.cli import views

    options = {} if false_alarm_rate is None else {"false_alarm_rate": false_alarm_rate}
    each = arguments.options_for(files, read_options)
    if url is None:
        with reporting(not (as_json or quiet)) as progress:
            loaded, datasets = Model.load(model), arguments.read_files(files, each)
            result = loaded.check(combine(datasets), options, progress)
        noticed = [finding for dataset in datasets for finding in dataset.findings]
        result = result.model_copy(update={"findings": result.findings + noticed})
    else:
        with Client(url, progress=not (as_json or quiet)) as client:
            result = client.check(model, files, options, read_options=each)

    if not quiet or result.alarms or any(finding.severity == "warning" for finding in result.findings):
        if as_json:
            terminal.print_json(result)
        else:
            views.check(result)
    if result.alarms:
        sys.exit(ALARM)


@click.command("plant")
@arguments.model
@arguments.url
def show_plant(model: str, url: str | None) -> None:
    """Print a model's plant as JSON for --plant.

    It has the graph in force, with any neighbors that were found.
    """
    from netsid.model import Model
    from netsid_client import Client

    if url is None:
        plant = Model.load(model).plant
    else:
        with Client(url) as client:
            plant = client.models.plant(model)
    terminal.print_json(plant.model_dump(exclude_defaults=True))
