"""docker-compose.yml: validated, and its commands and settings run as plain processes. No image is built."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import httpx
import pytest
import yaml
from standardwebhooks import Webhook

from netsid.reading import write_csv
from netsid_worker.settings import Settings
from netsid_worker.store import Store
from tests import needs, servers
from tests.stack import Program, until
from tests.worker import script

ROOT = Path(__file__).parents[1]
PASSWORDS = {"POSTGRES_PASSWORD": "0123abcd", "REDIS_PASSWORD": "4567ef01"}


def configure(folder, variables):
    """What Compose makes of the file, given this .env."""
    shutil.copy(ROOT / "docker-compose.yml", folder)
    (folder / ".env").write_text("".join(f"{name}={value}\n" for name, value in variables.items()))
    command = [needs.program("docker-compose"), "config"]
    return subprocess.run(
        command, cwd=folder, env={"PATH": os.environ["PATH"]}, capture_output=True, text=True
    )


def test_the_file_follows_the_compose_specification():
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    checked = subprocess.run([*command, ROOT / "docker-compose.yml"], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout


@pytest.mark.parametrize("name", PASSWORDS)
def test_no_password_has_a_default(name, tmp_path):
    refused = configure(tmp_path, PASSWORDS | {name: ""})
    assert refused.returncode != 0
    assert "set it in .env" in refused.stderr


def test_the_image_copies_what_exists_and_drops_root():
    dockerfile, admitted = (ROOT / "Dockerfile").read_text(), (ROOT / ".dockerignore").read_text().split()
    sources = [name for line in re.findall(r"^COPY ([^-].*)", dockerfile, re.M) for name in line.split()[:-1]]
    assert "pyproject.toml" in sources
    assert [name for name in sources if not (ROOT / name).exists() or f"!{name}" not in admitted] == []
    assert int(re.findall(r"^USER (\d+)", dockerfile, re.M)[-1]) > 0


def test_every_setting_is_in_the_manual():
    documented = set(re.findall(r"^\| `NETSID_(\w+)`", (ROOT / "docs/operations.md").read_text(), re.M))
    assert documented == {name.upper() for name in Settings.model_fields}


class Host(ExitStack):
    """Runs a service's commands here. Only addresses and the volume's path are changed."""

    def __init__(self, folder, services, postgres_port):
        super().__init__()
        self.folder, self.services = folder, services
        self.redis_port, self.port = servers.free_port(), servers.free_port()
        self.changes = {
            r"@(postgres|redis):": "@127.0.0.1:",
            r"^0\.0\.0\.0$": "127.0.0.1",
            r"^/data$": str(folder / "volume"),
            r"(^|(?<=:))5432\b": str(postgres_port),
            r"(^|(?<=:))6379\b": str(self.redis_port),
            r"(^|(?<=:))8000\b": str(self.port),
        }

    def local(self, text):
        for pattern, replacement in self.changes.items():
            text = re.sub(pattern, replacement, text)
        return text

    def command(self, name, words):
        ours = Path(sys.executable).with_name(words[0])
        variables = self.services[name]["environment"]
        program = str(ours) if words[0] in ("netsid", "python") else needs.program(words[0])
        return [program, *map(self.local, words[1:])], {
            key: self.local(value) for key, value in variables.items()
        }

    def up(self, name, *more):
        command, variables = self.command(name, self.services[name]["command"])
        program = Program([*command, *more], self.folder / f"{name}.log", variables, cwd=self.folder)
        return self.enter_context(program)

    def run(self, name, *words):
        command, variables = self.command(name, words)
        # Docker hands its client's proxy settings to every container.
        variables |= {"http_proxy": f"http://127.0.0.1:{servers.free_port()}", "no_proxy": "", "NO_PROXY": ""}
        return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)

    def healthy(self, name):
        return self.run(name, *self.services[name]["healthcheck"]["test"][1:]).returncode == 0


def test_the_deployment_runs_a_job(tmp_path):
    with ExitStack() as stack:
        hook_host, calls = stack.enter_context(servers.receiver(500, 204))
        own = {
            "NETSID_WEBHOOK_HOSTS": hook_host,
            "NETSID_WEBHOOK_SECRET": servers.SECRET,
            "NETSID_WORKERS": 1,
        }
        services = yaml.safe_load(configure(tmp_path, PASSWORDS | own).stdout)["services"]
        assert [name for name, service in services.items() if "ports" in service] == ["gateway"]

        database = services["postgres"]["environment"]
        postgres = servers.Postgres(
            database["POSTGRES_USER"], database["POSTGRES_PASSWORD"], services["postgres"]["command"][1:]
        )
        url = stack.enter_context(closing(postgres)).create(database["POSTGRES_DB"])
        host = stack.enter_context(Host(tmp_path, services, postgres.port))
        assert not host.healthy("redis")
        host.up("redis", "--bind", "127.0.0.1")
        until(lambda: host.healthy("redis") and host.healthy("postgres"), "Redis and PostgreSQL")

        # All three find an empty database, and migrate it.
        gateway, worker = host.up("gateway"), host.up("worker")
        key = host.run("gateway", "netsid", "keys", "create", "admin").stdout.strip()
        until(lambda: gateway.running() and servers.listens(host.port), "the gateway")
        client = stack.enter_context(httpx.Client(base_url=f"http://127.0.0.1:{host.port}", timeout=90))
        until(lambda: worker.running() and client.get("/readyz").is_success, "readiness", pause=0.2)
        assert host.healthy("gateway")
        with closing(Store(Settings(database_url=url))) as store:
            assert store.database.free_connections() > 2 * 256  # two workers on a very large host
        assert host.healthy("worker")

        assert client.get("/v1/jobs").status_code == 401
        client.headers["Authorization"] = f"Bearer {key}"
        dataset, plant = script.example()
        request = {
            "dataset": client.post("/v1/datasets", content=b"".join(write_csv(dataset))).json()["id"],
            "plant": plant.model_dump(mode="json", exclude_unset=True),
            "options": script.OPTIONS,
            "webhook": f"http://{hook_host}/done",
        }
        job = client.post("/v1/jobs", json=request, headers={"Prefer": "wait=60"}).json()
        assert job["state"] == "succeeded"
        script.assert_is_expected_model(client.get(f"/v1/models/{job['model']}/export?format=npz").content)
        until(lambda: len(calls) == 2, "the webhook's second try")
        assert Webhook(servers.SECRET).verify(calls[1][2], calls[1][1])["data"]["id"] == job["id"]

        worker.stop()
        assert not host.healthy("worker")
        assert "No worker" in client.get("/readyz").text
