"""Limits, broken uploads and a full disk, on a gateway process with no broker and no worker."""

import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from fnmatch import fnmatch

import numpy as np
import psutil
import pytest

from netsid_service.gateway.uploads import clear_leftovers
from tests.service.gateway.calls import (
    CHAIN,
    SIMULATION,
    WAIT,
    answer,
    lone_gateway,
    npz,
    refusal,
    signals,
    upload,
)
from tests.stack import alive, until

LOG = b"u,y\n1,2\n3,4\n5,7\n"
LIMITS = {"max_upload_bytes": 3_000_000, "max_json_bytes": 2000, "max_channels": 10, "max_queued_jobs": 1}


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    with lone_gateway(tmp_path_factory.mktemp("gateway"), **LIMITS) as program:
        upload(program.http, LOG)
        yield program


def files(gateway, folder):
    return {path for path in (gateway.settings.data_dir / folder).rglob("*") if path.is_file()}


@contextmanager
def half_sent(gateway, length):
    with socket.create_connection(("127.0.0.1", gateway.port), timeout=60) as connection:
        head = f"POST /v1/datasets HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n"
        connection.sendall(head.encode() + LOG)
        yield connection


def test_a_slow_upload_blocks_nobody_and_a_broken_one_leaves_nothing(gateway):
    with half_sent(gateway, 1000):
        in_flight = until(lambda: files(gateway, "uploads"))
        upload(gateway.http, LOG)
        blobs = files(gateway, "blobs")
        folder = gateway.settings.upload_dir
        of_a_killed_gateway, *theirs = (
            folder / name for name in (f"netsid-{0:016}", "furnace.csv", "0" * 16)
        )
        for path in (of_a_killed_gateway, *theirs):
            path.touch()
        clear_leftovers(folder)
        assert files(gateway, "uploads") == {*in_flight, *theirs}
        assert fnmatch(*(path.name for path in in_flight), "netsid-" + "?" * 16)
        for path in theirs:
            path.unlink()
    until(lambda: not files(gateway, "uploads"))
    assert files(gateway, "blobs") == blobs


def test_limits_are_named(gateway):
    http = gateway.http
    with half_sent(gateway, 10**12) as connection:
        assert connection.recv(100).startswith(b"HTTP/1.1 413")
    unannounced = http.post("/v1/datasets", content=(b"1,2\n" * 100_000 for _ in range(10)))
    assert "NETSID_MAX_UPLOAD_BYTES" in refusal(unannounced, 413, "body-too-large")
    assert not files(gateway, "uploads")
    assert "NETSID_MAX_JSON_BYTES" in refusal(
        http.post("/v1/jobs", content=b" " * 2001), 413, "body-too-large"
    )
    refusal(http.post("/v1/datasets", content=npz(u=np.ones((20, 11)))), 413, "too-many-channels")
    huge = SIMULATION | {"layout": {"kind": "chain", "shape": [100_000]}, "samples": 10_000_000}
    assert "NETSID_MAX_JOB" in refusal(http.post("/v1/jobs", json={"simulation": huge}), 422, "job-too-large")


def test_a_reader_that_dies_takes_only_its_upload_along(gateway):
    readers = gateway.process.children()
    for reader in readers:
        reader.suspend()
    with ThreadPoolExecutor() as pool:
        doomed = pool.submit(gateway.http.post, "/v1/datasets", content=LOG)
        until(lambda: [path for path in files(gateway, "uploads") if path.stat().st_size])
        answer(gateway.http.get("/v1/datasets"))
        for reader in readers:
            reader.kill()
        refusal(doomed.result(), 422, "reader-failed")
    assert not files(gateway, "uploads")
    upload(gateway.http, LOG)


@pytest.mark.skipif(sys.platform != "linux", reason="sets another process's limits")
@pytest.mark.parametrize("writing", ["the upload", "the dataset"])
def test_a_full_disk_gives_507_and_leaves_nothing(gateway, writing):
    before = files(gateway, "blobs")
    writers = [gateway.process] if writing == "the upload" else gateway.process.children()
    soft, hard = writers[0].rlimit(psutil.RLIMIT_FSIZE)
    try:
        for writer in writers:
            writer.rlimit(psutil.RLIMIT_FSIZE, (1_000_000, hard))
        response = gateway.http.post("/v1/datasets", content=npz(u=np.ones((100_000, 3))))
    finally:
        for writer in writers:
            writer.rlimit(psutil.RLIMIT_FSIZE, (soft, hard))
    refusal(response, 507, "storage-full")
    assert (files(gateway, "blobs"), files(gateway, "uploads")) == (before, set())


def test_a_stored_file_that_cannot_be_read_is_named(gateway):
    id = upload(gateway.http, LOG)
    (path := gateway.settings.data_dir / f"blobs/datasets/{id}.json").unlink()
    path.mkdir()
    assert path.name in refusal(gateway.http.get(f"/v1/datasets/{id}"), 503, "blob-unusable")
    assert gateway.http.delete(f"/v1/datasets/{id}").status_code == 204


def test_a_queued_job_holds_its_place_and_its_dataset(gateway):
    http, (u, y) = gateway.http, signals()
    body = {"dataset": upload(http, npz(u=u, y=y)), "plant": CHAIN}
    response = http.post("/v1/jobs", json=body, headers={"Prefer": "respond-async, wait=1"})
    assert (answer(response, 202)["state"], response.headers["preference-applied"]) == ("queued", "wait=1")
    assert response.elapsed.total_seconds() >= 1
    full = http.post("/v1/jobs", json=body)
    refusal(full, 429, "queue-full")
    assert int(full.headers["retry-after"]) > 0
    refusal(http.delete(f"/v1/datasets/{body['dataset']}"), 409, "in-use")
    metrics = http.get("/metrics").text
    assert 'netsid_jobs{state="queued"} 1.0' in metrics
    assert 'netsid_http_requests_total{method="DELETE",route="/v1/datasets/{id}",status="409"} 1.0' in metrics
    assert http.delete(response.headers["location"]).status_code == 204
    assert http.delete(f"/v1/datasets/{body['dataset']}").status_code == 204


def test_readiness_names_the_parts_that_are_down(gateway):
    detail = refusal(gateway.http.get("/readyz"), 503, "not-ready")
    assert [part for part in ("database", "blobs", "broker", "worker") if f"{part}:" in detail] == [
        "broker",
        "worker",
    ]


def test_a_request_id_reaches_the_log(gateway):
    response = gateway.http.get("/nowhere", headers={"X-Request-ID": "shift-7"})
    refusal(response, 404, "unknown-route")
    assert response.json()["request_id"] == "shift-7"
    until(lambda: '"request_id": "shift-7"' in gateway.log())
    assert gateway.http.get("/healthz", headers={"X-Request-ID": 'a"b'}).headers["x-request-id"].isalnum()


def test_a_gateway_that_stops_answers_those_who_wait_and_leaves_no_child(gateway):
    """Last, since it ends the gateway."""
    family = gateway.family()
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(gateway.http.post, "/v1/jobs", json={"simulation": SIMULATION}, headers=WAIT)
        until(lambda: answer(gateway.http.get("/v1/jobs?state=queued"))["items"])
        gateway.popen.terminate()
        assert answer(waiting.result(), 202)["state"] == "queued"
    gateway.popen.wait(60)
    until(lambda: not any(map(alive, family)))
