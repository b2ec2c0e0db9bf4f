"""Real workers, Redis and both databases, each killed or frozen in the middle of a job."""

import json
import os
import signal
import time

import pytest

from netsid_worker.store.steps import MOST_ATTEMPTS
from tests.servers import Cluster
from tests.stack import alive, until
from tests.worker import script
from tests.worker.script import Run

LEASE = 2.5
RESTART_SECONDS = 30


@pytest.fixture(scope="module")
def cluster(new_database, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with Cluster(folder, script.ENVIRONMENT, lease_seconds=LEASE, **new_database()) as cluster:
        yield cluster


@pytest.fixture
def store(cluster):
    yield cluster.store
    for job in cluster.store.jobs.page().items:  # so that a failed test does not block the next
        cluster.store.jobs.cancel(job.id)


def owner(workers, pid):
    return next(worker for worker in workers if pid in [process.pid for process in worker.pool()])


def test_a_small_job_runs_inside_long_steps_and_cancel_stops_them(cluster, store, tmp_path):
    workers = cluster.workers(2)
    large = Run(store, tmp_path, width=100)
    large.wait_for_start(2)
    script.assert_succeeds_once(store, store.jobs.submit(script.ordinary(store)).id)
    until(lambda: large.job.progress > 0)
    assert (large.job.state, large.job.stage, len(large.starts())) == ("running", "scripted", 2)
    assert store.jobs.cancel(large.id).state == "canceled"
    until(lambda: all("step abandoned" in worker.log() for worker in workers), "the steps to stop", 10)
    assert len(large.starts()) == 2
    assert not script.scratch(store, large.id)
    lines = [json.loads(line) for line in workers[0].log().splitlines()]
    assert {"job_id": large.id, "request_id": "request-7", "stage": "scripted"}.items() <= next(
        line for line in lines if line["message"] == "step abandoned"
    ).items()


def test_a_step_that_raises_fails_its_job_with_a_reason(cluster, store, tmp_path):
    cluster.workers(2)
    refusing, raising = Run(store, tmp_path / "a", act="refuse"), Run(store, tmp_path / "b", act="raise")
    assert script.wait(store, refusing.id).error == {
        "code": "no-excitation",
        "message": "The inputs never move.",
    }
    assert "ZeroDivisionError" in script.wait(store, raising.id).error["message"]
    assert (len(refusing.starts()), len(raising.starts())) == (1, MOST_ATTEMPTS)


def test_a_killed_pool_process(cluster, store, tmp_path):
    cluster.workers(2)
    run = Run(store, tmp_path)
    os.kill(run.wait_for_start(), signal.SIGKILL)
    run.wait_for_start(2, RESTART_SECONDS)
    run.finish()


def test_a_frozen_worker_loses_its_step_and_works_again_when_thawed(cluster, store, tmp_path):
    workers = cluster.workers(2)
    run = Run(store, tmp_path / "a", act="hang")
    frozen = owner(workers, run.wait_for_start())
    # With the write lock in hand, so that the worker is not frozen while it holds SQLite's.
    with store.database.write():
        frozen.signal_all(signal.SIGSTOP)
    try:
        run.wait_for_start(2, RESTART_SECONDS)
        run.finish()
    finally:
        frozen.signal_all(signal.SIGCONT)
    both = Run(store, tmp_path / "b", width=2)
    both.wait_for_start(2)
    assert {owner(workers, pid) for pid in both.starts()[:2]} == set(workers)
    both.finish()
    run.finish()


def test_the_broker_is_down_at_submission_and_comes_back_empty(cluster, store, tmp_path):
    cluster.workers(2)
    running = Run(store, tmp_path / "a")
    running.wait_for_start()
    cluster.redis.kill()
    try:
        running.finish()
        until(lambda: not store.counts().steps_running)
        time.sleep(0.3)  # for its process to find that nothing else is waiting
        late = Run(store, tmp_path / "b")
        assert store.readiness()["broker"] == "The broker does not answer."
    finally:
        cluster.redis.start()
    late.wait_for_start(1, RESTART_SECONDS)
    late.finish()


def test_a_frozen_broker_does_not_hold_up_a_submission(cluster, store, tmp_path):
    cluster.workers(2)
    cluster.redis.program.signal_all(signal.SIGSTOP)
    try:
        run = Run(store, tmp_path)
        assert run.job.state in ("queued", "running")
    finally:
        cluster.redis.program.signal_all(signal.SIGCONT)
    run.finish()


def test_the_database_is_away_for_longer_than_a_lease(cluster, store, tmp_path, request):
    cluster.workers(2)
    run = Run(store, tmp_path)
    run.wait_for_start()
    if cluster.settings.database_url:
        postgres = request.getfixturevalue("postgres")
        postgres.crash()
        try:
            run.go()
            assert "database" in store.readiness()["database"]
            time.sleep(LEASE)
        finally:
            postgres.start()
    else:
        with store.database.write():  # nobody else can write
            run.go()
            time.sleep(LEASE)
    run.finish()


def test_a_killed_worker_leaves_no_process_and_loses_no_work(cluster, store, tmp_path):
    workers = cluster.workers(2)
    run = Run(store, tmp_path)
    victim = owner(workers, run.wait_for_start())
    family = victim.family()
    victim.popen.kill()
    run.wait_for_start(2, RESTART_SECONDS)
    run.finish()
    until(lambda: not any(map(alive, family)), "its processes to end", 10)


def test_a_stopped_worker_hands_its_step_back_at_once(cluster, store, tmp_path):
    worker, *others = cluster.workers(1)
    for other in others:
        other.stop()
    run = Run(store, tmp_path, act="hang")
    run.wait_for_start()
    worker.popen.terminate()
    assert worker.popen.wait(20) == 0
    counts = store.counts()
    assert (counts.steps_running, counts.steps_waiting, run.job.state) == (0, 1, "running")
