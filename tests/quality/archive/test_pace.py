from datetime import timedelta
from types import SimpleNamespace

import pytest

from assayline.quality.archive import policy


@pytest.mark.parametrize(("load", "seconds"), [(20, 3), (90, 9)])
def test_archive_rests_three_times_as_long_on_a_busy_machine(monkeypatch, tmp_path, load, seconds):
    rests, times = [], iter([0, 2, 20])
    monkeypatch.setattr(policy, "time", SimpleNamespace(monotonic=lambda: next(times), sleep=rests.append))
    monkeypatch.setattr(policy.psutil, "cpu_percent", lambda interval: rests.append(interval) or load)
    policy.Pace(policy.Policy(tmp_path, timedelta(days=1), rest=1.5)).rest()
    assert sum(rests) == seconds
