"""The controller of docs/control.md, in closed loop with the simulated rooms."""

from contextlib import chdir

import numpy as np
import pytest
import scipy.sparse as sp

from tests.test_docs import ROOT, blocks

*SETUP, LOOP = blocks(ROOT / "docs/control.md", "python")


@pytest.fixture(scope="module")
def page():
    names = {}
    with chdir(ROOT / "examples"):
        exec("\n".join(SETUP), names)
    return names


@pytest.fixture
def close_loop(page, monkeypatch):
    """Gives the moves and the errors, with some of the page's names or words replaced."""
    monkeypatch.syspath_prepend(ROOT / "examples")

    def run(old="", new="", **names):
        assert old in LOOP
        for name, value in names.items():
            monkeypatch.setitem(page, name, value)
        exec(LOOP.replace(old, new), page)
        return np.hsplit(np.array(page["history"]), 2)

    return run


def settled(errors):
    """The largest mean error over the last 30 samples before each change, and at the end."""
    return np.abs(errors.reshape(3, 100, 2)[:, 70:].mean(axis=1)).max()


def test_it_tracks_within_the_heaters_limits(close_loop):
    moves, errors = close_loop()
    assert np.abs(errors[0]).min() > 1.5 and settled(errors) < 0.05
    assert moves.min() >= 0 and moves.max() == pytest.approx(100, abs=0.01)


def test_it_tracks_with_a_predictor_gain_too(close_loop, page):
    assert settled(close_loop(K=0.3 * sp.csr_array(np.linalg.pinv(page["C"].toarray())))[1]) < 0.05


def test_the_start_and_the_measured_input_need_no_feedback_but_the_weather_does(close_loop, page):
    errors = close_loop("Observer(recent)", "Observer(recent, rate=0)", K=0 * page["K"])[1]
    assert np.abs(errors[20:200]).max() < 0.15 and settled(errors) > 1
