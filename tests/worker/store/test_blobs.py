"""Blobs in a folder and on S3, and datasets kept in them."""

import secrets
import tracemalloc
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from netsid.data.dataset import Dataset
from netsid_worker.errors import BlobError, SetupError, UnavailableError
from netsid_worker.runner import Runner
from netsid_worker.settings import Settings
from netsid_worker.store import Store, datasets
from netsid_worker.upkeep import sweep
from tests import servers
from tests.worker import script

VALUES = np.random.default_rng(0).normal(size=(50, 12))
VALUES[7, 3] = np.nan


@pytest.fixture(scope="module")
def bucket():
    with servers.s3() as settings:
        yield settings


@pytest.fixture(scope="module", params=["folder", "s3"])
def store(request, tmp_path_factory):
    place = request.getfixturevalue("bucket") if request.param == "s3" else {}
    with closing(Store(Settings(data_dir=tmp_path_factory.mktemp("data"), **place))) as store:
        store.migrate()
        yield store


@pytest.fixture(scope="module")
def record(store):
    return store.datasets.record(
        store.datasets.add(Dataset([f"°{n}" for n in range(12)], VALUES, 0.5, 1e9)).id
    )


@given(st.lists(st.integers(0, 11), max_size=20))
def test_any_channels_come_back_as_they_were_stored(record, columns):
    np.testing.assert_array_equal(record.read(columns), VALUES[:, columns])
    assert (record.names[1], record.lengths, record.sample_time, record.start) == ("°1", (50,), 0.5, 1e9)


def test_only_the_channels_asked_for_are_fetched(store, record, monkeypatch):
    fetched, ranges = [], store.blobs.ranges
    monkeypatch.setattr(store.blobs, "ranges", lambda key, spans: fetched.extend(spans) or ranges(key, spans))
    record.read([9, 2, 3, 4, 2])
    assert [size for _, size in fetched] == [3 * 50 * 8, 50 * 8]


def test_a_dataset_larger_than_a_batch_is_stored_without_a_copy(store, monkeypatch):
    monkeypatch.setattr(datasets, "_BATCH_BYTES", 2**20)
    dataset = Dataset([f"c{n}" for n in range(100)], np.random.default_rng(1).normal(size=(30_000, 100)))
    tracemalloc.start()
    id = store.datasets.add(dataset).id
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(store.datasets.record(id).read(range(99, -1, -1)), dataset.values[:, ::-1])
    assert store.settings.blob_url or peak < dataset.values.nbytes / 2  # moto keeps its copy in this process


@pytest.mark.parametrize("size", [10, 9 * 2**20])
def test_a_blob_whose_source_breaks_never_appears(store, size):
    def chunks():
        yield bytes(size)
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        store.blobs.put("models/broken", chunks())
    assert not list(store.blobs.backend.scan("models"))
    with pytest.raises(FileNotFoundError):
        store.blobs.get("models/broken")
    store.blobs.discard(["models/broken"])


def test_samples_of_a_newer_release_are_refused(store, monkeypatch):
    with monkeypatch.context() as newer:
        newer.setattr(datasets, "VERSION", datasets.VERSION + 1)
        id = store.datasets.add(Dataset(["a"], [[1]])).id
    with pytest.raises(SetupError, match="newer netsid"):
        store.datasets.record(id)


def test_a_worker_that_shares_no_disk_runs_a_job(bucket, postgres, tmp_path):
    place = bucket | {"blob_url": "s3://plant-data/cluster", "database_url": postgres.create("no_disk")}
    with servers.Cluster(tmp_path, script.ENVIRONMENT, **place) as cluster:
        cluster.start_worker(data_dir=tmp_path / "other-host")
        run = script.Run(cluster.store, tmp_path / "run", width=2)
        run.finish()
        script.until(lambda: not script.scratch(cluster.store, run.id))
    assert not [*(tmp_path / "data").iterdir(), *(tmp_path / "other-host").iterdir()]


def test_s3_needs_explicit_keys():
    with pytest.raises(ValueError, match="NETSID_S3_ACCESS_KEY_ID"):
        Settings(blob_url="s3://plant-data")


