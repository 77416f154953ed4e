"""The tests that make a closest approach an encounter (ATC-344, Appendices D and E)."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from ppl_nas.core.arrays import Bools, Floats, Ints
from ppl_nas.core.units import FT_PER_NM
from ppl_nas.models.encounters.limits import threat_limits
from ppl_nas.models.tracks.earth import length, to_points, wrap_deg
from ppl_nas.models.tracks.geography import AirportSite
from ppl_nas.surveillance.approaches import PROXIMITY_NM, REACH_S, WINDOW, Approaches

PROXIMITY_S = 51.0

AIRPORT_NM = 5.0
AIRPORT_S = 15
PARALLEL_DEG = 20.0
PARALLEL_MEAN_FT = (450.0, 12_000.0)
PARALLEL_MAX_FT = 15_000.0
HOVER_KT = 30.0

FORMATION_FT = 1_000.0
CLOSE_FORMATION_NM, CLOSE_FORMATION_S = 0.5, 45
FAST_FORMATION_NM, FAST_FORMATION_S, FAST_FORMATION_KT = 2.0, 120, 250.0


def proximate(pairs: Approaches) -> Bools:
    """At each second: within 2.5 NM, and closing within 51 s."""
    return (pairs.range_nm <= PROXIMITY_NM) & (pairs.range_nm <= PROXIMITY_S * _closure(pairs))


def threatening(pairs: Approaches, scale: float) -> Bools:
    """At each second: the TCAS-like test. Its time tests hold only while closing."""
    height_ft, range_nm, time_s = scale * np.array(threat_limits(pairs.alt_ft.min(axis=1)))
    gap_ft = np.abs(pairs.above_ft)
    narrowing = -np.sign(pairs.above_ft) * np.diff(pairs.above_ft, append=np.nan)
    horizontal = pairs.range_nm <= range_nm + time_s * np.fmax(_closure(pairs), 0)
    return np.asarray(horizontal & ((gap_ft <= height_ft) | (gap_ft <= time_s * narrowing)))


def parallel_runways(pairs: Approaches, airports: Sequence[AirportSite]) -> Bools:
    """Whether all seven criteria of Appendix E.1 hold over the encounter's 50 s."""
    found = np.zeros(len(pairs), dtype=bool)
    places = np.array([(a.lat, a.lon) for a in airports if a.parallel_runways])
    if not len(places) or not len(pairs):
        return found
    fields = to_points(*places.T)
    for k, near in enumerate(
        cKDTree(fields).query_ball_point(pairs.points[:, 0, REACH_S], AIRPORT_NM)
    ):
        for field in fields[near]:
            within = length(pairs.points[k] - field).max(axis=0) <= AIRPORT_NM
            stays = within[REACH_S] and within[WINDOW].sum() >= AIRPORT_S
            found[k] |= stays and _fly_parallel(pairs, k)
    return found


def formation(pairs: Approaches) -> Bools:
    """Whether either test of Appendix E.2 holds near the closest approach."""
    level = np.abs(pairs.above_ft) <= FORMATION_FT
    close = level & (pairs.range_nm <= CLOSE_FORMATION_NM)
    fast = level & (pairs.range_nm <= FAST_FORMATION_NM) & (_apart_deg(pairs) <= PARALLEL_DEG)
    fast &= (pairs.speed_kt > FAST_FORMATION_KT).all(axis=1)
    return (_longest_run(close) >= CLOSE_FORMATION_S) | (_longest_run(fast) >= FAST_FORMATION_S)


def _closure(pairs: Approaches) -> Floats:
    """The range rate in NM/s, positive while closing."""
    relative = pairs.velocity_nm_s[:, 1] - pairs.velocity_nm_s[:, 0]
    return np.asarray(-(pairs.offset_nm * relative).sum(axis=-1) / (pairs.range_nm + 1e-12))


def _apart_deg(pairs: Approaches, which: int | slice = slice(None)) -> Floats:
    return np.abs(wrap_deg(pairs.heading_deg[which, 1] - pairs.heading_deg[which, 0]))


def _fly_parallel(pairs: Approaches, k: int) -> bool:
    apart_deg = np.nanmean(_apart_deg(pairs, k)[WINDOW])
    range_ft = pairs.range_nm[k, WINDOW] * FT_PER_NM
    return bool(
        min(apart_deg, 180 - apart_deg) <= PARALLEL_DEG
        and PARALLEL_MEAN_FT[0] <= np.nanmean(range_ft) <= PARALLEL_MEAN_FT[1]
        and np.nanmax(range_ft) <= PARALLEL_MAX_FT
        and np.nanmean(pairs.speed_kt[k, :, WINDOW], axis=1).min() >= HOVER_KT
        and not _intersect(*pairs.plan_nm[k, :, WINDOW])
    )


def _intersect(one: Floats, other: Floats) -> bool:
    """Whether two lines of (north, east) points cross."""

    def straddles(line: Floats, points: Floats) -> Bools:
        step, to_point = np.diff(line, axis=0)[:, None], points - line[:-1, None]
        side = step[..., 0] * to_point[..., 1] - step[..., 1] * to_point[..., 0]
        return np.asarray((side[:, :-1] * side[:, 1:] <= 0) & (side[:, :-1] != side[:, 1:]))

    return bool((straddles(one, other) & straddles(other, one).T).any())


def _longest_run(flags: Bools) -> Ints:
    count = np.cumsum(flags, axis=1)
    return np.asarray((count - np.maximum.accumulate(count * ~flags, axis=1)).max(axis=1))
