"""What some tests need from outside the project."""

import glob
import os
import shutil
from pathlib import Path

import pytest


def program(name):
    """The path of a system program. Without it the test skips, or fails in CI."""
    # Debian keeps PostgreSQL's server programs off the PATH, and nginx off that of most users.
    folders = [os.environ["PATH"], "/usr/sbin", *glob.glob("/usr/lib/postgresql/*/bin")]  # noqa: PTH207
    if path := shutil.which(name, path=os.pathsep.join(folders)):
        return path
    reason = f"needs the system program {name}"
    return pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)


def shared_data():
    """The folder of published records, which their licences keep out of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the published records in ../shared/data")
    return folder
