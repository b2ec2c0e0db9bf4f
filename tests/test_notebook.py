"""The library as a notebook uses it: files and frames in, short answers and tables out."""

import html
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import netsid
from netsid import InputError
from tests.report.models import MARKUP

EXAMPLES = Path(__file__).parents[1] / "examples"
LOG, LATER, FAULTY, PLANT = (EXAMPLES / name for name in ("log.csv", "later.csv", "faulty.csv", "plant.json"))
QUICK = {"method": "subspace", "order": 1}
HEATERS, TEMPS = (["heater1", "heater2", "heater3"], ["temp1", "temp2", "temp3"])


@pytest.fixture(scope="module")
def result():
    return netsid.identify(LOG, PLANT, QUICK)


@pytest.fixture(scope="module")
def model(result):
    return result.model


@pytest.fixture
def later():
    return pd.read_csv(LATER, index_col="time", parse_dates=True)


def forms(path):
    frame = pd.read_csv(path, index_col="time", parse_dates=True)
    mixed, arrays = frame.iloc[:, ::-1], {name: own.to_numpy() for name, own in frame.items()}
    halves = [frame[TEMPS], frame[HEATERS]]
    return [str(path), path.read_bytes(), mixed, arrays, pa.table(arrays), halves, [netsid.read(path)]]


def test_identify_takes_what_read_takes(model):
    for data in forms(LOG):
        np.testing.assert_allclose(netsid.identify(data, PLANT, QUICK).model.A.toarray(), model.A.toarray())


def test_check_simulate_and_predict_take_what_read_takes(model):
    dataset = netsid.read(FAULTY)
    check, simulated, predicted = model.check(dataset), model.simulate(dataset), model.predict(dataset)
    assert check.alarms
    for data in forms(FAULTY):
        assert model.check(data).subsystems == check.subsystems
        np.testing.assert_allclose(model.simulate(data), simulated)
        np.testing.assert_allclose(model.predict(data), predicted)


def test_columns_go_by_name_if_they_are_the_models_and_else_by_position(model, later):
    u, y = later[HEATERS], later[TEMPS]
    expected = model.simulate(u.to_numpy())
    for frame in (u.iloc[:, ::-1], u.set_axis(["a", "b", "c"], axis=1), pd.DataFrame(u.to_numpy())):
        np.testing.assert_array_equal(model.simulate(frame), expected)
    np.testing.assert_array_equal(model.simulate([row for _, row in u.iterrows()]), expected)
    with pytest.warns(UserWarning, match="'heater1' stands in for 'heater3'"):
        np.testing.assert_array_equal(model.simulate(u.set_axis(["a", "b", "heater1"], axis=1)), expected)
    with pytest.warns(UserWarning, match="20 s apart"):
        model.simulate(u[::2])
    assert model.check((u.iloc[:, ::-1], y.iloc[:, ::-1])) == model.check((u.to_numpy(), y.to_numpy()))
    assert model.check((later[:150], later[150:])).samples == 300  # two experiments, and not (u, y)


def test_future_inputs_go_by_name(model, later):
    past, plan = later[:200], later[200:220]
    expected = model.predict(past, inputs=plan[HEATERS].to_numpy())
    for inputs in (plan[HEATERS[::-1]], plan.assign(other=1.0), netsid.read(plan)):
        np.testing.assert_allclose(model.predict(past, inputs=inputs), expected)
    np.testing.assert_allclose(
        model.predict(past, inputs=plan[["heater2"]]),
        model.predict(past, inputs={"heater2": plan["heater2"]}),
    )
    with pytest.raises(InputError, match="no input 'heatr2'"):
        model.predict(past, inputs=plan[["heater2"]].set_axis(["heatr2"], axis=1))
    with pytest.raises(InputError, match="no channel 'heater1'"):
        model.predict(past, inputs=plan[["temp1"]])
    np.testing.assert_allclose(model.predict(past, inputs=plan[:1]), expected[:1])


def test_bad_data_is_refused_with_its_place(model, later):
    for data, words in (
        ([LOG, "absent.csv"], "absent.csv: .* cannot be opened"),
        ([later, 3], "Item 1 of the list: A int cannot be read"),
        ([], "no dataset"),
        (None, "cannot be read"),
        (later.drop(columns="heater2"), "no channel 'heater2'"),
    ):
        for call in (lambda data: netsid.identify(data, PLANT), model.check, model.predict):
            with pytest.raises(InputError, match=words):
                call(data)
    with pytest.raises(InputError, match="no channel 'heater3'"):
        model.simulate(later.reset_index().iloc[:, :3])
    with pytest.raises(InputError, match=r"does not say which channels .* \(u, y\)"):
        model.check(later.to_numpy())


