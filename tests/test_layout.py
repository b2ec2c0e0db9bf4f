"""Rules of the tree that import-linter cannot hold."""

from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
MOST_MODULES = 16


def test_no_folder_has_too_many_modules():
    modules = [path for top in ("core", "worker", "service") for path in (ROOT / top).rglob("*.py")]
    counts = Counter(str(path.parent.relative_to(ROOT)) for path in modules)
    assert "core/netsid" in counts
    assert {folder: count for folder, count in counts.items() if count > MOST_MODULES} == {}
