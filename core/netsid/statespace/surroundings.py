"""Some outputs and inputs of a model, with the part of the network that lies around them.

The rest is held still. The cost does not grow with the network.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from netsid.arrays import Floats, Ints, Sparse, ranges
from netsid.statespace.matrices import StateSpace


def nearest(model: StateSpace, members: Sequence[int], room: int) -> tuple[Ints, float]:
    """`members` and as many that drive them as fit in `room` states, and how many whole rings those are."""
    if len(model.f) <= room:
        return np.arange(len(model.network)), np.inf
    kept, room = list(members), room - int(model.orders[list(members)].sum())
    for hops, ring in enumerate(model.network.rings(members)):
        states = np.cumsum(model.orders[ring])
        kept += ring[: np.searchsorted(states, room, "right")]
        if (room := room - int(states[-1])) < 0:
            return np.sort(kept), hops
    return np.sort(kept), np.inf


@dataclass(frozen=True, eq=False)
class Surroundings:
    """A model without shift registers. B and D have a column for each term: an input at one dead time."""

    A: Sparse
    B: Floats
    C: Sparse
    D: Floats
    terms: Floats  # terms by inputs: 1 where it is that input
    delays: Ints  # by term
    shortest: Ints  # by input: its shortest dead time here

    @classmethod
    def of(cls, model: StateSpace, kept: Ints, outputs: Ints, inputs: Ints) -> "Surroundings":
        """`kept` are subsystems, in ascending order."""
        offsets, place = model.state_offsets, {k: at for at, k in enumerate(inputs.tolist())}
        terms = {(at, 0): at for at in range(len(inputs))}
        registers, fed, shortest = [], [], dict[int, int]()
        for i, end in zip(kept.tolist(), (offsets[kept] + model.orders[kept]).tolist(), strict=True):
            for k, delay in zip(model.network.inputs[i], model.delays[i], strict=True):
                end += delay
                if k in place:
                    shortest[k] = min(delay, shortest.get(k, delay))
                    if delay:
                        registers.append(end - 1)
                        fed.append(terms.setdefault((place[k], delay), len(terms)))
        states = ranges(offsets[kept], model.orders[kept])
        late = sp.eye_array(len(terms), format="csr")[np.array(fed, dtype=np.int64)]

        def by_term(of_inputs: Sparse, of_states: Sparse, rows: Ints) -> Floats:
            columns: Floats = (_cut(of_states, rows, np.array(registers, dtype=np.int64)) @ late).toarray()
            columns[:, : len(inputs)] += _cut(of_inputs, rows, inputs).toarray()
            return columns

        sources, delays = np.array(list(terms), dtype=np.int64).reshape(-1, 2).T
        return cls(
            _cut(model.A, states, states),
            by_term(model.B, model.A, states),
            _cut(model.C, outputs, states),
            by_term(model.D, model.C, outputs),
            np.eye(len(inputs))[sources],
            delays,
            np.array([shortest.get(k, 0) for k in place], dtype=np.int64),
        )

    def steady(self) -> Floats:
        """Outputs by inputs; NaN if it integrates."""
        from scipy.sparse.linalg import splu

        try:
            solver = splu(sp.csc_array(sp.eye_array(self.A.shape[0]) - self.A))
        except RuntimeError:
            return np.full((len(self.D), self.terms.shape[1]), np.nan)
        return np.asarray((self.C @ solver.solve(self.B) + self.D) @ self.terms)

    def prompt(self) -> tuple[Floats, Floats, Floats, Floats]:
        """A, B, C and D, dense and by input, as if there were no dead times."""
        return self.A.toarray(), self.B @ self.terms, self.C.toarray(), self.D @ self.terms


def _cut(matrix: Sparse, rows: Ints, columns: Ints) -> Sparse:
    """scipy's own column indexing takes time in the matrix's width."""
    entries, order = matrix[rows].tocoo(), np.argsort(columns)
    at = np.searchsorted(columns[order], entries.col)
    wanted = np.append(columns[order], -1)[at] == entries.col
    places = entries.row[wanted], order[at[wanted]]
    return sp.csr_array((entries.data[wanted], places), shape=(len(rows), len(columns)))
