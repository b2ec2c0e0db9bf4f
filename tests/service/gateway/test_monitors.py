import gzip
import json
import signal
import threading

import numpy as np
import pytest
from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families

import netsid
from netsid.statespace import model_file
from netsid_client import Client
from netsid_service.cli import main
from netsid_worker.startup import opened
from tests.monitoring.plants import dataset, drafty_log, drafty_model
from tests.service.gateway.calls import answer, lone_gateway, npz, refusal, walk
from tests.stack import until

START = 1.7e9
U, Y = drafty_log(np.random.default_rng(0), 400)
Y[:, 1] += np.arange(400) // 50 % 2


def rows(first, last):
    return dataset(drafty_model(), U[first:last], Y[first:last], sample_time=10, start=START + 10 * first)


def csv(first, last):
    return b"".join(netsid.write_csv(rows(first, last)))


@pytest.fixture(scope="module")
def watched(stack):
    return stack.store.models.add(model_file.to_bytes(drafty_model())).id


@pytest.fixture
def monitor(http, watched):
    response = http.post("/v1/monitors", json={"model": watched, "name": "hall"})
    assert answer(response, 201)["span"] == 86_400
    yield response.headers["location"]
    assert http.delete(response.headers["location"]).status_code == 204
    refusal(http.post(f"{response.headers['location']}/samples", content=csv(0, 1)), 404, "not-found")


def test_rows_in_any_form_give_what_the_library_gives(http, monitor):
    one = dict(zip(["time", *rows(0, 1).names], [START + 410, *rows(41, 42).values[0]], strict=True))
    long = [f"{START + 420},{name},{rows(42, 43)[name][0]}" for name in rows(0, 1).names]
    requests = [
        {"content": csv(0, 40)},
        {"content": csv(40, 41)},
        {"json": one},
        {"content": "\n".join(["time,tag,value", *long]), "params": {"tag_column": "tag"}},
        {"content": npz(u=U[43:45], y=Y[43:45])},
        {"files": {"file": gzip.compress(csv(30, 170))}},
    ]
    updates = [answer(http.post(f"{monitor}/samples", **request)) for request in requests]
    assert [update["accepted"] for update in updates] == [40, 1, 1, 1, 2, 125]
    local = drafty_model().monitor()
    expected = local.update(rows(0, 170)).model_dump(mode="json")
    assert (updates[-1]["alarms"], len(expected["alarms"])) == (expected["alarms"], 2)
    assert list(walk(http, f"{monitor}/alarms", limit=1)) == [expected["alarms"][1], *expected["cleared"]]
    assert list(walk(http, f"{monitor}/alarms", active=False)) == expected["cleared"]
    assert answer(http.get(monitor)).items() >= local.status().model_dump(mode="json").items()
    assert answer(http.get(f"{monitor}/state"))["x"] == local.state().x.tolist()
    assert answer(http.get(f"{monitor}/scores")) == local.scores().model_dump(mode="json")
    forecast = answer(http.post(f"{monitor}/forecast", json={"inputs": {"u1": [1, 2]}}))
    assert forecast == local.forecast(inputs={"u1": [1, 2]}).model_dump(mode="json")

    id = monitor.rpartition("/")[2]
    samples = [
        s for family in text_string_to_metric_families(http.get("/metrics").text) for s in family.samples
    ]
    own = {s.name.removeprefix("netsid_monitor_"): s for s in samples if s.labels.get("monitor") == id}
    assert [own[name].value for name in ("rows_total", "alarms_raised_total", "alarms_active")] == [170, 2, 1]
    assert own["alarm"].labels == {"monitor": id, "subsystem": "s2", "kind": "sensor-bias"}


