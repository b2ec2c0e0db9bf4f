import json
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import netsid
from netsid.model import from_bytes
from tests import needs
from tests.service.gateway.calls import (
    CHAIN,
    QUICK,
    SIMULATION,
    WAIT,
    A,
    answer,
    finish,
    npz,
    refusal,
    signals,
    upload,
    walk,
)


def download(http, model):
    return from_bytes(http.get(f"/v1/models/{model}/export?format=npz").content)


def poles(model):
    return np.sort(np.linalg.eigvals(model.A.toarray()).real)


def test_a_job_gives_the_model_that_the_library_gives(http, dataset):
    response = http.post("/v1/jobs", json={"dataset": dataset, "plant": CHAIN, "options": QUICK})
    assert response.status_code == 202
    job = answer(http.get(response.headers["location"], headers=WAIT))
    assert (job["state"], job["progress"], job["error"]) == ("succeeded", 1, None)
    result = answer(http.get(f"/v1/jobs/{job['id']}/result"))
    assert (result["model"], result["orders"], result["settings"]["method"]) == (
        job["model"],
        {"1": 3},
        "subspace",
    )
    assert result["vaf"]["simulation"]["min"] > 99

    u, y = signals()
    local = netsid.identify(netsid.read(npz(u=u, y=y)), CHAIN, QUICK).model
    np.testing.assert_allclose(download(http, job["model"]).simulate(u), local.simulate(u), rtol=1e-9)


def test_local_datasets_are_joined_on_time(http):
    u, y = signals(seed=1)
    ids = []
    for i, rows in enumerate([range(850), range(40, 900), range(17, 880)]):
        lines = [f"{np.datetime64('2024-03-01T00:00:00') + 10 * k},{u[k, i]},{y[k, i]}" for k in rows]
        ids.append(upload(http, "\n".join([f"time,u{i + 1},y{i + 1}", *lines])))
    model = download(http, finish(http, {"dataset": ids, "plant": CHAIN, "options": QUICK})["model"])
    assert model.sample_time == 10
    np.testing.assert_allclose(poles(model), np.linalg.eigvalsh(A), atol=0.02)


def test_a_measured_file_sent_by_curl_gives_a_stable_model(stack, http):
    file = needs.shared_data() / "measured" / "tclab.txt"
    subsystems = [
        {
            "name": own,
            "inputs": [f"Heater {i} (%)"],
            "outputs": [f"Temperature {i} (degC)"],
            "neighbors": [other],
        }
        for i, own, other in [(1, "left", "right"), (2, "right", "left")]
    ]

    def curl(*arguments):
        return json.loads(
            subprocess.check_output([needs.program("curl"), "-sS", "--noproxy", "*", *arguments])
        )

    dataset = curl("--data-binary", f"@{file}", f"{stack.url}/v1/datasets")
    body = json.dumps({"dataset": dataset["id"], "plant": {"subsystems": subsystems}})
    job = curl("-H", "Prefer: wait=200", "-d", body, f"{stack.url}/v1/jobs")
    assert job["state"] == "succeeded", job
    assert curl(f"{stack.url}/v1/jobs/{job['id']}/result")["vaf"]["simulation"]["mean"] > 50
    assert abs(np.linalg.eigvals(download(http, job["model"]).A.toarray())).max() < 1


def test_everything_survives_a_restart(stack, http, dataset, model):
    job = answer(http.get(f"/v1/models/{model}"))["job_id"]
    routes = [f"datasets/{dataset}/data", f"jobs/{job}", f"jobs/{job}/result", f"models/{model}/subsystems"]
    before = [http.get(f"/v1/{route}").raise_for_status().content for route in routes]
    stack.close()
    stack.start()
    assert [http.get(f"/v1/{route}").content for route in routes] == before


def test_a_study_is_compared_with_the_truth_and_tells_its_progress(http):
    body = {"simulation": SIMULATION | {"runs": 3}, "options": {"method": "subspace", "order": 2}}
    address = http.post("/v1/jobs", json=body).headers["location"]
    stream = http.get(f"{address}/events")
    assert stream.headers["content-type"].startswith("text/event-stream")
    events = [json.loads(line[5:]) for line in stream.text.splitlines() if line.startswith("data:")]
    assert [event["progress"] for event in events] == sorted(event["progress"] for event in events)
    assert events[-1] == answer(http.get(address))
    result = answer(http.get(f"{address}/result"))
    assert result["study"]["runs"] == 3
    assert result["truth"]["fit"]["mean"] > 98


def test_a_simulation_is_analyzed(http):
    chain = {"layout": {"kind": "chain", "shape": [100]}}
    result = finish(http, {"simulation": chain, "analysis": {"p": 2}})
    assert result["decay"]["condition_number"] == pytest.approx(134.05, abs=0.01)


