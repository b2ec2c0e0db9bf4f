"""The application is called directly here, so that a request can come from any address."""

import socket
from contextlib import closing

import anyio
import httpx
import pytest

from netsid_service.gateway.app import create_app
from netsid_worker.settings import Settings
from tests.service.gateway.calls import SIMULATION, answer, refusal

pytestmark = pytest.mark.anyio


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
def app(tmp_path):
    app = create_app(Settings(data_dir=tmp_path, allowed_hosts=("netsid.example",)))
    with closing(app.state.gateway.store) as store:
        store.migrate()
        yield app


async def call(app, path="/v1/jobs", method="GET", *, client="127.0.0.1", key=None, headers=(), **options):
    headers = dict(headers) | ({"Authorization": f"Bearer {key}"} if key else {})
    transport = httpx.ASGITransport(app, client=(client, 1234))
    async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1:8000") as http:
        return await http.request(method, path, headers=headers, **options)


async def test_without_a_key_only_this_machines_own_programs_get_in(app):
    for host in ("127.0.0.1:8000", "LocalHost:1", "[::1]:8000", "netsid.example"):
        answer(await call(app, headers={"Host": host, "Origin": f"http://{host}"}))
    for host in ("evil.example", "127.0.0.1.evil.example", "evil.example@localhost", "localhost/x", "[", ""):
        for path in ("/v1/jobs", "/"):
            refusal(await call(app, path, headers={"Host": host}), 403, "foreign-host")
    for origin in ("http://evil.example", "null", "http://127.0.0.1:9999", ""):
        refusal(await call(app, method="POST", headers={"Origin": origin}), 403, "foreign-origin")
    refusal(
        await call(app, client="192.0.2.1", headers={"X-Forwarded-For": "127.0.0.1"}), 403, "foreign-client"
    )


async def test_without_a_key_nothing_gets_in_that_shows_a_proxy_or_claims_a_key(app):
    for name in ("Forwarded", "Via", "X-Forwarded-For", "X-Forwarded-Proto", "X-Real-IP", "CF-Connecting-IP"):
        for path in ("/v1/jobs", "/"):
            refusal(await call(app, path, headers={name: "127.0.0.1"}), 403, "foreign-proxy")
    for claim in ("Bearer netsid_of_another_store", "Basic dXNlcjpwYXNz", ""):
        refusal(await call(app, headers={"Authorization": claim}), 401, "invalid-key")


async def test_with_a_key_every_route_but_the_open_pages_needs_one(app):
    _, secret = app.state.gateway.store.keys.create("plant")
    elsewhere = {"client": "192.0.2.1", "headers": {"Host": "plant.example"}}
    for path, operations in app.openapi()["paths"].items():
        for method in operations if path not in ("/healthz", "/readyz") else ():
            response = await call(app, path, method)
            refusal(response, 401, "missing-key")
            assert response.headers["www-authenticate"] == "Bearer"
    refusal(await call(app, key=secret[:-1]), 401, "invalid-key")
    refusal(await call(app, "/docs/%2e%2e/v1/jobs"), 404, "unknown-route")
    answer(await call(app, key=secret, **elsewhere))
    for path in ("/", "/docs", "/docs/static/swagger-ui.css", "/openapi.json", "/healthz"):
        assert (await call(app, path, **elsewhere)).status_code == 200


async def test_a_key_is_checked_before_the_body_is_read(app):
    _, reader = app.state.gateway.store.keys.create("dashboard", read_only=True)
    asked = []

    async def body():
        asked.append(True)
        yield b"{}"

    for path in ("/v1/datasets", "/v1/jobs"):
        refusal(await call(app, path, "POST", content=body()), 401, "missing-key")
        refusal(await call(app, path, "POST", content=body(), key=reader), 403, "read-only-key")
    refusal(await call(app, "/v1/jobs/job_0", "DELETE", key=reader), 403, "read-only-key")
    assert not asked
    assert (await call(app, "/metrics", key=reader)).status_code == 200


async def test_revoking_the_last_key_opens_nothing(app):
    store = app.state.gateway.store
    key, secret = store.keys.create("plant")
    answer(await call(app, key=secret))
    store.keys.revoke(key.id)
    restarted = create_app(store.settings)
    with closing(restarted.state.gateway.store):
        for running in (app, restarted):
            refusal(await call(running, key=secret), 401, "invalid-key")
            refusal(await call(running), 401, "missing-key")


async def test_each_key_has_its_own_idempotency_keys(app):
    one, other = (app.state.gateway.store.keys.create(name)[1] for name in ("one", "other"))
    same = {"json": {"simulation": SIMULATION}, "headers": {"Idempotency-Key": "1"}}
    ids = [answer(await call(app, method="POST", key=key, **same), 202)["id"] for key in (one, other, one)]
    assert ids[0] == ids[2] != ids[1]


async def test_a_database_that_is_away_gives_503_and_lets_nobody_in(tmp_path):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        url = f"postgresql://netsid@127.0.0.1:{unheard.getsockname()[1]}/netsid"
        app = create_app(Settings(data_dir=tmp_path, database_url=url))
        with closing(app.state.gateway.store):
            response = await call(app)
            refusal(response, 503, "database-unavailable")
            assert int(response.headers["retry-after"]) > 0
            answer(await call(app, "/healthz"))
            assert refusal(await call(app, "/readyz"), 503, "not-ready").startswith("database: ")


async def test_an_upload_that_stalls_is_dropped(app, monkeypatch):
    monkeypatch.setattr("netsid_service.gateway.middleware._STALL_SECONDS", 0.05)
    (folder := app.state.gateway.store.settings.upload_dir).mkdir()

    async def body():
        yield b"u,y\n"
        await anyio.sleep_forever()

    refusal(await call(app, "/v1/datasets", "POST", content=body()), 408, "stalled-body")
    assert not list(folder.iterdir())


@pytest.mark.parametrize(
    ("broken", "status", "code"),
    [
        ("netsid_service.gateway.subprocess_tasks.read", 422, "reader-failed"),
        ("netsid_worker.store.datasets.Datasets.add", 500, "internal-error"),
    ],
)
async def test_only_the_readers_failure_is_blamed_on_the_file(app, monkeypatch, broken, status, code):
    async def in_this_process(function, *arguments, **_):
        return function(*arguments)

    store = app.state.gateway.store
    store.settings.upload_dir.mkdir()
    monkeypatch.setattr("anyio.to_process.run_sync", in_this_process)
    monkeypatch.setattr("netsid_service.gateway.subprocess_tasks._store", lambda _: store)
    monkeypatch.setattr(broken, lambda *_: 1 / 0)
    refusal(await call(app, "/v1/datasets", "POST", content=b"u,y\n1,2\n3,5\n"), status, code)


async def test_a_fault_of_our_own_is_logged_and_not_shown(app, caplog):
    app.add_api_route("/broken", lambda: {}["secret"])
    assert "secret" not in refusal(await call(app, "/broken"), 500, "internal-error")
    assert "KeyError: 'secret'" in caplog.text
