"""Cut a network into compact tiles, and choose the subsystems on which settings are tried."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components, dijkstra

from netsid.arrays import Ints, Sparse
from netsid.plant.network import Network

_TILE_CELLS = 700_000  # subsystems times samples; refinement keeps some twenty arrays of this size
_SMALLEST_TILE, _THIN_TILE, _LARGEST_TILE = 48, 120, 500
_WHOLE_SEARCH, _WHOLE_TILE, _SAMPLE = 40, 64, 24  # subsystems


def largest_tile(samples: int) -> int:
    return min(max(_TILE_CELLS // samples, _SMALLEST_TILE), _LARGEST_TILE)


def tile_size(network: Network, samples: int, *, pooled: bool) -> int:
    """It depends on the plant and the record alone, so that any number of workers gives one model."""
    size = largest_tile(samples)
    if pooled:  # one tile gives the matrices of all
        return 2 * size
    # Small tiles run fastest. Only where halos are large, as on grids, does a larger tile repay itself.
    ball = 1
    for ring in network.rings([len(network) // 2], upstream=False):
        if (ball := ball + len(ring)) >= _THIN_TILE:
            return min(size, _THIN_TILE) if len(ring) <= _THIN_TILE / 10 else size
    return min(size, _THIN_TILE)


def cut_into_tiles(network: Network, size: int, hops: int) -> list[list[int]]:
    """Tiles of about `size` subsystems, and smaller where `hops` of halo would be many times that."""
    if len(network) <= 1.3 * size:
        return [list(range(len(network)))]
    if network.layout is not None:
        return _blocks(network.layout.shape, size)
    graph = network.graph()
    tiles, pending = [], [np.arange(len(network))]
    while pending:
        members = pending.pop()
        if len(members) <= size and (
            len(members) <= 8 or len(network.halo(members.tolist(), hops)) <= 4 * size
        ):
            tiles.append(sorted(members.tolist()))
            continue
        pieces = max(math.ceil(len(members) / size), 2)
        ordered = members[_end_to_end(graph[members][:, members])]
        middle = len(members) * (pieces // 2) // pieces
        pending += [ordered[middle:], ordered[:middle]]
    return tiles


def _blocks(shape: Sequence[int], size: int) -> list[list[int]]:
    cuts = [1] * len(shape)
    while math.prod(n / c for n, c in zip(shape, cuts, strict=True)) > size:
        cuts[int(np.argmax(np.divide(shape, cuts)))] += 1
    blocks = [np.arange(math.prod(shape)).reshape(shape)]
    for axis, count in enumerate(cuts):
        blocks = [part for block in blocks for part in np.array_split(block, count, axis)]
    return [block.ravel().tolist() for block in blocks]


def _end_to_end(graph: Sparse) -> Ints:
    """The nodes by component, and within each from one far end to the other."""
    labels = connected_components(graph, directed=False)[1]

    def distances(sources: Ints) -> Ints:
        return np.asarray(dijkstra(graph, indices=sources, unweighted=True, min_only=True))

    def farthest(distance: Ints) -> Ints:
        order = np.lexsort((-distance, labels))
        return np.asarray(order[np.unique(labels[order], return_index=True)[1]])

    from_one = distances(farthest(distances(np.unique(labels, return_index=True)[1])))
    from_other = distances(farthest(from_one))
    return np.asarray(np.lexsort((from_one, from_one - from_other, labels)))


def surround(network: Network, core: Sequence[int], needed: int, wanted: int, room: int) -> list[list[int]]:
    """Rings around `core`: `needed` of those that drive it, then up to `wanted` while they fit in `room`.

    Subsystems that the core drives tell about its states too, so they are taken where there is room.
    """
    for upstream in (False, True):
        rings: list[list[int]] = []
        for ring in itertools.islice(network.rings(core, upstream=upstream), wanted):
            if len(ring) > room and (len(rings) >= needed or not upstream):
                if len(rings) >= needed:
                    return rings
                break
            rings.append(ring)
            room -= len(ring)
        else:
            return rings
    return rings


def search_sample(network: Network, clusters: int, *, one_tile: bool) -> list[int]:
    """All of a small network; otherwise a few clusters spread over it, where inputs excite it."""
    if len(network) <= (_WHOLE_TILE if one_tile else _WHOLE_SEARCH):
        return list(range(len(network)))
    sample: dict[int, None] = {}
    driven = [i for i, own in enumerate(network.inputs) if len(own) > len(network.shared)] or range(
        len(network)
    )
    for share in (0.53, 0.17, 0.89)[:clusters]:
        seed = driven[int(share * len(driven))]
        sample.update(dict.fromkeys([seed, *network.halo([seed], 3)[:4]]))
        if len(sample) + len(network.halo(sample, 2)) > _SAMPLE:
            break
    return sorted(sample)
