"""The samples at which a Jacobian is taken.

A Hessian needs only several times as many rows as it has unknowns. Where the plant forgets quickly and the
record is long and even, those rows are taken from a few stretches, and the rest is never run through.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from netsid.arrays import Floats, Ints, ranges
from netsid.identification.refinement.dense import DenseObjective
from netsid.identification.refinement.likelihood import memory
from netsid.identification.structure.stability import predictor_radius

STRETCHES = 4
SETTLING = 12  # time constants after which a state is forgotten
_INDEPENDENT = 300  # moves of every signal in a stretch
_ALIKE = 1.3  # the largest ratio between a signal's power in the stretches and in the whole record
_ROWS_PER_UNKNOWN = 8
_FEWEST_ROWS = 6  # for each unknown, where rows need not be `ample`; its inverse is then a fifth too large
_FREE_FLOPS = 2e8  # a small problem gets more rows, for as long as their products cost no more
_FEWEST_INSTANTS, _MOST_INSTANTS = 100, 400
_LONGEST_STRIDE = 64  # samples; each costs a power of A


@dataclass(frozen=True, eq=False)
class Stretch:
    """Successive `samples` of one run. Only the first stretch of a run feels its initial state."""

    run: int
    samples: slice
    steps: Ints  # counted from its first sample, and never far apart
    rows: Ints  # the places among those at which the Jacobian is kept
    stands_for: Floats  # those by outputs: how many counted samples each represents


class Evenness:
    """Whether a few stretches of some signals, rows by samples, are like all of them."""

    def __init__(self, *signals: Floats) -> None:
        self._signals = signals
        self._powers = [np.vecdot(series, series) for series in signals]

    @cached_property
    def shortest(self) -> int:
        """Of a stretch, by how long the smoothest signal lasts."""
        pairs = zip(self._signals, self._powers, strict=True)
        ahead = [np.vecdot(series[:, 1:], series[:, :-1]) / power.clip(1e-300) for series, power in pairs]
        smoothest = np.abs(np.concatenate(ahead)).max(initial=0.0, keepdims=True)
        return int(_INDEPENDENT * memory(smoothest, np.array([self._signals[0].shape[1]])))

    def holds(self, at: Ints) -> bool:
        for series, power in zip(self._signals, self._powers, strict=True):
            part = series[:, at]
            ratios = (np.vecdot(part, part) / len(at) + 1e-30) / (power / series.shape[1] + 1e-30)
            if (np.abs(np.log(ratios)) > np.log(_ALIKE)).any():
                return False
        return True


class Instants:
    def __init__(self, objective: DenseObjective, *, ample: bool = True) -> None:
        self._objective, size = objective, int(objective.moved.sum()) + objective.structure.n
        outputs = objective.structure.r
        rows = max(_ROWS_PER_UNKNOWN * size, min(_FREE_FLOPS / size**2, _MOST_INSTANTS * outputs))
        self._wanted = max((rows if ample else _FEWEST_ROWS * size) / outputs, _FEWEST_INSTANTS)
        self._measured = np.asarray(objective.seen.any(axis=1))
        self._chosen: dict[int, list[Stretch]] = {}

    def now(self) -> list[Stretch]:
        """For the model of the objective's last `value`."""
        if (lead := self._lead()) not in self._chosen:
            self._chosen[lead] = self._stretches(lead)
        return self._chosen[lead]

    def _lead(self) -> int:
        """The samples in which the model forgets its state, or 0 if the record is too short for stretches."""
        room = max(self._objective.signals.lengths) / (2 * STRETCHES)
        if room < _INDEPENDENT or room < self._evenness.shortest:
            return 0
        slowest = 1 / max(1 - predictor_radius(self._objective.system), 1e-9)
        lead = 1 << math.ceil(math.log2(SETTLING * slowest))  # so that the stretches seldom change
        return lead if lead + self._evenness.shortest < room else 0

    def _represented(self, samples: Ints) -> bool:
        counted, counts = self._objective.counted, self._objective.counts
        return self._evenness.holds(samples) and all(
            2 * counted[samples].mean(axis=0) >= counts / len(counted)
        )

    @cached_property
    def _evenness(self) -> Evenness:
        signals = self._objective.signals
        return Evenness(signals.u[: len(signals.u) - signals.stand_ins])

    def _stretches(self, lead: int) -> list[Stretch]:
        """Each has a `lead`, then the samples that are taken, and stands for a section of its run."""
        sections: list[tuple[int, int, int, int, slice]] = []
        for number, run in enumerate(self._objective.runs):
            first, end = int(run.start), int(run.stop)
            length = self._evenness.shortest if lead else 0
            if not lead or end - first <= 2 * STRETCHES * (lead + length):
                sections.append((number, first, first, end, run))
                continue
            sections.append((number, first, first, first + lead, slice(first, first + lead)))
            for a, b in pairwise(np.linspace(first + lead, end, STRETCHES + 1).astype(int).tolist()):
                begin = (a + b - length) // 2
                sections.append((number, begin - lead, begin, begin + length, slice(a, b)))
        begins, ends = np.array([section[2:4] for section in sections]).T
        taken = ranges(begins, ends - begins)
        if lead and not self._represented(taken):
            return self._stretches(0)
        stride = max(np.count_nonzero(self._measured[taken]) / self._wanted, 1.0)
        rng = np.random.default_rng(0)
        return [self._stretch(*section, stride, rng) for section in sections]

    def _stretch(
        self,
        run: int,
        first: int,
        begin: int,
        end: int,
        section: slice,
        stride: float,
        rng: np.random.Generator,
    ) -> Stretch:
        """Evenly among the samples that have a value, but densely while the initial state shows."""
        samples, counted = np.flatnonzero(self._measured[begin:end]), self._objective.counted
        even = np.arange(0, len(samples), stride)
        jittered = even + stride * rng.random(len(even))  # out of step with anything periodic
        places = np.append(jittered, [0, 1, 2, 4, 8, 16] if first == begin else []).astype(int)
        at = np.unique(np.append(samples[places[places < len(samples)]], 0))
        totals = np.cumsum(counted[begin:end], axis=0)
        stands_for = np.diff(totals[np.append((at[:-1] + at[1:]) // 2, -1)], axis=0, prepend=0.0)
        stands_for *= counted[begin + at] * counted[section].sum(axis=0) / totals[-1].clip(1)
        at += begin - first
        steps = np.concatenate([*(np.arange(a, b, _LONGEST_STRIDE) for a, b in pairwise([0, *at])), at[-1:]])
        return Stretch(run, slice(first, first + at[-1] + 1), steps, np.searchsorted(steps, at), stands_for)
