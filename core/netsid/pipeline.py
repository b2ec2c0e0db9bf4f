"""Work cut into stages of independent steps, so that one process or many workers give one answer."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

# The artifacts that outlive a job. All others are scratch.
RESULT = "result"  # JSON, of a size that does not grow with the network
MODEL = "model"  # a model file
TABLE = "table"  # an npz of `names` and `values` (samples by channels), to become a dataset

Progress = Callable[[str, float], None]
"""Told the stage's name and the share of all work that is done."""


@dataclass(frozen=True)
class Stage:
    """`steps` pieces of work that may run in any order, once the stage before has ended."""

    name: str
    steps: int = 1
    weight: float = 1.0  # its rough cost relative to the other stages, for progress


@dataclass(frozen=True)
class Step:
    """One piece of work, with its view of the job."""

    stage: str
    index: int
    load: Callable[[str], bytes]  # an artifact of an earlier stage, by name
    report: Callable[[float], None]  # the share of this step that is done; may raise to cancel it


class Pipeline(Protocol):
    """Making one checks the request and reads no samples. Steps are deterministic and repeatable."""

    @property
    def stages(self) -> Sequence[Stage]:
        """In order; their names differ."""

    @property
    def peak_bytes(self) -> int:
        """An estimate of the memory that the largest step needs."""

    def run(self, step: Step) -> Mapping[str, bytes]:
        """Do one step and return its artifacts, under names that no other step uses."""


def stage_progress(
    pipeline: Pipeline, progress: Progress | None
) -> Iterator[tuple[Stage, Callable[[float], None]]]:
    """Each stage, with a function that is told how many of its steps are done."""
    total, before = sum(stage.weight for stage in pipeline.stages), 0.0
    for stage in pipeline.stages:

        def report(steps: float, stage: Stage = stage, before: float = before) -> None:
            if progress:
                progress(stage.name, min((before + stage.weight * steps / stage.steps) / total, 1.0))

        yield stage, report
        before += stage.weight


def run_in_process(pipeline: Pipeline, progress: Progress | None = None) -> dict[str, bytes]:
    """Run every step here, one after another, and return all artifacts."""
    artifacts: dict[str, bytes] = {}
    for stage, report in stage_progress(pipeline, progress):
        for index in range(stage.steps):
            step = Step(stage.name, index, artifacts.__getitem__, lambda share: report(index + share))  # noqa: B023
            artifacts.update(pipeline.run(step))
            report(index + 1)
    return artifacts
