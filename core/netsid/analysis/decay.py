"""How fast the inverse Gramian D fades with distance, measured and by the paper's bounds.

With k the condition number of J and q = (sqrt k - 1) / (sqrt k + 1), a polynomial in J of degree d - 1
comes within c q^d of D. It has no entries beyond d - 1 bandwidths of J, so D is that small there. The
paper counts distance in states; the argument holds as well in hops, where J's bandwidth is 2 p times A's.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from netsid.analysis.observability import Inverse
from netsid.analysis.results import Decay, Hop, Theorem
from netsid.arrays import Floats, Ints, Sparse
from netsid.plant.network import Network

_ALL_EXAMINED = 200
_SAMPLED = 32
_LISTED_HOPS = 50


def measure_decay(
    network: Network,
    offsets: Ints,
    D: Inverse,
    *,
    span: int,
    tolerance: float,
    listed: int,
    report: Callable[[float], None],
) -> Decay:
    """`span` is J's bandwidth in hops, and `listed` the subsystem whose block row is shown."""
    gramian_norm, inverse_norm = D.norms()
    report(0.5)
    kappa = max(gramian_norm * inverse_norm, 1.0)
    q = (math.sqrt(kappa) - 1) / (math.sqrt(kappa) + 1)
    c = inverse_norm * max(1, (1 + math.sqrt(kappa)) ** 2 / (2 * kappa))
    entries = D.J.tocoo()
    bandwidth = int(np.abs(entries.row - entries.col).max())
    rate, rate_per_hop = q ** (1 / max(bandwidth, 1)), q ** (1 / span)

    size, orders, graph = len(network), np.diff(offsets), network.graph()
    sample = np.linspace(0, size - 1, size if size <= _ALL_EXAMINED else _SAMPLED - 1).round().astype(int)
    examined = np.union1d(sample, [listed])
    error, bound, norms = np.zeros((3, size))  # by distance
    farthest, whole = 0, 0.0
    for done, i in enumerate(examined.tolist()):
        distance = dijkstra(graph, directed=False, indices=i, unweighted=True)
        reached = np.isfinite(distance)
        hops = np.where(reached, distance, 0).astype(int)  # D is zero where no path leads
        columns = D @ np.eye(offsets[-1], orders[i], -offsets[i])
        sums = np.add.reduceat(np.abs(columns), offsets[:-1])
        for column in sums.T:
            error = np.maximum(error, _beyond(hops, column))
        bound = np.maximum(bound, _beyond(hops, reached * orders * c * rate_per_hop**hops))
        whole = max(whole, sums.sum(axis=0).max())
        if i == listed:
            squares = np.add.reduceat(columns[:, :, None] * columns[:, None, :], offsets[:-1])
            np.maximum.at(norms, hops, np.sqrt(np.linalg.eigvalsh(squares)[:, -1].clip(0)))
            farthest = hops.max()
        report(0.5 + 0.3 * (done + 1) / len(examined))
    if _is_chain(graph) and rate < 1:
        # Cutting off after t subsystems keeps at least the band of s states.
        s = orders.min() * np.arange(size)
        bound = c * 2 * rate ** (s + 1) * (1 - rate ** (offsets[-1] - s)) / (1 - rate)
        bound[-1] = 0  # nothing is cut off

    return Decay(
        condition_number=kappa,
        basis_free_condition_number=D.whitened_condition(),
        gramian_norm=gramian_norm,
        inverse_norm=inverse_norm,
        theorem=Theorem(
            c=c,
            bandwidth=bandwidth,
            decay_rate=rate,
            decay_rate_per_hop=rate_per_hop,
            guaranteed_t=int(np.argmax(bound <= tolerance * whole)),
        ),
        subsystem=network.names[listed],
        row=[
            Hop(
                hops=d,
                norm=norms[d],
                norm_bound=c * rate_per_hop**d,
                truncation_error=error[d],
                truncation_bound=bound[d],
            )
            for d in range(min(farthest, _LISTED_HOPS) + 1)
        ],
        t=int(np.argmax(error <= tolerance * whole)),
        examined=len(examined),
    )


def hops_of(A: Sparse, network: Network, orders: Ints) -> int:
    """How far A reaches on the graph: one hop in the paper's form, and more with continuous coupling."""
    owners, entries = np.repeat(np.arange(len(network)), orders), A.tocoo()
    coupled = sp.csr_array(
        (entries.data != 0, (owners[entries.row], owners[entries.col])), (len(network),) * 2
    )
    step = (network.graph() + sp.eye_array(len(network))).astype(bool)
    reached, hops = step, 1
    while (coupled > reached).nnz and (further := reached @ step).nnz > reached.nnz:
        reached, hops = further, hops + 1
    return hops


def _beyond(hops: Ints, values: Floats) -> Floats:
    """For each t, the sum of the values more than t hops away."""
    by_distance = np.bincount(hops, values, minlength=len(hops) + 1)
    return np.asarray(np.cumsum(by_distance[::-1])[-2::-1], dtype=float)


def _is_chain(graph: Sparse) -> bool:
    return bool(graph.diagonal(1).all() and graph.nnz == 2 * (graph.shape[0] - 1))
