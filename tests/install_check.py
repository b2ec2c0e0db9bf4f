"""Install netsid outside the checkout, from a wheel and from a git URL, and run a job with `netsid serve`."""

import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import httpx

from tests.stack import Program, until

ROOT = Path(__file__).resolve().parents[1]
READY = "netsid is ready at "


def pip(python, *arguments):
    subprocess.run([python, "-m", "pip", "--quiet", "--disable-pip-version-check", *arguments], check=True)


def run_a_job(folder):
    command = [folder / "venv/bin/netsid", "serve", "--port", "0", "--workers", "1"]
    with Program(command, folder / "log", cwd=folder) as service:
        until(lambda: service.running() and READY in service.log(), "the installed service to start")
        with httpx.Client(
            base_url=service.log().partition(READY)[2].split()[0], timeout=90, trust_env=False
        ) as http:
            request = {"simulation": {"layout": {"kind": "chain", "shape": [5]}}}
            job = http.post("/v1/jobs", json=request, headers={"Prefer": "wait=60"}).raise_for_status().json()
            assert job["state"] == "succeeded", job
            # These need the templates and static files to have been packaged.
            for path in ("/", "/docs", f"/v1/models/{job['model']}/report"):
                http.get(path).raise_for_status()
            return http.get(f"/v1/jobs/{job['id']}/result").json()["vaf"]["simulation"]["mean"]


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        venv.create(folder / "venv", with_pip=True)
        python = folder / "venv/bin/python"
        pip(sys.executable, "wheel", "--no-deps", "--wheel-dir", folder, ROOT)
        for source in (next(folder.glob("netsid-*.whl")), f"git+{ROOT.as_uri()}"):
            pip(python, "install", "-c", ROOT / "constraints.txt", source)
            vaf = run_a_job(folder)
            assert vaf > 99, vaf
            print(f"installed from {source}: a job ran, with a held-out simulation VAF of {vaf:.2f} %")
            pip(python, "uninstall", "--yes", "netsid")


if __name__ == "__main__":
    main()
