"""What a release offered is still offered. Anything may be added, as long as it is optional."""

from pathlib import Path

import pytest

from netsid_service.gateway.app import create_app
from netsid_worker.settings import Settings
from tests.promises.surface import REQUIRES, surface

LISTS = sorted(Path(__file__).parent.glob("releases/*/surface.txt"))


@pytest.fixture(scope="module")
def offered():
    return surface(create_app(Settings()).openapi())


@pytest.fixture(params=LISTS, ids=lambda path: path.parent.name)
def released(request):
    return set(request.param.read_text().splitlines())


def test_nothing_has_gone_missing(released, offered):
    assert sorted(line for line in released - offered if REQUIRES not in line) == []


def test_the_store_still_offers_its_classes():
    names = {}
    exec("from netsid_worker.store import *", names)
    classes = ("Counts", "DatasetEntry", "Job", "Key", "ModelEntry", "MonitorEntry", "Page", "Store")
    assert [names[name].__name__ for name in classes] == list(classes)
    assert "State" in names


def test_nothing_more_is_required(released, offered):
    new = [line for line in offered - released if REQUIRES in line]
    assert sorted(line for line in new if line.partition(REQUIRES)[0] in released) == []
