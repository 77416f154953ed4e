"""How long ``ppl-nas demo`` takes on its first run, with no compiled kernels, and afterwards.

Each run is a new process. The first gets an empty folder for numba's cache, and the second
reuses it. Times are CPU seconds; a topic's time includes its imports and its pages.
"""

import json
import os
import subprocess
import sys
import tempfile

from measure import report

RUN = """
import json, sys, time
from ppl_nas.core.progress import listening
from ppl_nas.report import demo

marks = {}
def listen(description, done, total):
    if description == "Demo":
        marks.setdefault(done, time.process_time())
with listening(listen):
    demo.run_demo(sys.argv[1], seed=1)
times = {topic: marks[k + 1] - marks[k] for k, topic in enumerate(demo._topics())}
print(json.dumps({**times, "in all": time.process_time()}))
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as pages:
        for run in ("First run", "Later run"):
            done = subprocess.run(
                [sys.executable, "-c", RUN, pages],
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
                check=True,
                stdout=subprocess.PIPE,
            )
            for part, seconds in json.loads(done.stdout).items():
                report(f"{run}, {part}", seconds, "s", at_most=60 if part == "in all" else None)
