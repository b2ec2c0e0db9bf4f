"""What the search for the graph found, as a diagram and a table."""

from dataclasses import dataclass
from itertools import groupby, islice

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D

from netsid.plant.network import Network
from netsid.report import canvas, diagram, wording
from netsid.report.canvas import BLUE, FAINT, INK, ORANGE
from netsid.statespace.assessment import STATUSES, Edge, Edges, Graph, Status

_Row = tuple[int, int | None, Edge]  # with the numbers of the subsystem and of a neighbor

_ROWS = 8  # of each status, before the reader unfolds the others
_SHOWN = 60  # subsystems of a network that is too large to draw
_LOOKS: dict[Status, tuple[str, str]] = {
    "confirmed": (diagram.GRAY, "-"),
    "found": (BLUE, "-"),
    "undecided": (ORANGE, "--"),
    "no-effect": (INK, ":"),
}


@dataclass(frozen=True)
class Section:
    tally: str
    uri: str
    center: str | None  # of the part that is drawn, unless that is all
    rows: list[_Row]
    folded: list[_Row]
    left_out: int


def section(network: Network, edges: Edges, graph: Graph) -> Section:
    """A large network is drawn around its first edge: the strongest that was found, if any was."""
    center = int(edges.places[0, 0]) if len(edges.places) else 0
    members = list(range(len(network)))
    if len(network) > diagram.LARGEST:
        near = (j for ring in network.rings([center], upstream=False) for j in ring)
        members = sorted([center, *islice(near, _SHOWN - 1)])
    rows: list[_Row] = []
    folded: list[_Row] = []
    for status, own in groupby(graph.edges, lambda edge: edge.status):
        for place, edge in enumerate(own):
            source = network.index(edge.source) + 1 if edge.kind == "neighbor" else None
            shown = status != "confirmed" and place < _ROWS
            (rows if shown else folded).append((network.index(edge.subsystem) + 1, source, edge))
    return Section(
        wording.graph(graph),
        _draw(network, edges, members),
        network.names[center] if len(members) < len(network) else None,
        rows,
        folded,
        len(edges.places) - len(graph.edges),
    )


def _draw(network: Network, edges: Edges, members: list[int]) -> str:
    drawn, at = diagram.Diagram(network.cut(members).network, top=0.35), {i: k for k, i in enumerate(members)}
    places = edges.places[np.isin(edges.places[:, 0], members)].tolist()
    statuses = {
        (at[i], at[j]): STATUSES[status] for i, j, is_input, status in places if not is_input and j in at
    }
    keys = []
    for status, (color, style) in _LOOKS.items():
        if pairs := [pair for pair in statuses if statuses[pair] == status]:
            # An undecided edge may not have shaped the diagram, and would then run through other subsystems.
            bent = {
                (i, j) for i, j in pairs if statuses.get((j, i), status) != status or status == "undecided"
            }
            drawn.edges([pair for pair in pairs if pair not in bent], color, style)
            drawn.edges(sorted(bent), color, style, bend=0.25)
            keys.append(Line2D([], [], color=color, ls=style, label=status.replace("-", " ")))
    drawn.nodes([i + 1 for i in members], np.tile(to_rgb(FAINT), (len(members), 1)))
    if fed := [at[i] for i, _, is_input, _ in places if is_input]:
        drawn.rings(fed, BLUE)
        keys.append(Line2D([], [], color=BLUE, ls="", marker="o", mfc="none", ms=9, label="input found"))
    drawn.figure.legend(handles=keys, loc="upper right", ncols=len(_LOOKS) + 1)
    return canvas.to_uri(drawn.figure)
