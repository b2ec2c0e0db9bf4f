"""The look of the figures, and their way into the page."""

import base64
import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

INK, MUTED, FAINT = "#1c2733", "#5b6876", "#dfe4ea"
BLUE, ORANGE = "#1f63a8", "#d1620f"
WIDE, HALF = 9.6, 4.7  # inches; the page shows 100 pixels to the inch

_STYLE = {
    "font.size": 9,
    "font.sans-serif": ["Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "svg.fonttype": "none",
    "svg.hashsalt": "netsid",  # the same model gives the same page
    "text.color": INK,
    "axes.edgecolor": "#aab3bd",
    "axes.labelcolor": MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 9,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    "grid.color": "#eceff3",
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "image.interpolation": "none",
}
_lock = threading.Lock()


@contextmanager
def session() -> Iterator[None]:
    """Figures are made inside this. Matplotlib's style is global, so one thread draws at a time."""
    with _lock, style.context(["default", _STYLE]):
        yield


def place(figure: Figure, left: float, bottom: float, right: float, top: float) -> Axes:
    """Axes with margins in inches. A layout engine would double the time to draw."""
    width, height = figure.get_size_inches()
    return figure.add_axes(
        (left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height)
    )


def plot(width: float, height: float, *, top: float = 0.3) -> tuple[Figure, Axes]:
    """A figure with one pair of axes and room for a legend above them."""
    figure = Figure((width, height))
    return figure, place(figure, 0.7, 0.45, 0.15, top)


def legend(axes: Axes) -> None:
    axes.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=4,
        borderaxespad=0,
        columnspacing=1.2,
        handlelength=1.5,
    )


def to_uri(figure: Figure) -> str:
    """The figure as the source of an <img>."""
    file = io.BytesIO()
    figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()
