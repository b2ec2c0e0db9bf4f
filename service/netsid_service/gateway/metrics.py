"""Prometheus metrics: this gateway's requests, and the whole deployment's state from the database."""

import collections
from collections.abc import Iterator
from dataclasses import dataclass
from http import HTTPMethod

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from netsid_worker.store import Store

_GAUGES = {
    "steps_waiting": "Steps that no worker has claimed.",
    "steps_running": "Steps that a worker holds.",
    "workers": "Workers whose lease is current.",
    "worker_slots": "Steps that those workers can run at once.",
    "datasets": "Stored datasets.",
    "models": "Stored models.",
    "webhooks_pending": "Webhooks that are not yet delivered or given up.",
    "oldest_queued_seconds": "How long the oldest queued job has waited.",
}


class Metrics:
    def __init__(self, store: Store) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        registry.register(_Deployment(store))
        self._requests = Counter(
            "netsid_http_requests", "Requests answered.", ["method", "route", "status"], registry=registry
        )
        self._seconds = Histogram(
            "netsid_http_request_seconds",
            "Time to answer, with any waiting that the client asked for.",
            ["method", "route"],
            buckets=(0.005, 0.025, 0.1, 0.5, 2.5, 10, 60),
            registry=registry,
        )

    def observe(self, method: str, route: str, status: int, seconds: float) -> None:
        method = method if method in HTTPMethod.__members__ else "other"  # clients must not invent labels
        self._requests.labels(method, route, status).inc()
        self._seconds.labels(method, route).observe(seconds)

    def render(self) -> bytes:
        return generate_latest(self._registry)


@dataclass(frozen=True)
class _Deployment(Collector):
    store: Store

    def collect(self) -> Iterator[Metric]:
        counts = self.store.counts()
        jobs = GaugeMetricFamily("netsid_jobs", "Stored jobs.", labels=["state"])
        for state, count in counts.jobs.items():
            jobs.add_metric([state], count)
        yield jobs
        for name, meaning in _GAUGES.items():
            yield GaugeMetricFamily(f"netsid_{name}", meaning, getattr(counts, name))
        yield from self._monitors()

    def _monitors(self) -> Iterator[Metric]:
        of = ["monitor"]
        rows = CounterMetricFamily("netsid_monitor_rows", "Rows that a monitor has come to.", labels=of)
        raised = CounterMetricFamily("netsid_monitor_alarms_raised", "Alarms that it has raised.", labels=of)
        active = GaugeMetricFamily("netsid_monitor_alarms_active", "Those that last.", labels=of)
        idle = GaugeMetricFamily("netsid_monitor_idle_seconds", "Time since it last took a row.", labels=of)
        alarms = GaugeMetricFamily(
            "netsid_monitor_alarm", "Alarms that last.", labels=[*of, "subsystem", "kind"]
        )
        families: list[CounterMetricFamily | GaugeMetricFamily] = [rows, raised, active, idle]
        for entry, seconds, lasting in self.store.monitors.overview():
            figures = entry.rows, entry.raised_alarms, entry.active_alarms, seconds
            for family, figure in zip(families, figures, strict=True):
                family.add_metric([entry.id], figure)
            for place, count in collections.Counter((a.subsystem, a.kind) for a in lasting).items():
                alarms.add_metric([entry.id, *place], count)
        yield from (*families, alarms)
