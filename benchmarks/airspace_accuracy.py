"""Airspace predictions against what happened, and the filter against simulated truth.

Paris: three hours of ADS-B from the ``traffic`` 2.13 wheel, named by PPL_NAS_TRAFFIC_WHEEL
(``pip download --no-deps traffic==2.13``). The default spreads of the commands come from the first
hour, as printed here; only the other two hours are scored. Once a minute, the aircraft in the air
are predicted from their past reports alone, with 1,000 samples. The truth is each later track with
its spikes removed, interpolated over gaps of up to 15 s. An aircraft is scored at a horizon if it
is still tracked then, and a pair if both are; so those that land or leave the area drop out.

Coverage is that of central intervals along the track, across it, and in altitude, the last widened
by the 25 ft step of the reports. The Brier score is that of each pair's probability of a conflict
within the horizon, at 5 NM and 800 ft (reports of aircraft on adjacent levels often differ by a
little under 1,000 ft) and at 5 NM and 1,000 ft. It stands beside three rivals: the base rate of
these same cases, "as it is now", and one straight line for each aircraft.

Filter: 60 simulated aircraft, half of them turning, report for a minute. The figure is how often
the 90% intervals of the position two minutes later hold the truth.
"""

import os
import sys
import tempfile
import warnings
import zipfile
from collections import defaultdict
from dataclasses import fields, replace

import numpy as np
import pandas as pd
from measure import report

from ppl_nas import ResultWarning
from ppl_nas.inference.prediction import predict
from ppl_nas.io.airspace import read_scenario
from ppl_nas.io.tracks import read_tracks
from ppl_nas.models.airspace import Aircraft, Flight, Minima
from ppl_nas.models.airspace.earth import EARTH_RADIUS_NM, local_axes, unit_vectors
from ppl_nas.models.airspace.recorded import COMMAND_SPREADS
from ppl_nas.studies.airspace import filter_reports, predict_airspace

HORIZONS_S = (60, 120, 300)
VERTICAL_MINIMA_FT = (800, 1000)
FIT_AT_S = 120
Z_90 = 1.645
NO_SPREAD = {field.name: 0.0 for field in fields(Flight) if "_sd_" in field.name}


def read_paris(wheel):
    with zipfile.ZipFile(wheel) as archive, tempfile.TemporaryDirectory() as folder:
        member = "traffic/data/samples/collections/quickstart.json.gz"
        return read_tracks(archive.extract(member, folder))


def true_tracks(recording):
    """For each id, x, y, z and altitude at every second of the recording; NaN where untracked."""
    seconds = np.arange(recording.start_s, recording.end_s + 1)
    rows = recording.to_pandas()
    tracks = defaultdict(lambda: np.full((len(seconds), 4), np.nan))
    for name, own in rows[~rows.on_ground].dropna(subset=["lat", "lon", "alt_ft"]).groupby("id"):
        own = own[own[["lat", "lon"]].diff().ne(0).any(axis=1)]
        values = own[["lat", "lon", "alt_ft"]]
        off = (values - values.rolling(9, center=True, min_periods=1).median()).abs()
        own = own[(off < [0.02, 0.03, 300]).all(axis=1)]
        if len(own) < 2:
            continue
        times = own.time_s.to_numpy()
        columns = [*unit_vectors(own.lat.to_numpy(), own.lon.to_numpy()).T, own.alt_ft]
        gap = np.diff(times, prepend=-np.inf, append=np.inf)[np.searchsorted(times, seconds)]
        tracks[name] = np.column_stack([np.interp(seconds, times, it) for it in columns])
        tracks[name][gap > 15] = np.nan
    return tracks


def in_track_axes(scenario, points, alt_ft):
    """Along the first heading, across it (both in NM) and up, for arrays (..., aircraft)."""
    lat, lon, heading = np.array([(f.lat, f.lon, f.heading_deg) for f in scenario.flights]).T
    north, east, _ = np.einsum("aij,...aj->i...a", local_axes(unit_vectors(lat, lon)), points)
    turned = (north + 1j * east) * np.exp(-1j * np.radians(heading)) * EARTH_RADIUS_NM
    return np.stack([turned.real, turned.imag, alt_ft])


