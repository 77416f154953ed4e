"""A self-contained, interactive HTML page for any study's result.

::

    write_report(result, "study.html")
    write_report(prognosis, "valves.html", level="fleet", caution=20)  # how the page opens
    run_demo("demo", seed=1)  # every study on the shipped examples, with an index

A result also has ``plot()``, for one chart of its page, and shows its page in a notebook.
"""

from ppl_nas.report.demo import run_demo
from ppl_nas.report.rendering import write_report

__all__ = ["run_demo", "write_report"]
