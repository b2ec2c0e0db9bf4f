"""The client, and the commands that use it, against a real service."""

import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.io import loadmat

import netsid_client
from netsid import combine
from netsid.api import identify
from netsid.data.dataset import Dataset
from netsid.errors import InputError
from netsid.model import Model
from netsid.plant.description import Plant
from netsid.reading import read
from netsid_client import Client, transport
from netsid_service.cli import main
from tests.report.models import MARKUP, layout

QUICK = {"method": "subspace", "order": 2}
CHAIN = {"layout": {"kind": "chain", "shape": [4]}, "samples": 600}
LONG = {"simulation": CHAIN | {"runs": 1000}}


@pytest.fixture(scope="module")
def client(stack):
    with Client(stack.url, stack.key) as client:
        yield client


@pytest.fixture(scope="module")
def identified(client, logs):
    return client.identify(logs.log, logs.plant, QUICK | {"feedthrough": False})


def uploads(client):
    return {dataset.id for dataset in client.datasets.list() if dataset.job_id is None}


def test_one_call_gives_the_model_that_the_library_gives(identified, logs):
    local = identify(read(logs.log), logs.plant, QUICK | {"feedthrough": False})
    u = logs.values[:, :3]
    np.testing.assert_allclose(identified.model.simulate(u), local.model.simulate(u), atol=1e-8)
    assert identified.orders == {2: 3} and identified.vaf.simulation.min > 95
    assert [(dataset.name, dataset.samples) for dataset in identified.datasets] == [("log.csv", 1200)]


def test_arrays_in_two_parts_and_a_stored_dataset_are_data_too(client, logs):
    parts = [{"u": logs.values[:, :3]}, {"y": logs.values[:, 3:]}]
    first = client.identify(parts, layout("chain", 3), QUICK, read_options={"sample_time": 2})
    before = uploads(client)
    again = client.identify(first.datasets, layout("chain", 3), QUICK | {"order": 1})
    assert first.model.sample_time == 2 and first.vaf.simulation.min > 95
    assert again.orders == {1: 3} and uploads(client) == before


def test_each_file_has_its_own_options_and_a_clash_is_told_at_submission(client, logs):
    jobs = len(list(client.jobs.list()))
    with pytest.raises(netsid_client.RequestError, match=r"'c1'.*prefix"):
        client.identify(logs.halves, b"name,inputs,outputs\na,c1,c4\n", QUICK)
    assert len(list(client.jobs.list())) == jobs
    joined = client.identify(logs.halves, logs.table(), QUICK, read_options=[None, {"prefix": "y."}])
    assert joined.vaf.simulation.min > 95 and joined.model.network.names[0] == "Küche 1"


def test_the_numbers_of_a_dataset_are_not_judged_again(client):
    dataset = Dataset(["y"], [[1], [2], [-9999], [3]], 1, 0)
    np.testing.assert_array_equal(client.datasets.load(client.datasets.upload(dataset).id)["y"], dataset["y"])


def test_tables_in_memory_arrive_exactly(client):
    values = np.random.default_rng(0).normal(size=(30, 2))
    values[3, 1] = np.nan
    names, times = ["=a, b", "温度"], pd.date_range("2026-03-01", periods=30, freq="10s")
    text = pd.DataFrame(values, pd.Index(times, name="time"), names).to_csv()
    for source in (
        pd.DataFrame(values, times, names),
        Dataset(names, values, 10, times[0].timestamp()),
        io.BytesIO(text.encode()),
    ):
        stored = client.datasets.load(client.datasets.upload(source).id)
        assert (stored.names, stored.sample_time, stored.start) == (tuple(names), 10, times[0].timestamp())
        np.testing.assert_array_equal(stored.values, values)


def test_lists_are_paged_and_odd_names_reach_their_subsystem(client, identified, logs, monkeypatch):
    monkeypatch.setattr(transport, "_PAGE", 2)
    listed = list(client.models.subsystems(identified.model_id))
    assert listed == [identified.model.subsystem(room) for room in logs.rooms]
    assert client.models.subsystem(identified.model_id, logs.rooms[1]) == listed[1]
    for row, expected in zip(client.models.gains(identified.model_id), identified.model.gains(), strict=True):
        assert row.model_dump() == pytest.approx(expected.model_dump())
    assert identified.job_id in [job.id for job in client.jobs.list(state="succeeded", kind="identification")]
    assert identified.model_id in [model.id for model in client.models.list()]
    assert client.models.get(identified.model_id).summary.vaf == identified.vaf
    with pytest.raises(netsid_client.NotFoundError, match=r"no subsystem '\.\.'"):
        client.models.subsystem(identified.model_id, "..")


