"""The front page and the report in a real browser, on a real service."""

import json
import re
from dataclasses import replace

import httpx
import numpy as np
import pytest
from playwright.sync_api import expect

from netsid import MonitorOptions, read
from netsid.model import Model
from netsid.statespace import model_file
from tests.monitoring.plants import dataset, drafty_log, drafty_model
from tests.report.models import MARKUP
from tests.stack import serve

PATIENCE = 90_000  # ms, for loaded machines
expect.set_options(timeout=PATIENCE)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """A service without keys, until the last test makes one."""
    with serve(tmp_path_factory.mktemp("stack")) as running:
        yield running


@pytest.fixture
def page(browser, stack):
    """Fails its test on a script error, a breach of the content policy, or a request to another address."""
    with browser.new_context(base_url=stack.url) as context:
        page, faults = context.new_page(), []
        page.set_default_timeout(PATIENCE)
        page.addresses = []
        page.on("request", lambda request: page.addresses.append(request.url))
        page.on("pageerror", faults.append)
        page.on("console", lambda message: "status of 4" in message.text or faults.append(message.text))
        yield page
    assert faults == []
    assert all(url.startswith((stack.url, "data:", "blob:")) for url in page.addresses)


def check_report(report):
    expect(report.locator("#verdict")).to_contain_text("The model fits")
    expect(report.locator("#outputs")).to_contain_text(MARKUP)
    expect(report.locator("#verdict")).to_have_css("border-left-width", "5px")
    drawn = "images => Promise.all(images.map(image => image.decode().then(() => image.naturalWidth)))"
    widths = report.locator("img").evaluate_all(drawn)
    assert len(widths) == 7 and min(widths) > 200
    expect(report.locator(".steps svg")).to_have_count(9)


def submit_log(page, logs):
    page.get_by_label("Log files").set_input_files(logs.log)
    expect(page.locator("#datasets")).to_contain_text("log.csv: 1,200 samples of 6 channels, one every 10 s")
    page.get_by_label(f"Role of {logs.inputs[0]}").select_option("input")
    page.get_by_label(f"Role of {logs.outputs[0]}").select_option("output")
    page.locator("#options").fill('{"method": "subspace", "order": 2}')
    with page.expect_response("**/v1/jobs") as answer:
        page.get_by_role("button", name="Identify").click()
    row = page.locator(f"#{answer.value.json()['id']}")
    expect(row).to_contain_text("3 subsystems, median simulation VAF 9")
    return row


def test_a_log_with_markup_in_its_names_goes_from_upload_to_report(page, logs):
    page.goto("/")
    row = submit_log(page, logs)
    assert json.loads(page.locator("#plant").input_value())["subsystems"][1] == {
        "name": "s2",
        "inputs": [logs.inputs[1]],
        "outputs": [logs.outputs[1]],
        "neighbors": ["s1", "s3"],
    }
    expect(page.locator("#channels")).to_contain_text(MARKUP)
    assert page.title() == "netsid" and page.locator("main img").count() == 0
    row.get_by_role("link", name="Report").click()
    check_report(page)


def test_a_monitor_shows_its_scores_subsystems_and_alarms(page, stack, tmp_path):
    model, (u, y) = drafty_model(), drafty_log(np.random.default_rng(0), 600)
    model = replace(model, network=replace(model.network, names=("hall", MARKUP, "attic", "cellar")))
    y[150:300, 1] += 0.5
    y[450:, 3] = y[450, 3]
    store = stack.store
    id = store.monitors.create(store.models.add(model_file.to_bytes(model)).id, MonitorOptions(), MARKUP).id
    store.monitors.update(id, dataset(model, u[:200], y[:200], sample_time=10, start=1.7e9))
    page.goto("/")
    expect(page.locator(f"#{id}")).to_contain_text("1 alarm")
    expect(page.locator("#alarms")).to_contain_text(MARKUP)
    store.monitors.update(id, dataset(model, u, y, sample_time=10, start=1.7e9))
    expect(page.locator("#alarms tr")).to_contain_text(["sensor-stuck", "sensor-bias"])
    expect(page.locator("#alarms .tag")).to_have_text(["lasts"])
    expect(page.locator(".chart path")).to_have_count(4)
    page.screenshot(path=tmp_path / "monitors.png")
    page.locator("#monitor-subsystems").get_by_text("cellar").click()
    expect(page.locator(".chart path")).to_have_text(["cellar"])
    assert page.title() == "netsid" and page.locator("main img").count() == 0
    store.monitors.delete(id)
    expect(page.locator("#monitors-card")).to_be_hidden()


