"""Databases as operators have them: shared, oddly encoded, small, or no database at all."""

import psycopg
import pytest
from sqlalchemy import inspect, text

from netsid_worker import startup
from netsid_worker.errors import SetupError, UnavailableError
from netsid_worker.runner import Runner
from netsid_worker.settings import Settings
from tests.worker import script


def opened(folder, url, **settings):
    return startup.opened(Settings(data_dir=folder, database_url=url, **settings))


@pytest.mark.parametrize(
    "statement",
    [
        "CREATE TABLE alembic_version AS SELECT 'ae1027a6acf' AS version_num",
        "CREATE TABLE alembic_version AS SELECT '0001' AS version_num",
        "CREATE TABLE jobs (title text)",
        "CREATE TABLE installation (site text)",
    ],
)
def test_another_programs_tables_are_named_and_left_alone(open_store, statement):
    store, table = open_store(migrate=False), statement.split()[2]
    store.settings.data_dir.mkdir()
    with store.database.write() as connection:
        connection.execute(text(statement))
    with pytest.raises(SetupError, match=f"another program's tables: {table}"):
        store.migrate()
    assert inspect(store.database.engine).get_table_names() == [table]


def test_options_in_the_url_give_netsid_a_schema_of_its_own(postgres, tmp_path):
    url = postgres.create("shared")
    with psycopg.connect(url) as connection:
        connection.execute("CREATE SCHEMA plant; CREATE TABLE alembic_version (version_num text)")
    with opened(tmp_path, f"{url}?options=-csearch_path=plant") as store:
        assert "jobs" in inspect(store.database.engine).get_table_names("plant")
        with store.database.read() as connection:
            assert connection.scalar(text("SHOW lock_timeout")) == "10s"
    with pytest.raises(SetupError, match="no schema has been selected") as caught:
        opened(tmp_path, f"{url}?options=-csearch_path=absent").__enter__()
    assert postgres.password not in caught.value.message


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1"])
def test_the_encoding_of_the_database_does_not_matter(postgres, tmp_path, encoding):
    url = postgres.create(encoding.lower(), f"TEMPLATE template0 ENCODING '{encoding}'")
    with opened(tmp_path, url) as store:
        assert store.datasets.add(script.example()[0], name="温度").name == "温度"
        id = store.jobs.submit(script.ordinary(store)).id
        Runner(store, "worker").work()
        script.assert_succeeds_once(store, id)


def test_a_worker_that_would_take_the_last_connections_does_not_start(postgres, tmp_path):
    url = postgres.create("crowded")
    with opened(tmp_path, url, workers=8) as store:
        startup.check_connections(store)
    with opened(tmp_path, url, workers=96) as store, pytest.raises(SetupError, match="max_connections"):
        startup.check_connections(store)


def test_a_start_that_fails_says_why(postgres, tmp_path, monkeypatch):
    monkeypatch.setattr(startup, "_PATIENCE", 0)
    with pytest.raises(UnavailableError, match='database "there_not" does not exist'):
        opened(tmp_path, postgres.create("there") + "_not").__enter__()
    (tmp_path / "netsid.db").write_text("some other file")
    with pytest.raises(SetupError, match=r"netsid\.db cannot be used: file is not a database"):
        opened(tmp_path, None).__enter__()
