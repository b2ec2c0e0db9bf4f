"""What the service adds to a small job, what a second worker gains, and how long a small job waits."""

import argparse
import io
import statistics
import tempfile
import time

import httpx
import numpy as np
from threadpoolctl import threadpool_limits

import netsid
from netsid.reading import write_csv
from netsid.simulation import simulate
from tests.stack import serve, until

SUBSPACE = {"method": "subspace", "order": 2}


def chain(size: int, samples: int) -> dict:
    return {"layout": {"kind": "chain", "shape": [size]}, "samples": samples}


def timed(action) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def run(client: httpx.Client, request: dict) -> dict:
    """From submission to the result."""
    job = client.post("/v1/jobs", json=request, headers={"Prefer": "wait=60"}).raise_for_status().json()
    while job["state"] in ("queued", "running"):
        time.sleep(0.1)
        job = client.get(f"/v1/jobs/{job['id']}").json()
    return client.get(f"/v1/jobs/{job['id']}/result").raise_for_status().json()


def overhead(client: httpx.Client) -> dict:
    """Prints the figure, and returns the small job's request."""
    dataset, plant, _ = simulate(chain(10, 2000))
    request = {
        "dataset": client.post("/v1/datasets", content=b"".join(write_csv(dataset))).json()["id"],
        "plant": plant.model_dump(mode="json", exclude_unset=True),
        "options": SUBSPACE,
    }
    here, there = [], []
    with threadpool_limits(1):
        for _ in range(15):
            here.append(timed(lambda: netsid.identify(dataset, plant, SUBSPACE)))
            there.append(timed(lambda: run(client, request)))
    local, remote = statistics.median(here), statistics.median(there)
    print(
        f"10 subsystems: {local:.3f} s in process, {remote:.3f} s over HTTP, {remote - local:.3f} s more "
        f"(medians of {len(here)}; the first over HTTP took {there[0]:.3f} s)"
    )
    return request


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subsystems", type=int, default=3000, help="of the large job, which uses `auto`")
    large = {"simulation": chain(parser.parse_args().subsystems, 2000)}
    seconds, matrices = {}, {}
    for workers in (1, 2):
        with (
            tempfile.TemporaryDirectory() as folder,
            serve(folder, workers=workers) as stack,
            httpx.Client(base_url=stack.url, timeout=90, trust_env=False) as client,
        ):
            small = overhead(client)
            started = time.perf_counter()
            result = run(client, large)
            seconds[workers] = time.perf_counter() - started
            with np.load(io.BytesIO(stack.store.models.content(result["model"]))) as file:
                matrices[workers] = np.concatenate([file[f"{name}_data"] for name in "ABCDK"])
            vaf = result["vaf"]["simulation"]["mean"]
            print(f"{workers} worker(s): {seconds[workers]:.1f} s, VAF {vaf:.3f} %")

            id = client.post("/v1/jobs", json=large).json()["id"]
            until(lambda: stack.store.jobs.get(id).progress > 0.2, seconds=10 * seconds[workers])  # noqa: B023
            waits = []
            for _ in range(3):
                waits.append(timed(lambda: run(client, small)))  # noqa: B023
                time.sleep(1)
            state = stack.store.jobs.get(id).state
            print(f"a small job meanwhile: at most {max(waits):.2f} s to its result (the large one: {state})")
    difference = np.abs(matrices[1] - matrices[2]).max()
    print(
        f"two workers are {seconds[1] / seconds[2]:.2f} times as fast; the models differ by {difference:.1g}"
    )


if __name__ == "__main__":
    main()
