"""Intervals hold the true gains, and warnings say what is in doubt, the likeliest cause first."""

import re
from dataclasses import replace

import numpy as np
import pytest

import netsid
from benchmarks import intervals, situations
from benchmarks.plants import building, chain, codes, identify, lags, noisy, places, rooms, switching
from netsid.identification.evidence import intervals as estimated
from netsid.identification.selection.variations import Variations
from netsid.plant import tiles


@pytest.fixture
def rng():
    return np.random.default_rng(8)


def true_gains(known):
    return known.C @ np.linalg.solve(np.eye(len(known.A)) - known.A, known.B)


def held(known, rows):
    gains = true_gains(known)
    return np.mean(
        [row.low <= gains[int(row.output[1:]) - 1, int(row.input[1:]) - 1] <= row.high for row in rows]
    )


def first_warning(result):
    return next(finding for finding in result.findings if finding.severity == "warning")


@pytest.mark.parametrize("case", ["Step test, slow plant", "Sunshine that nobody logged"])
def test_intervals_hold_the_truth_and_are_not_much_wider_than_needed(case):
    true, gain, low, high = np.vstack([intervals.trial(case, seed) for seed in range(3)]).T
    assert np.mean((low <= true) & (true <= high)) > 0.8
    assert 0.4 < np.sqrt(np.mean(((gain - true) / (high - low) * 2 * 1.96) ** 2)) < 1.6


def test_a_healthy_step_test_settles_its_gains_in_the_users_units(rng):
    made = situations.step_test(building(3, rng), rng)
    plain, scaled = made.identify().model, replace(made, u=made.u * 1000, y=made.y / 10).identify().model
    assert {row.grade for row in plain.gains() if row.input[1:] == row.output[1:]} == {"settled"}
    widths = [[row.high - row.low for row in model.gains()] for model in (plain, scaled)]
    np.testing.assert_allclose(np.array(widths[1]) * 1e4, widths[0], rtol=0.05)
    stored = plain.assessment.intervals
    np.testing.assert_allclose(stored.bands[:, -1], stored.margins, rtol=0.6)
    assert (stored.bands[:, 0] == 0).all()


def test_tiles_and_their_parts_give_the_nearby_pairs(rng, monkeypatch):
    monkeypatch.setattr(tiles, "_LARGEST_TILE", 12)
    monkeypatch.setattr(estimated, "_MOST_ENTRIES", 100)
    monkeypatch.setattr(estimated, "_PART", 5)
    known = rooms(chain(24), rng)
    rows = identify(known, *known.record(rng)).model.gains()
    assert len(rows) == 3 * 24 - 2
    assert 0.8 < held(known, rows) < 1 or max(row.high - row.low for row in rows) < 0.2


@pytest.mark.parametrize("smoothing", [0.0, 0.3], ids=["white", "with memory"])
def test_parts_of_a_large_tile_hold_the_truth_from_excerpts_of_a_long_record(smoothing, monkeypatch):
    monkeypatch.setattr(Variations, "forms", lambda *_: ())  # a lumped model is not taken in parts
    true, gain, low, high = intervals.large(0, 48, 6000, smoothing, order=2, coupling="direct").T
    assert np.mean((low <= true) & (true <= high)) > 0.88
    assert np.median(high - low) < 1.4 * 2 * 1.96 * np.sqrt(np.mean((gain - true) ** 2))


def test_a_part_is_not_cut_off_from_the_neighbor_that_keeps_it_stable(rng, monkeypatch):
    monkeypatch.setattr(estimated, "_MOST_ENTRIES", 0)
    known = lags(chain(24), lambda i: 0.3, 0.05)
    known.A[9:11, 9:11] = [[1.1, 0.5], [-0.6, 0.3]]  # two hops beyond the first part, and three
    result = identify(known, *known.record(rng), order=1, coupling="direct")
    assert result.settings.family == "blocks"
    assert "uncertain-gain" not in codes(result)
    assert held(known, result.model.gains()) > 0.85


def test_heaters_that_switch_nearly_together_leave_their_gains_uncertain(rng):
    known, u = building(2, rng), switching(rng, 1500, 1, 60) + 0.01 * rng.normal(size=(1500, 2))
    result = identify(known, u, noisy(known.respond(u), rng))
    assert result.vaf.simulation.min > 99
    assert first_warning(result).code == "uncertain-gain"
    assert re.search(r"step 'u\d' by itself.*hold each level for \d+ samples", first_warning(result).message)
    assert "unsettled" in {row.grade for row in result.model.gains()}


@pytest.mark.parametrize("make", [situations.pi_control, situations.thermostats])
def test_loops_that_hide_the_steady_state_leave_it_unbounded(rng, make):
    result = make(rng).identify()
    assert {(row.low, row.high) for row in result.model.gains()} == {(None, None)}
    assert first_warning(result).code == "feedback"
    assert places(result, "uncertain-gain") == {"u1", "u2", "u3"}


def test_swapped_inputs_and_outputs_are_named(rng):
    made = situations.step_test(rooms(chain(2), rng), rng, 10, 1500)
    assert first_warning(replace(made, u=made.y, y=made.u).identify()).code == "swapped-roles"


def test_neighbors_listed_the_wrong_way_round_are_named(rng):
    known = lags([[], [0], [1]], lambda i: 0.6, 0.3)
    u, y = known.record(rng)
    backwards = replace(known, neighbors=[[1], [2], []]).plant
    result = netsid.identify(netsid.Dataset.from_arrays(u=u, y=y), backwards)
    assert first_warning(result).code == "reversed-neighbor"
    assert places(result, "reversed-neighbor") == {"y2", "y3"}


def test_what_casts_no_doubt_is_no_warning(rng):
    result = situations.coarse_sensors(rng).identify()
    assert codes(result) <= {"colored-residuals", "oversampled"}
    assert {finding.severity for finding in result.findings} <= {"info"}
