import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import netsid
from netsid import InputError, Plant, read_plant
from tests.reading.helpers import workbook, zipped

FIELDS = {
    "subsystems": [
        {
            "name": "Küche",
            "inputs": ["heater 1", "fan"],
            "outputs": ["T (°C, top)"],
            "neighbors": ["no", "01"],
        },
        {"name": "no", "outputs": ["1.10"], "neighbors": ["Küche"]},
        {"name": "01", "inputs": ["on"], "outputs": ["y3"]},
    ],
    "shared_inputs": ["sun"],
}
YAML = """\
# three rooms
subsystems:
  - name: Küche
    inputs: [heater 1, fan]
    outputs:
      - T (°C, top)
    neighbors: [no, 01]
  - {name: no, outputs: [1.10], neighbors: [Küche]}
  - name: 01
    inputs: [on]
    outputs: [y3]
shared_inputs: [sun]
"""
ROWS = [
    ["name", "inputs", "outputs", "neighbors", "shared inputs"],
    ["Küche", "heater 1, fan", "T (°C, top)", "no; 01", "sun"],
    ["no", "", "1.10", "Küche", ""],
    ["01", "on", "y3", "-", ""],
]
TABLE = "\n".join(",".join(f'"{cell}"' for cell in row) for row in ROWS)
TEXTS = {
    "JSON": json.dumps(FIELDS, ensure_ascii=False),
    "JSON with a comment": "// rooms\n" + json.dumps(FIELDS, ensure_ascii=False)[:-1] + ",}",
    "YAML": YAML,
    "YAML by name, without brackets": """---
shared_inputs: sun
subsystems:
  Küche:
    inputs: heater 1, fan
    outputs: T (°C, top)
    neighbors: no, 01
  no: &base {outputs: 1.10, neighbors: Küche}
  01:
    <<: *base
    inputs: on
    outputs: y3
    neighbors:
""",
    "YAML from a web page": "```yaml\n" + YAML.replace(": ", ":\xa0") + "```",
    "CSV": TABLE,
    "tabs": "\r\n".join(map("\t".join, ROWS)),
    "a title, other headings and numbered columns": """House;;
;;
Subsystem;Input 1;Input 2;Output;Neighbours;Shared input;Notes
Küche;heater 1;fan;T (°C, top);no 01;sun;south, warm
# the rest
no;;;1.10;Küche
01;on;;y3;;
""",
    "rows under a merged name": """name|input|output|neighbor|shared_inputs
Küche|heater 1|T (°C, top)|no|sun
|fan||01|
no||1.10|Küche|sun
01|on|y3||
""",
    "lists as pandas writes them": ",name,inputs,outputs,neighbors,shared_inputs\n"
    + "\n".join(
        f"{row},{own['name']},"
        + ",".join(f'"{own.get(field, [])}"' for field in ("inputs", "outputs", "neighbors"))
        + ",['sun']"
        for row, own in enumerate(FIELDS["subsystems"])
    ),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("form", TEXTS)
def test_every_form_gives_the_same_plant(form, encoding):
    assert read_plant(TEXTS[form].encode(encoding)) == Plant.parse(FIELDS)


def test_a_workbook_with_other_sheets():
    rows = [["House"], [], *([None, *row] for row in ROWS)]
    rows[3][2] = "heater 1\nfan"
    assert read_plant(workbook(Log=[["t", "y"], [0, 1]], Plant=rows)) == Plant.parse(FIELDS)


def test_a_layout_in_yaml():
    plant = read_plant(b'layout: {kind: ring, shape: 5, reach: 2}\ninputs: u{i}\noutputs: ["y{i}"]\n')
    assert (plant.layout.shape, plant.layout.reach, plant.inputs) == ((5,), 2, ("u{i}",))


def test_another_script_needs_its_encoding():
    content = "\n".join(["name,outputs", "печь,y"]).encode("cp1251")
    with pytest.raises(InputError, match="Set encoding"):
        read_plant(content)
    assert read_plant(content, {"encoding": "cp1251"}).subsystems[0].name == "печь"


def test_identify_takes_a_file(tmp_path):
    u = np.random.default_rng(0).normal(size=300)
    (tmp_path / "plant.csv").write_text("name,inputs,outputs\nkiln,u,y\n")
    dataset = netsid.read({"u": u, "y": np.convolve(u, [0, 1, 0.5])[:300]})
    result = netsid.identify(dataset, tmp_path / "plant.csv", {"method": "subspace", "order": 2})
    assert result.model.network.names == ("kiln",)


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (
            '{"subsystems": [{"name": "a", "outputs": ["y"], "outputs": ["z"]}]}',
            "'a' has the key 'outputs' twice",
        ),
        (
            YAML.replace("    inputs: [on]", "    outputs: [on]"),
            "Line 11 of the plant repeats the key 'outputs'",
        ),
        ("name,outputs,Outputs\na,y,z\n", "Line 1 of the plant has the column 'Outputs' twice"),
        ("name,outputs\na,y\na,z\n", "two subsystems are named 'a'"),
        ("name,outputs,nieghbors\na,y,b\n", "'nieghbors'. Did you mean 'neighbors'"),
        ("name,inputs\na,u\n", "lacks the column 'outputs'"),
        ("name,inputs,outputs\na,u,\n", "Line 2 of the plant gives 'a' no outputs"),
        ("name,inputs,outputs\na,u1,u2,y\n", "Line 2 of the plant has 'y' in a column without a name"),
        ("name,outputs\n", "no subsystem below it"),
        ("layout: {kind: chain, shape: [3]}\noutputs: [y{i}]\n", 'Line 2 .* as \\["y{i}"\\]'),
        ("subsystems: !!python/object/apply:os.getcwd []\n", "never followed"),
        (BOMB, "aliases"),
        ("subsystems: &a [*a]\n", "alias"),
        ("subsystems: " + "[" * 50 + "]" * 50, "nested"),
        ('{"subsystems": [', "line 1, column 17"),
        ("time,u,y\n0,1,2\n", "holds no plant"),
        ("", "holds no plant"),
        (zipped({"a.csv": "1"}), "holds no plant"),
        (bytes(range(256)), "holds no plant"),
    ],
    ids=lambda own: str(own)[:25],
)
def test_refusals_name_the_place(content, words):
    with pytest.raises(InputError, match=words):
        read_plant(content if isinstance(content, bytes) else content.encode())


def test_a_misspelled_field_gives_one_error():
    with pytest.raises(InputError) as caught:
        Plant.parse({"subsystems": [{"name": name, "ouputs": [name]} for name in "ab"]})
    assert caught.value.message == "plant.subsystems.0: unknown field 'ouputs'. Did you mean 'outputs'?"


@settings(max_examples=300)
@given(st.sampled_from(list(TEXTS.values())), st.data())
def test_a_damaged_file_gives_a_plant_or_a_clear_error(text, data):
    for _ in range(3):
        at, cut = data.draw(st.integers(0, len(text))), data.draw(st.integers(0, 9))
        text = (
            text[:at]
            + data.draw(st.text("\"'[]{}:,;-&*!?#|>%\\\n\t \x01\x85a1", max_size=3))
            + text[at + cut :]
        )
    try:
        assert read_plant(text.encode()).subsystems
    except InputError as error:
        assert len(error.message) > 20
