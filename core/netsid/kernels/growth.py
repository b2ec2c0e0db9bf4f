"""How fast a free response grows: the power iteration."""

import numpy as np
import scipy.sparse as sp

from netsid.arrays import Floats, Ints, Sparse
from netsid.kernels.compiling import compiled


def free_growth(A: Sparse, x0: Floats, steps: int) -> tuple[float, Floats]:
    """The growth per step over the second half of the `steps`, and each state's share of the energy there."""
    A, energy = sp.csr_array(A, dtype=float), np.zeros(len(x0))
    bounds, columns = A.indptr.astype(np.int64), A.indices.astype(np.int64)
    return _iterate(bounds, columns, A.data.copy(), x0.copy(), steps, energy), energy


@compiled
def _iterate(bounds: Ints, columns: Ints, values: Floats, x: Floats, steps: int, energy: Floats) -> float:
    following, logarithm = np.empty(len(x)), 0.0
    for step in range(steps):
        squares = 0.0
        for a in range(len(x)):
            state = 0.0
            for j in range(np.uint64(bounds[a]), np.uint64(bounds[a + 1])):
                state += values[j] * x[np.uint64(columns[j])]
            following[a] = state
            squares += state * state
        if not 0 < squares < np.inf:
            return squares
        late, size = step >= steps // 2, np.sqrt(squares)
        logarithm += late * np.log(size)
        for a in range(len(x)):
            x[a] = following[a] / size
            energy[a] += late * x[a] ** 2
    return float(np.exp(logarithm / (steps - steps // 2)))
