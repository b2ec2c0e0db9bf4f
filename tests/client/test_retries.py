"""The client against a small real HTTP server that fails as it is told to."""

import json
import pickle
import socket
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

import netsid_client
from netsid.errors import InputError
from netsid_client import Client, transport

DROP = None
JOB = dict.fromkeys(["stage", "error", "model", "dataset", "started_at", "finished_at"])
JOB |= {
    "id": "job_1",
    "kind": "check",
    "state": "queued",
    "progress": 0,
    "created_at": "2026-01-01T00:00:00Z",
}
DATASET = dict.fromkeys(["job_id", "name", "sample_time", "start", "reading"])
DATASET |= {"id": "dataset_1", "created_at": JOB["created_at"], "samples": 1, "channels": [], "findings": []}


def problem(status, **headers):
    return status, {"code": "some-code", "detail": "Some cause.", "request_id": "r1"}, headers


@contextmanager
def scripted(*answers, **settings):
    """Yields a client, and the requests that have arrived. An answer is a status, a body and headers."""
    seen, script = [], iter(answers)

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            seen.append(SimpleNamespace(path=self.path, headers=self.headers, body=body))
            if (answer := next(script)) is not DROP:
                status, content, headers = answer
                content = content if isinstance(content, bytes) else json.dumps(content).encode()
                self.send_response_only(status)
                for name, value in ({"Content_Length": len(content)} | headers).items():
                    self.send_header(name.replace("_", "-"), str(value))
                self.end_headers()
                self.wfile.write(content)

        do_GET = do_POST = do_DELETE = answer

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            with Client(f"http://127.0.0.1:{server.server_port}", **settings) as client:
                yield client, seen
        finally:
            server.shutdown()


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """The client's pauses, which pass on a clock of their own."""
    taken = []
    clock = SimpleNamespace(sleep=taken.append, monotonic=lambda: sum(taken), time=lambda: 0)
    monkeypatch.setattr(transport, "time", clock)
    return taken


def test_a_submission_is_repeated_under_one_key_and_waits_as_told(pauses):
    later = problem(503, Retry_After="Thu, 01 Jan 1970 00:00:20 GMT")
    with scripted(DROP, problem(429, Retry_After=7), later, (202, JOB, {}), (202, JOB, {})) as (client, seen):
        assert client.jobs.submit(dataset="a").id == "job_1"
        client.jobs.submit(dataset="a")
    keys = [request.headers["Idempotency-Key"] for request in seen]
    assert len(set(keys[:4])) == 1 and keys[4] != keys[0]
    assert [int(pause) for pause in pauses] == [0, 7, 20]


def test_an_upload_is_repeated_whole_from_where_the_file_stood(tmp_path):
    content, told = bytes(range(256)) * 10_000, []
    (tmp_path / "log").write_bytes(content)
    with (
        scripted(DROP, (201, DATASET, {}), progress=lambda _, share: told.append(share)) as (client, seen),
        (tmp_path / "log").open("rb") as file,
    ):
        file.seek(5)
        client.datasets.upload(file)
    assert [request.body for request in seen] == [content[5:]] * 2
    assert len(told) == 6 and told[-1] == 1


def test_a_broken_download_is_repeated_and_never_replaces_the_file(tmp_path):
    target, cut = tmp_path / "model.mat", (200, b"half", {"Content_Length": 100})
    with scripted(cut, (200, b"whole", {}), cut, problem(404)) as (client, seen):
        client.models.export("model_1", target)
        with pytest.raises(netsid_client.NotFoundError):
            client.models.export("model_1", target)
    assert seen[0].path.endswith("format=mat")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"whole"]


def test_a_delete_whose_answer_was_lost_has_succeeded():
    with scripted(DROP, problem(404), problem(404)) as (client, _):
        client.jobs.delete("job_1")
        with pytest.raises(netsid_client.NotFoundError):
            client.jobs.delete("job_1")


def test_retries_end_with_their_time(pauses):
    with (
        scripted(*[problem(503)] * 20, retry_seconds=10) as (client, _),
        pytest.raises(netsid_client.UnavailableError, match="Some cause"),
    ):
        client.jobs.get("job_1")
    assert 5 <= sum(pauses) <= 10


def test_a_stored_file_that_is_unusable_is_not_asked_for_again():
    status, body, headers = problem(503)
    with (
        scripted((status, body | {"code": "blob-unusable"}, headers)) as (client, seen),
        pytest.raises(netsid_client.UnavailableError, match="Some cause"),
    ):
        client.datasets.get("dataset_1")
    assert len(seen) == 1


def test_an_address_that_never_answered_is_given_up_soon(pauses):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with (
            Client(f"http://user:secret@127.0.0.1:{deaf.getsockname()[1]}") as client,
            pytest.raises(netsid_client.UnavailableError, match=r"No answer from http://127\.0\.0\.1"),
        ):
            client.jobs.get("job_1")
    assert sum(pauses) <= 2


@pytest.mark.parametrize(
    ("status", "name"),
    {
        401: "Access",
        403: "Access",
        409: "Conflict",
        413: "Request",
        422: "Request",
        507: "Unavailable",
    }.items(),
)
def test_a_refusal_is_raised_at_once_as_its_kind(status, name):
    with scripted(problem(status)) as (client, seen), pytest.raises(netsid_client.ServiceError) as raised:
        client.jobs.get("job_1")
    error = pickle.loads(pickle.dumps(raised.value))
    assert type(error).__name__ == f"{name}Error" and len(seen) == 1
    assert (error.status, error.code, str(error), error.request_id) == (
        status,
        "some-code",
        "Some cause.",
        "r1",
    )
    assert isinstance(error, InputError) == (name == "Request")


@pytest.mark.parametrize("status", [200, 302, 404])
def test_another_program_at_the_address_is_named_as_such(status):
    with (
        scripted((status, b"<html>", {})) as (client, _),
        pytest.raises(netsid_client.ServiceError) as raised,
    ):
        client.jobs.get("job_1")
    assert raised.value.code == "unexpected-answer"


def test_waiting_ends_with_the_failure_or_the_timeout():
    failed = JOB | {"state": "failed", "error": {"code": "no-model", "message": "Why."}}
    with scripted((200, JOB, {}), (200, JOB, {}), (200, failed, {})) as (client, _):
        with pytest.raises(TimeoutError):
            client.jobs.wait("job_1", timeout=0)
        with pytest.raises(netsid_client.JobError, match="Why") as raised:
            client.jobs.wait("job_1")
    assert (raised.value.code, raised.value.job_id) == ("no-model", "job_1")