@pytest.fixture(params=["folder", "s3"])
def place(request, tmp_path):
    """The settings of a store that nobody has used."""
    chosen = {"data_dir": tmp_path / "data"}
    if request.param == "s3":
        chosen |= request.getfixturevalue("bucket") | {"blob_url": f"s3://plant-data/{secrets.token_hex(4)}"}
    return chosen


def test_other_peoples_files_are_never_swept(place, monkeypatch):
    theirs = {"datasets/furnace.csv", "datasets/dataset_1.json", "models/model_2024.npz", "scratch/notes"}
    theirs |= {f"models/models/model_{0:020}.npz", "scratch/partial-results"}
    monkeypatch.setattr(sweep, "ORPHAN_SECONDS", -60)
    with closing(Store(Settings(**place))) as store:
        for key in theirs:
            store.blobs.put(key, [b"theirs"])
        store.migrate()
        store.datasets.draft(Dataset(["a"], [[1]]))
        sweep.sweep(store)
        assert {key: store.blobs.get(key) for key in theirs} == dict.fromkeys(theirs, b"theirs")
        assert not list(store.blobs.scan("datasets"))


def test_a_new_database_does_not_adopt_the_datasets_of_another(place):
    with closing(Store(Settings(**place))) as store:
        store.datasets.draft(Dataset(["a"], [[1]]))  # as in a copy that lacks the marker
        with pytest.raises(SetupError, match="not those of this database"):
            store.migrate()


def two_jobs(store):
    """The ids of two queued jobs, and the key of the samples that the first one needs."""
    store.migrate()
    requests = [script.ordinary(store) for _ in range(2)]
    return *(store.jobs.submit(one).id for one in requests), store.datasets.blob_keys(requests[0].dataset)[0]


def assert_only_the_first_fails(store, first, second, key, reason):
    Runner(store, "worker").work()
    error = store.jobs.get(first).error
    assert error["code"] == "blob-unusable" and key in error["message"] and reason in error["message"]
    script.assert_succeeds_once(store, second)


@pytest.mark.parametrize("reason", ["Input/output error", "Is a directory", "cut short", "damaged"])
def test_a_bad_file_fails_its_job_and_others_go_on(tmp_path, reason):
    with closing(Store(Settings(data_dir=tmp_path))) as store:
        first, second, key = two_jobs(store)
        path = store.blobs.backend.root / key
        content = path.read_bytes()
        path.unlink()
        {
            "Input/output error": lambda: path.symlink_to("/proc/self/mem"),  # its start is never mapped
            "Is a directory": path.mkdir,
            "cut short": lambda: path.write_bytes(content[:-8]),
            "damaged": lambda: path.write_bytes(bytes(len(content))),
        }[reason]()
        assert_only_the_first_fails(store, first, second, key, reason)


def test_a_denied_object_fails_its_job_but_a_denied_bucket_is_an_outage(bucket, tmp_path):
    """nginx stands for the bucket's policy."""
    rules = f"""location / {{
        if (-f $document_root/all) {{ return 403; }}
        if (-f $document_root$uri) {{ return 403; }}
        root {tmp_path}/denied; proxy_pass {bucket["s3_endpoint"]};
    }}"""
    with servers.nginx(tmp_path, rules) as url:
        place = bucket | {"s3_endpoint": url, "blob_url": "s3://plant-data/policy"}
        with closing(Store(Settings(data_dir=tmp_path / "data", **place))) as store:
            first, second, key = two_jobs(store)
            (rule := tmp_path / "denied/plant-data/policy" / key).parent.mkdir(parents=True)
            rule.touch()
            assert_only_the_first_fails(store, first, second, key, "S3 denies access")
            assert store.readiness()["blobs"] is None
            with pytest.raises(BlobError):
                store.blobs.put(key, [b"new"])
            (tmp_path / "denied/all").touch()
            with pytest.raises(UnavailableError):
                store.blobs.get(key)
            assert store.readiness()["blobs"]
