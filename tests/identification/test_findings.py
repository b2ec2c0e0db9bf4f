"""Bad samples are left out, and whatever casts doubt on a model is said."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import netsid
from benchmarks.plants import chain, codes, identify, joined, lags, noisy, places, rooms


@pytest.fixture
def rng():
    return np.random.default_rng(3)


@pytest.fixture
def known(rng):
    return rooms(chain(4), rng)


@pytest.mark.parametrize("method", ["auto", "subspace"])
def test_missing_cells_and_an_outage(known, rng, method):
    u, y = known.record(rng, 3000)
    y[rng.random(y.shape) < 0.01] = np.nan
    u[[100, 900, 2900], 1] = np.nan
    u[1200:1400] = y[1200:1400] = np.nan
    result = identify(known, u, y, method=method)
    assert known.fit(result.model).min() > 99.9
    assert result.vaf.simulation.min > 99.6
    assert codes(result) == {"missing-data", "outage"}
    assert places(result, "missing-data") == {"u2", "y1", "y2", "y3", "y4"}


@pytest.mark.parametrize("size", [2.5, 30, 1e30])
def test_spikes(known, rng, size):
    u, y = known.record(rng)
    y[[50, 400, 777, 1300, 1450], 2] += size * y[:, 2].std()
    result = identify(known, u, y)
    assert known.fit(result.model).min() > 99.97
    assert result.vaf.simulation.min > 99.6
    assert [(f.code, f.channel) for f in result.findings] == [("spikes", "y3")]
    assert "has 5 spikes" in result.findings[0].message


def test_a_glitch_in_an_input(known, rng):
    u, y = known.record(rng)
    u[600, 0] = -9999
    result = identify(known, u, y)
    assert known.fit(result.model).min() > 99.97
    assert places(result, "spikes") == {"u1"}


def test_real_pulses_are_no_spikes(known, rng):
    u = 5.0 * (rng.random((1500, 4)) < 0.01)
    result = identify(known, u, noisy(known.respond(u), rng))
    assert "spikes" not in codes(result)
    assert known.fit(result.model).min() > 99.9


def test_a_frozen_sensor_spoils_nothing(known, rng):
    u, y = known.record(rng, 2000)
    y[500:1100, 1] = y[500, 1]
    result = identify(known, u, y)
    assert known.fit(result.model).min() > 99.97
    assert [(f.code, f.channel, f.subsystem) for f in result.findings] == [("frozen-sensor", "y2", "s2")]


def test_a_coarse_sensor_at_rest_is_not_frozen(known, rng):
    u = np.repeat(rng.normal(size=(20, 4)), 100, axis=0)
    assert "frozen-sensor" not in codes(identify(known, u, np.round(known.respond(u), 1), method="subspace"))


@pytest.mark.parametrize("reading", [np.nan, 21.5])
def test_a_dead_sensor_does_not_spoil_its_neighbors(known, rng, reading):
    u, y = known.record(rng)
    y[:, 1] = reading
    result = identify(known, u, y)
    assert known.fit(result.model)[[0, 2, 3]].min() > 99.95
    assert places(result, "dead-sensor") == {"y2"}
    assert result.model.subsystem("s2").vaf.simulation is None


def test_a_sensor_that_reads_only_noise_does_not_spoil_its_neighbors(known, rng):
    u, y = known.record(rng)
    y[:, 1] = rng.normal(size=len(y))
    result = identify(known, u, y)
    assert known.fit(result.model)[[0, 2, 3]].min() > 99.8
    assert places(result, "poor-fit") == {"y2"}


def test_an_input_that_never_moves(known, rng):
    u = rng.normal(size=(1500, 4))
    u[:, 2] = 0.7
    result = identify(known, u, noisy(known.respond(u), rng))
    assert places(result, "constant-input") == {"u3"}
    assert result.model.B[:, [2]].nnz == 0
    assert result.vaf.simulation.min > 99


def test_inputs_that_move_together(known, rng):
    u = rng.normal(size=(1500, 4))
    u[:, 1] = 2 * u[:, 0] + 3
    assert places(identify(known, u, noisy(known.respond(u), rng)), "collinear-inputs") == {"u1", "u2"}


@pytest.mark.parametrize(
    "signal", [np.arange(1000) > 200, np.sin(0.21 * np.arange(1000))], ids=["one step", "one sinusoid"]
)
def test_too_little_excitation(rng, signal):
    known = lags(chain(2), lambda i: 0.8, 0.05)
    u = np.column_stack([signal, rng.normal(size=1000)])
    assert places(identify(known, u, noisy(known.respond(u), rng)), "weak-excitation") == {"u1"}


def test_a_held_out_part_that_stands_still(rng):
    known = lags([[]], lambda i: 0.8, 0)
    u = np.repeat([0.0, 1, -1, 2, 0, 0, 0, 0], 100)[:, None]
    assert codes(identify(known, u, noisy(known.respond(u), rng, 0.02))) == {"not-validated"}


def test_a_short_record(known, rng):
    result = identify(known, *known.record(rng, 90))
    assert "short-record" in codes(result)
    assert known.fit(result.model).min() > 98


@pytest.mark.parametrize(("pole", "code"), [(0.998, "oversampled"), (0.01, "undersampled")])
def test_sampling_far_too_fast_or_slow(rng, pole, code):
    known = lags([[]], lambda i: pole, 0)
    u = np.repeat(rng.normal(size=(40, 1)), 150, axis=0)
    assert codes(identify(known, u, noisy(known.respond(u), rng, 0.01))) == {code}


def test_a_neighbor_that_is_not_listed(rng):
    known = lags([[1], [0, 4], [1, 3], [2, 4], [3]], lambda i: 0.5, 0.2)
    plant = known.plant
    plant["subsystems"][1]["neighbors"] = ["s1"]
    u, y = known.record(rng, 2000)
    result = netsid.identify(netsid.Dataset.from_arrays(u=u, y=y), plant)
    (finding,) = (f for f in result.findings if f.code == "unlisted-neighbor" and f.subsystem == "s2")
    assert "'s5'" in finding.message


def test_a_hum_that_the_order_cannot_hold_leaves_colored_residuals(rng):
    known = lags([[]], lambda i: 0.5, 0)
    u, y = known.record(rng)
    y += 0.3 * np.sin(0.9 * np.arange(len(y)))[:, None]
    assert "colored-residuals" in codes(identify(known, u, y, order=1))


@pytest.mark.parametrize("still", ["u", "y"])
def test_no_model_without_movement(known, rng, still):
    record = dict(zip("uy", known.record(rng, 300), strict=True))
    record[still][:] = 1.0
    with pytest.raises(netsid.IdentificationError, match="moves"):
        identify(known, **record)


_DAMAGE = {
    "none": lambda s, rng: s,
    "gone": lambda s, rng: s * np.nan,
    "constant": lambda s, rng: s * 0 + 3,
    "sparse": lambda s, rng: np.where(rng.random(len(s)) < 0.1, s, np.nan),
    "half": lambda s, rng: np.where(np.arange(len(s)) < len(s) / 2, s, np.nan),
    "late": lambda s, rng: np.where(np.arange(len(s)) > 0.8 * len(s), s, np.nan),
    "huge": lambda s, rng: s * 1e90,
    "absurd": lambda s, rng: s * 1e300,
    "tiny": lambda s, rng: s * 1e-300,
    "ramp": lambda s, rng: np.arange(len(s)) * 1.0,
    "explosion": lambda s, rng: 1.3 ** np.arange(len(s)),
    "blip": lambda s, rng: 1.0 * (np.arange(len(s)) == 20),
    "binary": lambda s, rng: 1.0 * (s > 0),
}


@settings(max_examples=60, phases=[Phase.generate])
@given(
    st.lists(st.sampled_from(list(_DAMAGE)), min_size=4, max_size=4),
    st.integers(40, 150),
    st.sampled_from(
        [{}, {"method": "subspace"}, {"identical": True}, {"form": "ssarx", "prefilter": "difference"}]
    ),
)
def test_any_record_gives_a_finite_model_or_a_clear_error(damages, samples, options):
    rng = np.random.default_rng(samples)
    known = lags(chain(2), lambda i: 0.6, 0.1)
    signals = np.hstack(known.record(rng, samples))
    signals = np.array([_DAMAGE[name](s, rng) for name, s in zip(damages, signals.T, strict=True)]).T
    try:
        result = identify(known, signals[:, :2], signals[:, 2:], **options)
    except netsid.NetsidError as error:
        assert error.code in ("no-excitation", "no-usable-samples", "record-too-short")
        return
    model = result.model
    assert all(np.isfinite(m.data).all() for m in (model.A, model.B, model.C, model.D, model.K))
    assert np.isfinite([*model.f, *model.u0, *model.y0]).all()
    assert np.abs(np.linalg.eigvals(model.A.toarray())).max() < 1 + 1e-6 or "unstable-plant" in codes(result)
    assert result.findings or result.vaf.simulation.min > 75


def test_windows_shrink_to_the_stretches_between_outages(rng):
    known = lags(chain(2), lambda i: 0.5, 0.1)
    u, y = known.record(rng, 2200)
    u[np.arange(2200) % 22 >= 18] = np.nan
    result = identify(known, u, y)
    assert result.settings.past < 6
    assert result.vaf.simulation.min > 99
    assert codes(result) == {"outage"}


def test_an_order_set_too_low_misses_dynamics(rng):
    swinging = np.array([[0.3, 0.5], [-0.5, 0.3]])
    known = joined([[]], lambda i, j: swinging, [np.array([[1.0], [2.0]])], [np.eye(1, 2)])
    assert "missed-dynamics" in codes(identify(known, *known.record(rng), order=1))


def test_doubts_about_a_file_reach_the_result(known, rng):
    u, y = known.record(rng, 600)
    doubt, note, other = (
        netsid.Finding(code=code, message="", severity=severity, channel=channel)
        for code, severity, channel in [
            ("doubt", "warning", "u1"),
            ("note", "info", "u1"),
            ("other", "warning", "w"),
        ]
    )
    inputs = netsid.Dataset(["u1", "u2", "u3", "u4"], u, findings=[doubt, note, other])
    assert netsid.identify([inputs, netsid.Dataset.from_arrays(y=y)], known.plant).findings == [doubt]
