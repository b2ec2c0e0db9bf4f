"""The sparse observer's adjoint, and its products with the observer's signals: the gradient.

The costates are multiplied a few steps at a time, while they are in the cache, and are never stored. So each
lane must begin where the next will end, which a short run over that one's first steps tells.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netsid.arrays import Bools, Floats
from netsid.kernels.banded.sweeps import Sweeps
from netsid.kernels.banded.table import Table
from netsid.kernels.lanes import Lanes
from netsid.kernels.vectors import LANES, aligned

_SPAN = 32  # steps that are taken at a time, at most
_SAMPLES = 64  # of the costate in each lane, at least
_LEAD = 0.8  # of the steps that the observer's lanes took to join: a gradient needs fewer digits
_AGREED = 1e-3  # how nearly the lanes' starts must fit their neighbors' ends


@dataclass(frozen=True, eq=False)
class Pulled:
    sums: NDArray[Any]  # spans or one, by the entries of `wanted`, by lanes
    initial: Floats  # the costate at the start of each run
    samples: NDArray[Any]  # of the costate, states by samples; only if the spans are kept apart


class Adjoint:
    """l(k) = T_x (l(k+1), c(k)) with c(k) = s(k) (w y(k) - T_y l(k+1)), for the `transposed` table.

    Row a of (l(k+1), c(k)) is multiplied with row b of the observer's `z` for each entry (a, b) of `wanted`.
    """

    def __init__(
        self, lanes: Lanes, transposed: Table, wanted: Table, z: NDArray[Any], feeds: Bools, states: int
    ) -> None:
        self._lanes, self._table, self._wanted, self._z, self._feeds = lanes, transposed, wanted, z, feeds
        self._rest, self._none = np.zeros((states, lanes.runs)), lanes.empty(0)
        self._costates = aligned((_SPAN, states + feeds.shape[1], LANES), lanes.dtype)

    def pull(
        self, values: Floats, y: NDArray[Any], scales: Floats, memory: int, *, apart: bool = False
    ) -> Pulled:
        """`memory` is what the observer's run returned. `apart` keeps each span's sums."""
        sweeps, steps = Sweeps(self._lanes, self._table, values, self._rest, scales, backward=True), len(y)
        for _ in range(0, lead := int(_LEAD * memory), steps):
            deque(self._spans(sweeps, y, min(lead, steps)), maxlen=0)
            sweeps.starts = sweeps.handed()
        pulled = self._multiplied(sweeps, y, apart)
        with np.errstate(all="ignore"):
            if np.abs(sweeps.handed() - sweeps.starts).sum() <= _AGREED * np.abs(sweeps.ends).sum():
                return pulled
        sweeps.make_exact(self._costates.shape[1], self._feeds)
        return self._multiplied(sweeps, y, apart)

    def _multiplied(self, sweeps: Sweeps, y: NDArray[Any], apart: bool) -> Pulled:
        spans = -(-len(y) // _SPAN)
        samples = [np.empty((len(self._rest), 0, LANES), self._lanes.dtype)]
        sums = aligned((spans if apart else 1, len(self._wanted.entries), LANES), self._lanes.dtype)
        sums[:] = 0.0
        for span, (steps, costates) in enumerate(self._spans(sweeps, y, len(y))):
            self._wanted.add_products(costates, self._z[steps], sums[span * apart])
            if apart:
                samples.append(
                    costates[:: max(len(y) // _SAMPLES, 1), : len(self._rest)].swapaxes(0, 1).copy()
                )
        return Pulled(sums, sweeps.after, np.hstack(samples).reshape(len(self._rest), -1))

    def _spans(self, sweeps: Sweeps, y: NDArray[Any], steps: int) -> Iterator[tuple[slice, NDArray[Any]]]:
        """Go back through each lane's first `steps`."""
        spans = -(-steps // _SPAN)
        for end, first in pairwise(steps * span // spans for span in range(spans, -1, -1)):
            costates, span = self._costates[: end - first], slice(first, end)
            sweeps.sweep(costates, (y, self._feeds, self._none, self._feeds), span, onward=end < steps)
            yield span, costates
