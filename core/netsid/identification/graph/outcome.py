"""What the search for the graph hands on: each edge with its evidence, and what the record cannot tell."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from netsid.arrays import Ints
from netsid.identification.graph.deciding import CLEAR, Decision
from netsid.identification.graph.regression import FOLDS
from netsid.identification.graph.weighing import Link, Weighed
from netsid.plant.network import Network
from netsid.statespace.assessment import STATUSES, Edges, Graph, Status

_LISTED = 100  # edges of each status in a summary

_Row = tuple[int, int, bool, Status, float, float]


@dataclass(frozen=True, eq=False)
class Outcome:
    edges: Edges
    twins: Ints  # rows of a subsystem, and two sources between which the record cannot choose
    unexcited: Ints  # subsystems that never move apart from the others, and were not seen to drive any
    unjudged: Ints  # subsystems with too few samples in a row

    @classmethod
    def of(cls, network: Network, weighed: Sequence[Weighed], decision: Decision) -> "Outcome":
        """`weighed` has every subsystem of `network`, in order."""
        rows = sorted(_rows(network, weighed, decision), key=lambda row: (STATUSES.index(row[3]), -row[4]))
        places = [(i, source, is_input, STATUSES.index(status)) for i, source, is_input, status, *_ in rows]
        strengths = [(gain, 100 * share) for *_, gain, share in rows]
        edges = Edges(np.array(places, dtype=np.int64).reshape(-1, 4), np.array(strengths).reshape(-1, 2))
        felt = [row for row in rows if not row[2] and row[3] in ("found", "confirmed")]
        targets, sources = ({row[side] for row in felt} for side in (0, 1))
        # The last of a line drives nothing, and with no input of its own that is no news.
        unexcited = [
            i
            for i, own in enumerate(weighed)
            if own.judged
            and not (own.driven or i in sources or (i in targets and not network.private_inputs[i]))
        ]
        twins = [(i, j, link.twin) for (i, j), link in decision.undecided.items() if link.twin is not None]
        return cls(
            edges,
            np.array(twins, dtype=np.int64).reshape(-1, 3),
            np.array(unexcited if len(network) > 1 else [], dtype=np.int64),
            np.flatnonzero([not own.judged and len(network) > 1 for own in weighed]),
        )

    def applied(self, start: Network, given: Network) -> Network:
        """`start` with what was found; or `given`, which may have a layout, if that comes to the same."""
        found = self.edges.places[self.edges.places[:, 3] == STATUSES.index("found")].tolist()
        network = start.joined(*([(i, j) for i, j, kind, _ in found if kind == wanted] for wanted in (0, 1)))
        same = list(map(set, network.neighbors)) == list(map(set, given.neighbors))
        return given if same and network.inputs == given.inputs else network

    def summary(self, network: Network) -> Graph:
        counts = np.bincount(self.edges.places[:, 3], minlength=len(STATUSES)).tolist()
        return Graph(
            counts=dict(zip(STATUSES, counts, strict=True)), edges=self.edges.named(network, _LISTED)
        )

    def to_bytes(self) -> bytes:
        file = io.BytesIO()
        np.savez(file, self.edges.places, self.edges.strengths, self.twins, self.unexcited, self.unjudged)
        return file.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "Outcome":
        with np.load(io.BytesIO(content)) as file:
            places, strengths, *others = file.values()
        return cls(Edges(places, strengths), *others)


def _rows(network: Network, weighed: Sequence[Weighed], decision: Decision) -> Iterator[_Row]:
    yield from ((*pair, False, "found", link.gain, link.share) for pair, link in decision.added.items())
    yield from ((*pair, True, "found", *strength) for pair, strength in decision.inputs.items())
    yield from (
        (*pair, False, "undecided", link.gain, link.share) for pair, link in decision.undecided.items()
    )
    for i, listed in enumerate(network.neighbors):
        for j in listed:
            if link := decision.listed.get((i, j)):
                yield i, j, False, _status(network, link, weighed[i], weighed[j]), link.gain, link.share
            else:
                yield i, j, False, "undecided", 0.0, 0.0


def _status(network: Network, link: Link, target: Weighed, source: Weighed) -> Status:
    """Of a listed neighbor. Its lack of effect means little unless it moved by itself."""
    if link.gain > (1 if link.folds >= FOLDS / 2 else CLEAR):
        return "confirmed"
    moved = source.driven or (source.judged and not network.private_inputs[link.source])
    return "no-effect" if moved and target.judged and link.twin is None else "undecided"
