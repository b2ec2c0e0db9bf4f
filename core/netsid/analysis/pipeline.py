"""An analysis as a job of one step."""

import math
import re
from collections.abc import Callable, Mapping
from itertools import islice

from netsid.analysis.decay import hops_of, measure_decay
from netsid.analysis.observability import Inverse, Observed
from netsid.analysis.results import Analysis, AnalysisOptions
from netsid.errors import InputError
from netsid.findings import Finding
from netsid.model import Model
from netsid.pipeline import RESULT, Stage, Step
from netsid.simulation.spec import Simulation
from netsid.simulation.truth import Truth, middle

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


def model_of(source: Model | Simulation) -> Model:
    return source if isinstance(source, Model) else Truth(source).model()


class AnalysisPipeline:
    """A `Pipeline`. A simulation's model is built only when the step runs."""

    stages = (Stage("analyzing"),)

    def __init__(self, source: Model | Simulation, options: AnalysisOptions) -> None:
        self.source, self.options = source, options
        name = options.subsystem
        if isinstance(source, Model):
            network = source.network
            central = middle(network.layout) if network.layout else (len(network) - 1) // 2
            self._listed = central if name is None else network.index(name)
        elif name is None:
            self._listed = middle(source.layout)
        elif re.fullmatch(r"s[1-9][0-9]*", name) and int(name[1:]) <= source.layout.size:
            self._listed = int(name[1:]) - 1
        else:
            raise InputError(
                "unknown-subsystem",
                f"The plant has no subsystem {name!r}. Its names are s1 to s{source.layout.size}.",
            )

    @property
    def peak_bytes(self) -> int:
        """Copies of the Gramian, and its factors, which fill in more the wider the graph is."""
        source = self.source
        order = int(source.orders.max()) if isinstance(source, Model) else Truth(source).order
        hops = 2 * (self.options.p or max(order - 1, 1))
        if isinstance(source, Model):
            size = len(source.network)
            rings = [len(ring) for ring in islice(source.network.rings([self._listed], upstream=False), 100)]
            near, width = 1 + sum(rings[:hops]), max(rings, default=1)
        else:
            size, shape = source.layout.size, source.layout.shape
            box = math.prod(min(length, 2 * hops * source.layout.reach + 1) for length in shape)
            near, width = max(box // math.factorial(len(shape)), 1), 2 * size // max(shape)
        states = size * order
        entries = states * order * near
        factors = min(entries * min(2 * width**0.5, 40), states**2)
        return int(12 * (6 * entries + factors) + 8 * states * (50 + order**2) + 2000 * size)

    def run(self, step: Step) -> Mapping[str, bytes]:
        return {RESULT: self._analyze(step.report).model_dump_json().encode()}

    def _analyze(self, report: Callable[[float], None]) -> Analysis:
        model = model_of(self.source)
        observed = Observed.of(model)
        unitless, offsets = observed.with_unit_outputs(), observed.offsets
        longest = max(int(observed.orders.max()) + _EXTRA_SAMPLES, self.options.p or 0)
        # O needs at least as many rows as columns.
        shortest = (len(observed.states) - 1) // len(observed.output_owners)
        windows = range(shortest, longest + 1)
        least = next((p for p in windows if Inverse.of(unitless.gramian(p), offsets)), None)
        p = self.options.p or (longest if least is None else max(least, 1))
        report(0.2)

        findings = [_DEAD_TIMES] if len(observed.states) < model.A.shape[0] else []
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
            network, tolerance = model.network, self.options.tolerance
            span = 2 * p * hops_of(observed.A, network, observed.orders)
            decay = measure_decay(
                network, offsets, D, span=span, tolerance=tolerance, listed=self._listed, report=report
            )
        else:
            message = (
                f"With p = {p} the Gramian is singular to working precision: some states barely reach an "
                "output. Lower the order or add a sensor; if they are seen only through distant subsystems, "
                "raise 'p'."
            )
            findings.append(Finding(code="unobservable", message=message))
        return Analysis(
            subsystems=len(model.network),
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
