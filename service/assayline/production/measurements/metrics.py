"""Metrics of the measurement path."""

from collections import Counter as Tally
from collections.abc import Sequence

from prometheus_client import Counter, Gauge, Histogram

from assayline.core.middleware import DURATION_BUCKETS
from assayline.production.measurements.rows import MeasurementRow

MEASUREMENTS = Counter("assayline_measurements", "Measurements stored.", ["product", "verdict"])
GROUP_SECONDS = Histogram("assayline_commit_seconds", "Time to decide and commit one group.", buckets=DURATION_BUCKETS)
QUEUED = Gauge("assayline_queued_measurements", "Queue length at the last commit.", multiprocess_mode="livesum")


def record_group(stored: Sequence[MeasurementRow], seconds: float, queued: int) -> None:
    """Update the metrics after a group has been answered."""
    for labels, count in Tally([(row.product, row.verdict) for row in stored]).items():
        MEASUREMENTS.labels(*labels).inc(count)
    GROUP_SECONDS.observe(seconds)
    QUEUED.set(queued)
