"""The commands that administer a store."""

import pytest
from click.testing import CliRunner

from netsid_service.cli import main


@pytest.mark.parametrize("command", ["keys create admin", "keys list", "migrate"])
def test_a_command_names_its_store_and_says_when_it_is_new(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second = (CliRunner().invoke(main, command) for _ in range(2))
    place = tmp_path.resolve() / "netsid-data" / "netsid.db"
    assert (first.exit_code, second.exit_code) == (0, 0)
    assert f"new, empty store at {place}" in first.stderr and "--data-dir" in first.stderr
    assert f"Using the store at {place}" in second.stderr and "new" not in second.stderr.replace(
        str(place), ""
    )
    assert "store" not in first.stdout


def test_a_database_is_named_without_its_password(postgres, tmp_path):
    url = postgres.create("named")
    variables = {
        "NETSID_DATABASE_URL": f"{url}?password={postgres.password}",
        "NETSID_DATA_DIR": str(tmp_path),
    }
    said = CliRunner().invoke(main, "keys create admin", env=variables).stderr
    assert f"127.0.0.1:{postgres.port}/named" in said and postgres.password not in said
