"""Record what a release promises: `python -m tests.promises.record tests/promises/releases/VERSION`.

Run it once, with that release installed. The folder is never written again.
"""

import json
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import httpx
from sqlalchemy import delete, select, text

import netsid
from netsid_worker.requests import SimulationRequest
from netsid_worker.settings import Settings
from netsid_worker.startup import opened
from netsid_worker.store import schema
from tests import needs
from tests.promises.surface import surface
from tests.servers import SECRET, Postgres, receiver
from tests.stack import serve

CHAIN = {"layout": {"kind": "chain", "shape": [3]}, "samples": 300}
QUICK = {"method": "subspace", "order": 2}


def main(target):
    target.mkdir(parents=True)
    # The receiver refuses its webhooks, so they stay in the store.
    with tempfile.TemporaryDirectory() as name, receiver(503) as (host, _):
        with (
            serve(name, webhook_hosts=[host], webhook_secret=SECRET) as stack,
            httpx.Client(base_url=stack.url, timeout=300, trust_env=False) as http,
        ):
            lines = sorted(surface(http.get("/openapi.json").json()))
            keys = {
                "full": stack.store.keys.create("historian"),
                "read_only": stack.store.keys.create("dashboard", read_only=True),
                "revoked": stack.store.keys.create("former"),
            }
            stack.store.keys.revoke(keys["revoked"][0].id)
            http.headers["Authorization"] = f"Bearer {keys['full'][1]}"
            recorded = {"keys": {role: secret for role, (_, secret) in keys.items()}}
            recorded |= fill(http, f"http://{host}/hook") | {"answers": answers(http)}
        with opened(stack.settings) as store:
            queued = SimulationRequest(simulation=CHAIN, options=QUICK)
            recorded["queued"] = store.jobs.submit(queued).id
            recorded["webhooks_pending"] = store.counts().webhooks_pending
            recorded["monitor"] |= sequel(store, recorded["monitor"])
            dump_postgresql(store, target / "postgresql.sql")
        shutil.copytree(stack.settings.data_dir / "blobs", target / "data" / "blobs")
        with closing(sqlite3.connect(stack.settings.data_dir / "netsid.db")) as connection:
            connection.execute("VACUUM INTO ?", [str(target / "data" / "netsid.db")])
    (target / "surface.txt").write_text("\n".join(lines) + "\n")
    (target / "recorded.json").write_text(json.dumps(recorded, separators=(",", ":")) + "\n")


def fill(http, webhook):
    """Store one of everything. Returns a submission and a monitor's rows that can be sent again."""

    def post(route, **request):
        return http.post(route, **request).raise_for_status().json()

    def finish(route, body, **headers):
        job = post(route, json=body, headers={"Prefer": "wait=300", **headers})
        assert job["state"] == "succeeded", job
        return job

    table, plant, _ = netsid.simulate(CHAIN)
    log = netsid.Dataset(table.names, table.values.round(4), 10, 1_767_225_600)
    dataset = post("/v1/datasets", content=b"".join(netsid.write_csv(log)), params={"name": "Öfen"})["id"]
    body = {"dataset": dataset, "plant": plant.model_dump(mode="json", exclude_unset=True)}
    body |= {"name": "Öfen, März", "labels": {"site": "Köln", "line": "2"}}
    first = finish("/v1/jobs", body, **{"Idempotency-Key": "first"})
    for route in ("checks", "simulations", "predictions"):
        finish(f"/v1/models/{first['model']}/{route}", {"dataset": dataset})
    finish(f"/v1/models/{first['model']}/analyses", {})
    again = {"dataset": dataset, "options": QUICK, "webhook": webhook}
    renewed = finish(f"/v1/models/{first['model']}/identifications", again)["model"]
    http.patch(f"/v1/models/{renewed}", json={"name": "April", "labels": {"line": "3"}}).raise_for_status()
    identical = finish("/v1/jobs", {"simulation": CHAIN, "options": QUICK | {"identical": True}})["model"]
    post(f"/v1/models/{identical}/resized", json={"layout": {"kind": "chain", "shape": [5]}})
    canceled = post("/v1/jobs", json={"simulation": CHAIN | {"runs": 1000}})
    post(f"/v1/jobs/{canceled['id']}/cancel")
    watching = {"model": first["model"], "name": "Öfen", "options": {"span": 7200}, "webhook": webhook}
    post("/v1/monitors", json={"model": renewed})  # one that has no rows yet
    return {
        "submission": {"body": body, "idempotency_key": "first", "job": first["id"]},
        "monitor": feed(http, post("/v1/monitors", json=watching)["id"], log),
    }


