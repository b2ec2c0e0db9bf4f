"""The structured observability matrix of a network, and its Gramian, kept sparse."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from netsid.arrays import Floats, Ints, Sparse
from netsid.errors import LimitError
from netsid.model import Model

MOST_ENTRIES = 50_000_000
_SINGULAR = 1e-12  # an eigenvalue this small, beside a unit diagonal, is taken for zero
_DENSE_STATES = 400


@dataclass(frozen=True, eq=False)
class Observed:
    """A and C of a model without its dead-time states, which repeat known inputs and need no observing."""

    A: Sparse
    C: Sparse
    states: Ints  # their places in the model
    orders: Ints
    output_owners: Ints

    @classmethod
    def of(cls, model: Model) -> "Observed":
        skipped = model.state_offsets[:-1] - (np.cumsum(model.orders) - model.orders)
        states = np.arange(model.orders.sum()) + np.repeat(skipped, model.orders)
        A, C = model.A[states][:, states], model.C[:, states]
        return cls(A, C, states, model.orders, model.network.output_owners)

    @cached_property
    def offsets(self) -> Ints:
        return np.concatenate([[0], np.cumsum(self.orders)])

    def with_unit_outputs(self) -> "Observed":
        """Each row of C scaled to length one, which takes the outputs' units out."""
        lengths = np.sqrt(self.C.power(2).sum(axis=1))
        return replace(self, C=sp.diags_array(1 / np.where(lengths > 0, lengths, 1)) @ self.C)

    def row_order(self, p: int) -> Ints:
        """The permutation from y(k-p), ..., y(k) to each subsystem's own p + 1 samples in turn."""
        return np.argsort(np.tile(self.output_owners, p + 1), kind="stable")

    def matrix(self, p: int) -> Sparse:
        """O = P [C; C A; ...; C A^p], with P the permutation `row_order`."""
        rows = [sp.csr_array(self.C)]
        for _ in range(p):
            rows.append(rows[-1] @ self.A)
            _check_size(sum(row.nnz for row in rows), p)
        return sp.vstack(rows, format="csr")[self.row_order(p)]

    def gramian(self, p: int) -> Sparse:
        """J = O' O."""
        lifted = self.matrix(p)
        _check_size(min(4 * lifted.nnz, len(self.states) ** 2), p)
        _check_size(int(np.diff(lifted.indptr).max()) ** 2, p)  # a hub makes a dense block
        return sp.csr_array(lifted.T @ lifted)


def _check_size(entries: int, p: int) -> None:
    if entries > MOST_ENTRIES:
        raise LimitError(
            "too-large",
            f"With p = {p} the Gramian has more than {MOST_ENTRIES:,} entries, because too many subsystems "
            "lie within reach of each other. Use a smaller p or a smaller network.",
        )


@dataclass(frozen=True, eq=False)
class Inverse:
    """D = J^-1 as an operator. It factors W' J W, whose diagonal blocks are identities, in J's place."""

    J: Sparse
    W: Sparse
    whitened: Sparse
    solve_whitened: Callable[[Floats], Floats]

    @classmethod
    def of(cls, J: Sparse, offsets: Ints) -> "Inverse | None":
        """None if J is singular to working precision."""
        if (W := _whitener(J, offsets)) is None:
            return None
        whitened = sp.csc_array(W.T @ J @ W)
        try:
            factor = splu(whitened, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:  # a pivot is exactly zero
            return None
        probe = np.random.default_rng(0).standard_normal(J.shape[0])
        for _ in range(3):  # inverse iteration
            probe = factor.solve(probe / np.linalg.norm(probe))
            if not np.abs(probe).max() * _SINGULAR < 1 or np.linalg.norm(probe) * _SINGULAR >= 1:
                return None
        return cls(J, W, whitened, factor.solve)

    def __matmul__(self, right: Floats) -> Floats:
        return np.asarray(self.W @ self.solve_whitened(self.W.T @ right))

    def norms(self) -> tuple[float, float]:
        """The spectral norms of J and of D."""
        return _largest(self.J.__matmul__, self.J.shape[0]), _largest(self.__matmul__, self.J.shape[0])

    def whitened_condition(self) -> float:
        size = self.J.shape[0]
        return _largest(self.whitened.__matmul__, size) * _largest(self.solve_whitened, size)


def _whitener(J: Sparse, offsets: Ints) -> Sparse | None:
    diagonal = J.diagonal()
    if not ((diagonal > 0) & np.isfinite(diagonal)).all():
        return None
    orders, W = np.diff(offsets), sp.csr_array(J.shape)
    for order in np.unique(orders):
        states = offsets[:-1][orders == order, None] + np.arange(order)
        i, j = (index.ravel() for index in np.broadcast_arrays(states[:, :, None], states[:, None, :]))
        scale = diagonal[states] ** -0.5
        blocks = J[i, j].reshape(-1, order, order) * scale[:, :, None] * scale[:, None, :]
        values, vectors = np.linalg.eigh(blocks)
        if values.min() < _SINGULAR:
            return None
        W += sp.csr_array(((scale[:, :, None] * vectors / np.sqrt(values)[:, None]).ravel(), (i, j)), J.shape)
    return W


def _largest(times: Callable[[Floats], Floats], size: int) -> float:
    """The largest eigenvalue of a symmetric operator; to about four digits if it is large."""
    if size <= _DENSE_STATES:
        return float(np.linalg.eigvalsh(times(np.eye(size)))[-1])
    operator = LinearOperator((size, size), matvec=times, dtype=float)
    start = np.random.default_rng(0).standard_normal(size)
    # A regular network's eigenvalues crowd at the edge, where a tighter tolerance takes very long.
    return float(eigsh(operator, 1, which="LA", v0=start, ncv=40, tol=3e-4, return_eigenvectors=False)[0])
