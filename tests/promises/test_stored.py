"""What a release stored is served whole, and can be worked with, on SQLite and PostgreSQL."""

import hashlib
import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psycopg
import pytest

import netsid
from netsid_worker.runner import Runner
from netsid_worker.startup import opened
from tests.service.gateway.calls import answer, lone_gateway, refusal

RELEASES = Path(__file__).with_name("releases")
DIGESTS = {
    "0.1.0": "1ffdfa0648fe7a24e073e16210ec586f7a9c5a572a97db7993313d955d10d89e",
    "0.2.0": "7174a8670c7912b7becf3cd985aa20f2982f38301bad6ee1b315af46bc596131",
}


@pytest.fixture(scope="module", params=DIGESTS)
def release(request):
    folder = RELEASES / request.param
    return SimpleNamespace(folder=folder, **json.loads((folder / "recorded.json").read_text()))


@pytest.fixture(scope="module")
def gateway(release, new_database, tmp_path_factory):
    folder, place = tmp_path_factory.mktemp("released"), new_database()
    shutil.copytree(release.folder / "data", folder / "data")
    if place:
        (folder / "data" / "netsid.db").unlink()
        with psycopg.connect(place["database_url"]) as connection:
            connection.execute((release.folder / "postgresql.sql").read_bytes())
    with lone_gateway(folder, **place) as program:
        yield program


@pytest.fixture
def http(release, gateway):
    gateway.http.headers["Authorization"] = f"Bearer {release.keys['full']}"
    return gateway.http


def part_like(found, released):
    """`found` without the fields that later releases have added."""
    if isinstance(found, dict) and isinstance(released, dict):
        return {name: part_like(found[name], released[name]) for name in released if name in found}
    if isinstance(found, list) and isinstance(released, list) and len(found) == len(released):
        return list(map(part_like, found, released))
    return found


def test_the_recorded_files_were_never_rewritten(release):
    digest = hashlib.sha256()
    for path in sorted(release.folder.rglob("*")):
        digest.update(path.read_bytes() if path.is_file() else b"")
    assert digest.hexdigest() == DIGESTS[release.folder.name]


def test_every_stored_thing_comes_back_whole(release, http):
    for route, released in release.answers.items():
        response = http.get(route)
        found = response.text if isinstance(released, str) else answer(response)
        if route in ("/v1/datasets", "/v1/models", "/v1/monitors"):  # newer ones may stand in front
            found["items"] = found["items"][-len(released["items"]) :]
        assert part_like(found, released) == released, route


def test_model_files_load_in_the_library(release):
    for entry in release.answers["/v1/models"]["items"]:
        model = netsid.Model.load(release.folder / "data" / "blobs" / "models" / f"{entry['id']}.npz")
        for released in release.answers[f"/v1/models/{entry['id']}/subsystems"]["items"]:
            found = json.loads(model.subsystem(released["name"]).model_dump_json())
            assert part_like(found, released) == released


def test_keys_keep_their_rights(release, http):
    reader, revoked = ({"Authorization": f"Bearer {release.keys[role]}"} for role in ("read_only", "revoked"))
    answer(http.get("/v1/jobs", headers=reader))
    refusal(http.post("/v1/jobs", json={}, headers=reader), 403, "read-only-key")
    refusal(http.get("/v1/jobs", headers=revoked), 401, "invalid-key")


def test_work_goes_on_where_it_stopped(release, gateway, http):
    body, key = release.submission["body"], release.submission["idempotency_key"]
    first = answer(http.post("/v1/jobs", json=body, headers={"Idempotency-Key": key}), 202)
    assert first["id"] == release.submission["job"]
    model = f"/v1/models/{first['model']}"
    job = answer(http.post(f"{model}/checks", json={"dataset": body["dataset"]}), 202)
    with opened(gateway.settings) as store:
        Runner(store, "worker").work()
    assert answer(http.get(f"/v1/jobs/{release.queued}"))["state"] == "succeeded"
    check = answer(http.get(f"/v1/jobs/{job['id']}/result"))
    assert (len(check["subsystems"]), check["alarms"]) == (3, [])
    assert "The model fits" in http.get(f"{model}/report").text


def test_a_monitor_goes_on_where_it_stopped(release, gateway, http):
    if release.folder.name == "0.1.0":
        pytest.skip("that release had no monitors")

    def course(update):
        fields = ("number", "channel", "kind", "onset", "raised", "cleared")
        alarms = [[alarm[name] for name in fields] for alarm in update["alarms"] + update["cleared"]]
        return alarms, update["accepted"], update["rows"]

    fed = SimpleNamespace(**release.monitor)
    monitor, key = f"/v1/monitors/{fed.id}", {"Idempotency-Key": fed.idempotency_key}
    repeated = answer(http.post(f"{monitor}/samples", content=fed.last, headers=key))
    assert part_like(repeated, fed.last_update) == fed.last_update
    update = answer(http.post(f"{monitor}/samples", content=fed.rest))
    assert course(update) == course(fed.rest_update)
    np.testing.assert_allclose(answer(http.get(f"{monitor}/state"))["x"], fed.final_state, rtol=1e-6)
    assert answer(http.get(f"{monitor}/alarms?active=true"))["items"] == update["alarms"]
    with opened(gateway.settings) as store:
        told = len(update["alarms"] + update["cleared"])
        assert store.counts().webhooks_pending == release.webhooks_pending + told


def test_a_released_model_gets_a_monitor(release, http):
    model = answer(http.get(f"/v1/jobs/{release.submission['job']}"))["model"]
    monitor = f"/v1/monitors/{answer(http.post('/v1/monitors', json={'model': model}), 201)['id']}"
    stored = netsid.read(http.get(f"/v1/datasets/{release.submission['body']['dataset']}/data").content)
    sensor = answer(http.get(f"/v1/models/{model}/subsystems"))["items"][1]["outputs"][0]
    values, onset = stored.values.copy(), stored.samples - 100
    values[onset:, stored.names.index(sensor)] += np.nanstd(stored[sensor])
    rows = b"".join(netsid.write_csv(netsid.Dataset(stored.names, values, stored.sample_time, stored.start)))
    (alarm,) = answer(http.post(f"{monitor}/samples", content=rows))["alarms"]
    assert (alarm["channel"], alarm["kind"], alarm["onset"]) == (sensor, "sensor-bias", onset)
    assert answer(http.get(monitor))["alarms"] == [alarm]


def test_a_released_model_tells_what_made_it_and_takes_a_name(release, http):
    body, job = release.submission["body"], answer(http.get(f"/v1/jobs/{release.submission['job']}"))
    model = f"/v1/models/{job['model']}"
    made = answer(http.get(f"{model}/provenance"))
    assert (made["release"], made["plant"]) == (release.folder.name, body["plant"])
    assert (made["options"], made["datasets"][0]["id"]) == (body.get("options", {}), body["dataset"])
    assert (job["name"], job["labels"]) == (body.get("name"), body.get("labels", {}))
    answer(http.patch(model, json={"labels": {"kept": "yes"}}))
    assert [own["id"] for own in answer(http.get("/v1/models?label=kept"))["items"]] == [job["model"]]
