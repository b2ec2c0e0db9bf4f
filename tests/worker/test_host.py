"""What netsid takes from the machine around it, and what it leaves."""

import os
import subprocess
import sys
from contextlib import closing

import pytest

from netsid.machine import cores
from netsid_worker.settings import Settings
from netsid_worker.store import Store
from tests import servers

V1 = {"cpu/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/", {"cpu.max": "10000 100000\n"}, 1),
        ("0::/", {"cpu.max": "max 100000\n"}, 64),
        ("0::/", {"cpu.max": ""}, 64),
        ("0::/plant/netsid", {"plant/cpu.max": "400000 100000", "plant/netsid/cpu.max": "max 100000"}, 4),
        ("3:cpuset:/\n2:cpu,cpuacct:/docker/1", V1 | {"cpu/cpu.cfs_quota_us": "200000\n"}, 2),
        ("1:cpu:/", V1 | {"cpu/cpu.cfs_quota_us": "-1\n"}, 64),
        (None, {}, 64),
    ],
)
def test_cores_obey_a_cpu_quota(tmp_path, monkeypatch, groups, files, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    tree = {f"sys/fs/cgroup/{name}": content for name, content in files.items()}
    for name, content in (tree | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert cores(tmp_path) == expected


def test_the_address_of_a_kubernetes_service_is_not_taken_for_a_port(monkeypatch):
    monkeypatch.setenv("NETSID_PORT", "tcp://10.96.0.7:80")
    assert (Settings().port, Settings(port=9000).port) == (8000, 9000)
    monkeypatch.setenv("NETSID_PORT", "eighty")
    with pytest.raises(ValueError, match="port"):
        Settings()


def test_another_programs_session_token_is_not_sent_to_s3(tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_SESSION_TOKEN", "theirs")
    with servers.receiver(204) as (host, calls):
        keys = {"s3_access_key_id": "ours", "s3_secret_access_key": "test"}
        settings = Settings(data_dir=tmp_path, blob_url="s3://plant", s3_endpoint=f"http://{host}", **keys)
        with closing(Store(settings)) as store:
            store.blobs.put("models/one", [b"content"])
    [(_, headers, _)] = calls
    assert "Credential=ours/" in headers["authorization"] and "theirs" not in str(headers)


def test_the_processes_that_only_oversee_load_no_numerical_library(tmp_path):
    code = """if True:
        import sys, netsid_service.supervisor, netsid_worker.tasks
        from netsid_worker import worker
        with worker.opened(worker.Settings(data_dir=sys.argv[1])) as store:
            worker.sweep(store)
            worker.Watchdog(store, "worker").guard()
        print(*sys.modules)"""
    for unwanted in ({"scipy", "numba"}, {"alembic"}):  # the second finds the schema in place
        loaded = subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True).split()
        assert not unwanted & set(loaded)