def test_files_are_saved(client, identified, tmp_path):
    client.models.export(identified.model_id, tmp_path / "model.mat")
    client.models.export(identified.model_id, tmp_path / "model")
    client.models.report(identified.model_id, tmp_path / "report.html")
    client.datasets.download(identified.datasets[0].id, tmp_path / "table.csv")
    assert loadmat(tmp_path / "model.mat")["A"].shape == Model.load(tmp_path / "model").A.shape == (6, 6)
    assert "The model fits" in (tmp_path / "report.html").read_text()
    assert read(tmp_path / "table.csv").samples == 1200


def everything(client):
    return {item.id for group in (client.datasets, client.jobs) for item in group.list()}


def test_a_model_is_put_to_work_and_nothing_is_kept(client, identified, logs):
    before, later = everything(client), read(logs.healthy)
    assert client.check(identified.model_id, logs.faulty).alarms[0].subsystem == logs.rooms[1]
    simulated = client.simulate(identified.model_id, later)
    np.testing.assert_allclose(simulated.values, identified.model.simulate(later), atol=1e-8)
    predicted = client.predict(identified.model_id, later, {"steps": 1})
    np.testing.assert_allclose(predicted.values, identified.model.predict(later, 1), atol=1e-8)
    assert predicted.names == tuple(logs.outputs) and predicted.start == 12_000
    assert client.analyze(identified.model_id, {"p": 2}).p == 2
    assert everything(client) == before


def test_a_check_that_is_interrupted_leaves_nothing(stack, client, identified, logs):
    def interrupt(stage, share):
        if stage not in ("uploading", "reading"):
            raise KeyboardInterrupt

    before = everything(client)
    with Client(stack.url, stack.key, progress=interrupt) as impatient, pytest.raises(KeyboardInterrupt):
        impatient.check(identified.model_id, logs.healthy)
    assert everything(client) == before


def test_a_simulation_is_identified_analyzed_resized_and_deleted(stack):
    told = []
    with Client(stack.url, stack.key, progress=lambda stage, share: told.append(share)) as client:
        result = client.identify_simulated(CHAIN, QUICK | {"identical": True})
        assert result.summary.truth.fit.mean > 90 and told[-1] == 1
        assert client.analyze(result.model_id, {"p": 2}).p == client.analyze(CHAIN, {"p": 2}).p == 2
        resized = client.models.resized(result.model_id, {"kind": "chain", "shape": [9]})
        assert len(client.models.load(resized.id).network) == 9
        client.models.delete(resized.id)
        with pytest.raises(netsid_client.NotFoundError):
            client.models.get(resized.id)


def test_a_refused_job_raises_the_services_words_and_leaves_no_upload(client, logs):
    before = uploads(client)
    with pytest.raises(netsid_client.RequestError, match="no channel 'u1'") as raised:
        client.identify(logs.log, layout("chain", 3))
    assert raised.value.code == "unknown-channel" and uploads(client) == before
    with pytest.raises(InputError, match="Did you mean 'order'"):
        client.identify(logs.log, logs.plant, {"ordre": 2})


def test_a_job_is_submitted_once_and_canceled(client):
    job = client.jobs.submit(idempotency_key="once", **LONG)
    assert client.jobs.submit(idempotency_key="once", **LONG).id == job.id
    with pytest.raises(netsid_client.ConflictError):
        client.jobs.result(job.id)
    assert client.jobs.cancel(job.id).state == "canceled"
    with pytest.raises(netsid_client.JobError, match="canceled"):
        client.jobs.wait(job.id)


def test_ctrl_c_cancels_the_job(stack):
    def interrupt(stage, share):
        raise KeyboardInterrupt

    with Client(stack.url, stack.key, progress=interrupt) as client:
        with pytest.raises(KeyboardInterrupt):
            client.identify_simulated(LONG["simulation"])
        assert next(client.jobs.list()).state == "canceled"