def test_problems_are_shown_with_what_settles_them(page):
    def upload(text):
        page.get_by_label("Log files").set_input_files(
            {"name": "<i>.csv", "mimeType": "", "buffer": text.encode()}
        )

    page.goto("/")
    upload("time,u1,y1\n" + "".join(f"01/02/2024 00:{k:02}:00,{k % 3},{k % 5}\n" for k in range(30)))
    expect(page.locator("#upload-problem")).to_contain_text("<i>.csv: ")
    page.locator(".named [name=date_order]").select_option("dmy")
    page.get_by_role("button", name="Read again").click()
    expect(page.locator("#datasets")).to_contain_text("30 samples of 2 channels")
    expect(page.locator("#upload-problem")).to_be_hidden()
    for plant, words in (
        ("{", "valid JSON"),
        ('{"subsystems": [{"name": "a", "inputs": ["u1"], "outputs": ["<b>y1"]}]}', "'<b>y1'"),
    ):
        page.locator("#plant").fill(plant)
        page.get_by_role("button", name="Identify").click()
        expect(page.locator("#job-problem")).to_contain_text(words)


def test_two_files_with_the_same_names_are_joined_under_a_plant_file(page, logs):
    page.goto("/")
    page.get_by_label("Log files").set_input_files(logs.halves)
    page.locator("#plant").fill("subsystems:\n  - {name: a, inputs: c1, outputs: c4}")
    page.locator("#options").fill('{"method": "subspace", "order": 2}')
    page.get_by_role("button", name="Identify").click()
    expect(page.locator("#job-problem")).to_contain_text("'c1', with different values")
    page.locator(".named [name=prefix]").fill("y.")
    expect(page.get_by_label("Options for").locator("option:checked")).to_have_text("outputs.csv")
    page.get_by_role("button", name="Read again").click()
    expect(page.locator("#channels")).to_contain_text("y.c4")
    page.get_by_label("plant file").set_input_files(
        {"name": "plant.csv", "mimeType": "", "buffer": logs.table()}
    )
    expect(page.locator("#plant")).to_have_value(re.compile("Küche 3"))
    with page.expect_response("**/v1/jobs") as answer:
        page.get_by_role("button", name="Identify").click()
    expect(page.locator(f"#{answer.value.json()['id']}")).to_contain_text(
        "3 subsystems, median simulation VAF 9"
    )


def test_many_channels_are_written_as_a_layout(page):
    names = [f"{kind} {i} (raw)" for kind in ("valve", "level") for i in range(1, 151)]
    text = "\n".join([",".join(names), *(",".join([f"{k % 3}.5"] * 300) for k in range(5))])
    page.goto("/")
    page.get_by_label("Log files").set_input_files(
        {"name": "wide.csv", "mimeType": "", "buffer": text.encode()}
    )
    page.get_by_label("Role of valve 1").select_option("input")
    page.get_by_label("Role of level 1").select_option("output")
    page.get_by_label("Coupling").select_option("ring")
    assert json.loads(page.locator("#plant").input_value()) == {
        "layout": {"kind": "ring", "shape": [150]},
        "inputs": ["valve {i} (raw)"],
        "outputs": ["level {i} (raw)"],
    }


def test_signals_are_plotted_and_a_role_or_a_plant_is_not_overrun(page):
    text = "\n".join(",".join(f"{np.sin(k / c):.3f}" for c in range(1, 35)) for k in range(100))
    page.goto("/")
    page.get_by_label("Log files").set_input_files({"name": "a.csv", "mimeType": "", "buffer": text.encode()})
    page.get_by_label("Role of c12").select_option("output")
    plant = page.locator("#plant")
    assert [own["outputs"] for own in json.loads(plant.input_value())["subsystems"]] == [["c12"]]
    page.get_by_label("Plot c12").scroll_into_view_if_needed()
    expect(page.get_by_label("Plot c12").locator("path")).to_have_attribute("d", re.compile("^M[^M]{500,}$"))

    plant.fill("my own")
    page.locator("#reading summary").click()
    page.locator("[name=exclude]").fill("40/49")
    page.get_by_role("button", name="Read again").click()
    expect(page.locator("#signal path")).to_have_attribute("d", re.compile("^M[^M]+M[^M]+$"))  # with a gap
    page.get_by_label("Plot c12").click()
    expect(page.locator("#signal")).to_contain_text(re.compile("c12.*row 99"))
    expect(page.get_by_label("Role of c12")).to_have_value("output")
    page.get_by_label("Role of c13").select_option("output")
    page.get_by_role("button", name="Same for all 34").click()
    page.get_by_label("Coupling").select_option("ring")
    expect(plant).to_have_value("my own")
    page.get_by_role("button", name="Replace it").click()
    assert json.loads(plant.input_value())["layout"] == {"kind": "ring", "shape": [34]}


