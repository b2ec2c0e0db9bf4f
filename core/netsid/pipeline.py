"""Work cut into stages of independent steps, so that one process or many workers give one answer."""

from collections.abc import Callable, Mapping, Sequence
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


def run_in_process(pipeline: Pipeline, progress: Progress | None = None) -> dict[str, bytes]:
    """Run every step here, one after another, and return all artifacts."""
    artifacts: dict[str, bytes] = {}
    total = sum(stage.weight for stage in pipeline.stages)
    done = 0.0
    for stage in pipeline.stages:
        share = stage.weight / stage.steps / total

        def report(fraction: float, name: str = stage.name, share: float = share) -> None:
            if progress:
                progress(name, min(done + share * fraction, 1.0))  # noqa: B023

        for index in range(stage.steps):
            artifacts.update(pipeline.run(Step(stage.name, index, artifacts.__getitem__, report)))
            report(1.0)
            done += share
    return artifacts