def test_a_large_upload_without_a_key_is_told_why(stack, monkeypatch):
    monkeypatch.delenv("NETSID_API_KEY", raising=False)
    with Client(stack.url) as client, pytest.raises(netsid_client.AccessError, match="needs an API key"):
        client.datasets.upload(bytes(30_000_000))


def test_the_commands_run_on_a_service(stack, logs, tmp_path):
    def netsid(*arguments, key=stack.key):
        return CliRunner().invoke(
            main, [*map(str, arguments), "--url", stack.url], env={"NETSID_API_KEY": key}
        )

    saved = tmp_path / "model.npz"
    ran = netsid("identify", logs.log, "--plant", logs.plant_file, "-o", saved, "--json")
    model = json.loads(ran.stdout)["model"]
    assert Model.load(saved).network.names == tuple(logs.rooms)
    assert netsid("check", logs.healthy, "--model", model).exit_code == 0
    assert netsid("check", logs.faulty, "--model", model).exit_code == 1
    refused = netsid("check", logs.faulty, "--model", model, key="wrong")
    assert refused.exit_code == 2 and "wrong or revoked" in refused.stderr


def test_the_plant_of_a_model_comes_from_the_client_and_the_command(
    client, stack, identified, logs, tmp_path
):
    assert client.models.plant(identified.model_id) == Plant.parse(logs.plant)
    identified.model.save(file := tmp_path / "model.npz")
    for where in ([str(file)], [identified.model_id, "--url", stack.url]):
        ran = CliRunner().invoke(main, ["plant", "--model", *where], env={"NETSID_API_KEY": stack.key})
        assert json.loads(ran.stdout) == logs.plant


def test_a_result_or_an_entry_stands_for_its_model(client, identified, logs):
    frame = read(logs.healthy).to_pandas()
    assert client.check(identified, frame).checked == 3
    assert client.predict(client.models.get(identified.model_id), frame).samples == 10
    assert identified.model_id in repr(identified) and len(repr(identified)) < 250
    with pytest.raises(InputError, match=r"model.check\(data\)"):
        client.check(identified.model, frame)
    with pytest.raises(InputError, match="as text, not a Identified"):
        client.models.get(identified)


def test_models_are_named_found_traced_and_made_again(client, stack, logs, tmp_path):
    def netsid(*arguments):
        ran = CliRunner().invoke(
            main, [*map(str, arguments), "--url", stack.url], env={"NETSID_API_KEY": stack.key}
        )
        assert ran.exit_code == 0, ran.output
        return ran

    first = client.identify(logs.log, logs.plant, QUICK, name=MARKUP, labels={"site": "a&b=c", "rig": "7"})
    again = client.reidentify(first, combine([logs.log, logs.healthy]))
    made = client.models.provenance(again.model_id)
    assert (made.parent, made.options, len(made.datasets)) == (first.model_id, QUICK, 2)
    wanted = {"name": MARKUP, "labels": {"site": "a&b=c", "rig": None}}
    assert [own.id for own in client.models.list(**wanted)] == [again.model_id, first.model_id]
    assert [own.id for own in client.jobs.list(**wanted)] == [again.job_id, first.job_id]
    with pytest.raises(InputError, match="labels"):
        client.models.update(first.model_id, labels={"a=b": "c"})

    netsid("models", "update", first.model_id, "--name", "old\x1b[31m", "--label", "stage=retired")
    (line,) = netsid("models", "list", "--label", "stage").stdout.splitlines()[1:]
    assert line.startswith(first.model_id) and "old\\x1b[31m" in line and line.endswith("stage=retired")
    with warnings.catch_warnings(action="default"):
        ran = netsid("identify", logs.healthy, "--like", again.model_id, "--json", "-o", tmp_path / "a.fmu")
    assert ran.stderr.startswith("Warning: netsid has no '.fmu' export") and Model.load(tmp_path / "a.fmu")
    made = json.loads(netsid("models", "provenance", json.loads(ran.stdout)["model"]).stdout)
    assert (made["parent"], made["datasets"][0]["name"]) == (again.model_id, "healthy.csv")
