"""Fixtures that several folders use. Each imports what it needs, so that the core's tests start quickly."""

import os
import secrets
from contextlib import closing

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def postgres():
    from tests.servers import Postgres

    with closing(Postgres()) as server:
        yield server


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def new_database(request):
    """Gives the settings of an empty database of each kind."""
    if request.param == "sqlite":
        return dict
    server = request.getfixturevalue("postgres")
    return lambda: {"database_url": server.create(f"test_{secrets.token_hex(6)}")}


@pytest.fixture(scope="session")
def logs(tmp_path_factory):
    from tests.service.rooms import Logs

    return Logs(tmp_path_factory.mktemp("logs"))


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """A real service that needs a key; `stack.key` is one."""
    from tests.stack import serve

    with serve(tmp_path_factory.mktemp("stack")) as running:
        running.key = running.store.keys.create("tests")[1]
        yield running
