"""`auto` through the service on 100,000 subsystems and on a 100 x 100 grid: fit, seams, memory, latency."""

import argparse
import tempfile
import time
from contextlib import suppress

import httpx
import psutil

from tests.stack import Stack, serve

LAYOUTS = {"chain": [100_000], "grid": [100, 100]}


def peak_memory(stack: Stack, peaks: dict[int, int]) -> None:
    """The kernel's high-water mark of each process, which no sampling can miss."""
    for process in stack.family():
        with suppress(psutil.Error, OSError, StopIteration), open(f"/proc/{process.pid}/status") as status:  # noqa: PTH123
            peaks[process.pid] = 1024 * int(
                next(line for line in status if line.startswith("VmHWM")).split()[1]
            )


def measure(stack: Stack, http: httpx.Client, kind: str, shape: list[int]) -> None:
    def timed(path: str) -> tuple[float, httpx.Response]:
        began = time.perf_counter()
        response = http.get(path).raise_for_status()
        return time.perf_counter() - began, response

    def submit(layout: dict, **headers: str) -> dict:
        simulation = {
            "system": {"kind": "heat", "spread": 0.12},
            "layout": layout,
            "samples": 2000,
            "snr_db": 25,
        }
        return (
            http.post("/v1/jobs", json={"simulation": simulation}, headers=headers).raise_for_status().json()
        )

    began = moved = time.monotonic()
    job, peaks, stall, small = submit({"kind": kind, "shape": shape}), {}, 0.0, None
    stages: dict[str, float] = {}
    while job["state"] in ("queued", "running"):
        time.sleep(0.5)
        before, job = job["progress"], http.get(f"/v1/jobs/{job['id']}").json()
        peak_memory(stack, peaks)
        now = time.monotonic()
        stages.setdefault(job["stage"], now - began)
        stall, moved = max(stall, now - moved), now if job["progress"] != before else moved
        if small is None and job["progress"] > 0.3:
            state = submit({"kind": "chain", "shape": [5]}, Prefer="wait=60")["state"]
            small, moved = f"{state} after {time.monotonic() - now:.1f} s", time.monotonic()
    print(f"{kind} {shape}: {job['state']} in {time.monotonic() - began:.0f} s {job['error'] or ''}")
    print("  stages began at: " + ", ".join(f"{name} {at:.0f} s" for name, at in stages.items() if name))
    print(f"  progress stood still for at most {stall:.1f} s; a small job sent meanwhile {small}")

    seconds, response = timed(f"/v1/jobs/{job['id']}/result")
    result = response.json()
    print(f"  result: {len(response.content):,} bytes in {seconds:.3f} s")
    print(
        f"  orders {result['orders']}, findings {sorted({finding['code'] for finding in result['findings']})}"
    )
    print(f"  held-out simulation VAF {result['vaf']['simulation']}")
    print(
        f"  against the truth: { {name: value for name, value in result['truth'].items() if 'fit' in name} }"
    )
    subsystems = f"/v1/models/{job['model']}/subsystems"
    for name, path in (
        ("first page", subsystems),
        ("a page again", subsystems),
        ("one subsystem", subsystems + "/s7777"),
    ):
        print(f"  {name}: {timed(path)[0]:.3f} s")
    print(f"  report: {timed(subsystems.replace('subsystems', 'report'))[0]:.1f} s")
    peak_memory(stack, peaks)
    print(f"  largest process: {max(peaks.values()) / 1e9:.2f} GB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=list(LAYOUTS))
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    for kind in arguments.layouts:
        with (
            tempfile.TemporaryDirectory() as folder,
            serve(folder, workers=arguments.workers) as stack,
            httpx.Client(base_url=stack.url, timeout=120, trust_env=False) as http,
        ):
            measure(stack, http, kind, LAYOUTS[kind])


if __name__ == "__main__":
    main()
