from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sqlalchemy import func, select
from standardwebhooks import Webhook

from netsid import MonitorOptions
from netsid.errors import InputError, LimitError
from netsid.statespace import model_file
from netsid_worker.errors import ConflictError
from netsid_worker.store import monitors
from netsid_worker.store.schema import alarms, monitor_parts
from netsid_worker.upkeep.deliveries import deliver_due
from tests.monitoring.plants import dataset, drafty_log, drafty_model
from tests.servers import SECRET, receiver


def create(store, **settings):
    model = store.models.add(model_file.to_bytes(drafty_model())).id
    return store.monitors.create(model, MonitorOptions(), **settings)


def rows(first, last, start=0.0):
    """The first sensor is biased in every other 40 rows."""
    u, y = drafty_log(np.random.default_rng(0), 300)
    y[:, 0] += np.arange(300) // 40 % 2
    times = {"sample_time": 10, "start": None if start is None else start + 10 * first}
    return dataset(drafty_model(), u[first:last], y[first:last], **times)


def test_stores_that_race_take_each_row_and_raise_each_alarm_once(open_store):
    stores = [open_store() for _ in range(3)]
    id = create(stores[0]).id
    with ThreadPoolExecutor() as pool:
        fed = pool.map(lambda s: [s.monitors.update(id, rows(k, k + 10)) for k in range(0, 300, 10)], stores)
    updates = [update for own in fed for update in own]
    expected = drafty_model().monitor().update(rows(0, 300))
    assert sum(update.accepted for update in updates) == 300
    assert sorted((a for update in updates for a in update.alarms), key=lambda a: a.number) == expected.alarms
    assert stores[1].monitors.alarms(id).items == [expected.alarms[-1], *expected.cleared[::-1]]
    entry = stores[2].monitors.get(id)
    assert (entry.rows, entry.raised_alarms, entry.active_alarms) == (300, 4, 1)


def test_a_repeated_key_gives_the_first_answer(store):
    id = create(store).id
    first = store.monitors.update(id, rows(0, 60, None), "key")
    store.monitors.update(id, rows(60, 70, None), "another")
    assert (store.monitors.update(id, rows(0, 60, None), "key"), len(first.alarms)) == (first, 1)
    with pytest.raises(ConflictError, match="other rows"):
        store.monitors.update(id, rows(70, 80, None), "key")
    assert store.monitors.get(id).rows == 70


def test_alarms_go_out_signed(open_store):
    with receiver(204) as (host, calls):
        store = open_store(webhook_hosts=host, webhook_secret=SECRET)
        with pytest.raises(InputError, match="not allowed"):
            create(store, webhook="http://127.0.0.1:1")
        id = create(store, name="Küche\0", webhook=f"http://{host}").id
        for last in (60, 60, 100):
            store.monitors.update(id, rows(0, last))
            deliver_due(store)
    events = [Webhook(SECRET).verify(body, headers) for _, headers, body in calls]
    assert [event["type"] for event in events] == ["alarm.raised", "alarm.cleared"]
    data = events[1]["data"]
    assert (data["monitor"], data["name"], data["alarm"]["onset_time"]) == (id, "Küche\0", 400)


def test_old_alarms_are_dropped_and_deleting_leaves_nothing(store, monkeypatch):
    monkeypatch.setattr(monitors, "KEPT_ALARMS", 2)
    entry = create(store)
    store.monitors.update(entry.id, rows(0, 300))
    assert [alarm.number for alarm in store.monitors.alarms(entry.id).items] == [4, 3]
    with pytest.raises(ConflictError, match=entry.id):
        store.models.delete(entry.model)
    store.monitors.delete(entry.id)
    store.models.delete(entry.model)
    with store.database.read() as connection:
        assert [connection.scalar(select(func.count()).select_from(t)) for t in (alarms, monitor_parts)] == [
            0,
            0,
        ]


def test_a_monitor_past_the_memory_limit_is_refused(open_store):
    with pytest.raises(LimitError, match="NETSID_MAX_JOB_MEMORY"):
        create(open_store(max_job_memory=1000))