def test_a_model_is_named_found_again_and_reused(page, stack, logs):
    request = {"dataset": stack.store.datasets.add(read(logs.log), MARKUP).id, "plant": logs.plant}
    request |= {"options": {"method": "subspace"}, "name": MARKUP, "labels": {"site": "<i>a, b"}}
    page.goto("/")
    made = httpx.post(f"{stack.url}/v1/jobs", json=request, headers={"Prefer": "wait=90"}, timeout=99).json()
    row = page.locator(f"#{made['model']}")
    row.get_by_text("Made from").click()
    expect(row.locator("details")).to_contain_text(MARKUP)
    row.get_by_role("button", name="Rename").click()
    row.get_by_label("New name").fill("east wing")
    row.get_by_role("button", name="Save").click()
    expect(row).to_contain_text("east wing")
    page.get_by_label("With the name").fill("west wing")
    page.get_by_role("button", name="Find").click()
    expect(page.locator("#no-models")).to_be_visible()
    page.get_by_label("With the name").fill("east wing")
    page.get_by_role("button", name="Find").click()
    row.get_by_role("button", name="site=<i>a, b").click()
    expect(page.locator("#models tr")).to_have_count(1)

    row.get_by_role("button", name="Reuse").click()
    expect(page.locator("#reused")).to_contain_text("east wing")
    page.get_by_label("Log files").set_input_files(logs.healthy)
    page.locator("#graph").select_option("discover")
    page.get_by_role("button", name="Identify").click()
    expect(page.locator("#models tr")).to_have_count(2)
    again = stack.store.models.page(name="east wing").items[0]
    used = stack.store.models.provenance(again.id)
    assert (again.labels, used.plant) == (request["labels"], logs.plant)
    assert (used.options, used.datasets[0].name) == (
        {"method": "subspace", "graph": "discover"},
        "healthy.csv",
    )
    assert page.title() == "netsid" and page.locator("main img, main i").count() == 0


def test_progress_moves_and_a_job_can_be_canceled(page, stack):
    page.goto("/")
    study = {"layout": {"kind": "chain", "shape": [3]}, "runs": 1000}
    row = page.locator("#" + httpx.post(f"{stack.url}/v1/jobs", json={"simulation": study}).json()["id"])
    expect(row).to_contain_text("running")
    expect(row.locator("progress")).not_to_have_js_property(
        "value", row.locator("progress").evaluate("p => p.value")
    )
    row.get_by_role("button", name="Cancel").click()
    expect(row).to_contain_text("canceled")


def test_older_jobs_are_a_page_away(page, stack):
    with httpx.Client(base_url=stack.url) as http:
        request = {"simulation": {"layout": {"kind": "chain", "shape": [2]}}, "analysis": {}}
        oldest, *_, newest = (http.post("/v1/jobs", json=request).json()["id"] for _ in range(16))
    page.goto("/")
    expect(page.locator(f"#{newest}")).to_be_visible()
    expect(page.locator(f"#{oldest}")).to_be_hidden()
    for button, shown in (("Older", oldest), ("Newer", newest)):
        page.get_by_role("button", name=button).click()
        expect(page.locator(f"#{shown}")).to_be_visible()


def test_only_the_pages_own_files_are_served_and_under_a_strict_policy(stack):
    policy = httpx.get(stack.url).headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy
    assert {
        httpx.get(f"{stack.url}/static/{name}").status_code for name in ("..%2F__init__.py", "no.js")
    } == {404}


def test_all_of_it_works_with_a_key_that_stays_out_of_addresses(page, stack, logs):
    secret = stack.store.keys.create("browser")[1]
    page.goto("/")
    page.get_by_label("API key").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.locator("#key-problem")).to_contain_text("wrong or revoked")
    page.get_by_label("API key").fill(secret)
    page.keyboard.press("Enter")
    row = submit_log(page, logs)
    with page.expect_download() as download:
        row.get_by_role("button", name="Model").click()
    assert Model.load(download.value.path()).network.output_names == tuple(logs.outputs)
    row.get_by_role("link", name="Report").click()
    check_report(page.frame_locator("#report"))
    page.get_by_role("link", name="Jobs").click()
    page.get_by_role("button", name="Forget the key").click()
    expect(page.get_by_label("API key")).to_be_visible()
    assert not any(secret in url for url in page.addresses)