def test_what_cannot_be_done_is_refused_and_changes_nothing(http, monitor, watched):
    samples = f"{monitor}/samples"
    refusal(http.post("/v1/monitors", json={"model": "model_00"}), 404, "not-found")
    refusal(
        http.post("/v1/monitors", json={"model": watched, "options": {"span": 0}}), 422, "invalid-request"
    )
    refusal(http.delete(f"/v1/models/{watched}"), 409, "in-use")
    refusal(http.get(f"{monitor}/state"), 422, "no-rows")
    assert "'u1'" in refusal(
        http.post(samples, content=csv(0, 5).replace(b"u1", b"v1")), 422, "unknown-channel"
    )
    answer(http.post(samples, content=csv(0, 5)))
    before = answer(http.get(monitor))
    refusal(http.post(samples, content=b""), 422, "no-data")
    refusal(http.post(samples, json={"time": "2200-01-01T00:00:00Z", "y1": 1}), 422, "time-out-of-range")
    refusal(http.post(samples, content=csv(5, 50), params={"sample_time": 5}), 422, "sample-time-mismatch")
    refusal(http.post(f"{monitor}/forecast", json={"steps": 5000}), 413, "forecast-too-long")
    refusal(http.get(f"{monitor}/scores", params={"subsystem": "s9"}), 422, "unknown-subsystem")
    refusal(http.get(f"{monitor}/alarms", params={"cursor": "x"}), 422, "invalid-cursor")
    assert answer(http.get(monitor)) == before
    blank = answer(http.post(samples, content=f"time,u1,y1\n{START + 50},,20\n"))
    assert (blank["accepted"], blank["findings"][-1]["code"]) == (1, "absent-channel")


def test_the_commands_feed_a_growing_log(stack, watched, tmp_path):
    def command(*words):
        done = CliRunner().invoke(main, ["monitors", *words, "--url", stack.url])
        return done.exit_code, done.stdout

    id, log = command("create", "--model", watched, "--span", "600")[1].strip(), tmp_path / "log.csv"
    printed = []
    for last in (40, 70, 80):
        log.write_bytes(csv(0, last))
        printed.append(command("update", id, str(log)))
    assert printed[0] == printed[2] == (0, "")
    assert printed[1][0] == 1 and "s2 (sensor-bias) since 2023-11-14 22:21:40" in printed[1][1]
    assert json.loads(command("list", "--json")[1])[0]["rows"] == 80
    assert command("delete", id) == (0, "") and id not in command("list")[1]


def test_killing_the_service_loses_no_row_and_repeats_no_alarm(tmp_path):
    """The rows have no times, so only the client's keys keep a retry from adding them twice."""
    expected, updates = drafty_model().monitor(), []
    alarms = expected.update((U, Y)).alarms
    with (
        lone_gateway(tmp_path) as first,  # all of the service that a monitor needs
        opened(first.settings) as store,
        Client(f"http://127.0.0.1:{first.port}") as client,
    ):
        id = client.monitors.create(store.models.add(model_file.to_bytes(drafty_model())).id).id

        def feed():
            for k in range(0, 400, 4):
                piece = dataset(drafty_model(), U[k : k + 4], Y[k : k + 4], sample_time=10)
                updates.append(client.monitors.update(id, piece))

        def kill_at(gateway, row):
            until(lambda: store.monitors.get(id).rows >= row - 20, "the earlier rows", pause=0.01)
            # Just after a commit, so that its answer is likely to be lost.
            until(lambda: store.monitors.get(id).rows >= row, "the rows", pause=0)
            gateway.process.suspend()
            gateway.signal_all(signal.SIGKILL)
            gateway.popen.wait()

        feeder = threading.Thread(target=feed)
        feeder.start()
        kill_at(first, 60)
        with lone_gateway(tmp_path, port=first.port) as second:
            kill_at(second, 260)
        with lone_gateway(tmp_path, port=first.port):
            feeder.join()
            assert [update.rows for update in updates] == list(range(4, 401, 4))
            assert [alarm for update in updates for alarm in update.alarms] == alarms
            assert [alarm.number for alarm in client.monitors.alarms(id)] == [4, 3, 2, 1]
            assert [alarm.number for alarm in client.monitors.alarms(id, active=True)] == [4]
            np.testing.assert_array_equal(client.monitors.state(id).x, expected.state().x)
            np.testing.assert_array_equal(client.monitors.forecast(id).high, expected.forecast().high)
            assert client.monitors.scores(id, "s2").rows == list(range(client.monitors.get(id).rows))
