"""A simulation as a job: identify each run's record, then compare each model with the truth."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from netsid.arrays import Ints
from netsid.errors import IdentificationError
from netsid.identification.pipeline import Identification
from netsid.model import from_bytes
from netsid.options import Options
from netsid.pipeline import MODEL, RESULT, Stage, Step
from netsid.simulation.comparison import Estimate, Inspection, Piece, compare, inspect
from netsid.simulation.record import CHUNK_BYTES, SimulatedRecord
from netsid.simulation.results import Comparison, Distribution, Eigenvalue, SimulationSummary, Study
from netsid.simulation.spec import Simulation
from netsid.simulation.truth import Truth, middle
from netsid.statespace.assessment import Summary

_PIECE_SUBSYSTEMS = 5000
_SPLIT, _COMPARE, _CONCLUDE = (
    "splitting for comparison",
    "comparing with the truth",
    "summing up the comparison",
)


class SimulationPipeline:
    """A `Pipeline` with the stages of an identification, each holding the steps of all runs."""

    def __init__(
        self, spec: Simulation | Mapping[str, Any], options: Options | Mapping[str, Any] | None = None
    ) -> None:
        self.spec = Simulation.parse(spec)
        self.options = Options.parse(options)
        self._truth = Truth(self.spec)
        first = Identification(SimulatedRecord(self._truth), self.spec.plant(), self.options)
        self._latest = (0, first)
        self._pieces = -(-self._truth.size // _PIECE_SUBSYSTEMS)
        weight = sum(stage.weight for stage in first.stages)
        each_run = [
            *first.stages,
            *([Stage(_SPLIT, 1, 0.005 * weight)] if self._pieces > 1 else []),
            Stage(_COMPARE, self._pieces, (0.15 if self.options.method == "subspace" else 0.02) * weight),
        ]
        self._steps_per_run = {stage.name: stage.steps for stage in each_run}
        self.stages = [
            *(replace(stage, steps=stage.steps * self.spec.runs) for stage in each_run),
            Stage(_CONCLUDE, 1, 0.002 * weight),
        ]
        self.peak_bytes = first.peak_bytes + CHUNK_BYTES

    def run(self, step: Step) -> Mapping[str, bytes]:
        if step.stage == _CONCLUDE:
            return {RESULT: self._conclude(step.load).model_dump_json().encode()}
        run, index = divmod(step.index, self._steps_per_run[step.stage])
        own = replace(step, index=index, load=lambda name: step.load(_in_run(run, name)))
        if step.stage == _SPLIT:
            artifacts = self._split(own)
        elif step.stage == _COMPARE:
            artifacts = self._compare(own, run)
        else:
            artifacts = self._identify(own, run)
        return {_in_run(run, name): content for name, content in artifacts.items()}

    def _identify(self, step: Step, run: int) -> Mapping[str, bytes]:
        latest_run, identification = self._latest
        if latest_run != run:
            identification = Identification(
                SimulatedRecord(self._truth, run), self.spec.plant(), self.options
            )
            self._latest = (run, identification)
        try:
            return identification.run(step)
        except IdentificationError as error:
            if self.spec.runs == 1:
                raise
            raise IdentificationError(error.code, f"Run {run + 1} of {self.spec.runs}: {error}") from error

    def _split(self, step: Step) -> Mapping[str, bytes]:
        """The only step of a run that parses the whole model."""
        model = from_bytes(step.load(MODEL))
        inspection = inspect(self._truth, model, self.options.identical)
        artifacts = {"truth-inspection": inspection.model_dump_json().encode()}
        for index, members in enumerate(self._members()):
            artifacts[f"truth-piece-{index}"] = Piece.of(self._truth, model, members).to_bytes()
            step.report((index + 1) / self._pieces)
        return artifacts

    def _compare(self, step: Step, run: int) -> Mapping[str, bytes]:
        name = f"truth-piece-{step.index}"
        if self._pieces > 1:
            artifacts, piece = {}, step.load(name)
        else:
            artifacts = dict(self._split(step))
            piece = artifacts.pop(name)
        fit = Piece.from_bytes(piece).fit(SimulatedRecord(self._truth, run))
        return artifacts | {f"truth-fit-{step.index}": fit.tobytes()}

    def _members(self) -> list[Ints]:
        """Slabs across the layout's longest axis, which have the smallest halos."""
        shape = self.spec.layout.shape
        cells = np.moveaxis(np.arange(self._truth.size).reshape(shape), int(np.argmax(shape)), 0)
        return [np.sort(slab) for slab in np.array_split(cells.ravel(), self._pieces)]

    def _conclude(self, load: Callable[[str], bytes]) -> SimulationSummary:
        order = np.concatenate(self._members())
        summaries, comparisons, estimates = [], [], []
        for run in range(self.spec.runs):
            inspection = Inspection.model_validate_json(load(_in_run(run, "truth-inspection")))
            fit = np.empty(len(order))
            fit[order] = np.frombuffer(
                b"".join(load(_in_run(run, f"truth-fit-{index}")) for index in range(self._pieces))
            )
            summaries.append(Summary.model_validate_json(load(_in_run(run, RESULT))))
            comparisons.append(compare(inspection, fit))
            estimates.append(inspection.estimates)
        study = self._study(summaries, comparisons, estimates) if self.spec.runs > 1 else None
        return SimulationSummary(**dict(summaries[0]), truth=comparisons[0], study=study)

    def _study(
        self, summaries: list[Summary], comparisons: list[Comparison], estimates: list[list[Estimate]]
    ) -> Study:
        followed: defaultdict[int, list[Estimate]] = defaultdict(list)
        for of_run in estimates:
            for place, estimate in enumerate(of_run):
                followed[place].append(estimate)
        scores = [getattr(summary.vaf, summary.vaf.scored_by) for summary in summaries]
        vaf = [score.mean for score in scores if score is not None]
        codes = (dict.fromkeys(finding.code for finding in summary.findings) for summary in summaries)
        return Study(
            runs=self.spec.runs,
            vaf=Distribution.of(vaf) if vaf else None,
            fit=Distribution.of([comparison.fit.mean for comparison in comparisons]),
            worst_fit=Distribution.of([comparison.fit.min for comparison in comparisons]),
            orders_right=Distribution.of([comparison.orders_right for comparison in comparisons]),
            subsystem=f"s{middle(self.spec.layout) + 1}",
            eigenvalues=[
                Eigenvalue(
                    matrix=same[0].matrix,
                    direction=same[0].direction,
                    true=same[0].true,
                    real=Distribution.of([estimate.found[0] for estimate in same]),
                    imag=Distribution.of([estimate.found[1] for estimate in same]),
                )
                for same in followed.values()
            ],
            findings=Counter(code for of_run in codes for code in of_run),
        )


def _in_run(run: int, name: str) -> str:
    """An artifact's name in the job. The first run's model is the job's."""
    return MODEL if (run, name) == (0, MODEL) else f"run{run}-{name}"