def moments(recording, tracks, first_s, last_s):
    """Each minute's scenario, and the truth over five minutes as (seconds, aircraft, 4)."""
    for offset in range(first_s, last_s - max(HORIZONS_S), 60):
        scenario = read_scenario(recording, at=recording.start_s + offset)
        span = slice(offset, offset + max(HORIZONS_S) + 1)
        yield scenario, np.stack([tracks[name][span] for name in scenario.ids], axis=1)


def fit_spreads(recording, tracks):
    """The normal spread of each command that would have covered nine in ten of the errors."""
    rows = []
    for scenario, truth in moments(recording, tracks, 60, 3600):
        then = in_track_axes(scenario, truth[FIT_AT_S, :, :3], truth[FIT_AT_S, :, 3])
        for flight, (along, across, alt_ft) in zip(scenario.flights, then.T, strict=True):
            inertias = flight.heading_inertia_s, flight.speed_inertia_s, flight.climb_inertia_s
            felt = [1 + lag / FIT_AT_S * np.expm1(-FIT_AT_S / lag) for lag in inertias]
            turn = np.degrees(np.arctan2(across, along))
            faster = np.hypot(along, across) * 3600 / FIT_AT_S - flight.speed_kt
            steeper = (alt_ft - flight.alt_ft) * 60 / FIT_AT_S - flight.climb_fpm
            errors = [turn, faster, steeper if flight.commanded_climb_sd_fpm else np.nan]
            rows.append([flight.alt_ft, *np.abs(errors) / felt])
    rows, floor = np.array(rows), -np.inf
    for top, *shipped in COMMAND_SPREADS:
        fitted = np.nanquantile(rows[(rows[:, 0] >= floor) & (rows[:, 0] < top), 1:], 0.9, axis=0)
        names = ("heading", "deg"), ("speed", "kt"), ("climb", "ft/min")
        for (name, unit), value, default in zip(names, fitted / Z_90, shipped, strict=True):
            report(
                f"First hour, below {top:g} ft: {name} spread (default {default:g})", value, unit
            )
        floor = top


def pair_forecast(scenario, vertical_ft, n):
    """P(conflict by each horizon) as (horizon, aircraft, aircraft), and the whole result."""
    minima = Minima(vertical_ft=vertical_ft)
    result = predict_airspace(scenario, n=n, horizon=300, minima=minima, record=True, seed=1)
    forecast = np.zeros((len(HORIZONS_S), len(scenario.ids), len(scenario.ids)))
    for risk in result.details:
        a, b = map(scenario.ids.index, risk.ids)
        forecast[:, a, b] = risk.p_by[np.searchsorted(risk.times, HORIZONS_S)]
    return forecast, result


def score(recording, tracks):
    covered, cases = defaultdict(list), defaultdict(list)
    for scenario, truth in moments(
        recording, tracks, 3600, int(recording.end_s - recording.start_s)
    ):
        straight = replace(scenario, flights=[replace(f, **NO_SPREAD) for f in scenario.flights])
        gap = truth[:, :, None] - truth[:, None]
        near = np.linalg.norm(gap[..., :3], axis=-1) * EARTH_RADIUS_NM < 5
        tracked = ~np.isnan(truth[..., 0])
        for vertical_ft in VERTICAL_MINIMA_FT:
            forecast, result = pair_forecast(scenario, vertical_ft, 1000)
            line, plain = pair_forecast(straight, vertical_ft, 1)
            now = np.zeros_like(line[0])
            for risk in plain.details:
                now[tuple(map(scenario.ids.index, risk.ids))] = risk.p_at[0]
            lost = near & (np.abs(gap[..., 3]) < vertical_ft - 1e-6)
            for k, horizon in enumerate(HORIZONS_S):
                pairs = np.triu(np.outer(tracked[horizon], tracked[horizon]), 1)
                columns = lost[: horizon + 1].any(axis=0), forecast[k], line[k], now
                cases[vertical_ft, horizon].append(np.array([it[pairs] for it in columns]))
        for horizon in HORIZONS_S:
            state = result.samples.state_at(horizon)
            sampled = in_track_axes(
                scenario, unit_vectors(state["lat"], state["lon"]), state["alt_ft"]
            )
            actual = in_track_axes(scenario, truth[horizon, :, :3], truth[horizon, :, 3])
            slack, rows = np.array([[0], [0], [25]]), [np.abs(actual - np.median(sampled, axis=1))]
            for level in (0.5, 0.9):
                low, high = np.quantile(sampled, [0.5 - level / 2, 0.5 + level / 2], axis=1)
                rows.append((actual >= low - slack) & (actual <= high + slack))
            covered[horizon].append(np.array(rows)[..., tracked[horizon]])
    return covered, cases


