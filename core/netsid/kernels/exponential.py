"""Exact sampling of dx/dt = F x + g(t), with time counted in samples."""

import math

import numpy as np
import scipy.sparse as sp

from netsid.arrays import Sparse

_TERMS = 12  # of the series, which at a norm of 1/2 leave less than rounding does


def sample(F: Sparse, tolerance: float = 0.0) -> tuple[Sparse, Sparse, Sparse]:
    """A, P and Q with x(k+1) = A x(k) + P g(k) + Q (g(k+1) - g(k)), for a g that is linear between samples.

    They are found for a small fraction of a sample by their series, and the step is then doubled. Their
    entries fade with distance, so for a sparse F those below `tolerance` are dropped on the way.
    """
    sparse = sp.issparse(F)
    doublings = max(math.ceil(math.log2(2 * float(abs(F).sum(axis=1).max()) + 1e-300)), 0)
    identity = sp.eye_array(F.shape[0], format="csr") if sparse else np.eye(len(F))

    def pruned(matrix: Sparse, left: int) -> Sparse:
        if sparse:  # what is dropped now is missed twice in each of the doublings that are left
            matrix.data[np.abs(matrix.data) < tolerance / 2 ** (left + 3) * (1 if left else 8)] = 0.0
            matrix.eliminate_zeros()
        return matrix

    step = F / 2**doublings
    Q = identity
    for order in range(_TERMS + 2, 2, -1):
        Q = pruned(identity + step @ Q / order, doublings + 1)
    Q = Q / 2
    P = identity + step @ Q
    A = identity + step @ P
    for left in range(doublings, 0, -1):
        A, P, Q = (pruned(matrix, left) for matrix in (A, P, Q))
        A, P, Q = A @ A, (A @ P + P) / 2, (A @ Q + Q + P) / 4
    return pruned(A, 0), pruned(P, 0), pruned(Q, 0)
