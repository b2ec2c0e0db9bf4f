"""Many small jobs from many clients on loopback, while workers are killed at random.

Passes if every job succeeds exactly once with the right model, and memory is flat.
"""

import argparse
import json
import random
import statistics
import sys
import tempfile
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress

import httpx
import psutil

import netsid
from netsid.reading import write_csv
from netsid.simulation import simulate
from tests.servers import Postgres
from tests.stack import Stack, serve, until

OPTIONS = {"method": "subspace", "order": 2}
MOST_GROWTH = 1.1


def run_job(client: httpx.Client, request: dict, number: int, deadline: float) -> tuple[str, float | None]:
    """Submit, and repeat the submission until the job has ended. Returns its id and its mean VAF."""
    headers = {"Idempotency-Key": f"soak-{number}", "Prefer": "wait=30"}
    while time.monotonic() < deadline:
        job = client.post("/v1/jobs", json=request, headers=headers).raise_for_status().json()
        if job["state"] == "succeeded":
            return job["id"], client.get(f"/v1/jobs/{job['id']}/result").json()["vaf"]["simulation"]["mean"]
        if job["state"] not in ("queued", "running"):
            return job["id"], None
    raise TimeoutError("the soak ran out of time")


def disturb(stack: Stack, every: int, seed: int, done: threading.Event) -> Counter:
    """SIGKILL for a pool process, or one time in three for the whole worker."""
    chance, kills = random.Random(seed), Counter()
    due = chance.uniform(0.5, 1.5) * every
    while not done.wait(chance.uniform(0, 0.4)):
        if (succeeded := stack.store.counts().jobs["succeeded"]) < due:
            continue
        due = succeeded + chance.uniform(0.5, 1.5) * every
        kind = chance.choice(["pool process", "pool process", "worker"])
        victims = stack.pool() if kind == "pool process" else list(filter(None, [stack.child("worker")]))
        with suppress(IndexError, psutil.NoSuchProcess):
            chance.choice(victims).kill()
            kills[kind] += 1
    return kills


def watch_memory(stack: Stack, done: threading.Event) -> dict[str, list[float]]:
    """MiB each second: of the largest process of each kind."""
    samples = defaultdict(list)
    while not done.wait(1):
        kinds = {name: [stack.child(name)] for name in ("gateway", "broker", "worker")}
        for name, processes in (
            kinds | {"supervisor": [stack.process], "pool process": stack.pool()}
        ).items():
            with suppress(psutil.NoSuchProcess, ValueError):
                samples[name].append(
                    max(process.memory_info().rss for process in processes if process) / 2**20
                )
    return samples


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1000)
    parser.add_argument("--clients", type=int, default=20)
    parser.add_argument("--kill-every", type=int, default=40, help="mean number of jobs between kills")
    parser.add_argument("--postgres", action="store_true", help="start PostgreSQL and use it, not SQLite")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    dataset, plant, _ = simulate({"layout": {"kind": "chain", "shape": [4]}, "samples": 600})
    expected = netsid.identify(dataset, plant, OPTIONS).vaf.simulation.mean
    with ExitStack() as cleanup:
        settings = {}
        if arguments.postgres:
            settings["database_url"] = cleanup.enter_context(closing(Postgres())).create("soak")
        folder = cleanup.enter_context(tempfile.TemporaryDirectory())
        stack = cleanup.enter_context(serve(folder, workers=2, **settings))
        client = cleanup.enter_context(httpx.Client(base_url=stack.url, timeout=90, trust_env=False))
        request = {
            "dataset": client.post("/v1/datasets", content=b"".join(write_csv(dataset))).json()["id"],
            "plant": plant.model_dump(mode="json", exclude_unset=True),
            "options": OPTIONS,
        }
        done, started = threading.Event(), time.monotonic()
        deadline = started + 120 + arguments.jobs
        with ThreadPoolExecutor(2) as helpers, ThreadPoolExecutor(arguments.clients) as clients:
            kills = helpers.submit(disturb, stack, arguments.kill_every, arguments.seed, done)
            memory = helpers.submit(watch_memory, stack, done)
            try:
                jobs = list(
                    clients.map(lambda n: run_job(client, request, n, deadline), range(arguments.jobs))
                )
            finally:
                done.set()
        seconds = time.monotonic() - started
        until(lambda: not stack.store.counts().steps_running)
        counts, models = stack.store.counts(), stack.store.models.page(2 * arguments.jobs).items
        lines = [json.loads(line) for line in stack.log().splitlines() if line.startswith("{")]
        orphans = sum(len(list(stack.store.blobs.scan(name))) for name in ("scratch", "models")) - len(models)

    right = sum(vaf is not None and abs(vaf - expected) < 1e-6 for _, vaf in jobs)
    once = sorted(model.job_id for model in models) == sorted(id for id, _ in jobs)
    print(f"{arguments.jobs} jobs from {arguments.clients} clients in {seconds:.0f} s")
    print(f"killed: {dict(kills.result())}")
    print(f"stored jobs: {counts.jobs}; with the in-process VAF: {right}; one model each: {once}")
    print(f"steps run again: {sum(line['message'] == 'step will run again' for line in lines)}")
    print(f"blobs of killed attempts, left to the sweep: {orphans}")
    flat = True
    for name, samples in memory.result().items():
        # The upper quartile, since a process that has just been restarted is small.
        quarter = len(samples) // 4
        early, late = (
            statistics.quantiles(part)[-1] for part in (samples[quarter : 2 * quarter], samples[-quarter:])
        )
        flat &= late <= MOST_GROWTH * early
        print(f"{name:<13} {early:6.1f} MiB in the second quarter, {late:6.1f} MiB in the last")
    passed = (
        right == arguments.jobs == sum(counts.jobs.values()) and once and flat and kills.result().total() > 0
    )
    print("passed" if passed else "FAILED")
    return not passed


if __name__ == "__main__":
    sys.exit(main())
