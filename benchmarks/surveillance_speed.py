"""How extraction scales in time and memory, and its time on real data beside pandas's load.

Simulated traffic is level, straight ten-minute flights at 60 starts an hour in each square degree,
reported every 5 s or seen by two radars. Ten times the traffic is ten times the area, or ten times
the hours. Times run from the Parquet file to the result, warm, best of three. Memory is the peak of
a new process. Paris is timed both within one process and as whole commands.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measure import best_seconds, peak_megabytes, report
from surveillance_paris import paris_file
from surveillance_round_trip import SENSORS

from ppl_nas.core.errors import ResultWarning
from ppl_nas.io.tracks import read_tracks
from ppl_nas.studies.surveillance import extract_encounters
from ppl_nas.surveillance import simulate_radar


def traffic(degrees, hours):
    """A strip one degree high, whose west end has the radars."""
    random, count = np.random.default_rng(1), round(60 * degrees * hours)

    def draw(low, high):
        return random.uniform(low, high, (count, 1))

    t = np.arange(-300.0, 301, 5)
    path = t * draw(100, 400) / 3600 / 60 * np.exp(1j * draw(0, 2 * np.pi))
    columns = {
        "id": np.arange(count)[:, None],
        "time_s": t + draw(300, 3600 * hours + 300).round(),
        "lat": draw(39.5, 40.5) + path.real,
        "lon": draw(-90.5, -90.5 + degrees) + path.imag / np.cos(np.radians(40)),
        "alt_ft": draw(2_000, 12_000).round(-2),
        "squawk": 1200,
    }
    arrays = np.broadcast_arrays(*columns.values())
    return pd.DataFrame({name: own.ravel() for name, own in zip(columns, arrays, strict=True)})


def saved(frame, path):
    frame.to_parquet(path, row_group_size=100_000)
    return path


def seconds(path, sensors=None, repeats=3):
    return best_seconds(lambda: extract_encounters(read_tracks(path, sensors=sensors)), repeats)


def scaling(folder):
    base = seconds(saved(traffic(4, 2), folder / "base.parquet"))
    report("position reports, 58,000 of them", base, "s")
    for name, size in (("area", (40, 2)), ("hours", (4, 20))):
        ratio = seconds(saved(traffic(*size), folder / f"{name}.parquet"), repeats=2) / base
        report(f"position reports, ten times the {name}", ratio, "x time", at_most=12)
    times = []
    for hours in (1, 10):
        reports = simulate_radar(traffic(1, hours), SENSORS, seed=1)
        times.append(
            seconds(saved(reports, folder / "radar.parquet"), SENSORS, 3 if hours == 1 else 1)
        )
    report("radar reports, ten times the hours", times[1] / times[0], "x time", at_most=12)


def memory(folder):
    peaks = []
    for hours in (4, 40):
        frame = traffic(20, hours)
        path = saved(frame, folder / "memory.parquet")
        code = f"import ppl_nas.studies.surveillance as s; s.extract_encounters({str(path)!r})"
        peaks.append(peak_megabytes(code))
        report(f"peak memory, {hours} hours, {len(frame):,} reports", peaks[-1], "MB")
    report("peak memory, ten times the file", peaks[1] / peaks[0], "x", at_most=1.5)


def paris(folder):
    if (path := paris_file(folder)) is None:
        return
    load, ours = best_seconds(lambda: pd.read_json(path)), seconds(path)
    report("Paris, pandas.read_json", load, "s")
    report("Paris, reading and extraction", ours, "s")
    report("Paris, extraction over pandas's load", ours / load, "x", at_most=5)
    commands = (
        ["-c", f"import pandas; pandas.read_json({str(path)!r})"],
        ["-c", "from ppl_nas.cli.main import main; main()", "encounters", "extract", path],
    )
    load, ours = (
        best_seconds(
            lambda c=c: subprocess.run([sys.executable, *c], check=True, capture_output=True), 2
        )
        for c in commands
    )
    report("Paris, the same as whole commands", ours / load, "x", at_most=5)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ResultWarning)
    with tempfile.TemporaryDirectory() as name:
        for part in (scaling, memory, paris):
            part(Path(name))
