"""The fit over the network, as a strip, a heat map or a graph.

Where subsystems outnumber pixels, a cell shows the worst of those in it, so that no fault is averaged away.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import shortest_path

from netsid.arrays import Floats
from netsid.plant.network import Network
from netsid.report import canvas
from netsid.report.canvas import BLUE, INK, WIDE

_LARGEST_GRAPH = 120
_STRIP_CELLS, _MAP_CELLS, _SLICE_CELLS, _SLICES = 400, 120, 50, 6

# One scale for all reports, logarithmic in the unexplained variance, in colors safe for color blindness.
_TICKS = (0, 50, 80, 90, 99, 99.9)
_NORM = Normalize(0, 3)
_COLORS = LinearSegmentedColormap.from_list(
    "fit",
    [
        (0, "#9e1b22"),
        (0.1, "#dd5f35"),
        (0.23, "#f6c56b"),
        (0.4, "#b9dbe6"),
        (0.67, "#4f93c6"),
        (1, "#1b4a85"),
    ],
).with_extremes(bad="#c9ced4")


@dataclass(frozen=True)
class FitMap:
    """A figure and what to say under it."""

    uri: str
    caption: str


def draw(network: Network, vaf: Floats) -> FitMap:
    layout = network.layout
    if layout is not None and layout.kind == "grid":
        return _grid(vaf.reshape(layout.shape))
    if layout is None and len(network) <= _LARGEST_GRAPH:
        return _graph(network, vaf)
    return _strip(vaf)


def color(vaf: float) -> str:
    """The color of one VAF, for CSS."""
    return to_hex(_COLORS(_NORM(_nines([vaf])))[0])


def _nines(vaf: ArrayLike) -> Floats:
    """1 for 90 %, 2 for 99 %, and so on."""
    return np.asarray(-np.log10(np.clip(1 - np.asarray(vaf) / 100, 1e-3, 1)))


def _pool(vaf: Floats, most: Sequence[int]) -> Floats:
    for axis, (length, cells) in enumerate(zip(vaf.shape, most, strict=True)):
        vaf = np.fmin.reduceat(vaf, _cell_starts(length, cells), axis=axis)
    return vaf


def _cell_starts(length: int, most: int) -> list[int]:
    cells = min(length, most)
    return [k * length // cells for k in range(cells)]


def _finish(figure: Figure, caption: str, pooled: bool = False) -> FitMap:
    axes = canvas.place(figure, WIDE - 0.75, 0.45, 0.62, 0.15)
    bar = figure.colorbar(ScalarMappable(_NORM, _COLORS), cax=axes, label="VAF (%)")
    bar.set_ticks(_nines(_TICKS).tolist(), labels=[f"{tick:g}" for tick in _TICKS])
    axes.spines["outline"].set_visible(False)
    return FitMap(
        canvas.to_uri(figure), caption + " Each cell shows the worst of the subsystems in it." * pooled
    )


def _strip(vaf: Floats) -> FitMap:
    figure = Figure((WIDE, 2.4))
    curve, strip = canvas.place(figure, 0.7, 0.85, 1.05, 0.15), canvas.place(figure, 0.7, 0.45, 1.05, 1.65)
    cells, ends = _pool(vaf, [_STRIP_CELLS]), (0.5, len(vaf) + 0.5)
    curve.stairs(np.maximum(cells, 0), np.linspace(*ends, len(cells) + 1), baseline=None, color=BLUE, lw=1.2)
    curve.set(xlim=ends, xticks=[], ylabel="VAF (%)")
    curve.margins(y=0.1)
    strip.imshow(_nines(cells)[None], cmap=_COLORS, norm=_NORM, aspect="auto", extent=(*ends, 0, 1))
    strip.set(xlabel="subsystem", yticks=[], frame_on=False)
    strip.xaxis.set_major_locator(MaxNLocator(integer=True))
    strip.grid(False)
    return _finish(figure, "Subsystems in the order of the plant.", len(cells) < len(vaf))


def _grid(vaf: Floats) -> FitMap:
    """A 3-D grid is cut into layers along its first axis."""
    layered = vaf.ndim == 3
    cells = (
        _pool(vaf, [_SLICES, _SLICE_CELLS, _SLICE_CELLS]) if layered else _pool(vaf, [_MAP_CELLS] * 2)[None]
    )
    rows, columns = vaf.shape[-2:]
    width = (WIDE - 1.6) / len(cells)
    figure = Figure((WIDE, min(max(0.6 + (width - 0.15) * rows / columns, 2.3), 4.2)))
    bounds = [*_cell_starts(len(vaf), _SLICES), len(vaf)]
    for k, layer in enumerate(cells):
        left = 0.7 + k * width
        axes = canvas.place(figure, left, 0.45, WIDE - left - width + 0.15, 0.3 if layered else 0.15)
        square = 0.2 <= rows / columns <= 2
        extent = (0.5, columns + 0.5, rows + 0.5, 0.5)
        axes.imshow(
            _nines(layer), cmap=_COLORS, norm=_NORM, extent=extent, aspect="equal" if square else "auto"
        )
        axes.locator_params(integer=True, nbins=4 if layered else 8, min_n_ticks=1)
        axes.set(xlabel="column", ylabel="" if k else "row", frame_on=False)
        axes.yaxis.set_visible(k == 0)
        axes.grid(False)
        if layered:
            first, last = bounds[k] + 1, bounds[k + 1]
            axes.set_title(f"layer {first}" if first == last else f"layers {first} to {last}")
    return _finish(figure, "Subsystems are numbered row by row.", cells.size < vaf.size)


def _graph(network: Network, vaf: Floats) -> FitMap:
    size = len(network)
    points = _arrange(network)
    width, height = np.ptp(points, axis=0)
    figure = Figure((WIDE, 2.0 if height < 0.15 * width or size < 3 else 3.0 if size <= 30 else 4.6))
    axes = canvas.place(figure, 0.1, 0.1, 1.05, 0.1)
    diameter = 22 if size <= 16 else 15  # points
    both = [
        points[[i, j]]
        for i, js in enumerate(network.neighbors)
        for j in js
        if i < j and i in network.neighbors[j]
    ]
    axes.add_collection(LineCollection(both, colors="#aab3bd", linewidths=1, zorder=1))
    one_way = [(j, i) for i, js in enumerate(network.neighbors) for j in js if i not in network.neighbors[j]]
    if len(one_way) <= 2 * _LARGEST_GRAPH:
        arrow = {"arrowstyle": "-|>", "color": "#8793a0", "shrinkA": diameter / 2, "shrinkB": diameter / 2}
        for j, i in one_way:
            axes.annotate("", points[i], points[j], arrowprops=arrow, zorder=1)
    else:  # arrows are slow to draw, and this many cannot be told apart
        axes.add_collection(LineCollection(list(points[one_way]), colors="#aab3bd", linewidths=0.5, zorder=1))
    shades = _COLORS(_NORM(_nines(vaf)))
    axes.scatter(points[:, 0], points[:, 1], s=diameter**2, c=shades, edgecolors="white", zorder=2)
    for i, (x, y) in enumerate(points):
        ink = "white" if shades[i, :3].mean() < 0.6 else INK
        axes.text(x, y, str(i + 1), ha="center", va="center_baseline", color=ink, size=diameter * 0.45)
    axes.margins(0.1)
    axes.set_axis_off()
    caption = "The numbers are those of the table below. A line couples both ways, an arrow one way."
    return _finish(figure, caption)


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