def print_scores(covered, cases):
    for horizon, parts in covered.items():
        errors, half, most = np.concatenate(parts, axis=-1)
        report(f"{horizon} s: aircraft scored", errors.shape[1])
        report(f"{horizon} s: median horizontal error", np.median(np.hypot(*errors[:2])), "NM")
        for axis, name in enumerate(("along track", "across track", "altitude")):
            report(f"{horizon} s: 50% interval covers, {name}", 100 * half[axis].mean(), "%")
            report(f"{horizon} s: 90% interval covers, {name}", 100 * most[axis].mean(), "%")
    for (vertical_ft, horizon), parts in cases.items():
        happened, ours, line, now = np.concatenate(parts, axis=-1)
        title = f"{horizon} s, {vertical_ft} ft"
        report(f"{title}: conflicts among {len(ours)} pairs", happened.sum())
        report(f"{title}: conflicts expected", ours.sum())
        rivals = {"ours": ours, "base rate": happened.mean(), "as now": now, "straight line": line}
        for name, forecast in rivals.items():
            report(f"{title}: Brier score, {name}", np.mean((forecast - happened) ** 2))


def filter_coverage(count=60):
    random, hits = np.random.default_rng(1), []
    for seed in range(count):
        heading = random.uniform(0, 360)
        flight = Flight(
            id="X",
            lat=random.uniform(-70, 70),
            lon=random.uniform(-180, 180),
            alt_ft=30_000,
            speed_kt=random.uniform(200, 480),
            heading_deg=heading,
            climb_fpm=random.normal(0, 1000),
            commanded_heading_deg=(heading + seed % 2 * random.normal(0, 20)) % 360,
        )
        model = Aircraft(flight, step_s=5)
        truth = predict(model, horizon=180, n=1, record=True, sensors=True, seed=seed)
        readings = {name: values[0, :13] for name, values in truth.readings.values.items()}
        scenario = filter_reports(
            pd.DataFrame({"id": "X", "time_s": truth.times[:13], **readings}), seed=seed
        )
        state = predict_airspace(scenario, horizon=120, record=True, seed=seed).samples.state_at(
            120
        )
        errors = [
            state[name][:, 0] - truth.states[name][0, -1] for name in ("lat", "lon", "alt_ft")
        ]
        errors[1] = (errors[1] + 180) % 360 - 180
        low, high = np.quantile(errors, [0.05, 0.95], axis=1)
        hits.append((low <= 0) & (high >= 0))
    for name, share in zip(("north", "east", "altitude"), np.mean(hits, axis=0), strict=True):
        report(f"Filter, simulated: 90% interval covers after 120 s, {name}", 100 * share, "%")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ResultWarning)
    filter_coverage()
    if not os.environ.get("PPL_NAS_TRAFFIC_WHEEL"):
        sys.exit("set PPL_NAS_TRAFFIC_WHEEL to the traffic 2.13 wheel to score the Paris traffic")
    paris = read_paris(os.environ["PPL_NAS_TRAFFIC_WHEEL"])
    actual_tracks = true_tracks(paris)
    fit_spreads(paris, actual_tracks)
    print_scores(*score(paris, actual_tracks))
