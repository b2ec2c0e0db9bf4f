import dataclasses
import io

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from netsid.data.combining import combine
from netsid.data.dataset import Dataset
from netsid.errors import InputError
from netsid.monitoring import Prediction, Response, prediction_pipeline, regions, response_pipeline
from netsid.pipeline import RESULT, TABLE, run_in_process
from tests.monitoring.plants import dataset, generic, heat, in_plant_units, layout_plant, log, run, with_gain

MODEL = heat(layout_plant([4]), np.random.default_rng(0), sample_time=10.0)


def finished(pipeline, kind):
    artifacts = run_in_process(pipeline)
    return kind.model_validate_json(artifacts[RESULT]), dict(np.load(io.BytesIO(artifacts[TABLE])))


@given(st.integers(0, 1000), st.integers(1, 5), st.integers(0, 60))
def test_simulate_agrees_with_a_plain_loop(seed, size, samples):
    rng = np.random.default_rng(seed)
    model = dataclasses.replace(generic(layout_plant([size]), rng), f=rng.normal(size=2 * size))
    u, x0 = rng.normal(size=(samples, size)), rng.normal(size=2 * size)
    np.testing.assert_allclose(model.simulate(u, x0), run(model, u, x0), atol=1e-9)


@pytest.mark.parametrize(
    ("u", "x0", "message"),
    [
        (np.ones((4, 9)), None, r"\(4, 9\).*samples by 4 inputs. Transpose"),
        (np.ones(4), None, "samples by 4 inputs"),
        ([[1, 2, 3, 4], [1]], None, "one length"),
        (np.ones((2, 4)) * 1j, None, "real numbers"),
        ([[1, 2, np.nan, 4]], None, r"u\[0, 2\] is not a finite"),
        (np.ones((9, 4)), [1, 2], "8 states"),
    ],
)
def test_bad_arrays_are_refused(u, x0, message):
    with pytest.raises(InputError, match=message):
        MODEL.simulate(u, x0)


def test_a_dataset_is_matched_by_name_and_sample_time():
    u = np.random.default_rng(0).normal(size=(50, 4))
    shuffled = Dataset(["U4", "spare", "u2", "u1", "u3"], u[:, [3, 0, 1, 0, 2]], sample_time=10)
    np.testing.assert_allclose(MODEL.simulate(shuffled), run(MODEL, u), atol=1e-12)
    np.testing.assert_allclose(MODEL.simulate(shuffled, np.ones(8)), run(MODEL, u, np.ones(8)), atol=1e-12)
    with pytest.raises(InputError, match="no channel 'u4'"):
        MODEL.simulate(Dataset(["u1", "u2", "u3"], u[:, :3]))
    for use in (MODEL.simulate, MODEL.predict, MODEL.check):
        with pytest.raises(InputError, match=r"every 10 s.*every 5 s.*sample_time=10"):
            use(dataset(MODEL, u, u, sample_time=5))


def test_each_experiment_starts_from_its_own_fitted_state():
    rng = np.random.default_rng(0)
    logs = [log(MODEL, rng, samples, noise=0) for samples in (80, 50)]
    record = combine([dataset(MODEL, *pair) for pair in logs])
    np.testing.assert_allclose(MODEL.simulate(record), np.vstack([y for _, y in logs]), atol=1e-3)


def test_a_steady_start_stays_steady():
    options = {"initial_state": "steady", "subsystems": ["s3", "s1"]}
    result, table = finished(response_pipeline(MODEL, dataset(MODEL, np.ones((5, 4))), options), Response)
    assert (table["names"].tolist(), result.initial_state, table["sample_time"]) == (
        ["y1", "y3"],
        "steady",
        10,
    )
    np.testing.assert_allclose(table["values"], run(MODEL, np.ones((500, 4)))[-5:, [0, 2]])


def test_a_missing_input_shows_in_the_response():
    u = np.ones((20, 4))
    u[7, 2] = np.nan
    result, table = finished(response_pipeline(MODEL, dataset(MODEL, u)), Response)
    assert np.argwhere(np.isnan(table["values"])).tolist() == [[7, 2]]
    assert [(finding.code, finding.channel) for finding in result.findings] == [("missing-inputs", "u3")]


