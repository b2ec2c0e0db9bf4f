"""Check a request against a record's names and length, before any sample is read."""

import math
from collections.abc import Sequence

from netsid.errors import InputError, suggest
from netsid.identification.fitting import Recipe
from netsid.identification.neighborhoods import widest
from netsid.identification.patch import head_length
from netsid.identification.screening import SHORTEST_RUN
from netsid.identification.site import Source
from netsid.identification.subspace import DEFAULT_NEIGHBORHOOD, Omega, Windows
from netsid.network import Network
from netsid.options import Options
from netsid.plant import Plant
from netsid.record import Record, find_channels, require_channels

_PAST, _FUTURE = 15, 10  # the paper's
_RIDGE = 1e-6
_HIGHEST_ORDER = 8
_FEWEST_HELD_OUT = 8
_MOST_REGRESSORS = 4000


def bind(record: Record, plant: Plant, options: Options) -> Source:
    """Find each channel's column. Of identical subsystems, some may be absent altogether."""
    if plant.layout and plant.layout.size > max(len(record.names), 10_000) and not options.identical:
        raise InputError(
            "unknown-channel",
            f"The layout has {plant.layout.size:,} subsystems, but the dataset only {len(record.names):,} "
            "channels. Correct the layout's shape.",
        )
    network = Network.of(plant)
    if not network.input_names:
        raise InputError(
            "invalid-plant",
            "The plant lists no input. Give at least one subsystem an input, or a shared one.",
        )
    names = [*network.input_names, *network.output_names]
    m = len(network.input_names)
    columns: Sequence[int | None]
    if options.identical:
        _check_alike(network, options)
        columns = find_channels(record.names, names)
        recorded = [
            i for i, own in enumerate(network.outputs) if any(columns[m + k] is not None for k in own)
        ]
        cut = network.cut(recorded or [0]).network
        require_channels(record.names, [*cut.input_names, *cut.output_names])
    else:
        columns = require_channels(record.names, names)
    first_name: dict[int, str] = {}
    for name, column in zip(names, columns, strict=True):
        if column is not None and first_name.setdefault(column, name) != name:
            raise InputError(
                "invalid-plant",
                f"The plant's {first_name[column]!r} and {name!r} are both the channel "
                f"{record.names[column]!r}. Spell it one way, and give it one role.",
            )
    for field, given, valid in (
        ("order", options.order, network.names),
        ("delay", options.delay, network.input_names),
    ):
        if isinstance(given, dict) and (unknown := sorted(set(given) - set(valid))):
            kind = "subsystem" if field == "order" else "input"
            raise InputError(
                "invalid-options",
                f"options.{field}: the plant has no {kind} {unknown[0]!r}. {suggest(unknown[0], valid)}",
            )
    return Source(record, network, columns[:m], columns[m:])


def _check_alike(network: Network, options: Options) -> None:
    if options.identical == "directional" and network.layout is None:
        raise InputError(
            "invalid-options",
            "options.identical: 'directional' needs a plant with a layout, which tells the directions. Use true.",
        )
    counts = [(len(u), len(y)) for u, y in zip(network.inputs, network.outputs, strict=True)]
    for name, (m, r) in zip(network.names, counts, strict=True):
        if (m, r) != counts[0]:
            raise InputError(
                "invalid-options",
                f"options.identical: subsystem {name!r} has {m} inputs and {r} outputs, but {network.names[0]!r} "
                f"has {counts[0][0]} and {counts[0][1]}. Identical subsystems need the same channels.",
            )
    if isinstance(options.delay, dict):
        raise InputError(
            "invalid-options", "options.delay: identical subsystems have one dead time; give a number."
        )


