"""Compile every kernel now, so that no job waits for it: `python -m netsid.kernels.warming`."""

import numpy as np

from netsid.kernels.banded.table import Table
from netsid.kernels.dense import run_forward
from netsid.kernels.filters import lowpass
from netsid.kernels.growth import free_growth
from netsid.kernels.lagged import Window
from netsid.kernels.lanes import Lanes, dots
from netsid.kernels.recursion import Observer
from netsid.kernels.sensitivities import Sensitivities
from netsid.kernels.summaries import centered, steps_of


def warm() -> None:
    """Takes some seconds the first time on a machine, and a fraction of one from then on."""
    one, at, seen = np.ones((1, 1)), np.zeros(1, dtype=np.int64), np.ones((1, 1), dtype=bool)
    cube = np.ones((1, 1, 1))
    run_forward(one, one, one, np.ones(1), one.copy(), one.copy(), seen)
    Sensitivities(one, one, cube, at + 1, at, 1).run(
        cube, at, at, np.arange(2), np.zeros((1, 1, 2), np.float32)
    )
    steps_of(centered(one, seen))
    lowpass(one, 1.0, at)
    free_growth(one, np.ones(1), 2)
    window = Window([np.ones(4)], 2)
    window.filter(window.covariance(np.ones(4, dtype=bool)), np.empty((2, 4)))
    table = Table.of(at, at, seen[0], 1, 1)
    for dtype in (np.float64, np.float32):  # an integrator, whose memory outlasts a lane
        lanes = Lanes([40], dtype)
        y, feeds = lanes.fold(np.ones((1, 40))), lanes.fold(np.ones((1, 40), dtype=bool))
        Observer(lanes, table, lanes.empty(2), y, feeds, y, feeds).run(one[0], one)
        lanes.unfold(y, 1)
    table.add_products(y, y, y[0].copy())
    dots(y, y)


if __name__ == "__main__":
    warm()