def test_doubts_about_a_file_are_not_lost(model):
    content = LATER.read_bytes().replace(b"2026-02-02T08:20:00", b"2062-02-02T08:20:00")
    assert "stray-times" in {finding.code for finding in model.check(content).findings}
    with pytest.warns(UserWarning, match="does not fit the rest"):
        model.simulate(content)


def test_combine_gives_a_dataset(later):
    joined = netsid.combine([later[HEATERS], later[TEMPS][10:]])
    assert isinstance(joined, netsid.Dataset) and joined.describe().samples == 290
    np.testing.assert_array_equal(joined.values, later[10:])
    both = netsid.combine([LOG, later])
    assert (both.lengths, both.values.shape) == ((1000, 300), (1300, 6)) and "2 experiments" in repr(both)
    np.testing.assert_array_equal(both.to_pandas().loc[1], later)
    clashing = netsid.combine([{"a": np.arange(9), "b": np.arange(9)}, {"a": -np.arange(9), "c": np.ones(9)}])
    assert clashing["c"].sum() == 9
    with pytest.raises(InputError, match="different values"):
        clashing.to_pandas()


@pytest.mark.parametrize("times", [(None, None), (0.25, 20_000.0), (0.5, 1.7e9)])
def test_a_dataset_goes_to_pandas_and_back(times):
    dataset = netsid.Dataset([MARKUP, "y"], np.arange(20.0).reshape(10, 2), *times, units=["kW", None])
    frame = dataset.to_pandas()
    again = netsid.read(frame)
    assert (again.names, again.units, again.sample_time, again.start) == (
        dataset.names,
        dataset.units,
        *times,
    )
    frame.iloc[0, 0] = 5
    np.testing.assert_array_equal(again.values, dataset.values)


def test_gains_are_a_list_and_a_table(model):
    gains = model.gains()
    frame = gains.to_pandas()
    assert isinstance(gains, list) and list(frame["gain"]) == [row.gain for row in gains]
    assert frame["low"].dtype == float and frame["low"].isna().all()
    assert repr(gains).splitlines()[1].split()[:3] == ["heater1", "temp1", f"{gains[0].gain:.4g}"]


def test_results_print_in_a_few_lines(result, model):
    simulated = netsid.identify_simulated({"layout": {"kind": "chain", "shape": [2]}, "samples": 300}, QUICK)
    assert "held-out simulation VAF 99" in repr(result)
    assert max(len(repr(own)) for own in (result, simulated, model.check(FAULTY))) < 250


def test_the_report_shows_in_a_notebook_and_goes_to_a_file(logs, tmp_path):
    result = netsid.identify(logs.log, logs.plant, QUICK)
    netsid.write_report(result, tmp_path / "report.html")
    page, shown = (tmp_path / "report.html").read_text(encoding="utf-8"), result._repr_html_()
    assert "The model fits" in page and "<img src=x" not in page
    assert shown.startswith("<iframe sandbox ") and shown.count("<") == 2
    assert html.unescape(shown.split('srcdoc="')[1].split('"')[0]) == page
    with pytest.raises(InputError, match="not a str"):
        netsid.write_report("model.npz", tmp_path / "report.html")


def test_models_are_compared_on_the_same_samples(result, model, later):
    alone = {"subsystems": [{"name": "a", "inputs": ["heater1"], "outputs": ["temp1"]}]}
    later.iloc[50:60, 2] = np.nan  # heater3, which only the whole model reads
    models = {"whole": result, "alone": netsid.identify(LOG, alone, QUICK).model}
    table = netsid.compare(models, later).to_pandas().set_index(["output", "model"])
    assert list(table["samples"]) == [300, 300, 300, 290]
    assert table.loc["temp1", "whole"]["simulation"] == pytest.approx(0.02, rel=0.3)  # the sensor's noise
    assert 0.1 < table.loc["temp1", "alone"]["simulation"] < table.loc["temp1", "alone"]["constant"]
    errors = model.simulate(later)[:, 1] - later["temp2"]
    assert table.loc["temp2", "whole"]["simulation"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    with pytest.raises(InputError, match="Model 1: The model steps every 5 s"):
        netsid.compare([model, replace(model, sample_time=5.0)], later)


def test_pandas_is_optional_and_imports_stay_light():
    script = """if True:
        import sys, netsid, netsid_client, netsid_service.cli
        from netsid import *
        assert not {"matplotlib", "pandas", "numba", "pyarrow"} & set(sys.modules)
        sys.modules["pandas"] = None
        netsid.Dataset(["a"], [[1.0]]).to_pandas()"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install pandas" in done.stderr.splitlines()[-1]
