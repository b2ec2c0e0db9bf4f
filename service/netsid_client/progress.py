"""A progress bar for uploads and jobs."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bar

from netsid.pipeline import Progress


@contextmanager
def reporting(progress: bool | Progress) -> Iterator[Progress]:
    """A function is passed through. True draws a bar on standard error, if a person is watching it."""
    if callable(progress):
        yield progress
        return
    console = Console(stderr=True)
    if not progress or not (console.is_interactive or console.is_jupyter):
        yield lambda stage, share: None
        return
    columns = (
        TextColumn("{task.description:<26}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    with Bar(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("waiting", total=1)
        # A task that reached its total would stop the clock, and an upload is followed by a job.
        yield lambda stage, share: bar.update(task, description=stage, completed=min(share, 0.999))
