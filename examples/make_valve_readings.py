"""Simulate the valve's example tables, and the gauge readings of the tutorial, into fixtures/."""

from pathlib import Path

import numpy as np
import pandas as pd

from ppl_nas.inference.simulation import simulate
from ppl_nas.models.valve import Valve

FOLDER = Path(__file__).resolve().parent.parent / "fixtures"
VALVE = Valve(skip_dwell=False)
SAMPLE_TIMES_S = [0.5, 0.9, 9.9, 10.3, 19.9]


def strokes(cycles, seed, **rates):
    """Stroke times for so many cycles, or until the valve fails."""
    run = simulate(VALVE, range(1, cycles + 1), given=VALVE.wearing(**rates), seed=seed)
    failed = run.labels["failed"][0]
    frame = run.readings().to_pandas().rename(columns={"time": "cycle"}).astype({"cycle": int})
    return frame.round(3)[: failed.argmax() + 1 if failed.any() else cycles]


def samples(cycles, seed, **rates):
    """A row for each moment at which position and pressures were sampled."""
    inputs = {"sample_times": np.tile(SAMPLE_TIMES_S, (cycles, 1))}
    given = VALVE.wearing(**rates)
    read = simulate(VALVE, range(1, cycles + 1), given=given, inputs=inputs, seed=seed).sensors
    frame = pd.DataFrame({"cycle": np.repeat(range(1, cycles + 1), len(SAMPLE_TIMES_S))})
    frame["seconds"] = inputs["sample_times"].ravel()
    frame["position"] = read["position"].ravel().round(4)
    for name in ("top_pressure", "bottom_pressure"):
        frame[name] = read[name].ravel().round(-3).astype(int)
    for name in ("open_time", "close_time"):
        frame.loc[:: len(SAMPLE_TIMES_S), name] = read[name][0].round(3)
    return frame


def gauge(seed):
    """A level that drifts by 0.03 a day, read on some days."""
    random, days = np.random.default_rng(seed), np.array([1, 2, 3, 5, 6, 8, 11, 12, 13, 15, 18, 20])
    wander = np.cumsum(random.normal(0, 0.01 * np.sqrt(np.diff(days, prepend=0))))
    level = 0.03 * days + wander
    return pd.DataFrame({"time": days, "gauge": random.normal(level, 0.05).round(3)})


if __name__ == "__main__":
    fleet = {
        "Chilldown valve": strokes(40, 2, bottom_leak=5.88e-7),
        "Transfer valve": strokes(9, 3, friction=90.0),
        "Vent valve": strokes(10, 4, friction=50.0),
    }
    together = pd.concat(fleet, names=["component"]).reset_index(level="component")
    for name, frame, notice in (
        (
            "valve_cycles",
            strokes(16, 1, bottom_leak=4e-7),
            "Simulated: a bottom leak of 4e-7 m^2 a cycle.",
        ),
        ("valve_life", fleet["Chilldown valve"], "Simulated: a bottom leak, up to failure."),
        ("valve_fleet", together, "Simulated: one valve with a bottom leak and two with friction."),
        ("valve_samples", samples(6, 5, internal_leak=1.2e-9), "Simulated: an internal leak."),
        ("gauge", gauge(6), "Simulated: a level that drifts by 0.03 a day."),
    ):
        text = f"# notice: {notice}\n{frame.to_csv(index=False)}"
        (FOLDER / f"{name}.csv").write_text(text, encoding="utf-8")
