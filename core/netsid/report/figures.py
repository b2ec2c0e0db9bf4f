"""The figures that show single subsystems, as data URIs; None where there is nothing to show."""

import math
from collections.abc import Mapping
from datetime import UTC

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FormatStrFormatter, MaxNLocator, NullLocator

from netsid.arrays import Floats, Ints
from netsid.data.resampling import is_date, show_time
from netsid.report import canvas
from netsid.report.canvas import BLUE, FAINT, HALF, MUTED, ORANGE, WIDE
from netsid.report.poles import Complexes
from netsid.report.wording import time_unit

_ROLE_COLORS = {"worst": ORANGE, "typical": BLUE}


def trace(
    rows: Ints, series: Floats, start: float | None, sample_time: float | None, *, with_prediction: bool
) -> str | None:
    """Measured against simulated, and against predicted where the model is judged by that."""
    measured, simulated, predicted = series
    known = measured[np.isfinite(measured)]
    if len(known) < 2:
        return None
    # The held-out parts of several experiments are not joined by a line.
    jumps = np.flatnonzero(np.diff(rows) > 2 * np.median(np.diff(rows))) + 1
    curves = [("measured", measured, "#9aa5b1", 2.0), ("simulated", simulated, BLUE, 1.0)]
    if with_prediction:
        curves.append(("predicted one step ahead", predicted, ORANGE, 1.0))
    figure, axes = canvas.plot(WIDE, 1.9)
    times = _time_axis(axes, rows, start, sample_time)
    for label, values, color, width in curves:
        if np.isfinite(values).any():
            axes.plot(
                *(np.insert(v, jumps, np.nan) for v in (times, values)), color=color, lw=width, label=label
            )
    if span := np.ptp(known):  # a run that drifts away must not flatten the measurement
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, known.min() - span), min(high, known.max() + span))
    axes.margins(x=0)
    canvas.legend(axes)
    return canvas.to_uri(figure)


def _time_axis(axes: Axes, rows: Ints, start: float | None, sample_time: float | None) -> Floats:
    """Label the axis with dates, else with the record's own time, else with samples; and place `rows`."""
    if not sample_time:
        axes.set_xlabel("sample")
        return rows.astype(float)
    seconds = (start or 0.0) + rows * sample_time
    # Matplotlib's dates are days as floats, too coarse for the ticks of a record of a few seconds.
    if start is not None and is_date(start) and is_date(seconds[-1]) and np.ptp(seconds) >= 5:
        locator = AutoDateLocator(UTC, minticks=3, maxticks=9)  # type: ignore[no-untyped-call]
        formatter = ConciseDateFormatter(locator, UTC)  # type: ignore[no-untyped-call]
        axes.xaxis.set(major_locator=locator, major_formatter=formatter)
        axes.set_xlabel("time (UTC, or as logged if the log names no zone)")
        return seconds / 86400  # matplotlib's days count from 1970 too
    if start is not None and is_date(start):
        axes.set_xlabel(f"time (s) since {show_time(math.floor(start))}")
        return seconds - math.floor(start)
    unit, length = time_unit(np.ptp(seconds) / 2)
    axes.set_xlabel(f"time ({unit})")
    return seconds / length


def singular_values(values: Floats, featured: Mapping[str, int], orders: Ints) -> str | None:
    """Relative to each subsystem's largest; the markers up to its order are filled."""
    values = np.where(values > 0, values, np.nan)
    values = np.maximum(values / values[:, :1], 1e-16)
    if not np.isfinite(values).any():
        return None
    figure, axes = canvas.plot(HALF, 2.9)
    ranks = np.arange(1, values.shape[1] + 1)
    _band(axes, values, "all subsystems")
    for role, i in featured.items():
        color = _ROLE_COLORS.get(role, BLUE)
        axes.plot(ranks, values[i], "o-", color=color, mfc="white", ms=4.5, lw=1, label=role)
        axes.plot(ranks[: orders[i]], values[i, : orders[i]], "o", color=color, ms=4.5)
    axes.set_yscale("log")
    axes.set_ylim(min(np.nanmin(values), 0.1) / 2, 2)
    axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="state", ylabel="relative to the largest")
    canvas.legend(axes)
    return canvas.to_uri(figure)


def residual_correlation(values: Floats, featured: Mapping[str, int], samples: int) -> str | None:
    """By lag, with the bounds that hold 99 % of the values of white noise."""
    if not np.isfinite(values).any():
        return None
    figure, axes = canvas.plot(HALF, 2.9)
    _band(axes, values, "all outputs")
    for role, output in featured.items():
        color = _ROLE_COLORS.get(role, BLUE)
        axes.plot(np.arange(1, values.shape[1] + 1), values[output], ".-", color=color, lw=1, label=role)
    bound = 2.576 / math.sqrt(max(samples, 1))
    for level in (-bound, bound):
        axes.axhline(level, color=MUTED, lw=0.8, ls="--")
    reach = 1.1 * max(2 * bound, np.nanmax(np.abs(values)))
    axes.set(xlabel="lag (samples)", ylabel="correlation", ylim=(-reach, reach))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    canvas.legend(axes)
    return canvas.to_uri(figure)


def _band(axes: Axes, values: Floats, label: str) -> None:
    """The range of each column."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    axes.fill_between(np.arange(1, len(low) + 1), low, high, color=FAINT, lw=0, label=label)


def poles(values: Complexes) -> str:
    """In the complex plane, with the unit circle."""
    figure, axes = canvas.plot(HALF, 2.9, top=0.1)
    angle = np.linspace(0, 2 * np.pi, 200)
    axes.plot(np.cos(angle), np.sin(angle), color=MUTED, lw=0.8)
    outside = np.abs(values) > 1 + 1e-9
    for chosen, color in ((~outside, BLUE), (outside, ORANGE)):
        axes.plot(values[chosen].real, values[chosen].imag, "x", color=color, ms=5, mew=1)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set(xlabel="real part", ylabel="imaginary part")
    return canvas.to_uri(figure)
