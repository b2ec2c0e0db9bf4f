"""The error of a large System, and its gradient at a cost linear in states and samples."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from netsid.arrays import Bools, Floats
from netsid.identification.refinement.likelihood import memory, noise_floor
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.errors import observer
from netsid.identification.structure.system import System
from netsid.kernels.banded.adjoint import Adjoint
from netsid.kernels.banded.table import Table
from netsid.kernels.lanes import Lanes, dots


class SparseObjective:
    """The V of `likelihood`, over all samples or the `counted` ones. Only the `moved` entries may change.

    Its adjoint is l(k) = A' l(k+1) + C' c(k), where c = dV/dy^ = -s (w e + K' l(k+1)) and w = 1 / mean e^2.
    It computes in single precision, which is far below the noise floor and twice as fast.
    """

    def __init__(self, signals: Signals, system: System, moved: Bools, counted: Bools | None = None) -> None:
        self.structure = structure = system.structure
        n, r, rows, columns = structure.n, structure.r, structure.rows, structure.columns
        seen = signals.seen if counted is None else signals.seen & counted
        used, lanes = moved | (system.theta != 0), Lanes(signals.lengths, np.float32)
        self._forward = forward = observer(structure, signals, used, lanes, seen)
        known = (columns >= n) & (columns <= n + structure.m)
        targets = np.where(columns < n, columns, columns - structure.m - 1)
        self._moved = Table.of(rows, columns, moved, n, r)
        feeds = forward.feeds if forward.feeds.size else forward.kept
        transposed = Table.of(targets, rows, used & ~known, n, r)
        self._adjoint = Adjoint(lanes, transposed, self._moved, forward.z, feeds, n)
        self.counts, self._floor = np.count_nonzero(seen, axis=1), noise_floor(signals.y)

    def value(self, system: System) -> float:
        """Runs the predictor. Infinite if it diverges."""
        self._theta, e = system.theta, self._forward.errors
        self._memory = self._forward.run(system.theta, system.x0)
        with np.errstate(all="ignore"):
            self._squares = dots(e, e)
            self.variances = self._squares / self.counts.clip(1) + self._floor
            total = 0.5 * float(self.counts @ np.log(self.variances))
        return total if np.isfinite(total) and self.variances.max() < 1e30 else np.inf

    def gradient(self, errors: Floats | None = None) -> tuple[Floats, Floats]:
        """With respect to theta (zero where it is not moved) and x0, at the point of the last `value`.

        Other `errors`, outputs by samples, may take the place of its own.
        """
        forward = self._forward
        e = forward.errors if errors is None else forward.lanes.fold(errors) * forward.kept
        pulled = self._adjoint.pull(self._theta, e, -1 / self.variances, self._memory)
        gradient = np.zeros(len(self._theta))
        gradient[self._moved.entries] = pulled.sums[0] @ np.ones(pulled.sums.shape[2], pulled.sums.dtype)
        return gradient, pulled.initial

    def probe(self, rng: np.random.Generator) -> tuple[NDArray[Any], Floats]:
        """The gradient for white noise in place of e, in parts of a few samples: moved entries by parts.

        The products of the parts add up to the Gauss-Newton Hessian on average. Also returns samples of the
        costate, whose covariance is the Hessian for x0. Call `value` first.
        """
        lanes, kept = self._forward.lanes, self._forward.kept
        bits = np.unpackbits(np.frombuffer(rng.bytes(kept.size // 8), np.uint8)).reshape(kept.shape)
        noise = np.multiply(2 * bits.view(np.int8) - 1, kept, out=lanes.empty(self.structure.r))
        pulled = self._adjoint.pull(self._theta, noise, self.variances**-0.5, self._memory, apart=True)
        spans, entries, width = pulled.sums.shape
        parts = pulled.sums.swapaxes(0, 1)[np.argsort(self._moved.entries)].reshape(entries, spans * width)
        return parts, pulled.samples.astype(float)

    def memory(self) -> float:
        """Of the last `value`: how many samples of a typical error are worth one independent sample."""
        e = self._forward.errors
        same = self._squares - dots(e[:1], e[:1])
        return memory(dots(e[1:], e[:-1]) / same.clip(1e-300), self.counts)

    def states(self) -> Floats:
        """Of the last `value`, states by samples."""
        return self._forward.lanes.unfold(self._forward.z, self.structure.n)