@pytest.mark.parametrize("coupling", [0.1, 0.16])  # the second forgets its state slowly
def test_predictions_continue_a_short_record_in_plant_units(coupling):
    rng = np.random.default_rng(0)
    plain = heat(layout_plant([6]), rng, coupling, spread=0.01)
    model, convert = in_plant_units(plain, rng)
    u, y = convert(*log(plain, rng, 40, noise=0))
    u[5, 1] = y[27, 3] = np.nan
    error = model.predict((u[:30], y[:30]), inputs=u[30:]) - y[30:]
    assert (abs(error) < 0.01 * np.nanstd(y, axis=0)).all()


def test_an_unstable_plant_is_predicted_through_its_gain():
    rng = np.random.default_rng(0)
    model = with_gain(dataclasses.replace(MODEL, A=1.25 * MODEL.A), (0.9, 0.7))
    assert abs(np.linalg.eigvals(model.A.toarray())).max() > 1.02
    e, u, y, x = 0.02 * rng.normal(size=(605, 4)), np.zeros((605, 4)), np.zeros((605, 4)), np.zeros(8)
    e[600:] = 0
    for k in range(605):
        y[k] = model.C @ x + e[k]
        u[k] = rng.normal(size=4) - 2 * y[k]
        x = model.A @ x + model.B @ u[k] + model.K @ e[k]
    np.testing.assert_allclose(model.predict((u[:600], y[:600]), inputs=u[600:]), y[600:], atol=1e-6)
    y[200:450] = np.nan
    assert model.check((u[:600], y[:600])).alarms == []
    with pytest.raises(InputError, match="diverges"):
        dataclasses.replace(model, K=sp.csr_array((8, 4))).predict((u, y))


def test_future_inputs_come_from_options_then_the_record_and_are_then_held():
    u, y = log(MODEL, np.random.default_rng(0), 203, noise=0)
    y[200:] = np.nan
    record = dataset(MODEL, u, y, sample_time=10, start=500)
    pipeline = prediction_pipeline(MODEL, record, {"steps": 6, "inputs": {"U2": [7, 8, 9, 10]}})
    result, table = finished(pipeline, Prediction)
    whole = np.vstack([u, u[[-1] * 3]])
    whole[200:, 1] = [7, 8, 9, 10, 10, 10]
    np.testing.assert_allclose(table["values"], run(MODEL, whole)[200:], atol=1e-6)
    assert (result.first_row, table["start"]) == (200, 2500)
    assert (len(MODEL.predict(record)), len(MODEL.predict((u[:200], y[:200])))) == (3, 10)
    with pytest.raises(InputError, match="no input 'u9'"):
        MODEL.predict(record, inputs={"u9": [1]})
    with pytest.raises(InputError, match="no output values"):
        MODEL.predict((u, y * np.nan))


def test_a_plant_without_inputs_is_predicted():
    model = heat(layout_plant([2], inputs=()), np.random.default_rng(0))
    u = np.empty((20, 0))
    y = run(model, u, np.arange(4))
    np.testing.assert_allclose(model.predict((u[:15], y[:15]), 5), y[15:], atol=1e-3)


class Watched(Dataset):
    widest = 0

    def read(self, columns):
        self.widest = max(self.widest, len(columns))
        return super().read(columns)


def test_tiles_give_the_outputs_of_the_whole(monkeypatch):
    rng = np.random.default_rng(0)
    model = with_gain(heat(layout_plant([150], "ring"), rng))
    u, y = log(model, rng, 120)
    record = Watched(model.network.input_names + model.network.output_names, np.hstack([u, y]))
    whole = model.simulate(dataset(model, u)), model.predict((u, y), 3)
    monkeypatch.setattr(regions, "TILE_CELLS", 1)
    tiled = finished(response_pipeline(model, record, {"initial_state": "zero"}), Response)[1]["values"]
    np.testing.assert_allclose(tiled, whole[0], atol=1e-4)
    np.testing.assert_allclose(model.predict(record, 3), whole[1], atol=1e-4)
    assert record.widest <= 96


def test_coupling_beyond_the_deepest_halo_is_reported(monkeypatch):
    model = heat(layout_plant([12, 12], "grid"), np.random.default_rng(0), 0.079, spread=0)
    monkeypatch.setattr(regions, "TILE_CELLS", 1)
    result, _ = finished(response_pipeline(model, dataset(model, np.ones((100, 144)))), Response)
    assert {finding.code for finding in result.findings} == {"far-coupling"}
