import base64
import dataclasses
import html
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import numpy as np
import pytest

from netsid.findings import Finding
from netsid.model import Model
from netsid.report import canvas, figures, fit_map, gain_table, poles, steps, thumbnail, wording
from netsid.report.page import render
from netsid.statespace.assessment import Labels
from netsid.statespace.gains import pair_count
from tests.report.models import (
    MARKUP,
    amended,
    assessed,
    delayed,
    first_order,
    graph,
    layout,
    with_held_out,
    with_intervals,
)

PAIR = graph([[1], [0]])


def section(page, name):
    return re.search(rf'id="{name}">(.*?)</section>', page, re.DOTALL)[1]


def drawing(part):
    return base64.b64decode(re.search(r'base64,([^"]*)', part)[1]).decode()


def cells(part):
    rows = [re.findall(r"<td[^>]*>(.*?)</td>", row, re.DOTALL) for row in part.split("<tr>")[2:]]
    return [[html.unescape(re.sub(r"<[^>]*>", "", cell)) for cell in row] for row in rows]


def test_verdict_and_gains_come_first_and_users_text_stays_text():
    findings = [Finding(code="poor-fit", message=f"Look at {MARKUP}.", channel=MARKUP + "!")]
    model = assessed(first_order(graph([[1], [0, 2], []], MARKUP)), [99, 60, 99], findings=findings)
    labels = Labels(units=dict.fromkeys(model.network.output_names, MARKUP))
    page = render(amended(with_held_out(model, np.ones((3, 4))), labels=labels))
    assert re.findall(r'<section[^>]* id="([^"]*)"', page) == [
        *("verdict", "gains", "steps", "errors", "findings", "outputs", "fit", "subsystems"),
        *("singular-values", "residuals", "poles", "settings", "trials"),
    ]
    assert "<img src=x" not in page
    for name in ("verdict", "findings", "outputs", "subsystems", "steps", "gains", "errors"):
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
    assert "Around <bdi>s31235" in section(page, "steps")
    assert "gains around &#39;s31235&#39;. Not shown: 299,978 more" in section(page, "gains")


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
    assert "settled" not in section(page, "gains")
    assert steps.matrices(first_order(PAIR, pole=1.03), {})[0].rows[0].responses[0].values[-1] < 1000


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
    assert re.search(r"0 to \d+ samples", section(page, "steps"))
    assert "not fitted to a record" in section(page, "gains")


