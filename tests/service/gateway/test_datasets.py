import json
import subprocess

import numpy as np
import pytest

from netsid.reading import read
from tests import needs
from tests.service.gateway.calls import answer, npz, refusal, upload, walk

LOG = b"time,heater,temp\n0,0,20\n10,50,21\n20,50,NaN\n30,100,25\n"


def test_an_upload_is_described_and_comes_back_as_csv(http):
    response = http.post("/v1/datasets", content=LOG, params={"name": "<b>monday</b>"})
    dataset = answer(response, 201)
    assert (dataset["samples"], dataset["sample_time"], dataset["name"]) == (4, 10, "<b>monday</b>")
    heater, temp = dataset["channels"]
    assert (heater["name"], heater["mean"], temp["missing"], temp["max"]) == ("heater", 50, 1, 25)
    assert answer(http.get(response.headers["location"])) == dataset

    table = http.get(f"/v1/datasets/{dataset['id']}/data")
    assert table.headers["content-type"].startswith("text/csv")
    np.testing.assert_array_equal(read(table.content).values, [[0, 20], [50, 21], [50, np.nan], [100, 25]])


@pytest.mark.parametrize(
    ("flag", "prefix", "name"), [("--data-binary", "@", None), ("-F", "file=@", "lög.csv")]
)
def test_curl_uploads(stack, tmp_path, flag, prefix, name):
    (path := tmp_path / "lög.csv").write_bytes(LOG)
    command = [needs.program("curl"), "-sS", "--noproxy", "*", flag, f"{prefix}{path}"]
    dataset = json.loads(subprocess.check_output([*command, f"{stack.url}/v1/datasets"]))
    assert (dataset["samples"], dataset["name"]) == (4, name)


def test_a_form_of_many_chunks_arrives_intact(http):
    u = np.random.default_rng(0).normal(size=(100_000, 4))
    dataset = answer(http.post("/v1/datasets", files={"file": ("u.npz", npz(u=u))}), 201)
    assert [channel["mean"] for channel in dataset["channels"]] == pytest.approx(u.mean(axis=0))


def test_reader_options_are_query_parameters(http):
    dataset = upload(http, npz(u=np.eye(5)), sample_time=0.5)
    assert answer(http.get(f"/v1/datasets/{dataset}"))["sample_time"] == 0.5


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("sampletime=1", "Did you mean 'sample_time'?"),
        ("sample_time=NaN", "sample_time"),
        ("decimal=x", "decimal"),
        ("name=a%00b", "name"),
        ("header_row=" + "9" * 5000, "header_row"),
        ("fill=hold&fill=linear", "'fill' is repeated"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_options_are_refused_by_name(http, query, words):
    assert words in refusal(http.post(f"/v1/datasets?{query}", content=LOG), 422, "invalid-request")


PART = b'--b\r\nContent-Disposition: form-data; name="file"\r\n\r\n' + LOG + b"\r\n"


@pytest.mark.parametrize(
    ("parameters", "body", "words"),
    [
        ("", PART + b"--b--", "no boundary"),
        ("; boundary=b", PART, "ends before"),
        ("; boundary=b", PART + PART + b"--b--", "more than one part"),
        ("; boundary=b", b"--b\r\n\0\r\n", "not valid"),
        ("; boundary=b", b"", "no file"),
    ],
    ids=range(5),
)
def test_a_bad_form_leaves_nothing(http, stack, parameters, body, words):
    before = stack.store.counts().datasets
    headers = {"Content-Type": f"multipart/form-data{parameters}"}
    assert words in refusal(http.post("/v1/datasets", content=body, headers=headers), 422, "invalid-form")
    assert stack.store.counts().datasets == before
    assert not list(stack.settings.upload_dir.iterdir())


@pytest.mark.parametrize("content", [b"", b"PK\x03\x04 cut short", bytes(range(256))], ids=range(3))
def test_a_file_that_is_no_table_gets_the_readers_own_words(http, content):
    with pytest.raises(ValueError) as raised:
        read(content)
    response = http.post("/v1/datasets", content=content)
    assert refusal(response, 422, raised.value.code) == raised.value.message


def test_pages_hold_still_while_the_list_changes(http):
    ids = [upload(http, LOG) for _ in range(5)][::-1]
    listed = walk(http, "/v1/datasets", limit=2)
    first = next(listed)
    assert (first["id"], first["channel_count"]) == (ids[0], 2)
    upload(http, LOG)
    for gone in (ids[1], ids[2]):  # the one that the cursor stands at, and the one after it
        assert http.delete(f"/v1/datasets/{gone}").status_code == 204
    assert [next(listed)["id"] for _ in range(3)] == [ids[1], ids[3], ids[4]]
    for route in ("", "/data"):
        refusal(http.get(f"/v1/datasets/{ids[2]}{route}"), 404, "not-found")
    refusal(http.get("/v1/datasets?cursor=x"), 422, "invalid-cursor")
    refusal(http.get("/v1/datasets?limit=0"), 422, "invalid-request")


def test_an_outline_keeps_the_peaks_and_shows_what_was_left_out(http):
    values = np.zeros(1001)
    values[[150, 450, 1000]] = 9, 99, -1
    route = f"/v1/datasets/{upload(http, npz(a=values), exclude='400/650')}/outline"
    assert answer(http.get(route, params={"channel": "a", "points": 10})) == {
        "rows": 101,
        "low": [0, 0, 0, 0, None, None, 0, 0, 0, -1],
        "high": [0, 9, 0, 0, None, None, 0, 0, 0, 0],
    }
    refusal(http.get(route, params={"channel": "b"}), 422, "unknown-channel")
    assert "FROM/TO" in refusal(
        http.post("/v1/datasets?exclude=4", content=npz(a=values)), 422, "invalid-request"
    )
