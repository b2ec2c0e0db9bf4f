"""`netsid serve` keeps its children running, and takes them along when it ends."""

import gzip
import os
import shutil
import signal
import socket
from contextlib import closing

import httpx
import pytest

from netsid_service import supervisor
from netsid_service.gateway.listener import listen
from netsid_worker.broker import embedded_socket
from netsid_worker.errors import SetupError
from netsid_worker.settings import Settings
from netsid_worker.startup import opened
from netsid_worker.store import Store
from tests.servers import Redis, free_port
from tests.service.gateway.calls import connect, upload
from tests.stack import Stack, alive, serve, until
from tests.worker import script
from tests.worker.script import Run


def test_one_job_outlives_every_process_of_the_service(new_database, tmp_path):
    # Too long for a socket's address, and with characters that mean something in a URL.
    data_dir = tmp_path / ("plant #1? 100% é" + "x" * 120)
    settings = {"data_dir": data_dir, "lease_seconds": 2.5, **new_database()}
    with serve(tmp_path, script.ENVIRONMENT, **settings) as stack:
        with pytest.raises(SetupError, match="Another `netsid serve`"):
            supervisor.serve(stack.settings)
        run = Run(stack.store, tmp_path / "run")
        run.wait_for_start()

        for name in ("gateway", "broker"):
            stack.child(name).kill()
        until(lambda: stack.log().count("child started") == 5, "the restarts")
        until(lambda: httpx.get(f"{stack.url}/readyz", timeout=60).is_success, "readiness on the same port")

        if "database_url" in settings:
            stack.child("worker").kill()
        else:  # frozen, it may hold SQLite's lock for good
            os.killpg(os.getpgid(stack.child("worker").pid), signal.SIGSTOP)
        run.wait_for_start(2)

        family = stack.family()
        stack.popen.kill()
        until(lambda: not any(map(alive, family)), "all its processes to end", 10)

    with serve(tmp_path, script.ENVIRONMENT, **settings) as stack:
        run.store = stack.store
        run.wait_for_start(3)
        run.finish()
        assert httpx.get(f"{stack.url}/v1/jobs/{run.id}/result").json()["model"] == run.job.model

        interrupted = Run(stack.store, tmp_path / "interrupted", act="hang")
        interrupted.wait_for_start()
        family = stack.family()
        stack.popen.send_signal(signal.SIGINT)
        assert stack.popen.wait(30) == 0
        until(lambda: not any(map(alive, family)), "all its processes to end", 10)
        assert stack.store.counts().steps_waiting == 1
        assert "Traceback" not in stack.log()


def test_folders_that_are_cleaned_away_come_back_and_other_files_stay(tmp_path):
    data_dir = tmp_path / ("x" * 120)  # so that the broker's socket lies in /tmp
    theirs = [data_dir / name for name in ("uploads/furnace.csv", "broker/log", "tmp/notes")]
    for path in theirs:
        path.parent.mkdir(parents=True)
        path.write_text("theirs")
    with serve(tmp_path, data_dir=data_dir, lease_seconds=2) as stack, connect(stack.url) as http:
        packed = gzip.compress(b"u,y\n1,2\n3,5\n")
        upload(http, packed)
        for folder in (stack.child("gateway").environ()["TMPDIR"], embedded_socket(stack.settings).parent):
            shutil.rmtree(folder)
        upload(http, packed)
        until(lambda: embedded_socket(stack.settings).exists(), "the broker to be back")
    assert [path.read_text() for path in theirs] == ["theirs"] * 3


def test_the_service_is_ready_only_when_its_worker_has_reached_the_broker(tmp_path):
    with closing(Redis(tmp_path)) as redis:
        redis.kill()
        settings = Settings(data_dir=tmp_path / "data", port=free_port(), workers=1, broker_url=redis.url)
        with opened(settings) as store, Stack(tmp_path, settings, store) as stack:
            until(lambda: stack.running() and store.counts().worker_slots, "the pool")
            with connect(f"http://127.0.0.1:{settings.port}") as http:
                assert "broker" in http.get("/readyz").text
            until(lambda: stack.log().count("Cannot connect") > 1, "the worker's second try")
            assert "is ready" not in stack.log()
            redis.start()
            stack.wait_until_ready()


def test_a_taken_port_is_named_and_other_addresses_need_a_key(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        for host, refusal in (("localhost", f"port {port}"), ("0.0.0.0", "netsid keys create")):
            with closing(Store(Settings(data_dir=tmp_path, host=host, port=port))) as store:
                store.migrate()
                with pytest.raises(SetupError, match=refusal):
                    listen(store)


def test_settings_reach_a_child_unchanged(monkeypatch):
    settings = Settings(
        max_job_memory="3GiB", allowed_hosts="A.example, b.example", database_url="postgresql://a:b@c/d"
    )
    monkeypatch.setenv("NETSID_RETENTION_DAYS", "1")
    for name, value in settings.environment().items():
        monkeypatch.setenv(name, value)
    assert Settings() == settings
    assert (settings.max_job_memory, settings.allowed_hosts) == (3 * 2**30, ("a.example", "b.example"))