def test_a_running_job_is_canceled(http):
    body = {"simulation": SIMULATION | {"runs": 1000}, "options": {"method": "subspace"}}
    address = http.post("/v1/jobs", json=body).headers["location"]
    with http.stream("GET", f"{address}/events") as stream:
        states = (json.loads(line[5:])["state"] for line in stream.iter_lines() if line.startswith("data:"))
        assert "running" in states
        refusal(http.get(f"{address}/result"), 409, "job-unfinished")
        assert answer(http.post(f"{address}/cancel"))["state"] == "canceled"
        assert list(states)[-1] == "canceled"
    refusal(http.get(f"{address}/result"), 409, "job-canceled")
    canceled = {f"/v1/jobs/{job['id']}": job["state"] for job in walk(http, "/v1/jobs", state="canceled")}
    assert address in canceled
    assert set(canceled.values()) == {"canceled"}
    assert http.delete(address).status_code == 204
    refusal(http.get(f"{address}/events"), 404, "not-found")


def test_a_failed_job_says_why(http):
    frozen = upload(http, npz(u=signals()[0], y=np.ones((900, 3))))
    job = answer(http.post("/v1/jobs", json={"dataset": frozen, "plant": CHAIN}, headers=WAIT), 202)
    assert (job["state"], job["error"]["code"], job["model"]) == ("failed", "no-excitation", None)
    assert job["error"]["message"] in refusal(http.get(f"/v1/jobs/{job['id']}/result"), 409, "job-failed")


def test_an_idempotency_key_gives_one_job_under_a_race(http, dataset):
    body, headers = {"dataset": dataset, "plant": CHAIN, "options": QUICK}, {"Idempotency-Key": "race"}
    with ThreadPoolExecutor(6) as pool:
        responses = list(pool.map(lambda _: http.post("/v1/jobs", json=body, headers=headers), range(6)))
    assert len({answer(response, 202)["id"] for response in responses}) == 1
    other = http.post("/v1/jobs", json=body | {"options": {}}, headers=headers)
    refusal(other, 422, "idempotency-key-reused")


def lone(**fields):
    return {"subsystems": [{"name": "a", "inputs": ["u1"], "outputs": ["y1"]} | fields]}


@pytest.mark.parametrize(
    ("change", "status", "code", "words"),
    [
        ({"plant": lone(outputs=["yy2"])}, 422, "unknown-channel", "Did you mean 'y2'?"),
        ({"plant": lone(neighbors=["b"])}, 422, "invalid-request", "neighbor 'b'"),
        (
            {"options": {"ordr": 2}},
            422,
            "invalid-request",
            "options: unknown field 'ordr'. Did you mean 'order'?",
        ),
        ({"option": {}}, 422, "invalid-request", "Did you mean 'options'?"),
        ({"options": {"past": 200, "future": 200}}, 422, "record-too-short", "samples"),
        ({"dataset": "dataset_0"}, 404, "not-found", "dataset_0"),
        ({"dataset": "a\0b"}, 404, "not-found", "dataset"),
        ({"plant": lone(name="a\0b")}, 422, "invalid-request", "plant.subsystems.0.name"),
        ({"plant": lone(name="\ud800")}, 400, "invalid-json", "line 1"),
        ({"options": {"validation": float("nan")}}, 422, "invalid-request", "options.validation"),
        ({"options": {"regularization": 10**400}}, 422, "invalid-request", "options.regularization"),
        (
            {"plant": CHAIN | {"layout": {"kind": "chain", "shape": [10**400]}}},
            422,
            "invalid-request",
            "at most",
        ),
        (
            {"plant": CHAIN | {"layout": {"kind": "chain", "shape": [10**4]}, "shared_inputs": ["u1"] * 999}},
            422,
            "invalid-request",
            "1,001 channels each",
        ),
        ({"webhook": "http://127.0.0.1/hook"}, 422, "webhook-not-allowed", "NETSID_WEBHOOK_HOSTS"),
    ],
)
def test_a_job_that_cannot_work_is_refused_at_submission(http, dataset, change, status, code, words):
    body = json.dumps({"dataset": dataset, "plant": CHAIN} | change)
    assert words in refusal(http.post("/v1/jobs", content=body), status, code)


@pytest.mark.parametrize(
    ("body", "status", "code"),
    [
        (b"", 422, "invalid-request"),
        (b"null", 422, "invalid-request"),
        (b"[1]", 422, "invalid-request"),
        (b'{"dataset": ', 400, "invalid-json"),
        (b'{"dataset": "\xff"}', 400, "invalid-json"),
        (b'{"plant":' * 100_000, 400, "invalid-json"),
        (b'{"dataset": ' + b"9" * 100_000 + b"}", 400, "invalid-json"),
        (b'{"simulation": {"snr_db": 1e999}}', 422, "invalid-request"),
        (b'\xef\xbb\xbf{"' + b"x" * 100_000 + b'": 1}', 422, "invalid-request"),
    ],
    ids=range(9),
)
def test_malformed_bodies_get_a_short_problem(http, body, status, code):
    assert 0 < len(refusal(http.post("/v1/jobs", content=body), status, code)) <= 4000