@pytest.mark.parametrize("size", [3, 2000])
def test_step_responses_are_those_of_the_whole_model_and_include_shared_inputs(size):
    model = first_order(layout("chain", size) | {"shared_inputs": ["sun"]}, coupling=0.05)
    if size == 3:
        model = delayed(model, [(0, 3), (5, 0), (0, 9)])
    (matrix,) = steps.matrices(model, {"worst": size // 2})
    near = [size // 2 + offset for offset in (0, 1, 2)]
    assert matrix.inputs == [*(f"u{i}" for i in near), "sun"]
    assert [row.output for row in matrix.rows] == [f"y{i}" for i in near]
    for at, name in enumerate(matrix.inputs):
        u = np.zeros((200, size + 1))
        u[:, model.network.input_names.index(name)] = 1
        y, response = model.simulate(u)[:, size // 2], matrix.rows[1].responses[at]
        np.testing.assert_allclose(response.values, y[response.samples], atol=1e-9)
        assert response.gain == pytest.approx(y[-1], rel=1e-3)
        assert response.values[-1] == pytest.approx(y[-1], rel=0.03)


def test_a_slow_response_is_drawn_until_it_settles():
    response = steps.matrices(first_order(graph([[]]), pole=0.999), {})[0].rows[0].responses[0]
    np.testing.assert_allclose(response.values, 1000 * (1 - 0.999**response.samples), atol=1e-6)
    assert response.values[-1] > 970 and len(response.values) < 130


def test_a_band_starts_after_the_dead_time_and_the_bar_spans_the_interval():
    model = with_intervals(delayed(first_order(graph([[]])), [(10,)]), [1.0], ["rough"], bands=True)
    response = steps.matrices(model, {})[0].rows[0].responses[0]
    np.testing.assert_allclose(response.band, ((response.samples - 10) / 20).clip(0, 1))
    drawn = thumbnail.draw(response)
    low, high, zero = map(
        float, re.findall(r",([\d.]+)", drawn.steady)[:2] + re.findall(r",(.*) ", drawn.zero)
    )
    assert (zero - low) / (zero - high) == pytest.approx(4 / 6, abs=0.01)
    assert f'class="band" d="{drawn.band}"' in section(render(model), "steps") and drawn.band.endswith("Z")


def test_an_integrator_has_its_pole_at_one_and_no_gain():
    model = first_order(graph([[]]), pole=1.0)
    assert poles.around(model, 0).values.tolist() == [1]
    assert steps.matrices(model, {})[0].rows[0].responses[0].gain is None


def test_gains_errors_and_every_output_are_shown_in_the_plants_units():
    model = with_intervals(
        first_order(graph([[]] * 3)), [0.01, np.inf, *[1] * 7], ["settled", *["unsettled"] * 8]
    )
    model = with_held_out(model, [[0.1, 0.05, 2, 0.3], [np.nan, 0.4, 2, 0.3], [1, 1, 2, 2]])
    page = render(amended(model, labels=Labels(units={"y0": "K", "u0": "W"})))
    assert cells(section(page, "gains"))[:2] == [
        ["y0", "u0", "5.000", "4.990 to 5.010", "K per W", "45.1 s", "0", "settled"],
        ["y0", "u1", "0", "unbounded", "K per unit", "\N{EN DASH}", "0", "unsettled"],
    ]
    assert cells(section(page, "errors"))[0] == ["y0 (K)", "0.100", "2.00", "0.0500", "0.300"]
    assert section(page, "errors").count("behind") == 1
    assert re.findall(r"<b><bdi>(\w+)", section(page, "outputs")) == ["y0", "y1", "y2"]


@pytest.mark.parametrize(
    ("start", "sample_time", "label"),
    [
        (1767600000.0, 10.0, ">09:50<"),  # row 660 of a log from 08:00
        (1767600000.0, 0.001, "since 2026-01-05 08:00:00<"),
        (60_000.0, 10.0, ">1110<"),  # minutes
        (None, 10.0, ">time (min)<"),
        (None, None, ">sample<"),
    ],
)
def test_outputs_are_plotted_against_real_time(start, sample_time, label):
    with canvas.session():
        uri = figures.trace(np.arange(600, 800), np.ones((3, 200)), start, sample_time, with_prediction=False)
    assert label in drawing(uri)


@pytest.mark.parametrize("size", [10, 1000])
def test_a_long_table_keeps_the_least_sure_and_largest_gains_and_counts_the_rest(size):
    model = first_order(layout("chain", size))
    total = pair_count(model)
    margins, grades = np.full(total, 0.01), np.full(total, "settled", dtype=object)
    margins[[-2, -1, 1]], grades[[-2, -1, 1]] = [9, 8, 0.2], ["unsettled", "unsettled", "rough"]
    table = gain_table.of(with_intervals(model, margins, grades), 5)
    assert [(row.output, row.input, row.grade) for row in table.rows[:3]] == [
        (f"y{size}", f"u{size}", "unsettled"),
        (f"y{size}", f"u{size - 1}", "unsettled"),
        ("y1", "u2", "rough"),
    ]
    assert f"Not shown: {total - 5:,} more" in table.left_out
    assert table.left_out.endswith(f"In all: {total - 3:,} settled, 1 rough, 2 unsettled.")


def test_a_file_of_the_first_release_says_what_it_lacks():
    page = render(Model.load(Path(__file__).parents[1] / "statespace/model-v1.npz"))
    assert "no intervals, as an earlier release made it" in section(page, "gains")
    assert cells(section(page, "gains"))[1] == ["y1", "u2", "0.172", "39.5 s", "20 s"]
    assert "Identify it again" in section(page, "errors")
    assert ">time (min)<" in drawing(section(page, "outputs"))


@pytest.mark.parametrize("severity", ["warning", "info"])
def test_an_uncertain_gain_is_never_green(severity):
    unsure = Finding(code="uncertain-gain", message="", severity=severity, channel="u0")
    verdict = wording.verdict(assessed(first_order(PAIR), 99.99, findings=[unsure]).assessment.summary)
    assert (verdict.level, verdict.headline) == (
        "doubtful",
        "The model fits, but not all of its gains are settled",
    )


@pytest.mark.parametrize("vaf", [99, 60, 20, np.nan])
def test_the_verdict_names_the_first_warning(vaf):
    findings = [
        Finding(code="spikes", message="", severity="info"),
        Finding(code="frozen-input", message="", channel="u1"),
        Finding(code="uncertain-gain", message="", channel="u0"),
    ]
    verdict = wording.verdict(assessed(first_order(PAIR), vaf, findings=findings).assessment.summary)
    assert verdict.reason.endswith("the warning frozen-input about 'u1'.")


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
