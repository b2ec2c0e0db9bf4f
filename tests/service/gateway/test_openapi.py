"""The OpenAPI document is true: its examples work, and no answer lies outside it."""

import json
import re
from pathlib import Path

import pytest
import schemathesis

from tests.service.gateway.calls import WAIT, answer, refusal

ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def document(http):
    return answer(http.get("/openapi.json"))


def test_the_docs_page_needs_no_internet(http):
    page = http.get("/docs").text
    addresses = re.findall(r"(?:src=|href=|url: )[\"']([^\"']+)", page)
    assert len(addresses) >= 3
    for address in addresses:
        assert re.fullmatch(r"\w[\w./-]*", address)
        assert http.get(address).status_code == 200


def test_unknown_routes_and_methods_are_problems(http):
    for path in ("/v2/jobs", "/v1/jobs/", "/docs/static/nothing", "/static/nothing", "/%00", "/%ff"):
        refusal(http.get(path), 404, "unknown-route")
    response = http.put("/v1/jobs")
    refusal(response, 405, "method-not-allowed")
    assert response.headers["allow"] == "GET, HEAD, POST"


def test_every_example_works_and_its_answers_fit_the_document(http, document):
    schema = schemathesis.openapi.from_dict(document)

    def call(method, route, id="", **options):
        response = http.request(method, route.replace("{id}", id), **options)
        assert response.is_success, response.text
        schema[route][method].validate_response(response)
        return response.json()

    def content(route):
        return document["paths"][route]["post"]["requestBody"]["content"]

    def run_examples(route, id=""):
        made = {}
        for name, example in content(route)["application/json"]["examples"].items():
            body = json.dumps(example["value"]).replace("DATASET_ID", dataset)
            made[name] = call("POST", route, id, content=body, headers=WAIT)
            if "state" in made[name]:
                call("GET", "/v1/jobs/{id}/result", made[name]["id"])
        assert made
        return made

    dataset = call("POST", "/v1/datasets", content=content("/v1/datasets")["text/csv"]["example"])["id"]
    jobs = run_examples("/v1/jobs")
    assert call("GET", "/v1/jobs/{id}/result", jobs["dataset"]["id"])["vaf"]["simulation"]["min"] > 99
    for route, operations in document["paths"].items():
        if route.startswith("/v1/models") and "requestBody" in operations.get("post", {}):
            run_examples(route, jobs["identical" if route.endswith("resized") else "dataset"]["model"])
    body = content("/v1/monitors")["application/json"]["examples"]["example"]["value"]
    monitor = call("POST", "/v1/monitors", json=body | {"model": jobs["dataset"]["model"]})["id"]
    samples = "/v1/monitors/{id}/samples"
    assert call("POST", samples, monitor, content=content(samples)["text/csv"]["example"])["accepted"] == 1
    run_examples("/v1/monitors/{id}/forecast", monitor)
    for route, operations in document["paths"].items():
        if route.startswith("/v1/monitors") and "get" in operations:
            call("GET", route, monitor)
    for route in ("", "/{id}", "/{id}/subsystems", "/{id}/plant", "/{id}/provenance"):
        call("GET", f"/v1/models{route}", jobs["dataset"]["model"])
    call("GET", "/readyz")


def test_the_reference_has_every_route(document):
    text = (ROOT / "docs" / "api.md").read_text()
    routes = {f"{method.upper()} {path}" for path, methods in document["paths"].items() for method in methods}
    assert set(re.findall(r"^\| `((?:GET|POST|PATCH|DELETE) /[^`?]*)", text, re.MULTILINE)) == routes
