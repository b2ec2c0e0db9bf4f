"""No input gives a 500, or an answer outside the OpenAPI document.

A longer run, on PostgreSQL too: `FUZZ_EXAMPLES=300 pytest --timeout 0 tests/service/gateway/test_fuzzing.py`.
No worker runs here and no webhook host is allowed, so nothing that is accepted is ever acted on.
"""

import json
import os
import subprocess
import sys
from contextlib import ExitStack, closing

import pytest

from netsid import MonitorOptions
from netsid.simulation import simulate
from netsid.statespace import model_file
from netsid_worker.store import Store
from tests.servers import Postgres
from tests.service.gateway.calls import SIMULATION, answer, lone_gateway

LONG = "FUZZ_EXAMPLES" in os.environ
CHECKS = [
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
    "unsupported_method",
    "allow_header_conformance",
]
ODD = [None, True, -1, 0, 1e308, 5e-324, float("nan"), 2**64, "", "\0", "{i}{", [], [[]], {}, {"\0": {}}]


@pytest.fixture(scope="module", params=["sqlite", "postgresql"] if LONG else ["sqlite"])
def gateway(request, tmp_path_factory):
    settings = {"max_job_cells": 100_000, "max_job_memory": "512MiB", "max_queued_jobs": 100_000}
    with ExitStack() as stack:
        if request.param == "postgresql":
            settings["database_url"] = stack.enter_context(closing(Postgres())).create("fuzzed")
        program = stack.enter_context(lone_gateway(tmp_path_factory.mktemp("fuzzed"), **settings))
        store = stack.enter_context(closing(Store(program.settings)))
        simulated = simulate(SIMULATION)
        program.dataset = store.datasets.add(simulated.dataset).id
        program.model = store.models.add(model_file.to_bytes(simulated.model)).id
        program.monitor = store.monitors.create(program.model, MonitorOptions()).id
        store.monitors.update(program.monitor, simulated.dataset)
        # Without a key, the made-up ones that schemathesis sends would stop its requests at the door.
        program.http.headers["Authorization"] = f"Bearer {store.keys.create('fuzzer')[1]}"
        yield program


def variants(value):
    """`value` with one part of it replaced by an odd one."""
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        for part in (*ODD, *variants(value[key])):
            changed = value.copy()
            changed[key] = part
            yield changed


def test_one_odd_value_in_a_good_request(gateway):
    """Random bodies rarely name a real dataset and its channels, so they stop at the first check."""
    data, model = {"dataset": gateway.dataset}, f"/v1/models/{gateway.model}"
    layout = {"kind": "chain", "shape": [2], "reach": 1}
    options = {"order": {"s1": 2}, "delay": {"u1": 1}, "past": 5, "regularization": 0.1, "validation": 0.2}
    system = {"A": [[0.5]], "E": [[0.1]], "B": [[1]], "C": [[1]]}
    plant = {"layout": layout, "outputs": ["y{i}"], "inputs": ["u{i}"]}
    ahead = {"steps": 2, "inputs": {"u1": [1]}, "subsystems": ["s1"]}
    good = [
        ("/v1/jobs", data | {"plant": plant, "options": options}),
        ("/v1/jobs", {"simulation": {"system": system, "layout": layout, "snr_db": 20}, "webhook": None}),
        (f"{model}/identifications", data | {"name": "a", "labels": {"b": "c"}, "options": {"past": 5}}),
        (f"{model}/predictions", data | {"options": ahead}),
        (f"{model}/analyses", {"p": 2, "tolerance": 0.1, "subsystem": "s1"}),
        ("/v1/monitors", {"model": gateway.model, "name": "a", "options": {"span": 60}}),
        (f"/v1/monitors/{gateway.monitor}/samples", {"u1": 1, "y1": 1}),
        (f"/v1/monitors/{gateway.monitor}/samples", {"time": 600, "u1": 1, "y1": 1}),
        (f"/v1/monitors/{gateway.monitor}/forecast", ahead),
        (f"{model}/resized", {"layout": layout}),
    ]
    for route, body in good:
        assert gateway.http.post(route, json=body).is_success
        for odd in variants(body):
            response = gateway.http.post(route, content=json.dumps(odd))
            assert response.status_code < 500, (odd, gateway.log()[-3000:])


def test_schemathesis(gateway, tmp_path):
    job = answer(gateway.http.post("/v1/jobs", json={"simulation": SIMULATION}), 202)["id"]
    answer(gateway.http.post(f"/v1/jobs/{job}/cancel"))  # so that its events end
    ids = {"datasets": gateway.dataset, "jobs": job, "models": gateway.model, "monitors": gateway.monitor}
    (tmp_path / "schemathesis.toml").write_text(
        f'[parameters]\n"body.dataset" = "{gateway.dataset}"\n'
        + "".join(
            f'[[operations]]\ninclude-path-regex = "^/v1/{name}/"\nexclude-method = "DELETE"\n'
            f'parameters = {{ "path.id" = "{id}" }}\n'
            for name, id in ids.items()
        )
    )
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{gateway.http.base_url}/openapi.json"]
    command += ["--checks", ",".join(CHECKS), "--seed", "1", "--suppress-health-check", "all"]
    command += ["--max-examples", os.environ.get("FUZZ_EXAMPLES", "4"), "--no-shrink"]
    command += ["--phases", "examples,coverage,fuzzing" if LONG else "fuzzing"]
    command += ["--header", f"Authorization: {gateway.http.headers['Authorization']}"]
    command += ["--exclude-path", "/readyz"]  # with no worker, it is right to answer 503
    assert subprocess.run(command, cwd=tmp_path, env=os.environ | {"NO_PROXY": "*"}).returncode == 0
