"""Check a request against a record's channels, before any sample is read."""

from collections.abc import Sequence

from netsid.data.record import Record, find_channels, require_channels
from netsid.errors import InputError, suggest
from netsid.identification.tiling.tile import Source
from netsid.options import Options
from netsid.plant.description import Plant
from netsid.plant.network import Network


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
    return Source(record, network, columns[:m], columns[m:], thorough=options.method == "auto")


def _check_alike(network: Network, options: Options) -> None:
    if options.identical == "directional" and network.layout is None:
        raise InputError(
            "invalid-options",
            "options.identical: only a plant with a layout has directions. Give it one, or use true.",
        )
    counts = [(len(u), len(y)) for u, y in zip(network.inputs, network.outputs, strict=True)]
    for name, (m, r) in zip(network.names, counts, strict=True):
        if (m, r) != counts[0]:
            raise InputError(
                "invalid-options",
                f"options.identical: subsystem {name!r} has {m} inputs and {r} outputs, but "
                f"{network.names[0]!r} has {counts[0][0]} and {counts[0][1]}. Give all the same number.",
            )
    if isinstance(options.delay, dict):
        raise InputError(
            "invalid-options", "options.delay: identical subsystems have one dead time; give a number."
        )
