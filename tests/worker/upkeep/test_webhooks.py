from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from standardwebhooks import Webhook

from netsid.errors import InputError
from netsid_worker import webhooks
from netsid_worker.runner import Runner
from netsid_worker.settings import Settings
from netsid_worker.store.schema import deliveries
from netsid_worker.upkeep.deliveries import PAUSES, deliver_due
from netsid_worker.webhooks import check_url
from tests.servers import SECRET, dripper, receiver
from tests.stack import until
from tests.worker import script


def deliver_early(store):
    with store.database.write() as connection:
        connection.execute(deliveries.update().values(due_at=0))
    deliver_due(store)


def test_a_webhook_is_signed_and_retried_but_never_redirected(open_store):
    with receiver(500, 307, 204) as (host, calls):
        allowed = {"webhook_hosts": host, "webhook_secret": SECRET}
        store = open_store(**allowed)
        id = store.jobs.submit(script.ordinary(store, webhook=f"http://{host}/hook?plant=1")).id
        Runner(store, "worker").work()
        deliver_due(store)
        assert len(calls) == 1
        model = store.jobs.get(id).model
        store.jobs.delete(id)
        for _ in range(3):
            deliver_early(open_store(**allowed))
    assert [path for path, _, _ in calls] == ["/hook?plant=1"] * 3
    assert len({headers["webhook-id"] for _, headers, _ in calls}) == 1
    event = Webhook(SECRET).verify(calls[-1][2], calls[-1][1])
    assert (event["type"], event["data"]["id"], event["data"]["model"]) == ("job.succeeded", id, model)


@pytest.mark.parametrize(("status", "tries"), [(410, 1), (503, len(PAUSES) + 1)])
def test_a_webhook_is_given_up_in_the_end(open_store, status, tries):
    with receiver(status) as (host, calls):
        store = open_store(webhook_hosts=host, webhook_secret=SECRET)
        store.jobs.cancel(store.jobs.submit(script.ordinary(store, webhook=f"http://{host}")).id)
        deliver_early(open_store())  # whose operator no longer allows the host
        assert not calls
        for _ in range(len(PAUSES) + 2):
            deliver_early(store)
    assert len(calls) == min(tries, len(PAUSES))
    assert store.counts().webhooks_pending == 0


def test_a_try_ends_although_the_receiver_keeps_dripping(monkeypatch):
    monkeypatch.setattr(webhooks, "TIMEOUT", 0.3)
    with dripper() as (host, _), pytest.raises(httpx.TimeoutException):
        webhooks.send("msg_1", f"http://{host}", "{}", Settings(webhook_hosts=host, webhook_secret=SECRET))


def test_a_slow_receiver_holds_up_no_other(open_store, monkeypatch):
    monkeypatch.setattr(webhooks, "TIMEOUT", 3600)
    with ThreadPoolExecutor() as pool, receiver(204) as (quick, calls), dripper() as (slow, talking):
        store = open_store(webhook_hosts=f"{quick},{slow}", webhook_secret=SECRET)
        request = script.ordinary(store)

        def end_a_job(host):
            store.jobs.cancel(store.jobs.submit(request.model_copy(update={"webhook": f"http://{host}"})).id)

        for _ in range(10):
            end_a_job(slow)
        pool.submit(deliver_due, store)
        until(lambda: len(talking) == 8, "the slow receiver's share")
        end_a_job(quick)
        until(lambda: store.counts().webhooks_pending == 10, "the other receiver's webhook")
        assert (len(calls), len(talking)) == (1, 8)
        with store.database.write() as connection:
            connection.execute(deliveries.delete())


def test_only_allowed_hosts_and_ports_pass():
    """Nothing is sent here: these addresses are only parsed."""
    settings = Settings(webhook_hosts="Hooks.example, 127.0.0.1:9000,[::1]:9000", webhook_secret=SECRET)
    for url in (
        "https://hooks.example/a",
        "http://HOOKS.example:80",
        "http://127.0.0.1:9000",
        "http://[::1]:9000",
    ):
        assert check_url(url, settings).host
    refused = {
        "webhook-not-allowed": [
            "https://hooks.example.other.example",
            "https://hooks.example:22",
            "http://127.0.0.1",
        ],
        "invalid-webhook": [
            "https://hooks.example@other.example",
            "ftp://hooks.example",
            "/a",
            "http://a\n",
            "http://a:99999",
        ],
    }
    for code, urls in refused.items():
        for url in urls:
            with pytest.raises(InputError) as caught:
                check_url(url, settings)
            assert caught.value.code == code, url


def test_webhooks_need_a_secret_which_errors_never_show():
    with pytest.raises(ValueError, match="NETSID_WEBHOOK_SECRET") as caught:
        Settings(webhook_hosts="hooks.example", webhook_secret="too-short")
    assert "too-short" not in str(caught.value)
