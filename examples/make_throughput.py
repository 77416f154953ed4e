"""Simulate fixtures/throughput.csv: evening quarter-hours, with capacity known by construction."""

import sys

import numpy as np
import pandas as pd

from ppl_nas.io.tables import write_table

NOTICE = "Simulated: capacity is 14 - 2.5 outage - 4 ifr - 0.1 wind_kt, with a spread of 1.5."


def main(path, days=60, intervals=16):
    random = np.random.default_rng(6)
    rows = days * intervals
    frame = pd.DataFrame({"day": np.repeat(np.arange(1, days + 1), intervals)})
    frame["outage"] = np.repeat(random.random(rows // 4) < 0.15, 4).astype(int)
    frame["ifr"] = np.repeat(random.random(days) < 0.3, intervals).astype(int)
    frame["wind_kt"] = random.integers(0, 25, rows)
    frame["demand"] = random.poisson(11, rows)
    capacity = 14 - 2.5 * frame["outage"] - 4 * frame["ifr"] - 0.1 * frame["wind_kt"]
    capacity += random.normal(0, 1.5, rows)
    frame["throughput"] = np.clip(capacity.round(1), 0, frame["demand"])
    write_table(frame, path, notices=[NOTICE])


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "throughput.csv")
