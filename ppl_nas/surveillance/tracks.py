"""From reports to clean tracks with a point at each whole second (ATC-344, sections 3.2 to 3.4)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator

from ppl_nas.core.arrays import Array, Bools, Floats, Ints
from ppl_nas.surveillance import outliers
from ppl_nas.surveillance.scans import Ledger, Scans, bounds, changes
from ppl_nas.surveillance.settings import TrackSettings
from ppl_nas.surveillance.smoothing import smooth_reports

LEAST_REPORTS = 3
MIN_SCANS = 10
MIN_SECONDS = 45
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

    places = smooth_reports(ends, scans.time_s, scans.points, float(settings.horizontal_sigma_s))
    height_ends, height_times = bounds(scans.track[measured]), scans.time_s[measured]
    heights = smooth_reports(
        height_ends,
        height_times,
        scans.alt_ft[measured].reshape(-1, 1),
        float(settings.vertical_sigma_s),
    )
    points, alt_ft = np.empty((len(track), 3)), np.empty(len(track))
    seen, latest = np.empty(len(track), dtype=bool), np.empty(len(track), dtype=np.int64)
    squawk, vfr = np.full(len(first), np.nan), np.zeros(len(first), dtype=bool)
    for k in range(len(first)):
        rows, own, high = (slice(*edges[k : k + 2]) for edges in (starts, ends, height_ends))
        times = scans.time_s[own]
        points[rows] = PchipInterpolator(times, places[own])(second[rows])
        alt_ft[rows] = PchipInterpolator(height_times[high], heights[high, 0])(second[rows])
        seen[rows] = _near_reports(second[rows], height_times[high], _scan_s(scans, own))
        latest[rows] = own.start + np.searchsorted(times, second[rows], side="right") - 1
        squawk[k], vfr[k] = _usual_code(scans.squawk[own], settings.vfr_codes)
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
        points=points,
        alt_ft=alt_ft,
        seen=seen,
        rank=scans.rank[latest],
    )


def _cleaned(scans: Scans, max_gap_s: float, ledger: Ledger) -> Scans:
    """Tracks without outliers or long gaps, each of which starts and ends with an altitude."""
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
    return scans.keep(enough[scans.track], ledger, "lone")


def _split(track: Ints, time_s: Floats, max_gap_s: float) -> Ints:
    """New track numbers, which also change at each gap."""
    return np.cumsum(changes(track) | (np.diff(time_s, prepend=time_s[:1]) > max_gap_s)) - 1


def _scan_s(scans: Scans, own: slice) -> float:
    if np.isfinite(scans.scan_s[own.start]):
        return float(scans.scan_s[own.start])
    return float(np.clip(np.median(np.diff(scans.time_s[own])), *SCAN_RANGE_S))


def _near_reports(seconds: Ints, times: Floats, scan_s: float) -> Bools:
    # A tenth of slack, since a moving target is not scanned at exactly even times.
    reach = 0.55 * scan_s
    return np.searchsorted(times, seconds - reach) < np.searchsorted(times, seconds + reach)


def _usual_code(squawks: Floats, vfr_codes: tuple[int, ...]) -> tuple[float, bool]:
    """The commonest Mode A code, and whether most are VFR codes."""
    codes, counts = np.unique(squawks[np.isfinite(squawks)], return_counts=True)
    if not len(codes):
        return np.nan, False
    visual = sum(count for code, count in zip(codes, counts, strict=True) if code in vfr_codes)
    return float(codes[counts.argmax()]), bool(2 * visual > counts.sum())


def is_discrete(squawk: Array) -> Bools:
    """Whether a Mode A code belongs to one aircraft. Codes that end in 00 are shared."""
    return np.asarray(squawk % 100 > 0)
