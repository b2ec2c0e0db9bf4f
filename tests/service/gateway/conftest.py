from contextlib import ExitStack

import pytest

from tests.service.gateway.calls import CHAIN, QUICK, connect, finish, npz, signals, upload
from tests.stack import serve


class Service(ExitStack):
    """A `netsid serve` that can be stopped and started again on the same folder and port."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.port = folder, 0

    def start(self):
        running = self.enter_context(serve(self.folder, port=self.port))
        self.url, self.store, self.settings = running.url, running.store, running.settings
        self.port = int(self.url.rpartition(":")[2])


@pytest.fixture(scope="session")
def stack(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("stack")) as service:
        service.start()
        yield service


@pytest.fixture(scope="session")
def http(stack):
    with connect(stack.url) as client:
        yield client


@pytest.fixture(scope="session")
def dataset(http):
    u, y = signals()
    return upload(http, npz(u=u, y=y), sample_time=2)


@pytest.fixture(scope="session")
def model(http, dataset):
    return finish(http, {"dataset": dataset, "plant": CHAIN, "options": QUICK})["model"]
