"""Poles and step responses. Those of a large network come from the part around one subsystem."""

import math
from dataclasses import dataclass
from itertools import chain, islice
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from netsid.arrays import Floats, Ints, ranges
from netsid.model import Model

Complexes: TypeAlias = NDArray[np.complex128]

_MOST_STATES = 300  # keeps the dense eigenvalue problem to a few hundredths of a second
_INPUTS_SHOWN = 3
_SHORTEST, _LONGEST = 20, 5000  # samples of a step response
_SETTLED = 0.01  # of the largest value


@dataclass(frozen=True)
class Poles:
    """The eigenvalues of A for the `subsystems` nearest to `center`, without the zeros of dead times."""

    values: Complexes
    subsystems: int
    center: str

    @property
    def radius(self) -> float:
        return float(np.abs(self.values).max(initial=0))


@dataclass(frozen=True)
class StepResponse:
    """The change of `output` after `input` rises by one unit."""

    input: str
    output: str
    values: Floats
    gain: float | None  # the value that it settles at, if it does


def poles(model: Model, output: int) -> Poles:
    """Of the whole model if it is small, else around the subsystem of `output`."""
    members = _around(model, output)
    values = _eigenvalues(model, members)
    return Poles(values, len(members), model.network.names[model.network.output_owners[output]])


def step_responses(model: Model, output: int) -> list[StepResponse]:
    """From the inputs nearest to `output`."""
    network = model.network
    members, center = _around(model, output), int(network.output_owners[output])
    upstream = islice(chain([center], chain.from_iterable(network.rings([center]))), len(members))
    inputs = list(dict.fromkeys(k for i in upstream for k in network.inputs[i]))[:_INPUTS_SHOWN]
    responses = []
    for k, values in zip(inputs, _steps(model, members, inputs, output), strict=True):
        if np.isfinite(values).all():
            moving = np.flatnonzero(np.abs(values - values[-1]) > _SETTLED * np.abs(values).max())
            length = max(int(1.3 * moving.max(initial=0)), _SHORTEST)
            gain = float(values[-1]) if length < len(values) else None
            responses.append(
                StepResponse(network.input_names[k], network.output_names[output], values[:length], gain)
            )
    return responses


def _steps(model: Model, members: Ints, inputs: list[int], output: int) -> Floats:
    """Inputs by samples. Only the latest state is kept, since dead times can make it very long."""
    offsets = model.state_offsets
    states = ranges(offsets[members], offsets[members + 1] - offsets[members])
    A, B = model.A[states][:, states], model.B[states][:, inputs].toarray()
    C, D = model.C[[output]][:, states].toarray()[0], model.D[[output]][:, inputs].toarray()[0]
    delay = max(max(model.delays[i], default=0) for i in members)
    samples = delay + _horizon(float(np.abs(_eigenvalues(model, members)).max(initial=0)))
    x, y = np.zeros(B.shape), np.empty((len(inputs), samples))
    with np.errstate(all="ignore"):
        for k in range(samples):
            y[:, k] = C @ x + D
            x = A @ x + B
    return y


def _around(model: Model, output: int) -> Ints:
    """All subsystems, or as many as fit of those that drive the owner of `output`, nearest first."""
    network = model.network
    if model.orders.sum() <= _MOST_STATES:
        return np.arange(len(network))
    center = int(network.output_owners[output])
    nearest = np.array([center, *islice(chain.from_iterable(network.rings([center])), _MOST_STATES)])
    fitting = np.searchsorted(np.cumsum(model.orders[nearest]), _MOST_STATES, side="right")
    return nearest[: max(int(fitting), 1)]


def _eigenvalues(model: Model, members: Ints) -> Complexes:
    states = ranges(model.state_offsets[members], model.orders[members])
    A = model.A[states][:, states].toarray()
    return np.linalg.eigvals(A).astype(complex) if np.isfinite(A).all() else np.empty(0, complex)


def _horizon(radius: float) -> int:
    """Samples for the slowest pole to die out, or for an unstable one to show its growth."""
    rate = math.log(max(radius, 1e-9))
    needed = (3 if rate > 0 else 12) / max(abs(rate), 1e-9)
    return int(min(max(needed, 2 * _SHORTEST), _LONGEST))
