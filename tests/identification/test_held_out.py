"""What a model keeps of its held-out samples and of its record."""

import numpy as np
import pytest

import netsid
from netsid.statespace import model_file
from tests.report.models import first_order, layout

QUICK = {"method": "subspace", "order": 1}
START = 1.7e9


def recorded(size, samples=800):
    """Output i has a noise of 0.1, and is then multiplied by i."""
    rng, model = np.random.default_rng(0), first_order(layout("chain", size))
    u = rng.normal(size=(samples, size))
    y = (model.simulate(u) + rng.normal(0, 0.1, u.shape)) * np.arange(1, size + 1) + 20
    return model.network.input_names + model.network.output_names, np.hstack([u, y])


def rms(values):
    return np.sqrt(np.nanmean(values**2, axis=0))


def test_a_small_plant_keeps_errors_and_traces_of_every_output_in_its_units():
    names, values = recorded(3)
    values[700:702, 4] = np.nan
    data = netsid.Dataset(names, values, 10, START, units=["W", None, None, "K", None, "bar"])
    model = model_file.from_bytes(model_file.to_bytes(netsid.identify(data, layout("chain", 3), QUICK).model))
    assessment, y = model.assessment, values[600:, 3:]
    held_out = assessment.held_out
    assert held_out.rows.tolist() == list(range(600, 800))
    measured, simulated, predicted = held_out.traces.transpose(1, 2, 0)
    np.testing.assert_allclose(measured, y)
    last = values[599:-1, 3:].copy()
    last[101:103, 1] = last[100, 1]
    expected = [rms(y - simulated), rms(y - predicted), np.nanstd(y, axis=0), rms(y - last)]
    np.testing.assert_allclose(held_out.errors.T, expected)
    np.testing.assert_allclose(held_out.errors[:, 0], [0.1, 0.2, 0.3], rtol=0.3)
    assert (assessment.labels.start, assessment.labels.units) == (START, {"u1": "W", "y1": "K", "y3": "bar"})
    assert [trace.role for trace in assessment.traces] == ["worst", "typical"]


def test_several_tiles_give_errors_by_output_and_no_traces():
    names, values = recorded(520, 400)
    assessment = netsid.identify(netsid.Dataset(names, values), layout("chain", 520), QUICK).model.assessment
    assert assessment.tiles.max() > 0
    np.testing.assert_allclose(assessment.held_out.errors[:, 2], values[300:, 520:].std(axis=0), rtol=0.05)
    assert assessment.held_out.traces.shape == (520, 3, 0)


@pytest.mark.parametrize("experiments", [1, 2])
def test_units_outlast_a_join_and_only_one_experiment_has_a_start(experiments):
    names, values = recorded(1)
    parts = [
        netsid.Dataset([name], values[:, [at]], 10, START + 1e6 * run, units=[unit])
        for run in range(experiments)
        for at, (name, unit) in enumerate(zip(names, "WK", strict=True))
    ]
    labels = netsid.identify(parts, layout("chain", 1), QUICK).model.assessment.labels
    assert (labels.start, labels.units) == (START if experiments == 1 else None, {"u1": "W", "y1": "K"})
