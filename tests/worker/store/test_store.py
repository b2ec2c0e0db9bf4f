"""The store on SQLite and PostgreSQL, with steps run by hand."""

import gc
import json
import os
import pickle
import resource
import shutil
import sqlite3
import subprocess
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import numpy as np
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import select, text

from netsid.data.dataset import Dataset
from netsid.errors import InputError, LimitError
from netsid_worker import errors, requests
from netsid_worker.runner import Runner
from netsid_worker.settings import Settings
from netsid_worker.startup import opened
from netsid_worker.store import schema
from netsid_worker.store.resources import new_id
from netsid_worker.store.steps import MOST_ATTEMPTS
from netsid_worker.upkeep.sweep import DAY, ORPHAN_SECONDS, sweep
from tests import needs
from tests.worker import script

SIMULATION = {"layout": {"kind": "chain", "shape": [4]}, "samples": 600}


def work(store):
    Runner(store, "worker").work()


def change(store, table, **values):
    with store.database.write() as connection:
        connection.execute(table.update().values(values))


def blob_keys(store):
    return {key for folder in ("datasets", "models", "scratch") for key, _ in store.blobs.scan(folder)}


@contextmanager
def files_limited_to(size):
    """The kernel refuses longer files, as a full disk would."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_migrations_give_the_declared_schema(store):
    with store.database.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


def test_a_database_of_a_newer_release_is_refused(store):
    with store.database.write() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(errors.SetupError, match="newer netsid"):
        store.migrate()


def test_blobs_of_another_database_are_refused_and_never_swept(store):
    store.datasets.add(script.example()[0])
    change(store, schema.installation, id="another")
    for action in (store.migrate, lambda: sweep(store)):
        with pytest.raises(errors.SetupError, match="not those of this database"):
            action()


def test_lists_page_newest_first_while_rows_come_and_go(store):
    ids = [store.datasets.add(Dataset(["a"], [[n]]), name=f"<{n}>\0").id for n in range(5)]
    first = store.datasets.page(2)
    store.datasets.delete(ids[3])
    store.datasets.add(Dataset(["a"], [[9]]))
    rest = store.datasets.page(3, first.next_cursor)
    assert [entry.id for entry in first.items + rest.items] == ids[::-1]
    assert (rest.next_cursor, rest.items[-1].name) == (None, "<0>\0")
    with pytest.raises(InputError, match="cursor"):
        store.datasets.page(2, "9" * 30)
    for id in (ids[3], "\0", "../installation/id"):
        with pytest.raises(errors.NotFoundError) as caught:
            store.datasets.record(id)
        assert pickle.loads(pickle.dumps(caught.value)).message == caught.value.message


def test_keys_are_hashed_and_revoking_the_last_keeps_the_service_shut(store):
    assert not store.keys.required()
    key, secret = store.keys.create("historian", read_only=True)
    assert store.keys.check(secret) == key
    assert key.read_only
    assert store.keys.check(secret[:-1]) is None
    with store.database.read() as connection:
        assert secret.removeprefix("netsid_") not in str(connection.execute(select(schema.keys)).all())
    assert store.keys.revoke(key.id).revoked_at
    assert store.keys.check(secret) is None
    assert store.keys.required()


def test_every_kind_of_job_runs_and_leaves_no_scratch(store):
    identify = script.ordinary(store)
    id = store.jobs.submit(identify).id
    with pytest.raises(errors.ConflictError, match="no result yet"):
        store.jobs.result(id)
    work(store)
    script.assert_succeeds_once(store, id)
    model, body = store.jobs.get(id).model, {"dataset": identify.dataset}
    others = [
        requests.SimulationRequest(simulation=SIMULATION, options=script.OPTIONS),
        requests.AnalysisRequest(analysis={}, model=model),
        requests.AnalysisRequest(analysis={}, simulation=SIMULATION),
        requests.CheckBody(**body).for_model(model),
        requests.PredictionBody(**body, options={"steps": 3}).for_model(model),
        requests.ResponseBody(**body).for_model(model),
    ]
    ids = [store.jobs.submit(request).id for request in others]
    assert [store.jobs.request(id) for id in ids] == others
    work(store)
    assert [(store.jobs.get(id).state, store.jobs.get(id).error) for id in ids] == [("succeeded", None)] * 6
    table = store.jobs.result(ids[-1])["dataset"]
    record, measured = store.datasets.record(table), script.example()[0]
    assert (record.lengths, record.sample_time) == ((600,), measured.sample_time)
    assert np.corrcoef(record.read([record.names.index("y2")])[:, 0], measured["y2"])[0, 1] > 0.95
    assert json.loads(store.datasets.description(table))["samples"] == 600
    assert not list(store.blobs.scan("scratch"))


def test_an_idempotency_key_makes_one_job_under_a_race(store):
    request = script.ordinary(store)
    with ThreadPoolExecutor(8) as threads:
        ids = set(threads.map(lambda _: store.jobs.submit(request, "key").id, range(8)))
    assert [job.id for job in store.jobs.page().items] == list(ids)
    with pytest.raises(errors.ConflictError, match="Idempotency-Key"):
        store.jobs.submit(script.ordinary(store), "key")
    work(store)
    store.datasets.delete(request.dataset)
    assert {store.jobs.submit(request, "key").id} == ids


def test_the_queue_limit_holds_under_a_race(open_store):
    store = open_store(max_queued_jobs=3)
    request = script.ordinary(store)
    first = store.jobs.submit(request, "key")
    with ThreadPoolExecutor(8) as threads:
        faults = [
            future.exception() for future in [threads.submit(store.jobs.submit, request) for _ in range(8)]
        ]
    assert sum(isinstance(fault, errors.QueueFullError) for fault in faults) == 6
    assert store.counts().jobs["queued"] == 3
    assert store.jobs.submit(request, "key").id == first.id


@pytest.mark.parametrize("limit", ["max_job_memory", "max_job_cells", "max_job_steps"])
def test_a_job_past_a_limit_is_refused(open_store, limit):
    store = open_store(**{limit: 1})
    with pytest.raises(LimitError, match=f"NETSID_{limit.upper()}"):
        store.jobs.submit(requests.SimulationRequest(simulation=SIMULATION | {"runs": 2}))
    assert not store.jobs.page().items


def test_what_a_job_reads_cannot_be_deleted_until_it_ends(store):
    request = script.ordinary(store)
    id = store.jobs.submit(request).id
    with pytest.raises(errors.ConflictError, match=id):
        store.datasets.delete(request.dataset)
    claim = store.steps.claim("worker", 1)
    store.jobs.delete(id)
    store.datasets.delete(request.dataset)
    assert not store.steps.report(claim, 0.5)
    assert store.steps.commit(claim, {"late": b"work"}) is None
    assert not blob_keys(store)
    assert not store.steps.held_by("worker")


def test_only_the_current_attempt_commits_and_only_once(store, tmp_path):
    run = script.Run(store, tmp_path)
    stale = store.steps.claim("frozen", 1)
    change(store, schema.steps, lease_until=0)
    store.steps.recover_expired()
    current = store.steps.claim("healthy", 2)
    assert (current.stage, current.position) == (stale.stage, stale.position)
    assert store.steps.commit(stale, {"part": b"stale"}) is None
    assert store.steps.commit(current, {"empty": b"", "part": b"current"}) is not None
    assert store.steps.commit(current, {"empty": b"", "part": b"current"}) is None
    assert (store.steps.load(run.id, "part"), store.steps.load(run.id, "empty")) == (b"current", b"")
    assert len(script.scratch(store, run.id)) == 1


def test_a_claim_whose_answer_was_lost_is_given_again(store):
    store.jobs.submit(script.ordinary(store))
    claims = [store.steps.claim("worker", 1) for _ in range(MOST_ATTEMPTS + 1)]
    assert len({(claim.stage, claim.position) for claim in claims}) == 1
    assert len(store.steps.held_by("worker")) == 1


def test_young_jobs_go_first_and_old_ones_take_turns(store):
    request = requests.SimulationRequest(simulation=SIMULATION | {"runs": 20})
    old = [store.jobs.submit(request).id for _ in range(2)]
    change(store, schema.jobs, seconds_spent=1000, served_at=1)
    young = store.jobs.submit(script.ordinary(store)).id
    order = []
    for pid in range(5):
        order.append(store.steps.claim("worker", pid).job_id)
        time.sleep(0.002)
    assert order == [young, *old, *old]


def test_a_process_builds_a_pipeline_once_and_drops_it_with_the_job(store, monkeypatch):
    id = store.jobs.submit(
        requests.SimulationRequest(simulation=SIMULATION | {"runs": 3}, options=script.OPTIONS)
    ).id
    built, build = [], store.jobs.pipeline

    def watched(request):
        pipeline = build(request)
        built.append(weakref.ref(pipeline))
        return pipeline

    monkeypatch.setattr(store.jobs, "pipeline", watched)
    runner = Runner(store, "worker")
    runner.work()
    gc.collect()
    assert (store.jobs.get(id).state, [reference() for reference in built]) == ("succeeded", [None])


def test_a_crashing_guest_does_not_fail_the_job_that_gave_way(store):
    host, guest = (store.jobs.submit(script.ordinary(store)).id for _ in range(2))
    for _ in range(MOST_ATTEMPTS):
        assert store.steps.claim("worker", 1).job_id == host
        assert store.steps.claim("worker", 1, guest=True, prefer=guest).job_id == guest
        store.steps.recover_process("worker", 1)
    assert store.jobs.get(guest).error["code"] == "step-crashed"
    work(store)
    script.assert_succeeds_once(store, host)


def test_a_job_begun_by_another_release_starts_again(store):
    id = store.jobs.submit(script.ordinary(store)).id
    claim = store.steps.claim("worker", 1)
    change(store, schema.jobs, plan=claim.plan | {"release": "0.0.1"})
    store.steps.commit(claim, {"old-format": b"..."})
    work(store)
    script.assert_succeeds_once(store, id)


def test_a_full_disk_leaves_nothing_half_written(store):
    large = Dataset(["a", "b"], np.ones((500_000, 2)))
    with files_limited_to(4 * 2**20), pytest.raises(errors.StorageFullError):
        store.datasets.add(large)
    assert not store.datasets.page().items
    assert not blob_keys(store)
    assert store.datasets.add(large).samples == 500_000


def test_a_full_disk_fails_the_job_that_meets_it(store):
    id = store.jobs.submit(script.ordinary(store)).id
    work(store)
    inputs = store.datasets.add(Dataset.from_arrays(u=np.ones((150_000, 4))))
    before, model = blob_keys(store), store.jobs.get(id).model
    id = store.jobs.submit(requests.ResponseRequest(model=model, dataset=inputs.id)).id
    with files_limited_to(4 * 2**20):
        work(store)
    assert store.jobs.get(id).error["code"] == "storage-full"
    assert blob_keys(store) == before


def test_a_backup_restores_finished_and_unfinished_jobs(store, new_database, tmp_path):
    ids = [store.jobs.submit(script.ordinary(store)).id]
    work(store)
    ids.append(store.jobs.submit(script.ordinary(store)).id)
    backup, place = tmp_path / "backup", new_database()
    backup.mkdir()
    if place:
        source = store.settings.database_url.get_secret_value()
        dump = subprocess.check_output([needs.program("pg_dump"), "-Fc", source])
        subprocess.run([needs.program("pg_restore"), "-d", place["database_url"]], input=dump, check=True)
    else:
        with (
            closing(sqlite3.connect(store.settings.data_dir / "netsid.db")) as live,
            closing(sqlite3.connect(backup / "netsid.db")) as copy,
        ):
            live.backup(copy)
    shutil.copytree(store.settings.data_dir / "blobs", backup / "blobs")
    with opened(Settings(data_dir=backup, **place)) as restored:
        work(restored)
        for id in ids:
            script.assert_succeeds_once(restored, id)
    assert store.jobs.get(ids[1]).state == "queued"


def test_retention_keeps_everything_by_default_and_what_is_in_use_always(open_store):
    store = open_store()
    store.jobs.submit(script.ordinary(store))
    work(store)
    waiting = script.ordinary(store)
    id = store.jobs.submit(waiting).id
    for table in (schema.datasets, schema.models, schema.jobs):
        change(store, table, created_at=table.c.created_at - 8 * DAY)
    change(store, schema.jobs, finished_at=schema.jobs.c.finished_at - 8 * DAY)
    for keeping in (store, open_store(retention_days=9)):
        sweep(keeping)
        assert len(blob_keys(store)) == 5
    sweep(open_store(retention_days=7))
    assert [job.id for job in store.jobs.page().items] == [id]
    assert not store.models.page().items
    assert blob_keys(store) == set(store.datasets.blob_keys(waiting.dataset))


def test_the_sweep_removes_old_orphans_and_nothing_else(store):
    store.jobs.submit(script.ordinary(store))
    work(store)
    store.jobs.submit(script.ordinary(store))
    store.steps.commit(store.steps.claim("worker", 1), {"part": b"needed"})
    needed, root = blob_keys(store), store.blobs.backend.root
    orphans = [*store.datasets.blob_keys(new_id("dataset")), *store.models.blob_keys(new_id("model"))]
    for key in (*orphans, f"models/partial-{0:016}", f"scratch/{new_id('job')}.{0:016}"):
        store.blobs.put(key, [b"orphan"])
    for key in blob_keys(store):
        os.utime(root / key, (0, time.time() - 2 * ORPHAN_SECONDS))
    [young] = store.models.blob_keys(new_id("model"))
    store.blobs.put(young, [b"its row is on the way"])
    sweep(store)
    assert {str(path.relative_to(root)) for path in root.glob("*/*")} == {*needed, young, "installation/id"}
