"""A model gives back the plant that it was made from."""

from dataclasses import replace
from pathlib import Path

import pytest

from netsid import Model, Plant, read_plant
from netsid.plant.network import Network
from tests.report.models import MARKUP, first_order, graph, layout


@pytest.mark.parametrize(
    "plant",
    [
        graph([[1], [], [0, 1]], MARKUP) | {"shared_inputs": ["outside"]},
        layout("grid", 3, 4, inputs=("line1.u{i}", "v{i}_{i}2", "steam")) | {"shared_inputs": ["t1"]},
        layout("ring", 12),
        layout("chain", 1),
    ],
)
def test_the_plant_comes_back_as_it_was_written(plant):
    found = first_order(plant).plant
    assert found == Plant.parse(plant) == read_plant(found.model_dump_json().encode())


def test_a_layout_with_another_neighbor_is_listed_in_full():
    model = first_order(layout("chain", 3))
    plant = replace(model, network=replace(model.network, neighbors=((1, 2), (0, 2), (1,)))).plant
    assert plant.layout is None
    assert [own.neighbors for own in plant.subsystems] == [("s2", "s3"), ("s1", "s3"), ("s2",)]


def test_a_file_of_the_first_release_has_its_plant():
    model = Model.load(Path(__file__).with_name("model-v1.npz"))
    again = Network.of(model.plant)
    for field in ("names", "input_names", "output_names", "inputs", "outputs", "neighbors", "shared"):
        assert getattr(again, field) == getattr(model.network, field)
