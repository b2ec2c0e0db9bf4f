"""The broker's address, against a real Redis with TLS."""

import subprocess
from contextlib import closing

import pytest
from kombu import pools

from netsid_worker.broker import Broker
from netsid_worker.errors import SetupError
from netsid_worker.settings import Settings
from tests import needs, servers
from tests.stack import NETSID, Program, serve
from tests.worker import script


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    """The address of a Redis whose certificate is its own authority, and that certificate."""
    folder, port = tmp_path_factory.mktemp("tls"), servers.free_port()
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out certificate"
    subject = "-subj /CN=broker -addext subjectAltName=IP:127.0.0.1"
    command = [needs.program("openssl"), *request.split(), *subject.split()]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    options = f"--tls-port {port} --tls-cert-file certificate --tls-key-file key --tls-auth-clients no"
    with closing(servers.Redis(folder, *options.split(), "--requirepass", "s3cret")):
        yield f"rediss://:s3cret@127.0.0.1:{port}/0", folder / "certificate"


def check(url):
    pools.reset()  # kombu would reuse the connection of an address that differs only in its TLS options
    with closing(Broker(Settings(broker_url=url))) as broker:
        broker.check()
        return broker.backlog()


def test_a_certificate_is_verified_unless_the_address_says_otherwise(tls):
    url, authority = tls
    trusting = f"{url}?ssl_ca_certs={authority}"
    assert check(trusting) == check(f"{url}?ssl_cert_reqs=none") == 0
    refused = {
        url: "self.signed",
        f"{url}?ssl_cert_reqs=": "self.signed",
        trusting.replace("127.0.0.1", "localhost"): "mismatch",
        trusting.replace("s3cret", "wrong"): "Check the password",
        trusting.replace("/0?", "/99?"): "out of range",
        f"{trusting}-absent": "cannot be read",
    }
    for address, reason in refused.items():
        with pytest.raises(SetupError, match=reason):
            check(address)


def test_a_worker_does_not_start_on_an_untrusted_broker(tls, tmp_path):
    variables = Settings(data_dir=tmp_path, broker_url=tls[0], workers=1).environment()
    with Program([*NETSID, "worker"], tmp_path / "log", variables) as worker:
        assert worker.popen.wait(90) == 2
    assert "ssl_ca_certs=FILE" in worker.log() and "s3cret" not in worker.log()


def test_the_service_runs_over_tls_whatever_other_programs_have_set(tls, tmp_path):
    nowhere = f"127.0.0.1:{servers.free_port()}"
    (metrics := tmp_path / "metrics").mkdir()
    theirs = {f"CELERY_{name}": f"redis://{nowhere}" for name in ("BROKER_URL", "BROKER_READ_URL")}
    theirs |= {"CELERY_CONFIG_MODULE": "shop.celery", "DJANGO_SETTINGS_MODULE": "shop.settings"}
    theirs |= {"AWS_ENDPOINT_URL_S3": f"http://{nowhere}", "PROMETHEUS_MULTIPROC_DIR": str(metrics)}
    theirs |= {"WEB_CONCURRENCY": "auto"}
    with (
        servers.s3() as bucket,
        serve(tmp_path, theirs, broker_url="{}?ssl_ca_certs={}".format(*tls), **bucket) as stack,
    ):
        script.assert_succeeds_once(stack.store, stack.store.jobs.submit(script.ordinary(stack.store)).id)
    assert not list(metrics.iterdir())


@pytest.mark.parametrize(
    "url",
    [
        "amqp://guest:s3cret@127.0.0.1//",
        "127.0.0.1:6379",
        "redis://:s3cret@127.0.0.1:port/0",
        "redis://:s3cret@127.0.0.1:99999/0",
        "redis://:s3cret@127.0.0.1/zero",
        "redis://:s3cret#1@127.0.0.1/0",
        "redis://:s3cret/1@127.0.0.1/0",
        "redis://:s3cret@[::1/0",
        "redis://:s3cret@127.0.0.1/0?colour=red",
        "rediss://:s3cret@127.0.0.1/0?ssl_cert_reqs=maybe",
        "rediss://:s3cret@127.0.0.1/0?ssl_colour=red",
        "redis://127.0.0.1/0;memory://",
    ],
)
def test_a_wrong_address_is_refused_before_any_connection(url):
    with pytest.raises(SetupError, match="NETSID_BROKER_URL must look like") as caught:
        Broker(Settings(broker_url=url))
    assert "s3cret" not in str(caught.value)
