"""Accuracy and calibration of remaining life. Every study runs with its default settings.

Valve files: the mean over cycles of the relative accuracy of the mean remaining life, leaving out
the failing cycle, with 2,000 particles and all five modes unknown.

Mixed damage: lives simulated with the whole cycle integrated, not with the filter's shortcut, and
not from its prior. Each has one to five modes, at rates that alone would give lives log-uniform
between about 30 and 200 cycles. Predictions are made at a quarter, a half and three quarters of
life. The pressure comparison adds both chambers' pressures at six moments of each cycle.

Cracks: each specimen is predicted from its readings up to half of its life, under a prior fitted
on all the other specimens.

Name parts to run only those: ``files``, ``mixed``, ``pressure``, ``cracks``.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measure import report

from ppl_nas import Readings, ResultWarning
from ppl_nas.inference.metrics import coverage, relative_accuracy
from ppl_nas.inference.simulation import simulate
from ppl_nas.io.prognostics import read_fleet
from ppl_nas.models.degradation import ParisCrack
from ppl_nas.models.valve import Valve
from ppl_nas.studies.prognostics import prognose

DATA = Path(os.environ["PPL_NAS_REFERENCE_DATA"])
AVERAGE = {"average": {}}
RATES_FOR_50_CYCLES = {
    "bottom_leak": 2.3e-7,
    "top_leak": 8e-7,
    "internal_leak": 8e-10,
    "spring": 0.19,
    "friction": 27.0,
}
SAMPLE_TIMES_S = [0.4, 0.8, 9.9, 10.3, 10.8, 19.9]


def valve_file(name, seeds, target=None, method=None, first_cycle=1):
    runs = [
        prognose(
            Valve(),
            DATA / "valve" / f"{name}.csv",
            method=method,
            at=range(first_cycle, 100),
            loadings=AVERAGE,
            end_of_life="last",
            seed=seed,
        )
        for seed in range(seeds)
    ]
    scores = [run.most_urgent.scores for run in runs]
    title = f"{name}, {method or 'default'}, {seeds} seeds:"
    late = np.mean([it.relative_accuracy[it.times >= 8] for it in scores])
    report(f"{title} accuracy from cycle 8", 100 * late, "%", at_least=target)
    if first_cycle == 1:
        report(
            "  over all predictions", 100 * np.mean([it.relative_accuracy for it in scores]), "%"
        )
    report("  coverage of 90% intervals", 100 * np.mean([it.coverage for it in scores]), "%")
    bounds = [[it.quantile(0.01) for it in run.predictions[:-1]] for run in runs]
    safe = np.mean(np.array(bounds) <= scores[0].true_rul)
    report("  99% bound at or below the truth", 100 * safe, "%", at_least=target and 100)
    named = np.mean([run.dominant_mode == name for run in runs])
    report("  mode named", 100 * named, "%", at_least=target and 100)


def files():
    valve_file("bottom_leak", 5, target=93)
    valve_file("bottom_leak", 5, target=91, method="rmad", first_cycle=8)
    valve_file("friction", 2, target=90, first_cycle=8)
    valve_file("internal_leak", 1, first_cycle=8)
    valve_file("spring", 1, first_cycle=8)


def mixed_lives(count, seed):
    """Each life's length, leading mode and number of modes, and its readings with every sensor."""
    random, valve = np.random.default_rng(seed), Valve(skip_dwell=False)
    active = np.array([random.permutation(5) <= random.integers(5) for _ in range(count)])
    speeds = active * 50 / np.exp(random.uniform(np.log(30), np.log(200), active.shape))
    rates = {mode: it * speeds[:, k] for k, (mode, it) in enumerate(RATES_FOR_50_CYCLES.items())}
    cycles = np.arange(1, 221)
    inputs = {"sample_times": np.tile(SAMPLE_TIMES_S, (len(cycles), 1))}
    run = simulate(valve, cycles, n=count, given=valve.wearing(**rates), inputs=inputs, seed=seed)
    for index in range(count):
        life = int(cycles[run.labels["failed"][index]][0])
        state = {name: paths[index, life // 2] for name, paths in run.states.values.items()}
        leading = max(valve.damage, key=lambda mode: valve.damage[mode].fraction(state))
        yield life, leading, active[index].sum(), run.readings(index)


def follow(life, readings, shares, sensors=(), particles=2000):
    times = [round(share * life) for share in shares]
    kept = {name: readings.sensors[name] for name in ("open_time", "close_time", *sensors)}
    data = Readings(readings.times, kept, inputs=readings.inputs if sensors else None)
    study = prognose(
        Valve(), data.until(times[-1]), particles=particles, at=times, loadings=AVERAGE, seed=life
    )
    return study.to_pandas().assign(true=life - np.array(times), share=shares), study


def summarise(title, rows, target=None):
    held = coverage(rows.rul_p05, rows.rul_p95, rows.true)
    report(f"{title}: coverage of 90% intervals", 100 * held, "%", at_least=target)
    accuracy = np.median(relative_accuracy(rows.rul_mean, rows.true))
    report("  median relative accuracy", 100 * accuracy, "%")
    report("  median width over true life", np.median((rows.rul_p95 - rows.rul_p05) / rows.true))


def mixed(count=44):
    rows = pd.concat(
        follow(life, readings, (0.25, 0.5, 0.75))[0].assign(many=modes >= 4)
        for life, _, modes, readings in mixed_lives(count, seed=1)
    )
    summarise(f"{count} mixed lives", rows, target=80)
    for share, part in rows.groupby("share"):
        summarise(f"at {share:.0%} of life", part, target=80)
    for many, part in rows.groupby("many"):
        summarise(f"{len(part) // 3} lives of {'4 or 5' if many else '1 to 3'} modes", part)
    for ambiguous, part in rows.groupby("ambiguous"):
        summarise(f"{len(part)} with the leading mode {'in doubt' if ambiguous else 'clear'}", part)


def pressure(count=12):
    lives = list(mixed_lives(count, seed=2))
    for title, sensors in (("timing", ()), ("with pressures", ("top_pressure", "bottom_pressure"))):
        done = [follow(life, readings, (0.25,), sensors, 1000) for life, *_, readings in lives]
        summarise(f"{count} lives at 25%, {title}", pd.concat(rows for rows, _ in done))
        chances = [
            study.most_urgent.modes[mode].dominance[-1]
            for (_, mode, *_), (_, study) in zip(lives, done, strict=True)
        ]
        report("  mean probability given to the true leading mode", np.mean(chances))


def crack_file(name, columns, critical, targets=(None, None)):
    frame = pd.read_csv(DATA / "degradation" / f"{name}.csv").rename(columns=columns)
    fleet, rows = read_fleet(frame, ParisCrack()), []
    for specimen, readings in fleet.items():
        if readings.sensors["length"][-1] >= critical:
            others = [data for other, data in fleet.items() if other != specimen]
            model = ParisCrack.fitted(others, critical_length=critical)
            life = np.interp(critical, readings.sensors["length"], readings.times)
            (made,) = prognose(model, readings.until(life / 2), at=[], seed=1).predictions
            rows.append(
                (made.mean.value, made.quantile(0.05), made.quantile(0.95), life - made.time)
            )
    mean, lower, upper, true = np.transpose(rows)
    accuracy = 100 * relative_accuracy(mean, true).mean()
    report(
        f"{name}, {len(rows)} specimens: accuracy at half life", accuracy, "%", at_least=targets[0]
    )
    report(
        "  coverage of 90% intervals", 100 * coverage(lower, upper, true), "%", at_least=targets[1]
    )


def cracks():
    crack_file("virkler", {"crack_mm": "length"}, 49.8, (90, 80))
    crack_file("alloy_a", {"inches": "length", "megacycles": "time"}, 1.6)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ResultWarning)
    for part in (files, mixed, pressure, cracks):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
