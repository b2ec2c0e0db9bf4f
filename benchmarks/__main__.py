"""Run the benchmarks one after another, each in a process of its own."""

import argparse
import subprocess
import sys

NAMES = (
    "accuracy",
    "intervals",
    "graph",
    "speed",
    "workers",
    "scale",
    "reading",
    "monitoring",
    "monitors",
    "paper",
    "soak",
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}; all by default")
names = parser.parse_args().names or NAMES
if unknown := set(names) - set(NAMES):
    parser.error(f"no benchmark is named {unknown.pop()!r}")
failed = False
for name in names:
    print(f"\n== {name}", flush=True)
    failed |= subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode != 0
sys.exit(failed)
