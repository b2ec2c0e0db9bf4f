"""The fit over the network, as a strip, a heat map or a graph.

Where subsystems outnumber pixels, a cell shows the worst of those in it, so that no fault is averaged away.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from netsid.arrays import Floats
from netsid.plant.network import Network
from netsid.report import canvas, diagram
from netsid.report.canvas import BLUE, WIDE
from netsid.report.diagram import Diagram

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
    if layout is None and len(network) <= diagram.LARGEST:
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
    drawn = Diagram(network, right=1.05)
    drawn.edges([(i, j) for i, own in enumerate(network.neighbors) for j in own], diagram.GRAY)
    drawn.nodes(range(1, len(network) + 1), _COLORS(_NORM(_nines(vaf))))
    caption = "The numbers are those of the table below. A line couples both ways, an arrow one way."
    return _finish(drawn.figure, caption)
