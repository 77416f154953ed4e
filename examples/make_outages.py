"""Simulate fixtures/outages.csv: six years of outages at the Newark-like airport."""

import sys
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

START, END = datetime(2019, 1, 1), datetime(2025, 1, 1)
MTTR_H = 12
MTBF_H = {
    "localizer_4R": 2000,
    "localizer_11": 1500,
    "localizer_22L": 1500,
    "glide_slope_4R": 1800,
    "glide_slope_11": 1350,
    "glide_slope_22L": 1350,
}


def main(path):
    random = np.random.default_rng(6)
    period_h = (END - START) / timedelta(hours=1)
    entries = []
    for name, mtbf_h in MTBF_H.items():
        hour = random.exponential(mtbf_h)
        while hour < period_h:
            repair_h = random.exponential(MTTR_H)
            entries.append((hour, repair_h, name, random.choice([80, 82, 85, 87]), "FL"))
            hour += repair_h + random.exponential(mtbf_h)
        for year in range(END.year - START.year):
            for hour in 8760 * (year + random.random(random.choice([2, 6]))):
                entries.append((hour, random.uniform(1, 3), name, 60, random.choice(["FL", "RS"])))
    lines = [
        f"# notice: Simulated outages, {START:%Y-%m-%d} to {END:%Y-%m-%d}; not FAA data.",
        "equipment,equipment_type,cause_code,interrupt,start,end",
    ]
    for hour, length_h, name, code, interrupt in sorted(entries):
        times = [f"{START + timedelta(hours=h):%Y-%m-%d %H:%M}" for h in (hour, hour + length_h)]
        lines.append(",".join([name, name.rpartition("_")[0], str(code), interrupt, *times]))
    Path(path).write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "outages.csv")
