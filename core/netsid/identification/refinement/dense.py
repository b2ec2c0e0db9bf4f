"""The error of a small System, in discrete or continuous time, with its exact gradient."""

import numpy as np
import scipy.linalg

from netsid.arrays import Bools, Floats
from netsid.identification.refinement.likelihood import noise_floor
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.system import Part, System
from netsid.kernels.dense import run_backward, run_forward


class DenseObjective:
    """The V of `likelihood`. Its arrays are samples by channels, and hold the run of the last `value`."""

    def __init__(self, signals: Signals, system: System, moved: Bools, *, gain: bool) -> None:
        self.structure = structure = system.structure
        self.signals, self.moved, self.gain = signals, moved, gain
        self.known = np.ascontiguousarray(signals.known(structure.ramps).T)
        self.y: Floats = np.ascontiguousarray(signals.y.T)
        self.seen: Bools = np.ascontiguousarray(signals.seen.T)
        self.seen_shares = signals.seen.mean(axis=1)  # by output
        self._feeds: Bools = np.ascontiguousarray(signals.feeds.T)
        self.runs = [slice(a, a + length) for a, length in zip(signals.starts, signals.lengths, strict=True)]
        self._floor = noise_floor(signals.y)
        self._resampled = structure.continuous and bool((moved & ~structure.select(Part.K)).any())
        self.count_only(np.ones(len(self.y), dtype=bool))

    def count_only(self, samples: Bools) -> None:
        """The other samples still feed a predictor, but add nothing to V."""
        self.counted = (self.seen & samples[:, None]).astype(float)
        self.counts = self.counted.sum(axis=0)

    def value(self, system: System) -> float:
        """Infinite if the run diverges."""
        self.system = system
        with np.errstate(all="ignore"):
            A, B, K, C, D = system.dense
            self.x, self.e = self.known @ B.T, self.y - self.known @ D.T
            K, fed, e, seen = self._fed(K, C, self.e)
            for run, x0 in zip(self.runs, np.ascontiguousarray(system.x0.T), strict=True):
                run_forward(A, K, fed, x0, self.x[run], e[run], seen[run])
            if not self.gain:
                self.e -= self.x @ C.T
            self.counted_errors = e = self.e * self.counted
            self.variances = np.einsum("ko,ko->o", e, e) / self.counts.clip(1) + self._floor
            total = 0.5 * float(self.counts @ np.log(self.variances))
        return total if np.isfinite(total) and self.variances.max() < 1e30 else np.inf

    def gradient(self, errors: Floats | None = None) -> tuple[Floats, Floats]:
        """With respect to the entries and x0. Other `errors`, outputs by samples, may replace its own."""
        structure, (A, _, K, C, _) = self.structure, self.system.dense
        n, size = structure.n, structure.n + structure.m + 1
        e = self.counted_errors if errors is None else np.multiply(errors.T, self.counted, order="C")
        pull = e / self.variances  # dV/de
        costate = np.zeros_like(self.x) if self.gain else pull @ -C
        K, fed, p, seen = self._fed(K, C, pull)
        initial = [run_backward(A, K, fed, costate[run], p[run], seen[run]) for run in self.runs]
        step = np.hstack([costate.T @ self.x, costate.T @ self.known])
        if self._resampled:  # the adjoint of the exponential's derivative is its derivative at the transpose
            generator = self.system.generator
            padded = np.zeros_like(generator)
            padded[:n] = step
            step = scipy.linalg.expm_frechet(generator.T, padded, compute_expm=False, check_finite=False)
        table = np.zeros_like(self.system.table)
        table[:n, :size] = step[:n, :size]
        table[n:, :n], table[n:, n:size] = -pull.T @ self.x, -pull.T @ self.known[:, : size - n]
        if self.gain:
            table[:n, size:] = costate.T @ self.e
        return table[structure.rows, structure.columns], np.array(initial).T

    def _fed(self, K: Floats, C: Floats, e: Floats) -> tuple[Floats, Floats, Floats, Bools]:
        """What the kernels take of the outputs: for a free run, none of them."""
        if self.gain:
            return K, C, e, self._feeds
        return np.empty((len(K), 0)), C[:0], np.empty((len(e), 0)), np.empty((len(e), 0), dtype=bool)
