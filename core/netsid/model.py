"""An identified network: sparse global matrices in the user's units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from netsid.arrays import Floats, Ints, Sparse
from netsid.assessment import Assessment
from netsid.dynamics import respond
from netsid.network import Network


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """x(k+1) = A x + B (u - u0) + f + K e,   y = C x + D (u - u0) + y0 + e.

    States are listed subsystem by subsystem: first its `order` states, then a shift register for
    each of its inputs that has a dead time. Channels follow `network.input_names` and `output_names`.
    """

    network: Network
    orders: Ints  # by subsystem, without the shift registers
    delays: tuple[tuple[int, ...], ...]  # by subsystem, for each of `network.inputs[i]`
    A: Sparse
    B: Sparse
    C: Sparse
    D: Sparse
    K: Sparse
    f: Floats
    u0: Floats
    y0: Floats
    sample_time: float | None = None
    assessment: Assessment | None = None  # None for a model that was not identified from data

    @cached_property
    def state_offsets(self) -> Ints:
        """Subsystem i has the states from `state_offsets[i]` up to `state_offsets[i + 1]`."""
        return np.concatenate([[0], np.cumsum(self.orders + [sum(own) for own in self.delays])])

    def simulate(self, u: ArrayLike, x0: ArrayLike | None = None) -> Floats:
        """The outputs (samples by outputs) for inputs `u` (samples by inputs), from the state `x0`."""
        moved = np.asarray(u, dtype=float) - self.u0
        x = respond(self.A, moved @ self.B.T + self.f, None if x0 is None else np.asarray(x0, dtype=float))
        return np.asarray(x @ self.C.T + moved @ self.D.T + self.y0)
