"""How soon a monitor names a biased sensor, how calm it is, and what an update costs.

python -m benchmarks.monitors [--trials N] [PART ...]
"""

import argparse
import io
import json
import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import httpx
import numpy as np
from sqlalchemy import func, select
from threadpoolctl import threadpool_limits

import netsid
from benchmarks.monitoring import Chain
from netsid.arrays import Floats
from netsid.statespace import model_file
from netsid_worker.store.schema import monitor_parts
from tests.stack import serve

PIECE, WITHIN, SPAN = 5, 50, 500  # rows
models = cache(Chain.models)


def faults(trials: int) -> None:
    """A chain of 200, fed five rows at a time, with default options."""
    chain, rng = Chain(samples=150), np.random.default_rng(1)
    (truth, model), delays, alone = models(Chain()), [], 0
    for i in rng.integers(chain.size, size=trials):
        (u, y), onset = chain.record(truth, None, 0, rng), rng.integers(50, 100)
        y[onset:, i] += rng.choice([-0.5, 0.5]) * y[:, i].std()
        monitor, alarms = model.monitor(), []
        for row in range(0, onset + WITHIN - PIECE + 1, PIECE):
            new = monitor.update((u[row : row + PIECE], y[row : row + PIECE])).alarms
            alarms += [(alarm.subsystem, row + PIECE - onset) for alarm in new]
        if alarms and alarms[0][0] == model.network.names[i] and alarms[0][1] > 0:
            delays.append(alarms[0][1])
            alone += len(alarms) == 1
    print(
        f"A bias of half a standard deviation was named within {WITHIN} rows in {len(delays)} of {trials} "
        f"trials, in {alone} with no other alarm. Delay: median {np.median(delays):.0f}, most {max(delays)}."
    )


def healthy(trials: int) -> None:
    """One run of as many spans as there are trials."""
    truth, model = models(Chain())
    record = replace(Chain(), samples=trials * SPAN).record(truth, None, 0, np.random.default_rng(2))
    for rate in (0.01, 0.5):
        alarms = model.monitor({"false_alarm_rate": rate, "span": SPAN}).update(record).alarms
        loud = len({alarm.raised // SPAN for alarm in alarms})
        print(f"At {rate:.0%} for {SPAN} rows, {loud} of {trials} healthy spans had an alarm.", flush=True)


def forms(names: list[str]) -> dict[str, Callable[[int, Floats], bytes]]:
    """Ways to write one row."""

    def npz(row: int, values: Floats) -> bytes:
        file, (u, y) = io.BytesIO(), np.split(values[None], 2, axis=1)
        np.savez(file, time=[1.7e9 + row], u=u, y=y)
        return file.getvalue()

    def fields(row: int, values: Floats) -> dict[str, float]:
        return {"time": 1.7e9 + row} | dict(zip(names, values.round(6).tolist(), strict=True))

    return {
        "CSV": lambda *row: f"time,{','.join(names)}\n{','.join(map(str, fields(*row).values()))}".encode(),
        "JSON": lambda *row: json.dumps(fields(*row)).encode(),
        "npz": npz,
    }


def cost(trials: int) -> None:
    """Over HTTP, for 500 subsystems. Each POST of one row is followed by a GET of the monitor."""
    chain, rng, ages = Chain(size=500, samples=22_000), np.random.default_rng(3), (1200, 20_000)
    truth, model = chain.models()
    names = [*model.network.input_names, *model.network.output_names]
    values = np.hstack(chain.record(truth, None, 0, rng))
    with (
        tempfile.TemporaryDirectory() as folder,
        serve(folder) as stack,
        httpx.Client(base_url=f"{stack.url}/v1/monitors/", trust_env=False, timeout=60) as http,
    ):
        store, rows = stack.store, {}
        model_id = store.models.add(model_file.to_bytes(replace(model, sample_time=1.0))).id
        for age in ages:
            id = store.monitors.create(model_id, netsid.MonitorOptions()).id
            rows[id] = store.monitors.update(id, netsid.Dataset(names, values[:age], 1.0, 1.7e9)).rows
        print("| Form | Age in rows | GET, ms | POST of a row, median | Mean | Mean / GET | Stored MB |")
        for form, write in forms(names).items():
            seconds: dict[str, list[tuple[float, float]]] = {id: [] for id in rows}
            for id in list(rows) * (1 + 128):  # in turns, so that both meet the same load
                body, begun = write(rows[id], values[rows[id]]), time.perf_counter()
                rows[id] = http.post(f"{id}/samples", content=body).raise_for_status().json()["rows"]
                posted = time.perf_counter()
                http.get(id).raise_for_status()
                seconds[id].append((posted - begun, time.perf_counter() - posted))
            for id, age in zip(rows, ages, strict=True):
                posts, gets = 1000 * np.array(seconds[id][1:]).T
                with store.database.read() as connection:
                    size = func.sum(func.length(monitor_parts.c.content))
                    stored = connection.scalar(select(size).where(monitor_parts.c.monitor_id == id))
                print(
                    f"| {form} | {age:,} | {gets.mean():.1f} | {statistics.median(posts):.1f} "
                    f"| {posts.mean():.1f} | {posts.mean() / gets.mean():.1f} | {stored / 1e6:.1f} |",
                    flush=True,
                )


def main() -> None:
    parts = {"faults": faults, "healthy": healthy, "cost": cost}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--trials", type=int, default=100)
    arguments = parser.parse_args()
    if set(arguments.parts) - set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    with threadpool_limits(1):
        for part in arguments.parts or parts:
            parts[part](arguments.trials)


if __name__ == "__main__":
    main()
