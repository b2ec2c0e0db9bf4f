"""An analysis as a job of one step."""

from collections.abc import Callable, Mapping
from typing import Any

from netsid.analysis.decay import measure_decay
from netsid.analysis.observability import Inverse, Observed
from netsid.analysis.results import Analysis, AnalysisOptions
from netsid.findings import Finding
from netsid.model import Model
from netsid.pipeline import RESULT, Stage, Step
from netsid.simulation.truth import middle

_EXTRA_SAMPLES = 2  # beyond the largest order, in the search for the observability index

_BASIS = Finding(
    code="basis-dependent",
    severity="info",
    message="Every figure under 'decay' depends on the units of the outputs, and all but "
    "'basis_free_condition_number' on each subsystem's state basis, which an identification chooses freely. "
    "Compare two models by that figure and by the observability index.",
)
_DEAD_TIMES = Finding(
    code="dead-times-left-out",
    severity="info",
    message="The states that hold dead times repeat known inputs, so the analysis leaves them out.",
)
_RESCALED = Finding(
    code="outputs-rescaled",
    message="The outputs' units differ so much that the Gramian cannot be inverted as it is. The figures "
    "under 'decay' are for outputs scaled so that each row of C has length one.",
)


class AnalysisJob:
    """A `Pipeline`."""

    stages = (Stage("analyzing"),)

    def __init__(self, model: Model, options: AnalysisOptions | Mapping[str, Any] | None) -> None:
        self.model = model
        self.options = AnalysisOptions.parse(options)
        network = model.network
        if self.options.subsystem is not None:
            self._listed = network.index(self.options.subsystem)
        else:
            self._listed = middle(network.layout) if network.layout else (len(network) - 1) // 2

    @property
    def peak_bytes(self) -> int:
        """Copies of the Gramian, and its factors, which fill in more the more dimensions a graph has."""
        network, order = self.model.network, int(self.model.orders.max())
        near = 1 + len(
            network.halo([self._listed], 2 * (self.options.p or max(order - 1, 1)), upstream=False)
        )
        states = int(self.model.orders.sum())
        entries = states * order * near
        fill = min(2 * max(map(len, network.rings([self._listed], upstream=False)), default=1) ** 0.5, 40)
        return int(12 * (6 * entries + min(fill * entries, states**2)) + 8 * states * (50 + order**2))

    def run(self, step: Step) -> Mapping[str, bytes]:
        return {RESULT: self._analyze(step.report).model_dump_json().encode()}

    def _analyze(self, report: Callable[[float], None]) -> Analysis:
        observed = Observed.of(self.model)
        unitless, offsets = observed.with_unit_outputs(), observed.offsets
        longest = max(int(observed.orders.max()) + _EXTRA_SAMPLES, self.options.p or 0)
        shortest = (len(observed.states) - 1) // len(
            observed.output_owners
        )  # O needs as many rows as columns
        windows = range(shortest, longest + 1)
        least = next((p for p in windows if Inverse.of(unitless.gramian(p), offsets)), None)
        p = self.options.p or (longest if least is None else max(least, 1))
        report(0.2)

        findings = [_DEAD_TIMES] if len(observed.states) < self.model.A.shape[0] else []
        lifted, J, decay = observed.matrix(p), observed.gramian(p), None
        D = None
        if least is not None and p >= least:
            D = Inverse.of(J, offsets)
            if D is None and (D := Inverse.of(unitless.gramian(p), offsets)):
                findings.append(_RESCALED)
        if least is not None and p < least:
            message = f"With p = {p} the outputs do not determine the state. Set 'p' to at least {least}."
            findings.append(Finding(code="window-too-short", message=message))
        elif D is not None:
            findings.append(_BASIS)
            network, tolerance = self.model.network, self.options.tolerance
            decay = measure_decay(
                network, offsets, D, p=p, tolerance=tolerance, listed=self._listed, report=report
            )
        else:
            message = (
                f"With p = {p} the Gramian is singular to working precision: some states barely reach an "
                "output. Lower the order or add a sensor; if they are seen only through distant subsystems, "
                "raise 'p'."
            )
            findings.append(Finding(code="unobservable", message=message))
        return Analysis(
            subsystems=len(self.model.network),
            states=len(observed.states),
            observability_index=None if least is None else least + 1,
            p=p,
            tolerance=self.options.tolerance,
            matrix_shape=lifted.shape,
            matrix_entries=lifted.count_nonzero(),
            gramian_entries=J.count_nonzero(),
            decay=decay,
            findings=findings,
        )
