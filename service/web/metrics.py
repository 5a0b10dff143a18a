"""What /metrics tells Prometheus."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.requests = Histogram(
            "dxwave_request_seconds",
            "Time to answer an HTTP request.",
            ["method", "route", "status"],
            buckets=(0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10, 60),
            registry=registry,
        )
        self.jobs = Histogram(
            "dxwave_job_seconds",
            "Run time of finished jobs; the outcome is 'done' or the problem's status.",
            ["outcome"],
            buckets=(0.25, 0.5, 1, 2.5, 10, 30, 60, 300),
            registry=registry,
        )
        self.cache_hits = Counter(
            "dxwave_cache_hits", "Requests answered from the store.", registry=registry
        )
        self.unfinished = Gauge(
            "dxwave_unfinished_jobs",
            "Jobs that are queued or running.",
            ["status"],
            registry=registry,
        )

    def job_finished(self, outcome: str, seconds: float) -> None:
        self.jobs.labels(outcome).observe(seconds)
