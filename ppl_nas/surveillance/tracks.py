"""From reports to clean tracks with a point at each whole second (ATC-344, sections 3.2 to 3.4)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from ppl_nas.core.arrays import Array, Bools, Floats, Ints
from ppl_nas.surveillance import outliers
from ppl_nas.surveillance.scans import Ledger, Scans, bounds, changes
from ppl_nas.surveillance.settings import TrackSettings
from ppl_nas.surveillance.smoothing import smooth_reports

LEAST_REPORTS = 3
MIN_SCANS = 10
MIN_SECONDS = 45
PAUSE_S = 20
# Position reports have no scan. They are held to the standard of the radars that suit their rate.
SCAN_RANGE_S = (5.0, 12.0)


@dataclass(frozen=True)
class Tracks:
    """Track ``k`` is the rows ``starts[k]`` to ``starts[k + 1]``, one a second.

    A second is ``seen`` if an altitude report lies within half a scan of it.
    """

    names: tuple[str, ...]
    starts: Ints
    # One for each track:
    scans: Ints
    sensor: Ints
    vfr: Bools
    squawk: Floats
    # One for each row:
    track: Ints
    second: Ints
    aircraft: Ints
    points: Floats
    alt_ft: Floats
    seen: Bools
    rank: Floats

    @cached_property
    def seconds(self) -> Ints:
        return np.diff(self.starts)

    @cached_property
    def long_enough(self) -> Bools:
        return (self.scans >= MIN_SCANS) & (self.seconds >= MIN_SECONDS)

    def around(self, rows: Ints, offsets: Ints) -> tuple[Ints, Bools]:
        """Along a new last axis, the rows some seconds away, and whether the track is there."""
        wanted, track = rows[..., None] + offsets, self.track[rows][..., None]
        inside = np.clip(wanted, self.starts[track], self.starts[track + 1] - 1)
        return inside, inside == wanted


def build_tracks(scans: Scans, settings: TrackSettings, ledger: Ledger) -> Tracks:
    """Remove outliers, split at gaps, smooth and interpolate."""
    scans = _cleaned(scans, settings.max_gap_s, ledger)
    ends, measured = bounds(scans.track), np.isfinite(scans.alt_ft)
    first = np.ceil(scans.time_s[ends[:-1]]).astype(np.int64)
    seconds = np.floor(scans.time_s[ends[1:] - 1]).astype(np.int64) - first + 1
    starts = np.append(0, np.cumsum(seconds))
    track = np.repeat(np.arange(len(first)), seconds)
    second = first[track] + np.arange(len(track)) - starts[track]

    # On this clock the tracks follow one another, so that one call serves them all.
    zero = first - starts[:-1] - PAUSE_S * np.arange(len(first))
    reported, wanted = scans.time_s - zero[scans.track], (second - zero[track]).astype(np.float64)
    height_ends, heard = bounds(scans.track[measured]), reported[measured]
    heights = scans.alt_ft[measured].reshape(-1, 1)
    latest = np.searchsorted(reported, wanted, side="right") - 1
    # A tenth of slack, since a moving target is not scanned at exactly even times.
    reach = 0.55 * _scan_s(scans)[track]
    squawk, vfr = _usual_codes(scans, len(first), settings.vfr_codes)
    return Tracks(
        names=scans.names,
        starts=starts,
        scans=np.diff(height_ends),
        sensor=scans.sensor[ends[:-1]],
        vfr=vfr,
        squawk=squawk,
        track=track,
        second=second,
        aircraft=scans.aircraft[latest],
        points=_resampled(ends, reported, scans.points, settings.horizontal_sigma_s, wanted),
        alt_ft=_resampled(height_ends, heard, heights, settings.vertical_sigma_s, wanted)[:, 0],
        seen=np.searchsorted(heard, wanted - reach) < np.searchsorted(heard, wanted + reach),
        rank=scans.rank[latest],
    )


def _resampled(
    ends: Ints, time_s: Floats, values: Floats, sigma_s: float, wanted: Floats
) -> Floats:
    """Smooth, then interpolate by monotone cubics. A track keeps its last slope at each end."""
    if not len(values):
        return values
    values = smooth_reports(ends, time_s, values, float(sigma_s))
    outer = np.column_stack([ends[:-1], ends[1:] - 1]).ravel()
    outward = np.tile([-1, 1], len(ends) - 1)
    slope = (values[outer] - values[outer - outward]).T / (time_s[outer] - time_s[outer - outward])
    at = outer + (outward > 0)
    knots = np.insert(time_s, at, time_s[outer] + outward)
    extended = np.insert(values, at, values[outer] + (slope * outward).T, axis=0)
    return np.asarray(PchipInterpolator(knots, extended)(wanted))


def _cleaned(scans: Scans, max_gap_s: float, ledger: Ledger) -> Scans:
    """Tracks from 0, without outliers or long gaps, that start and end with an altitude."""
    kept = outliers.plausible_speeds(
        scans.track, scans.time_s, scans.points, scans.noise_nm, max_gap_s
    )
    scans = scans.keep(kept, ledger, "position_outlier")
    flight = _split(scans.track, scans.time_s, max_gap_s)
    kept = outliers.plausible_manoeuvres(flight, scans.time_s, scans.points, scans.noise_nm)
    scans = scans.keep(kept, ledger, "position_outlier")

    measured = outliers.plausible_altitudes(scans.track, scans.time_s, scans.alt_ft, max_gap_s)
    ledger.note("altitude_missing", scans.time_s[np.isnan(scans.alt_ft)])
    ledger.note("altitude_outlier", scans.time_s[~measured & ~np.isnan(scans.alt_ft)])
    pieces = _split(scans.track[measured], scans.time_s[measured], max_gap_s)
    passed = np.cumsum(measured)
    before, after = np.append(-1, pieces)[passed], np.append(pieces, -2)[passed - measured]
    scans = replace(scans, track=before, alt_ft=np.where(measured, scans.alt_ft, np.nan))
    scans = scans.keep(before == after, ledger, "no_altitude")

    ends = bounds(pieces)
    span_s = np.diff(scans.time_s[np.isfinite(scans.alt_ft)][[ends[:-1], ends[1:] - 1]], axis=0)[0]
    enough = (np.diff(ends) >= LEAST_REPORTS) & (span_s >= 1)
    scans = scans.keep(enough[scans.track], ledger, "lone")
    return replace(scans, track=np.cumsum(changes(scans.track)) - 1)


def _split(track: Ints, time_s: Floats, max_gap_s: float) -> Ints:
    """New track numbers, which also change at each gap."""
    return np.cumsum(changes(track) | (np.diff(time_s, prepend=time_s[:1]) > max_gap_s)) - 1


def _scan_s(scans: Scans) -> Floats:
    """Each track's time from one scan to the next."""
    usual = pd.Series(scans.time_s).groupby(scans.track).diff().groupby(scans.track).median()
    stated = scans.scan_s[changes(scans.track)]
    return np.where(np.isnan(stated), usual.clip(*SCAN_RANGE_S), stated)


def _usual_codes(scans: Scans, count: int, vfr_codes: tuple[int, ...]) -> tuple[Floats, Bools]:
    """Each track's commonest Mode A code, and whether most of its codes are VFR codes."""
    votes = np.isin(scans.squawk, vfr_codes) - np.isfinite(scans.squawk) / 2
    return commonest(scans.track, scans.squawk, count), np.bincount(scans.track, votes, count) > 0


def commonest(group: Ints, codes: Floats, groups: int) -> Floats:
    """The commonest code in each group, or NaN if it has none."""
    uses = pd.DataFrame({"group": group, "code": codes}).groupby(["group", "code"]).size()
    best = uses.sort_values(kind="stable").reset_index().drop_duplicates("group", keep="last")
    return np.asarray(best.set_index("group")["code"].reindex(range(groups)), dtype=np.float64)


def is_discrete(squawk: Array) -> Bools:
    """Whether a Mode A code belongs to one aircraft. Codes that end in 00 are shared."""
    return np.asarray(squawk % 100 > 0)
