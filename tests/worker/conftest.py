from contextlib import ExitStack, closing

import pytest

from netsid_worker.settings import Settings
from netsid_worker.store import Store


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
