"""Fixtures that several folders use. Each imports what it needs, so that the core's tests start quickly."""

import gc
import os
import secrets
from contextlib import closing

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

# These take longest. Begun last, one of them would leave the other cores idle.
FIRST = ("test_docs.py", "test_supervisor.py", "test_page.py", "test_survival.py", "test_stored.py")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What is imported now stays, so the collector need not look through it, now or during the tests."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Under `--dist loadgroup` a file stays in one process, and so do all files that share `keyless`."""
    sharing = {item.path for item in items if "keyless" in item.fixturenames}
    for item in items:
        group = "keyless" if item.path in sharing else item.nodeid.partition("::")[0]
        item.add_marker(pytest.mark.xdist_group(group))
    items.sort(key=lambda item: item.path.name not in FIRST)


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


@pytest.fixture(scope="session")
def keyless(tmp_path_factory):
    """A real service without keys. Its tests must put up with what others have stored."""
    from tests.stack import Service

    with Service(tmp_path_factory.mktemp("keyless")) as service:
        service.start()
        yield service


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """A real service that needs a key; `stack.key` is one."""
    from tests.stack import serve

    with serve(tmp_path_factory.mktemp("stack")) as running:
        running.key = running.store.keys.create("tests")[1]
        yield running
