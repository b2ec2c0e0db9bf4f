"""What the gateway's tests send, and what they expect of every refusal."""

import io
from contextlib import contextmanager

import httpx
import numpy as np

from netsid_worker.settings import Settings
from tests.stack import NETSID, Program, until

QUICK = {"method": "subspace", "order": 1}
CHAIN = {"layout": {"kind": "chain", "shape": [3]}, "inputs": ["u{i}"], "outputs": ["y{i}"]}
SIMULATION = {"system": "heat", "layout": {"kind": "chain", "shape": [4]}, "samples": 600}
WAIT = {"Prefer": "wait=120"}
A = 0.6 * np.eye(3) + 0.15 * (np.eye(3, k=1) + np.eye(3, k=-1))


def signals(seed=0, samples=900):
    """Inputs and outputs of a chain of three first-order subsystems."""
    rng = np.random.default_rng(seed)
    u, x = rng.normal(size=(samples, 3)), np.zeros((samples, 3))
    for k in range(1, samples):
        x[k] = A @ x[k - 1] + u[k - 1]
    return u, 20 + x + 0.02 * rng.normal(size=x.shape)


def npz(**arrays):
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def connect(url):
    return httpx.Client(base_url=url, timeout=150, trust_env=False)


def answer(response, status=200):
    assert response.status_code == status, response.text
    return response.json()


def upload(http, content, **parameters):
    return answer(http.post("/v1/datasets", content=content, params=parameters), 201)["id"]


def finish(http, body, route="/v1/jobs"):
    """The result of a job that must succeed."""
    job = answer(http.post(route, json=body, headers=WAIT), 202)
    assert job["state"] == "succeeded", job
    return answer(http.get(f"/v1/jobs/{job['id']}/result"))


def refusal(response, status, code):
    """The detail of a well-formed problem."""
    problem = answer(response, status)
    assert response.headers["content-type"] == "application/problem+json"
    assert (problem["type"], problem["code"]) == (f"urn:netsid:problem:{code}", code), problem
    assert (problem["status"], problem["request_id"]) == (status, response.headers["x-request-id"])
    return problem["detail"]


def walk(http, route, **parameters):
    """All items of a list."""
    page = answer(http.get(route, params=parameters))
    yield from page["items"]
    while page["next"]:
        page = answer(http.get(route, params=parameters | {"cursor": page["next"]}))
        yield from page["items"]


@contextmanager
def lone_gateway(folder, **settings):
    """A gateway process with no broker and no worker, so that its jobs stay queued."""
    settings = Settings(**{"data_dir": folder / "data", "port": 0} | settings)
    with Program([*NETSID, "gateway"], folder / "gateway.log", settings.environment()) as program:

        def listening():
            return [c.laddr.port for c in program.process.net_connections() if c.status == "LISTEN"]

        program.settings = settings
        program.port = until(lambda: program.running() and listening(), "the gateway to listen")[0]
        with connect(f"http://127.0.0.1:{program.port}") as program.http:
            answer(program.http.get("/healthz"))
            yield program
