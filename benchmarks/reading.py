"""Time and memory of reading a large CSV, against the bare parsing library.

    python -m benchmarks.reading [--megabytes 1000] [--channels 50] [--repeats 3]

Each run has a fresh process. Memory is the peak resident size above that of the same process after its
imports.
"""

import argparse
import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.csv

from netsid.reading import read

ROWS_AT_A_TIME = 20_000


def write_log(path: Path, megabytes: float, channels: int) -> None:
    """An ISO time column at 1 s, and channels with four decimals, as a historian exports them."""
    random = np.random.default_rng(0)
    with path.open("wb") as file:
        file.write(",".join(["time", *(f"y{i + 1}" for i in range(channels))]).encode() + b"\n")
        row = 0
        while file.tell() < megabytes * 1e6:
            times = np.datetime64("2024-01-01T00:00:00") + np.arange(row, row + ROWS_AT_A_TIME)
            values = np.round(100 + 30 * random.normal(size=(channels, ROWS_AT_A_TIME)), 4)
            block = pa.table([times, *values], names=list(map(str, range(channels + 1))))
            pyarrow.csv.write_csv(block, file, pyarrow.csv.WriteOptions(include_header=False))
            row += ROWS_AT_A_TIME


def measure(reader: str, path: Path) -> dict[str, float]:
    import resource

    read(b"time,y\n2024-01-01 00:00:00,1\n2024-01-01 00:00:01,2\n")  # finish the lazy imports
    before, wall, cpu = psutil.Process().memory_info().rss, time.perf_counter(), time.process_time()
    result = read(path) if reader == "netsid" else pyarrow.csv.read_csv(path)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if psutil.MACOS else 1024) - before
    if reader == "netsid":
        return {
            "wall": wall,
            "cpu": cpu,
            "peak": peak,
            "array": result.values.nbytes,
            "sum": result.values.sum(),
        }
    return {"wall": wall, "cpu": cpu, "peak": peak, "sum": sum(np.sum(own) for own in result.columns[1:])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--megabytes", type=float, default=1000)
    parser.add_argument("--channels", type=int, default=50)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    runs: dict[str, list[dict[str, float]]] = {"pyarrow": [], "netsid": []}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            pool.apply(write_log, (path, arguments.megabytes, arguments.channels))
            for _ in range(arguments.repeats):
                for reader, own in runs.items():
                    own.append(pool.apply(measure, (reader, path)))
        size = path.stat().st_size
    bare, ours = ({key: min(run[key] for run in own) for key in own[0]} for own in runs.values())
    peaks = {reader: max(run["peak"] for run in own) for reader, own in runs.items()}
    if not np.isclose(bare["sum"], ours["sum"], rtol=1e-12):
        raise SystemExit("The two readers disagree about the values.")
    array = ours["array"]
    print(f"{size / 1e6:,.0f} MB of CSV, {arguments.channels} channels, {array / 1e6:,.0f} MB as an array")
    for (reader, peak), best in zip(peaks.items(), (bare, ours), strict=True):
        print(f"{reader:8} {best['wall']:6.2f} s, {best['cpu']:6.2f} s of CPU, peak {peak / 1e6:,.0f} MB")
    wall, cpu = (ours[key] / bare[key] for key in ("wall", "cpu"))
    print(f"time    {wall:.2f} times pyarrow's, {cpu:.2f} in CPU (goal: at most 2)")
    print(f"memory  {peaks['netsid'] / array:.2f} times the array (goal: at most 2)")


if __name__ == "__main__":
    main()
