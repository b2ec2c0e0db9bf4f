"""How large the local regressions are, and which windows a record can support."""

import itertools
import math
from collections.abc import Sequence

from netsid.errors import InputError
from netsid.identification.families.recipe import Recipe
from netsid.identification.screening.screen import SHORTEST_RUN
from netsid.identification.screening.signals import head_length
from netsid.identification.structure.ties import Ties
from netsid.identification.subspace.neighborhood import DEFAULT_NEIGHBORHOOD, Omega
from netsid.identification.subspace.widening import widest
from netsid.identification.tiling.tile import Source
from netsid.options import Options
from netsid.plant.network import Network

_PAST, _FUTURE = 15, 10  # the paper's
_RIDGE = 1e-6
_HIGHEST_ORDER = 8
_FEWEST_HELD_OUT = 8
_MOST_REGRESSORS = 4000


class Sizes:
    """Judged by the subsystem with the most channels around it."""

    def __init__(self, source: Source, options: Options) -> None:
        network, self._options, self._lengths = source.network, options, source.record.lengths
        counts = [
            sum(map(len, own)) for own in zip(network.neighbors, network.inputs, network.outputs, strict=True)
        ]
        neighborhood = DEFAULT_NEIGHBORHOOD if options.neighborhood == "search" else widest(options)
        omegas = {
            i: Omega.of(network, i, neighborhood) for i in (counts.index(max(counts)), len(network) // 2)
        }
        widest_at, self._omega = max(omegas.items(), key=lambda pair: len(pair[1].series))
        if options.identical == "directional" and self.regressors(1) <= _MOST_REGRESSORS:
            # It has a signal for every offset that occurs anywhere in the layout.
            part = network.cut([widest_at])
            self._omega = Omega.of(part.network, 0, neighborhood, Ties.of(network, part, directional=True))
        self._name = network.names[widest_at]
        self._fewest_outputs = min(map(len, network.outputs))
        self._least_future = _least_future(network, options)
        self._pooled = min(len(source.recorded), 4) if options.identical else 1
        delay = options.delay
        self._delay = max(delay.values(), default=0) if isinstance(delay, dict) else delay or 0

    def regressors(self, past: int) -> int:
        return sum(len({a + b for a in lags for b in range(past)}) for lags in self._omega.lags)

    def supports(self, past: int, lengths: Sequence[int]) -> bool:
        """Whether the record leaves five samples for each coefficient of the largest regression."""
        return self.regressors(past) <= min(self._rows(past, lengths) / 5, _MOST_REGRESSORS / 4)

    def highest_order(self, recipe: Recipe) -> int:
        """That the search may choose."""
        return min(recipe.future * self._fewest_outputs, _HIGHEST_ORDER)

    def first_recipe(self, lengths: Sequence[int]) -> Recipe:
        """The user's settings, and for the rest defaults that suit runs of these `lengths`."""
        options = self._options
        shortest = max(options.future or 0, self._least_future, 2)
        longest = min(max(_PAST, shortest + 5), max(lengths) // 4)
        supported = (past for past in range(longest, shortest, -1) if self.supports(past, lengths))
        past = options.past or next(supported, shortest)
        future = options.future or min(max(_FUTURE, self._least_future), past)
        if future < self._least_future:
            raise InputError(
                "invalid-options",
                f"options.order needs 'past' and 'future' of at least {self._least_future}. Raise them, or "
                "lower the order.",
            )
        return Recipe(
            order=options.order if isinstance(options.order, int) else min(2, future * self._fewest_outputs),
            past=past,
            future=future,
            regularization=_RIDGE if options.regularization is None else options.regularization,
            criterion=None if options.method == "subspace" else options.criterion or "simulation",
            coupling="continuous" if options.coupling == "continuous" else "direct",
            prefilter=options.prefilter or "none",
            feedthrough=bool(options.feedthrough),
            delay=options.method == "auto" and not isinstance(options.delay, int),
        )

    def _rows(self, past: int, lengths: Sequence[int]) -> int:
        options = self._options
        lost = past + max(map(max, self._omega.lags)) + 1 + self._delay
        lost += (options.future or min(past, _FUTURE)) if options.form == "ssarx" else 0
        heads = (head_length(n, options.validation) for n in lengths if n >= SHORTEST_RUN)
        return self._pooled * sum(max(head - lost, 0) for head in heads)

    def check(self, past: int) -> None:
        """Raises InputError if the regression is too large, or the record too short for it."""
        regressors, share = self.regressors(past), self._options.validation
        cause = (
            f"the state of subsystem {self._name!r} is estimated from {regressors:,} values "
            f"({len(self._omega.series):,} channels, past {past})"
        )
        if regressors > _MOST_REGRESSORS:
            raise InputError(
                "invalid-options",
                f"The limit is {_MOST_REGRESSORS:,} values, but {cause}. Use a shorter past, a smaller "
                "neighborhood or fewer neighbors.",
            )

        def enough(lengths: Sequence[int]) -> bool:
            held_out = sum(n - head_length(n, share) for n in lengths)
            return self._rows(past, lengths) >= 1.5 * regressors + 10 and held_out >= _FEWEST_HELD_OUT

        if not enough(self._lengths):
            needed = next(n for n in itertools.count(SHORTEST_RUN) if enough([n]))
            split = f" in {len(self._lengths)} experiments" if len(self._lengths) > 1 else ""
            raise InputError(
                "record-too-short",
                f"The record has {sum(self._lengths):,} samples{split}, but at least {needed:,} in one "
                f"experiment are needed: {cause}, and {share:.0%} is held out. Record for longer"
                + (", or set a shorter past." if past > 2 else "."),
            )


def _least_future(network: Network, options: Options) -> int:
    """A state must show in the outputs of the future window."""
    if isinstance(options.order, dict):
        given = [(order, network.outputs[network.index(name)]) for name, order in options.order.items()]
        return max((math.ceil(order / len(outputs)) for order, outputs in given), default=1)
    return 1 if options.order == "auto" else math.ceil(options.order / min(map(len, network.outputs)))