def feed(http, id, log):
    """Leave a monitor with an alarm that has cleared, and one that the rows still to come will clear."""
    values, route = log.values.copy(), f"/v1/monitors/{id}/samples"
    values[80:140, -1] += values[:, -1].std()
    values[200:260, -2] += values[:, -2].std()
    lines = b"".join(netsid.write_csv(netsid.Dataset(log.names, values, log.sample_time, log.start)))
    header, *rows = lines.decode().splitlines(keepends=True)
    early, last, rest = ("".join([header, *part]) for part in (rows[:230], rows[230:235], rows[235:]))
    http.post(route, content=early).raise_for_status()
    update = http.post(route, content=last, headers={"Idempotency-Key": "last"}).raise_for_status().json()
    alarms = http.get(f"/v1/monitors/{id}/alarms").json()["items"]
    assert [alarm["cleared"] is None for alarm in alarms] == [True, False], alarms
    return {"id": id, "last": last, "idempotency_key": "last", "last_update": update, "rest": rest}


def sequel(store, fed):
    """What this release makes of the rest of the rows. Nothing is stored."""
    monitor = store.monitors.load(fed["id"])
    update = monitor.update(netsid.read(fed["rest"].encode()))
    assert update.cleared, update
    return {"rest_update": update.model_dump(mode="json"), "final_state": monitor.state().x.tolist()}


def answers(http):
    """What the service says of each stored thing, by route."""
    found = {}

    def get(route):
        answer = http.get(route).raise_for_status()
        found[route] = answer.json() if "json" in answer.headers["content-type"] else answer.text
        return found[route]

    parts = {
        "datasets": ["", "/data"],
        "models": ["", "/subsystems", "/export", "/plant", "/provenance"],
        "jobs": [""],
        "monitors": ["", "/alarms"],
    }
    for name, suffixes in parts.items():
        for item in http.get(f"/v1/{name}").json()["items"]:
            results = ["/result"] * (item.get("state") == "succeeded")
            for suffix in suffixes + results + ["/scores", "/state"] * bool(item.get("rows")):
                get(f"/v1/{name}/{item['id']}{suffix}")
    for route in ("datasets", "models", "monitors", "jobs?state=canceled", "models?label=line=3"):
        get(f"/v1/{route}")
    return found


def dump_postgresql(store, target):
    """The same rows, in the schema that this release makes on PostgreSQL."""
    with closing(Postgres()) as server, tempfile.TemporaryDirectory() as folder:
        url = server.create("released")
        with (
            opened(Settings(data_dir=folder, database_url=url)) as twin,
            store.database.read() as source,
            twin.database.write() as copy,
        ):
            copy.execute(delete(schema.installation))
            for table in schema.metadata.sorted_tables:
                if rows := source.execute(select(table)).mappings().all():
                    copy.execute(table.insert(), rows)
                if "number" in table.c:
                    sequence = f"pg_get_serial_sequence('{table.name}', 'number')"
                    copy.execute(text(f"SELECT setval({sequence}, max(number)) FROM {table.name}"))
        dump = subprocess.check_output([needs.program("pg_dump"), "--inserts", "--no-owner", url], text=True)
    # Only psql knows the lines that start with a backslash.
    kept = [line for line in dump.splitlines() if line and not line.startswith(("--", "\\"))]
    target.write_text("\n".join(kept) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
