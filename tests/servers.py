"""Real Redis, PostgreSQL, S3 and nginx servers on free loopback ports, and netsid workers around them."""

import base64
import os
import secrets
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
from contextlib import ExitStack, closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from socketserver import BaseRequestHandler, ThreadingTCPServer

from netsid_worker.settings import Settings
from netsid_worker.store import Store
from netsid_worker.store.schema import slots
from tests import needs
from tests.stack import NETSID, Program, until

SECRET = "whsec_" + base64.b64encode(bytes(range(32))).decode()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Redis:
    def __init__(self, folder, *options):
        self.folder, self.port, self.options = folder, free_port(), options
        self.url = f"redis://127.0.0.1:{self.port}/0"
        self.start()

    def start(self):
        command = [needs.program("redis-server"), "--bind", "127.0.0.1", "--port", self.port, "--save", ""]
        self.program = Program([*command, *self.options], self.folder / "redis.log", cwd=self.folder)
        until(lambda: self.program.running() and listens(self.port), "Redis")

    def kill(self):
        self.program.popen.kill()
        self.program.popen.wait()

    def close(self):
        self.program.stop()


class Postgres:
    def __init__(self, user="netsid", password="only-for-tests", arguments=()):
        initdb, self.port = needs.program("initdb"), free_port()
        self.user, self.password, self.arguments = user, password, arguments
        # It refuses to run as root, and another user cannot enter pytest's folders.
        self.folder = Path(tempfile.mkdtemp(prefix="netsid-postgres-"))
        self.options = {"cwd": self.folder} | ({"user": "nobody"} if os.geteuid() == 0 else {})
        (self.folder / "password").write_text(password)
        if os.geteuid() == 0:
            for path in (self.folder, self.folder / "password"):
                shutil.chown(path, "nobody")
        command = [initdb, "-D", "data", "-U", user, "--pwfile=password", "-A", "scram-sha-256", "-E", "UTF8"]
        subprocess.run([*command, "--no-sync", "--locale=C"], check=True, capture_output=True, **self.options)
        self.start()

    def start(self):
        command = [
            needs.program("postgres"),
            "-D",
            "data",
            "-h",
            "127.0.0.1",
            "-p",
            self.port,
            "-k",
            "",
            "-F",
            *self.arguments,
        ]
        self.program = Program(command, self.folder / "log", **self.options)
        until(lambda: self.program.running() and "ready to accept" in self.program.log(), "PostgreSQL")

    def crash(self):
        """An immediate shutdown: connections break, and the next start must recover."""
        self.program.popen.send_signal(signal.SIGQUIT)
        self.program.popen.wait()

    def create(self, name, options=""):
        """The URL of a new, empty database."""
        import psycopg

        server = f"postgresql://{self.user}:{self.password}@127.0.0.1:{self.port}"
        with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name} {options}")
        return f"{server}/{name}"

    def close(self):
        self.crash()
        shutil.rmtree(self.folder)


@contextmanager
def s3():
    """The settings for a bucket on a local moto server. All such servers of a process share their objects."""
    import httpx
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        httpx.put(f"{endpoint}/plant-data", trust_env=False).raise_for_status()
        yield {
            "blob_url": f"s3://plant-data/{secrets.token_hex(4)}",
            "s3_endpoint": endpoint,
            "s3_access_key_id": "test",
            "s3_secret_access_key": "test",
        }
    finally:
        server.stop()


@contextmanager
def nginx(folder, locations):
    """The address of an nginx with these `location` blocks."""
    port, kinds = free_port(), ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    paths = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; events {}\n"
        f"http {{ access_log off; {paths} server {{ listen 127.0.0.1:{port}; {locations} }} }}"
    )
    command = [needs.program("nginx"), "-p", folder, "-c", "nginx.conf", "-e", "stderr"]
    with Program(command, folder / "nginx.log") as program:
        until(lambda: program.running() and listens(port), "nginx")
        yield f"http://127.0.0.1:{port}"


@contextmanager
def dripper():
    """The host of a receiver that begins its answers and never ends them, and its open connections."""
    talking = set()

    class Handler(BaseRequestHandler):
        def handle(self):
            talking.add(self)
            with suppress(OSError):
                self.request.sendall(b"HTTP/1.1 200 OK\r\nSlow: ")
                while not closed.wait(0.05):
                    self.request.sendall(b".")
            talking.remove(self)

    closed = threading.Event()
    with ThreadingTCPServer(("127.0.0.1", 0), Handler, bind_and_activate=False) as server:
        server.request_queue_size = 100
        server.server_bind()
        server.server_activate()
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield f"127.0.0.1:{server.server_address[1]}", talking
        finally:
            closed.set()
            server.shutdown()


@contextmanager
def receiver(*statuses):
    """A webhook receiver's host and its calls. It answers with `statuses` in turn, and then with the last."""
    calls = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            calls.append(
                (self.path, dict(self.headers), self.rfile.read(int(self.headers["content-length"])))
            )
            self.send_response(statuses[min(len(calls), len(statuses)) - 1])
            self.send_header("location", "/elsewhere")
            self.send_header("etag", "1")  # for those who take this for S3
            self.end_headers()

        do_PUT = do_POST

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield f"127.0.0.1:{server.server_port}", calls
        finally:
            server.shutdown()


class Cluster(ExitStack):
    """A broker and a store, with as many `netsid worker` programs as a test starts."""

    def __init__(self, folder, environment, **settings):
        super().__init__()
        self.folder, self.environment, self.started = folder, environment, []
        self.redis = self.enter_context(closing(Redis(folder)))
        self.settings = Settings(data_dir=folder / "data", broker_url=self.redis.url, workers=1, **settings)
        self.store = self.enter_context(closing(Store(self.settings)))
        self.store.migrate()

    def start_worker(self, **changes):
        environment = self.settings.model_copy(update=changes).environment() | self.environment
        worker = Program([*NETSID, "worker"], self.folder / f"worker-{len(self.started)}.log", environment)
        self.started.append(self.enter_context(worker))
        return worker

    def workers(self, count):
        """At least that many ready workers, which are kept from test to test."""
        running = [worker for worker in self.started if worker.popen.poll() is None]
        running += [self.start_worker() for _ in range(count - len(running))]
        until(lambda: all(self._ready(worker) for worker in running), "the workers")
        return running

    def _ready(self, worker):
        with self.store.database.read() as connection:
            leased = slots.select().where(slots.c.lease_until > self.store.database.now)
            pids = {row.pid for row in connection.execute(leased)}
        return worker.running() and any(process.pid in pids for process in worker.pool())
