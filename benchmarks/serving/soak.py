"""The server's memory over ten minutes of load."""

from dataclasses import replace

from benchmarks.serving import ours
from benchmarks.serving.throughput import megabytes
from benchmarks.serving.wrk import UNIQUE_IDS, run_wrk

MINUTES = 10
PAUSE = "delay = function() return 100 end"


def run(targets):
    with ours.running() as assayline:
        target, memory = replace(assayline.single, script=UNIQUE_IDS + PAUSE), []
        for _ in range(MINUTES):
            assert run_wrk(target, 32, 60).refused == 0
            memory.append(megabytes(assayline.service.process.pid))
        [(count,)] = assayline.sql("SELECT count(*) FROM measurements")
    print(f"\nResident MB after each minute, over {count} measurements: {', '.join(f'{each:.0f}' for each in memory)}")
    targets.check("memory after ten minutes, to that after one", memory[-1] / memory[0], at_most=1.05)
