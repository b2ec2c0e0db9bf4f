import json

from tests.reading.helpers import workbook
from tests.service.gateway.calls import CHAIN, QUICK, answer, finish, refusal

ROUTE = "/v1/plants/parsed"


def test_a_plant_file_becomes_the_plant_of_a_job(http, dataset):
    plant = answer(http.post(ROUTE, content="layout: {kind: chain, shape: [3]}\ninputs: u{i}\noutputs: y{i}"))
    assert plant == CHAIN
    assert finish(http, {"dataset": dataset, "plant": plant, "options": QUICK})["subsystems"] == 3


def test_a_table_in_a_form_or_in_another_encoding(http):
    expected = {"subsystems": [{"name": "печь", "outputs": ["y1"]}]}
    rows = [["name", "outputs"], ["печь", "y1"]]
    assert answer(http.post(ROUTE, files={"file": workbook(Plant=rows)})) == expected
    content = "\n".join(map(",".join, rows)).encode("cp1251")
    assert "Set encoding" in refusal(http.post(ROUTE, content=content), 422, "ambiguous-encoding")
    assert answer(http.post(ROUTE, content=content, params={"encoding": "cp1251"})) == expected


def test_a_repeated_key_is_refused_and_a_misspelled_one_gives_one_error(http, dataset):
    plant = '{"subsystems": [{"name": "a", "inputs": ["u1"], "outputs": ["y1"], "inputs": ["u2"]}]}'
    body = f'{{"dataset": {json.dumps(dataset)}, "plant": {plant}}}'
    assert "'inputs' twice" in refusal(http.post(ROUTE, content=plant), 422, "invalid-plant")
    assert "'inputs' twice" in refusal(http.post("/v1/jobs", content=body), 422, "invalid-request")
    detail = refusal(
        http.post("/v1/jobs", content=body.replace("inputs", "inptus", 1)), 422, "invalid-request"
    )
    assert detail == "plant.subsystems.0: unknown field 'inptus'. Did you mean 'inputs'?"
