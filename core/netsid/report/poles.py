"""Poles. Those of a large network come from the part around one subsystem."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from netsid.arrays import ranges
from netsid.model import Model
from netsid.statespace.surroundings import nearest

Complexes: TypeAlias = NDArray[np.complex128]

_MOST_STATES = 300  # keeps the dense eigenvalue problem to a few hundredths of a second


@dataclass(frozen=True)
class Poles:
    """The eigenvalues of A for the `subsystems` nearest to `center`, without the zeros of dead times."""

    values: Complexes
    subsystems: int
    center: str

    @property
    def radius(self) -> float:
        return float(np.abs(self.values).max(initial=0))


def around(model: Model, output: int) -> Poles:
    """Of the whole model if it is small, else around the subsystem of `output`."""
    network = model.network
    center = int(network.output_owners[output])
    small = model.orders.sum() <= _MOST_STATES
    members = np.arange(len(network)) if small else nearest(model, [center], _MOST_STATES)[0]
    states = ranges(model.state_offsets[members], model.orders[members])
    A = model.A[states][:, states].toarray()
    values = np.linalg.eigvals(A).astype(complex) if np.isfinite(A).all() else np.empty(0, complex)
    return Poles(values, len(members), network.names[center])
