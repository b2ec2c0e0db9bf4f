"""Steps that kill their process or never answer, in a real worker on both databases."""

import psutil
import pytest

from netsid_worker.store import schema
from netsid_worker.store.steps import MOST_ATTEMPTS
from tests.servers import Cluster
from tests.stack import alive, until
from tests.worker import script
from tests.worker.script import Run


@pytest.fixture(scope="module")
def store(new_database, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with Cluster(
        folder, script.ENVIRONMENT, lease_seconds=5, max_step_seconds=3, **new_database()
    ) as cluster:
        cluster.start_worker()
        yield cluster.store


def test_a_step_that_always_kills_its_process_fails_its_job_alone(store, tmp_path):
    run = Run(store, tmp_path, act="die")
    other = store.jobs.submit(script.ordinary(store))
    error = script.wait(store, run.id).error
    assert error["code"] == "step-crashed"
    assert (
        "Step 1 of the stage 'scripted' failed 3 times. The last time, its process died" in error["message"]
    )
    assert len(run.starts()) == MOST_ATTEMPTS
    script.assert_succeeds_once(store, other.id)


def test_a_step_past_its_time_limit_is_ended(store, tmp_path):
    run = Run(store, tmp_path, act="hang")
    process = psutil.Process(run.wait_for_start())
    error = script.wait(store, run.id).error
    assert (error["code"], len(run.starts())) == ("step-timeout", 1)
    assert "NETSID_MAX_STEP_SECONDS" in error["message"]
    until(lambda: not alive(process), "its process to end", 10)


def test_cancel_ends_a_step_that_never_reports(store, tmp_path):
    run = Run(store, tmp_path, act="hang")
    process = psutil.Process(run.wait_for_start())
    with store.database.write() as connection:  # so that the time limit is not what ends it
        connection.execute(schema.steps.update().values(deadline=schema.steps.c.deadline + 3600))
    store.jobs.cancel(run.id)
    until(lambda: not alive(process), "its process to end", 10)
    assert (run.job.state, run.job.error) == ("canceled", None)
