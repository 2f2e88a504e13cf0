"""A report as Prometheus text."""

import itertools
from collections.abc import Iterator

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector, CollectorRegistry

from pyxams.manager.monitoring.report import PART, Report
from pyxams.manager.workers.counts import BOUNDS

_COUNTERS = (
    ("messages", "pyxams_messages", "Runs of a handler on a message, by how they ended", ["queue", "outcome"]),
    ("retries", "pyxams_retries", "Runs of a handler on a redelivered message", ["queue"]),
    ("dead letters", "pyxams_dead_letters", "Messages moved to the dead-letter queue", ["queue"]),
)


def as_text(report: Report) -> bytes:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_Reported(report))
    return generate_latest(registry)


class _Reported(Collector):
    def __init__(self, report: Report) -> None:
        self._report = report

    def collect(self) -> Iterator[Metric]:
        report = self._report
        counts = {tuple(key.split(PART)): amount for key, amount in sorted(report.counts.items())}
        for counted, name, about, labels in _COUNTERS:
            counter = CounterMetricFamily(name, about, labels=labels)
            for (kind, *values), amount in counts.items():
                if kind == counted:
                    counter.add_metric(values, amount)
            yield counter
        durations = HistogramMetricFamily(
            "pyxams_transaction_duration_seconds",
            "From the begin of a handler's transaction to its end",
            labels=["queue"],
        )
        for queue in (key[1] for key in counts if key[0] == "seconds"):
            within = itertools.accumulate(counts["durations", queue, str(each)] for each in range(len(BOUNDS) + 1))
            buckets = list(zip([*map(str, BOUNDS), "+Inf"], within, strict=True))
            durations.add_metric([queue], buckets, counts["seconds", queue])
        yield durations
        doubts = report.doubts.items()
        for name, about, label, figures in (
            ("branches_in_doubt", "Prepared and heuristic branches", "resource", {k: v[0] for k, v in doubts}),
            ("branch_in_doubt_age_seconds", "Of the oldest", "resource", {k: v[1] for k, v in doubts}),
            ("resource_up", "Whether every process reaches it", "resource", report.reachable),
            ("slowed", "Whether every message fails, so that one is tried at a time", "queue", report.slowed),
        ):
            gauge = GaugeMetricFamily(f"pyxams_{name}", about, labels=[label])
            for value, figure in figures.items():
                gauge.add_metric([value], float(figure))
            yield gauge
        yield CounterMetricFamily("pyxams_restarts", "Child processes that ended, and were replaced", report.restarts)
