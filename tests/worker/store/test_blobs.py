"""Blobs in a folder and on S3, and datasets kept in them."""

import tracemalloc
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from netsid.data.dataset import Dataset
from netsid_worker.errors import SetupError
from netsid_worker.settings import Settings
from netsid_worker.store import Store, datasets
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
    assert not list(store.blobs.scan("models"))
    with pytest.raises(FileNotFoundError):
        store.blobs.get("models/broken")
    store.blobs.delete("models/broken")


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
