"""A model's network as a plant again, in the words that a user writes."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields

from netsid.errors import InputError
from netsid.plant.description import Plant, Subsystem
from netsid.plant.network import Lists, Network


def plant_of(network: Network) -> Plant:
    """As a layout if that expands to exactly this network, and otherwise subsystem by subsystem."""
    common = set(network.shared)
    own = tuple(tuple(k for k in inputs if k not in common) for inputs in network.inputs)
    shared = tuple(network.input_names[k] for k in network.shared)
    stated = {"shared_inputs": shared} if shared else {}
    if network.layout is not None:
        inputs = _patterns(network.input_names, own)
        outputs = _patterns(network.output_names, network.outputs)
        with suppress(InputError):
            plant = Plant.parse({"layout": network.layout, "inputs": inputs, "outputs": outputs} | stated)
            again = Network.of(plant)
            if all(getattr(again, field.name) == getattr(network, field.name) for field in fields(Network)):
                return plant
    subsystems = [
        Subsystem(
            name=name,
            inputs=tuple(network.input_names[k] for k in own[i]),
            outputs=tuple(network.output_names[k] for k in network.outputs[i]),
            neighbors=tuple(network.names[j] for j in network.neighbors[i]),
        )
        for i, name in enumerate(network.names)
    ]
    return Plant.parse({"subsystems": subsystems} | stated)


def _patterns(names: Sequence[str], channels: Lists) -> list[str]:
    """The number stands wherever the first subsystem's name has a 1 and the second's a 2."""
    if len(channels) == 1:
        return ["{i}".join(names[k].rsplit("1", 1)) for k in channels[0]]
    return [
        "".join("{i}" if pair == ("1", "2") else pair[0] for pair in zip(names[k], names[j], strict=False))
        for k, j in zip(channels[0], channels[1], strict=False)
    ]
