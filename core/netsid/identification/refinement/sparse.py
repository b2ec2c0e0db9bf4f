"""The error of a large System, and its exact gradient at a cost linear in states and samples."""

from dataclasses import replace

import numpy as np

from netsid.arrays import Bools, Floats
from netsid.identification.refinement.likelihood import memory, noise_floor
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.errors import observer
from netsid.identification.structure.system import System
from netsid.kernels.lanes import Lanes, products
from netsid.kernels.recursion import Observer, Table


class SparseObjective:
    """The V of `likelihood`, over all samples or the `counted` ones. Only the `moved` entries may change.

    Its adjoint is l(k) = A' l(k+1) + C' c(k), where c = dV/dy^ = -s (w e + K' l(k+1)) and w = 1 / mean e^2.
    Signals are stored in single precision, which is far below the noise floor and halves what is read.
    """

    def __init__(self, signals: Signals, system: System, moved: Bools, counted: Bools | None = None) -> None:
        self.structure = structure = system.structure
        n, r, rows, columns = structure.n, structure.r, structure.rows, structure.columns
        seen = signals.seen if counted is None else signals.seen & counted
        used, lanes = moved | (system.theta != 0), Lanes(signals.lengths, np.float32)
        self._forward = forward = observer(structure, signals, used, lanes, seen)
        known = (columns >= n) & (columns <= n + structure.m)
        transposed = Table.of(
            np.where(columns < n, columns, columns - structure.m - 1), rows, used & ~known, n + r
        )
        self._backward = Observer(
            lanes, transposed, lanes.empty(n + r), forward.errors, forward.feeds, lanes.empty(0), forward.kept
        )
        self._moved, self._pairs, self._outputs = moved, (rows[moved], columns[moved]), np.arange(r)
        self.counts, self._floor = np.count_nonzero(seen, axis=1), noise_floor(signals.y)

    def value(self, system: System) -> float:
        """Runs the predictor. Infinite if it diverges."""
        self._system, e = system, self._forward.errors
        self._forward.run(system.theta, system.x0)
        with np.errstate(all="ignore"):
            squares = products(e, e, self._outputs, self._outputs)
            self.variances = squares / self.counts.clip(1) + self._floor
            total = 0.5 * float(self.counts @ np.log(self.variances))
        return total if np.isfinite(total) and self.variances.max() < 1e30 else np.inf

    def gradient(self) -> tuple[Floats, Floats]:
        """With respect to theta (zero where it is not moved) and x0, at the point of the last `value`."""
        initial = self._pull_back(self._backward, -1 / self.variances)
        gradient = np.zeros(len(self._moved))
        gradient[self._moved] = products(self._backward.z, self._forward.z, *self._pairs)
        return gradient, initial

    def probe(self, rng: np.random.Generator, span: int) -> tuple[Floats, Floats]:
        """The gradient for white noise in place of e, in parts of `span` samples: parts by moved entries.

        The products of the parts add up to the Gauss-Newton Hessian on average. Also returns samples of the
        costate, whose covariance is the Hessian for x0. Call `value` first.
        """
        lanes, kept, n = self._forward.lanes, self._forward.kept, self.structure.n
        bits = np.unpackbits(np.frombuffer(rng.bytes(kept.size // 8), np.uint8)).reshape(kept.shape)
        noise = np.multiply(2 * bits.view(np.int8) - 1, kept, out=lanes.empty(self.structure.r))
        self._pull_back(replace(self._backward, y=noise), 1 / np.sqrt(self.variances))
        costate = self._backward.z
        samples = costate[:: max(lanes.samples // 200, 1) | 1, :n].swapaxes(1, 2).reshape(-1, n)
        return products(costate, self._forward.z, *self._pairs, span), samples.astype(float)

    def _pull_back(self, adjoint: Observer, weights: Floats) -> Floats:
        """Leaves l(k+1) and c(k) in the adjoint's z. Returns dV/dx0."""
        return adjoint.run(self._system.theta, np.zeros(self._system.x0.shape), weights, backward=True)

    def memory(self) -> float:
        """Of the last `value`: how many samples of a typical error are worth one independent sample."""
        e = self._forward.errors
        ahead = products(e[1:], e[:-1], self._outputs, self._outputs)
        same = products(e[1:], e[1:], self._outputs, self._outputs)
        return memory(ahead / same.clip(1e-300), self.counts)

    def states(self) -> Floats:
        """Of the last `value`, states by samples."""
        return self._forward.lanes.unfold(self._forward.z, self.structure.n)
