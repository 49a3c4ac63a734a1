"""python -m benchmarks.serving [throughput] [feed] [interference] [soak] [delivery] [console] [methods] [bodies]
[archive] [storage]

Without a name, all run.
"""

import sys

from benchmarks.reporting import Targets
from benchmarks.serving import (
    archive,
    bodies,
    console,
    delivery,
    feed,
    interference,
    methods,
    soak,
    storage,
    throughput,
)

PARTS = {"throughput": throughput, "feed": feed, "interference": interference, "soak": soak, "storage": storage}
PARTS |= {"delivery": delivery, "console": console, "methods": methods, "bodies": bodies, "archive": archive}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= PARTS.keys():
        raise SystemExit(__doc__)
    targets = Targets()
    for name in sys.argv[1:] or PARTS:
        PARTS[name].run(targets)
    targets.finish()
