"""A gateway behind a real nginx that is set up as the manual says, under a sub-path."""

import re
from contextlib import ExitStack
from pathlib import Path

import pytest
from click.testing import CliRunner

from netsid_service.cli import main
from tests import servers
from tests.service.gateway.calls import SIMULATION, answer, connect, lone_gateway, refusal

MANUAL = Path(__file__).parents[3] / "docs" / "operations.md"


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    """Also has `proxy`, a client that goes through nginx, and `keyless`, what that got at first."""
    folder = tmp_path_factory.mktemp("proxy")
    [block] = re.findall(r"^```nginx\n(.*?)^```", MANUAL.read_text(), flags=re.S | re.M)
    with ExitStack() as stack:
        program = stack.enter_context(lone_gateway(folder))
        url = stack.enter_context(servers.nginx(folder, block.replace(":8000", f":{program.port}")))
        program.proxy = stack.enter_context(connect(f"{url}/netsid"))
        program.keyless = program.proxy.get("/v1/jobs")
        [advice] = re.findall(r"`netsid (keys create .*)`", program.log())
        key = CliRunner().invoke(main, advice).stdout.strip()
        program.proxy.headers["Authorization"] = program.http.headers["Authorization"] = f"Bearer {key}"
        yield program


def test_a_proxy_needs_the_key_that_the_gateway_asks_for_at_its_start(gateway):
    refusal(gateway.keyless, 403, "foreign-proxy")
    answer(gateway.proxy.get("/v1/jobs"))


def test_locations_stay_under_the_sub_path(gateway):
    requests = {
        "/v1/datasets": {"content": b"u,y\n1,2\n3,5\n"},
        "/v1/jobs": {"json": {"simulation": SIMULATION}},
    }
    for route, request in requests.items():
        made = gateway.proxy.post(route, **request)
        assert answer(gateway.proxy.get(made.url.join(made.headers["location"])))["id"] == made.json()["id"]
        for prefix in ("", "//other.example", "http://other.example", "/\\other.example"):
            made = gateway.http.post(route, headers={"X-Forwarded-Prefix": prefix}, **request)
            assert made.headers["location"] == f"{route}/{made.json()['id']}"


@pytest.mark.parametrize("route", ["/", "/docs"])
def test_pages_find_their_files_under_the_sub_path(gateway, route):
    page = gateway.proxy.get(route)
    addresses = re.findall(r"(?:src=|href=|url: )[\"']([^\"'#]+)", page.text)
    assert {gateway.proxy.get(page.url.join(address)).status_code for address in addresses} == {200}


def test_the_document_names_the_sub_path_only_to_those_who_came_by_it(gateway):
    assert answer(gateway.proxy.get("/openapi.json"))["servers"] == [{"url": "/netsid"}]
    assert "servers" not in answer(gateway.http.get("/openapi.json"))


def test_head_is_get_without_the_body(gateway):
    http = gateway.http
    dataset = http.post("/v1/datasets", content=b"u,y\n1,2\n3,5\n").headers["location"]
    for route in (
        "/",
        "/docs",
        "/static/page.css",
        "/healthz",
        "/readyz",
        "/none",
        dataset,
        f"{dataset}/data",
    ):
        got, head = http.get(route), http.head(route)
        assert (head.status_code, head.content) == (got.status_code, b"")
        for name in ("content-type", "content-length"):
            assert head.headers.get(name) == got.headers.get(name), route
    # This job never ends, and the connection is free again all the same.
    job = http.post("/v1/jobs", json={"simulation": SIMULATION}).headers["location"]
    assert http.head(f"{job}/events").headers["content-type"].startswith("text/event-stream")
    assert http.head(f"{job}/cancel").status_code == 405
    assert answer(http.get(job))["state"] == "queued"
    assert "Traceback" not in gateway.log()
