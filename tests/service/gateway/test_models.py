import io
from urllib.parse import quote

import numpy as np
import pytest
from scipy.io import loadmat

from netsid.model import from_bytes
from netsid.reading import read
from tests.service.gateway.calls import CHAIN, QUICK, A, answer, finish, npz, refusal, signals, upload, walk


def table(http, result):
    return read(http.get(f"/v1/datasets/{result['dataset']}/data").content)


def test_subsystems_are_paged_in_order(http, model):
    subsystems = list(walk(http, f"/v1/models/{model}/subsystems", limit=2))
    assert [subsystem["name"] for subsystem in subsystems] == ["s1", "s2", "s3"]
    middle = answer(http.get(f"/v1/models/{model}/subsystems/s2"))
    assert middle == subsystems[1]
    assert (middle["order"], set(middle["E"])) == (1, {"s1", "s3"})
    assert middle["A"][0][0] == pytest.approx(A[1, 1], abs=0.02)
    assert "Did you mean 's2'?" in refusal(
        http.get(f"/v1/models/{model}/subsystems/s22"), 404, "unknown-subsystem"
    )
    for cursor in ("3", "-1", "x", "9" * 5000):
        refusal(http.get(f"/v1/models/{model}/subsystems", params={"cursor": cursor}), 422, "invalid-cursor")


def test_gains_are_paged_by_output(http, model):
    route = f"/v1/models/{model}/gains"
    rows = list(walk(http, route, limit=2))
    loaded = from_bytes(http.get(f"/v1/models/{model}/export?format=npz").content)
    assert len(rows) == 9
    for row, expected in zip(rows, loaded.gains(), strict=True):
        assert row == pytest.approx(expected.model_dump())
    assert list(rows[0]) == ["input", "output", "gain", "low", "high", "time_constant", "dead_time", "grade"]
    for cursor in ("9", "-1", "x", "9" * 5000):
        refusal(http.get(route, params={"cursor": cursor}), 422, "invalid-cursor")


def test_the_units_of_an_upload_reach_the_report(http):
    lines = [
        "u1,u2,u3,y1,y2,y3",
        "kW,kW,kW,K,K,K",
        *(",".join(map(str, row)) for row in np.hstack(signals())),
    ]
    job = {"dataset": upload(http, "\n".join(lines).encode()), "plant": CHAIN, "options": QUICK}
    assert "<td>K per kW</td>" in http.get(f"/v1/models/{finish(http, job)['model']}/report").text


def test_any_name_reaches_its_subsystem_and_stays_text(http, dataset):
    names = ["hall/east wing/", "<script>alert(1)</script>", "50% é?#\n"]
    subsystems = [
        {
            "name": name,
            "inputs": [f"u{i + 1}"],
            "outputs": [f"y{i + 1}"],
            "neighbors": names[:i] + names[i + 1 :],
        }
        for i, name in enumerate(names)
    ]
    model = finish(http, {"dataset": dataset, "plant": {"subsystems": subsystems}, "options": QUICK})["model"]
    for name in names:
        assert answer(http.get(f"/v1/models/{model}/subsystems/{quote(name, safe='')}"))["name"] == name
    report = http.get(f"/v1/models/{model}/report")
    assert report.headers["content-type"].startswith("text/html")
    assert "default-src 'none'" in report.headers["content-security-policy"]
    assert "&lt;script&gt;alert" in report.text
    assert "<script>alert" not in report.text

    assert model in [listed["id"] for listed in walk(http, "/v1/models")]
    assert http.delete(f"/v1/models/{model}").status_code == 204
    for route in ("", "/subsystems", "/gains", "/export", "/report"):
        refusal(http.get(f"/v1/models/{model}{route}"), 404, "not-found")


def test_the_three_exports_hold_one_model(http, model):
    files = {kind: http.get(f"/v1/models/{model}/export?format={kind}") for kind in ("mat", "npz", "json")}
    assert files["mat"].headers["content-disposition"] == f'attachment; filename="{model}.mat"'
    mat, loaded = loadmat(io.BytesIO(files["mat"].content)), from_bytes(files["npz"].content)
    np.testing.assert_array_equal(mat["A"].toarray(), loaded.A.toarray())
    assert [own["A"][0][0] for own in files["json"].json()["subsystems"]] == loaded.A.diagonal().tolist()
    assert mat["Ts"] == answer(http.get(f"/v1/models/{model}"))["sample_time"] == 2
    assert "'mat'" in refusal(http.get(f"/v1/models/{model}/export?format=xls"), 422, "invalid-request")


def test_a_check_names_the_subsystem_with_a_biased_sensor(http, model):
    u, y = signals(seed=2)
    route = f"/v1/models/{model}/checks"
    assert finish(http, {"dataset": upload(http, npz(u=u, y=y))}, route)["alarms"] == []
    faulty = upload(http, npz(u=u, y=y + np.array([0, 0, 1])))
    assert finish(http, {"dataset": faulty}, route)["alarms"][0]["subsystem"] == "s3"
    partial = http.post(route, json={"dataset": upload(http, npz(u=u[:, :1]))})
    refusal(partial, 422, "unknown-channel")


def test_a_simulation_and_a_prediction_become_datasets(http, model):
    u, y = signals(seed=3)
    simulated = finish(http, {"dataset": upload(http, npz(u=u))}, f"/v1/models/{model}/simulations")
    np.testing.assert_allclose(table(http, simulated).values[50:], y[50:], atol=0.3)

    known = np.where(np.arange(len(y))[:, None] < len(y) - 4, y, np.nan)
    body = {"dataset": upload(http, npz(u=u, y=known)), "options": {"steps": 4}}
    predicted = table(http, finish(http, body, f"/v1/models/{model}/predictions"))
    np.testing.assert_allclose(predicted.values, y[-4:], atol=0.3)


def test_a_model_is_analyzed(http, model):
    result = finish(http, {"p": 2}, f"/v1/models/{model}/analyses")
    assert (result["subsystems"], result["p"], result["observability_index"]) == (3, 2, 1)


def test_identical_subsystems_are_laid_out_at_another_size(http, dataset, model):
    def resize(model, size):
        return http.post(f"/v1/models/{model}/resized", json={"layout": {"kind": "chain", "shape": [size]}})

    refusal(resize(model, 10), 422, "not-identical")
    small = finish(http, {"dataset": dataset, "plant": CHAIN, "options": QUICK | {"identical": True}})[
        "model"
    ]
    address = resize(small, 20_000).headers["location"]
    large = answer(http.get(address))
    assert (large["subsystems"], large["states"], large["summary"]) == (20_000, 20_000, None)
    nearby = answer(http.get(f"{address}/gains", params={"cursor": "59996"}))
    assert [(row["input"], row["grade"]) for row in nearby["items"]] == [
        ("u19999", "unknown"),
        ("u20000", "unknown"),
    ]
    assert nearby["next"] is None
    far = answer(http.get(f"{address}/subsystems/s19999"))
    assert set(far["E"]) == {"s19998", "s20000"}
    assert far["A"] == answer(http.get(f"/v1/models/{small}/subsystems/s2"))["A"]
    assert "NETSID_MAX_JOB_MEMORY" in refusal(resize(small, 2_000_000), 422, "job-too-large")
