"""The error of a large System, and its exact gradient at a cost linear in states and samples."""

from dataclasses import dataclass

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.identification.refinement.likelihood import memory, noise_floor
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.system import Part, Structure, System
from netsid.kernels.recursion import Fold

_PANEL_ROWS = 24


@dataclass(frozen=True)
class _Panel:
    """Neighboring rows of the gradient, which read few enough rows of z to be one dense product."""

    rows: slice
    columns: Ints
    entries: Ints
    at: tuple[Ints, Ints]


class SparseObjective:
    """The V of `likelihood`. Its adjoint is l(k) = (A - K C)' l(k+1) - C' w e(k), where w = 1 / mean e^2."""

    def __init__(self, signals: Signals, system: System, free: Bools, *, gain: bool) -> None:
        structure = system.structure
        self.structure, self.gain = structure, gain
        n, m, r = structure.n, structure.m, structure.r
        self.fold = fold = Fold(signals.lengths, n)
        self._shape = (fold.steps, fold.stretches)
        size = fold.steps * fold.stretches
        self.z = np.empty((n + m + 1 + r, size))
        self.x, self._known, self.e = self.z[:n], self.z[n : n + m + 1], self.z[n + m + 1 :]
        self._known[:m] = fold.fold(signals.u).reshape(m, size)
        self._known[m] = fold.fold(np.ones((1, len(signals.age)))).ravel()
        self._y = fold.fold(signals.y).reshape(r, size)
        self._unseen = np.flatnonzero(~fold.fold(signals.seen))
        self.counts = signals.seen.sum(axis=1)
        self._floor = noise_floor(signals.y)
        self._costate = np.empty((n + r, size))
        self._panels = _panels(structure, free)

    def value(self, system: System) -> float:
        """Run the predictor, leaving x and e in `z`. Infinite if it diverges."""
        theta, x0 = system.theta, system.x0
        A, B, C, D = (self.structure.matrix(theta, name) for name in "ABCD")
        with np.errstate(all="ignore"):
            np.subtract(self._y, D @ self._known, out=self.e)
            _product(B, self._known, self.x)
            if self.gain:
                self._K = self.structure.matrix(theta, "K")
                A = A - self._K @ C
                self.x += self._K @ self.e
            self._C = C
            self.fold.forward(A, self.x.reshape(-1, *self._shape), x0)
            self.e -= C @ self.x
            counted = self._costate[self.structure.n :]
            counted[:] = self.e
            counted.ravel()[self._unseen] = 0.0
            self.variances = np.einsum("ij,ij->i", counted, counted) / self.counts.clip(1) + self._floor
            total = 0.5 * float(self.counts @ np.log(self.variances))
        return total if np.isfinite(total) and self.variances.max() < 1e30 else np.inf

    def gradient(self) -> tuple[Floats, Floats]:
        """With respect to theta (zero where it is not free) and x0, at the point of the last `value`."""
        self._costate[self.structure.n :] /= -self.variances[:, None]
        initial = self._pull_back()
        gradient = np.zeros(len(self.structure.rows))
        for panel in self._panels:
            gradient[panel.entries] = (self._costate[panel.rows] @ self.z[panel.columns].T)[panel.at]
        return gradient, initial

    def probe(self, rng: np.random.Generator, span: int) -> tuple[Floats, Floats]:
        """The gradient for white noise in place of e, in parts of `span` samples: parts by entries.

        The products of the parts add up to the Gauss-Newton Hessian on average. Also returns samples of the
        costate, whose covariance is the Hessian for x0. Call `value` first.
        """
        n, (steps, stretches) = self.structure.n, self._shape
        noise = self._costate[n:]
        noise[:] = rng.integers(0, 2, noise.shape, dtype=np.int8)
        noise -= 0.5
        noise *= 2 / np.sqrt(self.variances)[:, None]
        noise.ravel()[self._unseen] = 0.0
        self._pull_back()
        cuts = max(steps // span, 1)
        span = steps // cuts

        def parts(series: Floats) -> Floats:
            cut = series.reshape(-1, steps, stretches)[:, : cuts * span].reshape(-1, cuts, span, stretches)
            return np.ascontiguousarray(cut.transpose(1, 3, 0, 2)).reshape(cuts * stretches, -1, span)

        gradients = np.zeros((cuts * stretches, len(self.structure.rows)))
        for panel in self._panels:
            products = parts(self._costate[panel.rows]) @ parts(self.z[panel.columns]).swapaxes(1, 2)
            gradients[:, panel.entries] = products[:, panel.at[0], panel.at[1]]
        costate = self._costate[:n]
        return gradients, costate[:, :: max(costate.shape[1] // 200, 1) | 1].T.copy()

    def _pull_back(self) -> Floats:
        """From dV/dy^ in the last rows of the costate to dV/dx(k+1) in its first. Returns dV/dx0."""
        n = self.structure.n
        state, output = self._costate[:n], self._costate[n:]
        _product(self._C.T, output, state)
        initial = self.fold.backward(state.reshape(-1, *self._shape))
        if self.gain:
            output -= self._K.T @ state
        return initial

    def memory(self) -> float:
        """Of the last `value`: how many samples of a typical error are worth one independent sample."""
        lag = self._shape[1]  # in folded order, the next sample is a whole row of stretches away
        ahead, same = (
            np.vecdot(self.e[:, lag:], self.e[:, :-lag]),
            np.vecdot(self.e[:, lag:], self.e[:, lag:]),
        )
        return memory(ahead / same.clip(1e-300), self.counts)

    def states(self) -> Floats:
        """Of the last `value`, states by samples."""
        return self.fold.unfold(self.x.reshape(-1, *self._shape)).copy()


def _product(matrix: Floats, series: Floats, out: Floats) -> None:
    if isinstance(matrix, np.ndarray):
        np.matmul(matrix, series, out=out)
    else:
        out[:] = matrix @ series


def _panels(structure: Structure, free: Bools) -> list[_Panel]:
    entries = np.flatnonzero(free)
    rows = structure.rows[entries]
    readout = structure.parts[entries] >= Part.C
    keys = 2 * ((rows - structure.n * readout) // _PANEL_ROWS) + readout
    panels = []
    for key in np.unique(keys):
        own = entries[keys == key]
        top, bottom = structure.rows[own].min(), structure.rows[own].max() + 1
        columns, at = np.unique(structure.columns[own], return_inverse=True)
        panels.append(_Panel(slice(top, bottom), columns, own, (structure.rows[own] - top, at)))
    return panels
