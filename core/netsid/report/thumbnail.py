"""A step response as SVG paths. A matrix has up to 150, for which matplotlib would take many seconds."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from netsid.report.steps import Response

_PLOT, _BAR, _HEIGHT, _EDGE = 140, 146, 60, 3  # in the template's viewBox
_STAIRS = 30  # up to so many samples are drawn one by one
_ROOM = 2  # times the response's size: a wider band runs off the plot, so as not to flatten the curve


@dataclass(frozen=True)
class Thumbnail:
    curve: str
    band: str
    zero: str
    steady: str


def draw(response: Response) -> Thumbnail:
    values, gain, margin = response.values, response.gain, response.margin
    band = np.zeros(len(values)) if response.band is None else response.band
    bar = [] if gain is None or margin is None else [gain - margin, gain + margin]
    extent, room = np.concatenate([[0], values - band, values + band, bar]), _ROOM * np.abs(values).max()
    low, high = max(extent.min(), values.min() - room), min(extent.max(), values.max() + room)
    if low == high:
        low, high = -1.0, 1.0

    def path(x: ArrayLike, y: ArrayLike) -> str:
        down = (_EDGE + (_HEIGHT - 2 * _EDGE) * (high - np.asarray(y)) / (high - low)).clip(-9, _HEIGHT + 9)
        return "M" + " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(np.asarray(x), down, strict=True))

    x = _PLOT * response.samples / response.samples[-1]
    if len(x) <= _STAIRS:
        x, values, band = np.repeat(x, 2)[1:], np.repeat(values, 2)[:-1], np.repeat(band, 2)[:-1]
    outline = np.concatenate([x, x[::-1]]), np.concatenate([values + band, (values - band)[::-1]])
    caps = "".join(path([_BAR - 2.5, _BAR + 2.5], [end, end]) for end in bar)
    return Thumbnail(
        curve=path(x, values),
        band="" if response.band is None else path(*outline) + "Z",
        zero=path([0, _PLOT], [0, 0]),
        steady=path([_BAR, _BAR], bar) + caps if bar else "",
    )
