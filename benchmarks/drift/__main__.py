import sys

from benchmarks.drift import corn, milk, replay, stable
from benchmarks.reporting import Targets
from benchmarks.serving import ours
from tests.support.api import Api

PARTS = {"milk": milk, "stable": stable, "corn": corn, "replay": replay}

targets = Targets()
for name in sys.argv[1:] or PARTS:
    with ours.running() as assayline, Api(assayline.service.url) as api:
        api.headers.update(assayline.admin.headers)
        PARTS[name].run(api, assayline, targets)
targets.finish()
