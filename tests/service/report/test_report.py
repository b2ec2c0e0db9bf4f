import base64
import dataclasses
import html
import re
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pytest

from netsid.findings import Finding
from netsid_service import wording
from netsid_service.report import fit_map, local, render
from tests.service.report.models import MARKUP, assessed, first_order, graph, layout

PAIR = graph([[1], [0]])


def section(page, name):
    return re.search(rf'id="{name}">(.*?)</section>', page, re.DOTALL)[1]


def drawing(part):
    return base64.b64decode(re.search(r'base64,([^"]*)', part)[1]).decode()


def test_verdict_and_findings_come_first_and_users_text_stays_text():
    findings = [Finding(code="poor-fit", message=f"Look at {MARKUP}.", channel=MARKUP + "!")]
    page = render(assessed(first_order(graph([[1], [0, 2], []], MARKUP)), [99, 60, 99], findings=findings))
    assert re.findall(r'<section[^>]* id="([^"]*)"', page) == [
        *("verdict", "findings", "fit", "outputs", "subsystems", "singular-values", "residuals"),
        *("poles", "settings", "steps", "trials"),
    ]
    assert "<img src=x" not in page
    for name in ("verdict", "findings", "outputs", "subsystems", "steps"):
        assert MARKUP in html.unescape(section(page, name))
    assert all(address.startswith("data:") for address in re.findall(r'(?:src|href)="([^"]*)"', page))


def test_a_large_network_gives_a_small_page_that_still_shows_its_one_bad_subsystem():
    vaf = np.full(100_000, 99.0)
    vaf[31_234] = 12
    page = render(assessed(first_order(layout("chain", 100_000)), vaf))
    assert len(page) < 400_000
    assert re.search(r"<td>(s\d+)</td>", section(page, "subsystems"))[1] == "s31235"
    assert "worst of the subsystems in it" in section(page, "fit")
    assert ">25<" in drawing(section(page, "fit"))  # the axis reaches down to it
    assert "neighborhood of 300 subsystems around <bdi>s31235" in section(page, "poles")
    assert "neighborhood" in section(page, "steps")


@pytest.mark.parametrize(
    ("plant", "label"),
    [
        (layout("chain", 1), "subsystem"),
        (layout("ring", 5), "subsystem"),
        (layout("grid", 1, 7), "column"),
        (layout("grid", 130, 4), "column"),
        (layout("grid", 12, 3, 3), "layers 11 to 12"),
        (graph([[]]), "1"),
        (graph([[], [], [], []]), "4"),
        (graph([[j for j in range(i)] for i in range(30)]), "30"),  # noqa: C416
        (graph([[0] if i else [] for i in range(200)]), "subsystem"),
    ],
)
def test_every_shape_of_network_is_drawn(plant, label):
    network = first_order(plant).network
    vaf = np.linspace(-50, 100, len(network))
    vaf[1:2] = np.nan
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert f">{label}<" in drawing(fit_map.draw(network, vaf).uri)


def test_an_unstable_model_is_shown_by_its_prediction():
    page = render(assessed(first_order(PAIR, pole=1.03), stable=False))
    assert "not to simulate" in section(page, "verdict")
    assert "1.0500; a pole" in section(page, "poles")
    assert ">predicted one step ahead<" in drawing(section(page, "outputs"))
    assert ">simulated<" not in drawing(section(page, "outputs"))
    assert "settles at" not in section(page, "steps")


def test_a_model_is_called_unstable_even_if_its_tiles_ran_free():
    model = assessed(first_order(PAIR))
    summary = model.assessment.summary.model_copy(update={"spectral_radius": 1.02})
    assessment = dataclasses.replace(model.assessment, summary=summary)
    assert "<small>unstable</small>" in render(dataclasses.replace(model, assessment=assessment))


def test_missing_figures_and_inputs_are_said_to_be_missing():
    page = render(assessed(first_order(layout("chain", 3, inputs=())), np.nan))
    assert "could not be scored" in section(page, "verdict")
    assert "no inputs" in section(page, "steps")
    assert "nan" not in re.sub(r"base64,[^\"]*", "", page).lower()


def test_a_model_without_evidence_gives_one_page_in_any_thread_and_style():
    model = dataclasses.replace(first_order(graph([[]])), sample_time=None)
    with matplotlib.rc_context({"text.usetex": True}), ThreadPoolExecutor(3) as pool:
        (page,) = set(pool.map(render, [model] * 3))
    assert "no score" in section(page, "verdict")
    assert ">time (samples)<" in drawing(section(page, "steps"))


@pytest.mark.parametrize("size", [3, 2000])
def test_step_responses_are_those_of_the_whole_model(size):
    model = first_order(layout("chain", size), coupling=0.05)
    responses = local.step_responses(model, size // 2)
    assert [int(response.input[1:]) - 1 - size // 2 for response in responses] == [0, -1, 1]
    for response in responses:
        u = np.zeros((200, size))
        u[:, int(response.input[1:]) - 1] = 1
        y = model.simulate(u)[:, size // 2]
        np.testing.assert_allclose(response.values, y[: len(response.values)], atol=1e-9)
        assert response.gain == pytest.approx(y[-1], rel=1e-3)


def test_an_integrator_has_its_pole_at_one_and_no_gain():
    model = first_order(graph([[]]), pole=1.0)
    assert local.poles(model, 0).values.tolist() == [1]
    assert local.step_responses(model, 0)[0].gain is None


@pytest.mark.parametrize(
    ("vaf", "severity", "level"),
    [
        ([99, 90], "info", "good"),
        ([99, 90], "warning", "doubtful"),
        ([99, 60], "info", "doubtful"),
        ([40, 30], "info", "poor"),
        ([np.nan, np.nan], "info", "poor"),
    ],
)
def test_the_verdict_follows_fit_and_warnings(vaf, severity, level):
    model = assessed(first_order(PAIR), vaf, findings=[Finding(code="any", message="", severity=severity)])
    assert wording.verdict(model.assessment.summary).level == level
