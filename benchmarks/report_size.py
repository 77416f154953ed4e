"""The size of pages for large studies, which should stay small enough to mail.

Each study is run in full and its page written; the time is that of writing the page, in CPU
seconds. The fleet repeats three simulated valves under new names, since only its size matters.
"""

import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

from airspace_speed import national
from measure import report

from ppl_nas.core.errors import ResultWarning
from ppl_nas.models.airspace import Change
from ppl_nas.report import write_report
from ppl_nas.studies.airspace import predict_airspace
from ppl_nas.studies.demos import prognostics
from ppl_nas.studies.encounters import estimate_risk, sample_encounters

MILLION = 1_000_000


def fleet(size):
    (result,) = prognostics.run(1).values()
    valves = list(result.components.values())
    # Times that differ keep the page from storing the copies' charts only once.
    copies = [
        replace(valves[k % 3], name=f"V{k}", times=valves[k % 3].times + k / size)
        for k in range(size)
    ]
    return replace(result, components={copy.name: copy for copy in copies})


STUDIES = {
    "Risk, a million encounters": lambda: estimate_risk("illustrative", MILLION, seed=1),
    "Risk with a logic, a million encounters": lambda: estimate_risk(
        "illustrative", MILLION, method="adaptive", logic="tcas-like", seed=1
    ),
    "A million sampled encounters": lambda: sample_encounters("illustrative", MILLION, seed=1),
    "5,000 aircraft": lambda: predict_airspace(national(5000), seed=1),
    "5,000 aircraft with a what-if": lambda: predict_airspace(
        national(5000), what_if=[Change("N1", level_ft=37_000)], seed=1
    ),
    "1,000 valves": lambda: fleet(1000),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", ResultWarning)
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder, "page.html")
        for name, study in STUDIES.items():
            result, start = study(), time.process_time()
            write_report(result, page)
            report(f"{name}: writing the page", time.process_time() - start, "s")
            report(f"{name}: size", page.stat().st_size / 1e6, "MB", at_most=15)
