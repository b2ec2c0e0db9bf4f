"""Every example in the README and the docs runs, against a real service."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from netsid.identification.evidence.messages import NOTES, WARNINGS
from tests import needs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ADDRESS = "http://127.0.0.1:8000"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), flags=re.S | re.M)


@pytest.mark.parametrize(
    ("page", "language"),
    [
        pytest.param(p, kind, id=f"{p.name}-{kind}")
        for p in PAGES
        for kind in ("python", "bash")
        if blocks(p, kind)
    ],
)
def test_examples_run(page, language, keyless, tmp_path):
    examples = shutil.copytree(ROOT / "examples", tmp_path / "examples")
    folder = tmp_path if page.parent == ROOT else examples
    script = "\n".join(blocks(page, language)).replace(ADDRESS, keyless.url)
    if "curl" in script:
        needs.program("curl")
    command = [sys.executable, "-W", "error"] if language == "python" else ["bash", "-e", "-o", "pipefail"]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "NETSID_URL": keyless.url, "NO_PROXY": "127.0.0.1"}
    done = subprocess.run(
        [*command, "-c", script], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    assert "urn:netsid:" not in done.stdout or "problem" in script.lower(), "an example was refused"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), flags=re.M)
            assert anchor in {re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings}, (
                f"{path}#{anchor}"
            )


def test_each_finding_is_explained():
    explained = set(re.findall(r"^\| `([a-z-]+)`", (ROOT / "docs/findings.md").read_text(), flags=re.M))
    assert explained == {*NOTES, *WARNINGS}
