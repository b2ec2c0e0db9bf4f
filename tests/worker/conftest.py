import secrets
from contextlib import ExitStack, closing

import pytest

from netsid_worker.settings import Settings
from netsid_worker.store import Store
from tests.worker.servers import Postgres


@pytest.fixture(scope="session")
def postgres():
    with closing(Postgres()) as server:
        yield server


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def new_database(request):
    """Gives the settings of an empty database of each kind."""
    if request.param == "sqlite":
        return dict
    server = request.getfixturevalue("postgres")
    return lambda: {"database_url": server.create(f"test_{secrets.token_hex(6)}")}


@pytest.fixture
def open_store(new_database, tmp_path):
    """Opens stores on one database and one folder, with no broker and no worker."""
    shared = {"data_dir": tmp_path / "data", **new_database()}
    with ExitStack() as stack:

        def open_one(migrate=True, **settings):
            store = stack.enter_context(closing(Store(Settings(**shared | settings))))
            if migrate:
                store.migrate()
            return store

        yield open_one


@pytest.fixture
def store(open_store):
    return open_store()
