import pytest

from tests.service.gateway.calls import CHAIN, QUICK, connect, finish, npz, signals, upload


@pytest.fixture(scope="session")
def stack(keyless):
    return keyless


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