class Sizes:
    """How large the local regressions are, and which windows the record can support."""

    def __init__(self, source: Source, options: Options) -> None:
        network, self._options = source.network, options
        self._lengths = list(source.record.lengths)
        fullest = max(
            range(len(network)),
            key=lambda i: len(network.neighbors[i]) + len(network.inputs[i]) + len(network.outputs[i]),
        )
        neighborhood = DEFAULT_NEIGHBORHOOD if options.neighborhood == "search" else widest(options)
        omegas = {i: Omega.of(network, i, neighborhood) for i in (fullest, len(network) // 2)}
        self._widest, self._omega = max(omegas.items(), key=lambda pair: len(pair[1].signals))
        self._name = network.names[self._widest]
        self._fewest_outputs = min(map(len, network.outputs))
        self._pooled = min(len(source.recorded), 4) if options.identical else 1
        given = options.order
        self._least_future = max(
            math.ceil(order / len(network.outputs[i]))
            for i, order in (
                [(network.index(name), order) for name, order in given.items()] or [(0, 1)]
                if isinstance(given, dict)
                else [
                    (
                        min(range(len(network)), key=lambda i: len(network.outputs[i])),
                        1 if given == "auto" else given,
                    )
                ]
            )
        )
        delay = options.delay
        self._delay = max(delay.values(), default=0) if isinstance(delay, dict) else delay or 0

    def regressors(self, past: int) -> int:
        return len(self._omega.columns(Windows(past, 1, 0.0)).past)

    def _rows(self, past: int) -> int:
        lost = self._omega.columns(Windows(past, 1, 0.0)).depth + self._delay
        lost += (self._options.future or min(past, _FUTURE)) if self._options.form == "ssarx" else 0
        heads = (head_length(n, self._options.validation) for n in self._lengths if n >= SHORTEST_RUN)
        return self._pooled * sum(max(head - lost, 0) for head in heads)

    def supports(self, past: int) -> bool:
        """Whether the record leaves five samples for each coefficient of the largest regression."""
        return self.regressors(past) <= min(self._rows(past) / 5, _MOST_REGRESSORS / 4)

    def highest_order(self, recipe: Recipe) -> int:
        """That the search may choose."""
        return min(recipe.future * self._fewest_outputs, _HIGHEST_ORDER)

    def first_recipe(self) -> Recipe:
        """The user's settings and defaults for the rest. Raises InputError if the record is too short for them."""
        options = self._options
        shortest = max(options.future or 0, self._least_future, 2)
        past = options.past or next(
            (p for p in range(max(_PAST, 2 * shortest - 5), shortest, -1) if self.supports(p)), shortest
        )
        future = options.future or min(max(_FUTURE, self._least_future), past)
        if future < self._least_future:
            raise InputError(
                "invalid-options",
                f"options.order needs 'past' and 'future' of at least {self._least_future}. Raise them, or lower it.",
            )
        self._check_size(past)
        recipe = Recipe(
            order=options.order if isinstance(options.order, int) else min(2, future * self._fewest_outputs),
            past=past,
            future=future,
            regularization=_RIDGE if options.regularization is None else options.regularization,
            criterion=None if options.method == "subspace" else options.criterion or "simulation",
            prefilter=options.prefilter or "none",
            feedthrough=bool(options.feedthrough),
            delay=options.method == "auto",
        )
        return recipe

    def _check_size(self, past: int) -> None:
        regressors, share = self.regressors(past), self._options.validation
        what = f"subsystem {self._name!r} is regressed on {regressors:,} values ({len(self._omega.signals)} channels, past {past})"
        if regressors > _MOST_REGRESSORS:
            raise InputError(
                "invalid-options",
                f"The state of {what}, and the limit is {_MOST_REGRESSORS:,}. Use a shorter past, a smaller "
                "neighborhood or fewer neighbors.",
            )

        def enough(lengths: list[int]) -> bool:
            self._lengths = lengths
            held_out = sum(n - head_length(n, share) for n in lengths)
            return self._rows(past) >= 1.5 * regressors + 10 and held_out >= _FEWEST_HELD_OUT

        actual = self._lengths
        if enough(actual):
            return
        needed = SHORTEST_RUN
        while not enough([needed]):
            needed += 1
        have = f"{sum(actual):,} samples" + (f" in {len(actual)} experiments" if len(actual) > 1 else "")
        raise InputError(
            "record-too-short",
            f"The record has {have}, but at least {needed:,} samples in one experiment are needed: the state of "
            f"{what}, and {share:.0%} is held out. Record for longer"
            + (", or set a shorter past." if past > 2 else "."),
        )
