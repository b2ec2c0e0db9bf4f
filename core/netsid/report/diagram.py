"""A small network as numbered discs, with lines and arrows between them."""

import math
from collections.abc import Collection, Iterable

import numpy as np
import scipy.sparse as sp
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.sparse.csgraph import shortest_path

from netsid.arrays import Floats
from netsid.plant.network import Network
from netsid.report import canvas
from netsid.report.canvas import INK, WIDE

LARGEST = 120  # subsystems
GRAY = "#9aa5b1"


class Diagram:
    """Margins are in inches."""

    def __init__(self, network: Network, *, right: float = 0.1, top: float = 0.1) -> None:
        size, self._points = len(network), _arrange(network)
        width, height = np.ptp(self._points, axis=0)
        flat = height < 0.15 * width or size < 3
        self.figure = Figure((WIDE, 2.0 if flat else 3.0 if size <= 30 else 4.6))
        self.axes = canvas.place(self.figure, 0.1, 0.1, right, top)
        self.axes.margins(0.05, 0.1)
        self.axes.set_axis_off()
        self._diameter = 22 if size <= 16 else 15  # points

    def edges(
        self, pairs: Collection[tuple[int, int]], color: str, style: str = "-", bend: float = 0
    ) -> None:
        """Pairs of a subsystem and one that drives it. Arrows that `bend` pass beside each other."""
        known, points, gap = set(pairs), self._points, self._diameter / 2
        lines = [points[[i, j]] for i, j in pairs if i < j and (j, i) in known]
        one_way = [(i, j) for i, j in pairs if (j, i) not in known]
        if len(one_way) > 2 * LARGEST:  # arrows are slow to draw, and this many cannot be told apart
            lines, one_way = lines + [points[[i, j]] for i, j in one_way], []
        self.axes.add_collection(
            LineCollection(lines, colors=color, linestyles=style, linewidths=1.2, zorder=1)
        )
        arrow = {"arrowstyle": "-|>", "color": color, "ls": style, "shrinkA": gap, "shrinkB": gap}
        for i, j in one_way:
            path = {"connectionstyle": f"arc3,rad={bend}"}
            self.axes.annotate("", points[i], points[j], arrowprops=arrow | path, zorder=1)

    def nodes(self, numbers: Iterable[int], shades: Floats) -> None:
        """`shades` are rows of red, green and blue."""
        self.axes.scatter(
            self._points[:, 0],
            self._points[:, 1],
            s=self._diameter**2,
            c=shades,
            edgecolors="white",
            zorder=2,
        )
        for number, (x, y), shade in zip(numbers, self._points, shades, strict=True):
            ink = "white" if shade[:3].mean() < 0.6 else INK
            size = self._diameter * min(0.45, 1.3 / len(str(number)))
            self.axes.text(x, y, str(number), ha="center", va="center_baseline", color=ink, size=size)

    def rings(self, members: list[int], color: str) -> None:
        x, y = self._points[members].T
        self.axes.scatter(x, y, s=(self._diameter + 3) ** 2, c="none", edgecolors=color, lw=1.5, zorder=3)


def _arrange(network: Network) -> Floats:
    """Points in the plane whose distances resemble the hops between subsystems (stress majorization)."""
    size = len(network)
    if size < 3:
        return np.column_stack([np.arange(size, dtype=float), np.zeros(size)])
    linked = np.zeros((size, size))
    for i, neighbors in enumerate(network.neighbors):
        linked[i, list(neighbors)] = 1
    hops = shortest_path(sp.csr_array(linked), directed=False)
    apart = np.isinf(hops)
    hops[apart] = hops[~apart].max() + 1
    weights = 1 / np.where(hops > 0, hops, np.inf) ** 2
    solve = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    # Classical scaling gives the start; the jitter parts subsystems that it puts in one place.
    centering = np.eye(size) - 1 / size
    spread, directions = np.linalg.eigh(-centering @ hops**2 @ centering / 2)
    points = directions[:, :-3:-1] * np.sqrt(spread[:-3:-1].clip(0))
    points += np.random.default_rng(0).normal(scale=0.05 / math.sqrt(size), size=points.shape)
    for _ in range(100):
        pull = weights * hops / np.linalg.norm(points[:, None] - points, axis=2).clip(1e-9)
        points = solve @ (np.diag(pull.sum(axis=1)) - pull) @ points
    points *= np.where(points[0] > 0, -1, 1)  # the first subsystem goes to the left
    if np.ptp(points[:, 1]) < 0.25:  # a chain, but for what is left of the jitter
        points[:, 1] = 0
    return np.asarray(points)
