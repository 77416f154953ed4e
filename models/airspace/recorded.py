"""The aircraft in the sky at one moment of a recording, from the reports before that moment."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppl_nas.core.arrays import Floats
from ppl_nas.core.errors import InputError
from ppl_nas.models.airspace.earth import EARTH_RADIUS_NM, lat_lon, local_axes, unit_vectors
from ppl_nas.models.airspace.flights import Flight
from ppl_nas.models.airspace.limits import abridged
from ppl_nas.models.tracks.recording import Recording

LOOK_BACK_S = 60.0
STALE_S = 30.0
LEVEL_FPM = 200.0
ON_LEVEL_FT = 100.0
FASTEST_KT = 1200.0
STEEPEST_FPM = 12_000.0

REPORT_SPREADS = {"position_sd_nm": 0.05, "speed_sd_kt": 2.0, "heading_sd_deg": 0.5}
VERTICAL_SPREADS = {"alt_sd_ft": 30.0, "climb_sd_fpm": 60.0}

# Below each altitude: how far the coming heading, speed and climb rate may be from today's.
# benchmarks/airspace_accuracy.py derives these from one hour of traffic around Paris.
COMMAND_SPREADS = (
    (10_000.0, 37.0, 36.0, 670.0),
    (24_000.0, 12.0, 25.0, 690.0),
    (math.inf, 5.4, 15.0, 710.0),
)

NOTICE = (
    "Unless the settings give them, the spreads of recorded aircraft are assumed from one hour of "
    "Paris traffic, where they proved too narrow at five minutes."
)


def recent_reports(
    recording: Recording, time_s: float, window_s: float = LOOK_BACK_S
) -> Iterator[tuple[str, pd.DataFrame]]:
    """The reports of each airborne aircraft that was heard lately, with ``time_s`` from the moment.

    Only what had been written down by that moment is used, and a repeated position only once.
    """
    if recording.sensors:
        raise InputError("a scenario needs position reports, not raw radar reports")
    if not recording.start_s <= time_s <= recording.end_s + STALE_S:
        span = " to ".join(map(_spelled, (recording.start_s, recording.end_s)))
        raise InputError(f"the moment {_spelled(time_s)} is outside the recording, {span}")
    rows = recording.to_pandas(time_s - window_s, math.nextafter(time_s, math.inf))
    rows = rows[rows["time_s"] + rows["age_s"].fillna(0) <= time_s]
    rows = rows.assign(time_s=rows["time_s"] - time_s)
    for name, reports in rows.groupby("id", sort=True):
        if reports["on_ground"].iloc[-1]:
            continue
        reports = reports[~reports["on_ground"]].dropna(subset=["lat", "lon"])
        moved = reports[["lat", "lon"]].diff().ne(0).any(axis=1)
        yield str(name), reports[moved].drop_duplicates("time_s")


def flights_at(
    recording: Recording, time_s: float, defaults: Mapping[str, Any]
) -> tuple[list[Flight], list[str]]:
    """The flights, and the ids of aircraft that were heard but whose state is not known."""
    flights, skipped = [], []
    for name, reports in recent_reports(recording, time_s):
        state = current_state(reports)
        if state is None:
            skipped.append(name)
        else:
            flights.append(Flight(**{"id": name, **_spreads(state), **defaults, **state}))
    return flights, skipped


def current_state(reports: pd.DataFrame) -> dict[str, float] | None:
    """The last report carried on to time zero, without spikes; ``None`` if too little is known."""
    if not is_fresh(reports):
        return None
    times = reports["time_s"].to_numpy()
    points = unit_vectors(reports["lat"].to_numpy(), reports["lon"].to_numpy())
    heights = reports.dropna(subset="alt_ft").tail(15)
    height_times, alt_ft = heights["time_s"].to_numpy(), heights["alt_ft"].to_numpy()
    speed_kt, heading_deg, climb_fpm = (
        _latest(reports, name) for name in ("speed_kt", "heading_deg", "climb_fpm")
    )
    axes = local_axes(points[-1])
    offsets_nm = points @ axes[:2].T * EARTH_RADIUS_NM
    if not 0 <= speed_kt <= FASTEST_KT or math.isnan(heading_deg):
        north_kt, east_kt = (3600 * slope(times[-15:], axis[-15:]) for axis in offsets_nm.T)
        speed_kt, heading_deg = (
            math.hypot(north_kt, east_kt),
            math.degrees(math.atan2(east_kt, north_kt)),
        )
    if not abs(climb_fpm) <= STEEPEST_FPM:
        climb_fpm = 60 * slope(height_times, alt_ft)
    if not (speed_kt <= FASTEST_KT and abs(climb_fpm) <= STEEPEST_FPM):
        return None
    climb_fpm = climb_fpm if abs(climb_fpm) >= LEVEL_FPM else 0.0
    now_ft = float(_agreed((alt_ft - climb_fpm / 60 * height_times)[-5:, None], 300.0)[0])
    if not climb_fpm and abs(now_ft - round(now_ft, -3)) <= ON_LEVEL_FT:
        now_ft = round(now_ft, -3)
    course = math.radians(heading_deg)
    velocity = speed_kt / 3600 * np.array([math.cos(course), math.sin(course)])
    now_nm = _agreed((offsets_nm - times[:, None] * velocity)[-5:], 1.0)
    lat, lon = lat_lon(axes[2] + now_nm @ axes[:2] / EARTH_RADIUS_NM)
    if not -2000 <= now_ft <= 100_000:
        return None
    return {
        "lat": float(lat),
        "lon": float(lon),
        "alt_ft": now_ft,
        "speed_kt": speed_kt,
        "heading_deg": heading_deg % 360,
        "climb_fpm": climb_fpm,
    }


def is_fresh(reports: pd.DataFrame) -> bool:
    """Whether a position with an altitude came in lately."""
    return bool(((reports["time_s"] >= -STALE_S) & reports["alt_ft"].notna()).any())


def slope(times: Floats, values: Floats) -> float:
    """The median slope between all pairs of points, which a spike does not move; NaN for one."""
    first, second = np.triu_indices(len(times), 1)
    slopes = (values[second] - values[first]) / (times[second] - times[first])
    return float(np.median(slopes)) if len(slopes) else math.nan


def skipped_warning(skipped: list[str]) -> tuple[str, ...]:
    """Leaving an aircraft out lowers the risk, so it is never done in silence."""
    reason = "left out, with no recent position, altitude or velocity"
    text = f"{len(skipped)} aircraft {reason}: {abridged(skipped)}"
    return (text,) if skipped else ()


def _latest(reports: pd.DataFrame, name: str) -> float:
    known = reports.loc[reports["time_s"] >= -STALE_S, name].dropna()
    return float(known.iloc[-1]) if len(known) else math.nan


def _agreed(estimates: Floats, tolerance: float) -> Floats:
    """The latest of the rows, unless it is far from their median: then the median."""
    median: Floats = np.median(estimates, axis=0)
    latest: Floats = estimates[-1]
    return latest if np.linalg.norm(latest - median) <= tolerance else median


def _spreads(state: Mapping[str, float]) -> dict[str, float]:
    _, heading, speed, climb = next(row for row in COMMAND_SPREADS if state["alt_ft"] < row[0])
    spreads = {
        **REPORT_SPREADS,
        "commanded_heading_sd_deg": heading,
        "commanded_speed_sd_kt": speed,
    }
    # Any vertical spread would put half of all pairs on adjacent levels in conflict.
    if state["climb_fpm"] or state["alt_ft"] % 1000:
        spreads |= {**VERTICAL_SPREADS, "commanded_climb_sd_fpm": climb}
    return spreads


def _spelled(time_s: float) -> str:
    calendar = 6e8 < time_s < 4e9
    return f"{pd.Timestamp(time_s, unit='s'):%Y-%m-%d %H:%M:%S} UTC" if calendar else f"{time_s:g}"
