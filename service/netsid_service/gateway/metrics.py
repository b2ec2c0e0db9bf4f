"""Prometheus metrics: this gateway's requests, and the whole deployment's state from the database."""

from collections.abc import Iterator
from dataclasses import dataclass
from http import HTTPMethod

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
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
