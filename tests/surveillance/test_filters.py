"""Each rule that makes or unmakes an encounter, on both sides of its threshold."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

from ppl_nas.core.units import FT_PER_NM
from ppl_nas.models.tracks import AirportSite, Geography, Terrain, Volume
from ppl_nas.models.tracks.earth import to_points
from ppl_nas.surveillance import TrackSettings, filters
from ppl_nas.surveillance.approaches import OFFSETS, Approaches

# Table D-1, at an altitude just inside each band: Z, D_m, T.
BANDS = {
    2_050: (750, 0.35, 20),
    2_150: (750, 0.45, 23),
    4_550: (750, 0.55, 25),
    19_450: (750, 0.80, 30),
    19_550: (850, 0.95, 33),
    24_550: (850, 1.10, 35),
    29_550: (850, 1.50, 40),
}
T = OFFSETS.astype(float)


def test_proximity_range(sky):
    fast = {"speeds": (500, 500), "alt": 35_000}
    assert sky.fate(sky.pair(2.49, **fast)) != "no candidate"
    assert sky.fate(sky.pair(2.51, **fast)) == "no candidate"


def test_proximity_time(sky):
    # The least of -r/r' is 2 hmd / v, which is 51 s at 84.7 kt.
    def overtaking(kt):
        return sky.fate(sky.pair(0.6, angle=0, speeds=(200, 200 - kt), alt=12_000))

    assert (overtaking(85.5), overtaking(84)) == ("encounter", "proximity")


@pytest.mark.parametrize("alt", BANDS)
def test_tcas_height(sky, alt):
    height = BANDS[alt][0]
    assert sky.fate(sky.pair(0.1, height - 3, alt=alt)) == "encounter"
    assert sky.fate(sky.pair(0.1, height + 3, alt=alt)) == "tcas"


@pytest.mark.parametrize("alt", BANDS)
def test_tcas_range_and_time(approach, alt):
    _, range_nm, time_s = BANDS[alt]

    def threat(start_nm, closing_nm_s):
        pair = approach(0 * T, start_nm - closing_nm_s * T, alt=alt)
        return filters.threatening(pair, 1.0)[0, 150]

    for closing in (-0.1, 0.0, 0.1):
        limit = range_nm + time_s * max(closing, 0)
        assert threat(limit - 0.005, closing) and not threat(limit + 0.005, closing)


@pytest.mark.parametrize("alt", [2_050, 4_550, 19_450])
def test_the_widest_miss_that_is_an_encounter(sky, alt):
    _, range_nm, time_s = BANDS[alt]

    def margin(hmd):
        before, speed = np.arange(1.0, 100), 400 / 3600
        r = np.hypot(hmd, speed * before)
        return np.maximum(r - range_nm - time_s * speed**2 * before / r, r - 2.5).min()

    widest = brentq(margin, 0.1, 2.6)
    assert sky.fate(sky.pair(widest - 0.005, alt=alt)) == "encounter"
    assert sky.fate(sky.pair(widest + 0.005, alt=alt)) == "tcas"


def test_tcas_vertical_time_applies_only_while_closing(sky):
    # 1,500 ft apart at the closest, and T is 25 s.
    assert sky.fate(sky.pair(0.01, 1500, climb_fpm=-3700, tca=0.3)) == "encounter"
    assert sky.fate(sky.pair(0.01, 1500, climb_fpm=-3600, tca=0.3)) == "tcas"
    assert sky.fate(sky.pair(0.01, 4000, climb_fpm=1800)) == "tcas"


def test_threat_scale(sky):
    level = sky.pair(0.1, 1000)
    assert sky.fate(level, settings=TrackSettings(threat_scale=1.32)) == "tcas"
    assert sky.fate(level, settings=TrackSettings(threat_scale=1.34)) == "encounter"


@pytest.mark.parametrize("step_s", [1, 5, 12])
@pytest.mark.parametrize("alt", [5_000, 35_000])
def test_level_aircraft_1000_ft_apart_with_jitter_are_no_encounter(sky, alt, step_s):
    for seed in range(3):
        frame = sky.pair(0.05, 1000, alt=alt, t=np.arange(-180, 181, step_s))
        jitter = np.random.default_rng(seed).normal(0, 50, len(frame))
        frame["alt_ft"] = (frame["alt_ft"] + jitter).round(-2)
        assert sky.fate(frame) == "tcas"


def test_ten_scans(sky):
    assert sky.fate(sky.pair(t=np.arange(-60, 31, 10))) == "encounter"
    assert sky.fate(sky.pair(t=np.arange(-60, 21, 10))) == "few_scans"


def test_45_seconds(sky):
    assert sky.fate(sky.pair(t=np.arange(-34, 11))) == "encounter"
    assert sky.fate(sky.pair(t=np.arange(-33, 11))) == "short_track"


def test_the_closest_approach_must_be_recorded(sky):
    assert sky.fate(sky.pair(t=np.arange(-90, 2))) == "encounter"
    assert sky.fate(sky.pair(t=np.arange(-90, -1))) == "unfinished"


@pytest.mark.parametrize(("hole_s", "fate"), [(24, "encounter"), (25, "few_altitudes")])
def test_share_of_altitude_reports(sky, hole_s, fate):
    # Two seconds at each end of a hole count as seen, and 31 of 51 seconds are 60%.
    frame = sky.pair()
    hole = (frame["time_s"] - sky.now).between(-30, -31 + hole_s) & (frame["id"] == "B")
    assert sky.fate(frame.assign(alt_ft=frame["alt_ft"].mask(hole))) == fate


@pytest.mark.parametrize("ground", [None, 4_000])
def test_height_above_ground(sky, ground):
    geography = Geography(terrain=ground and Terrain([40.0], [-90.0], [ground]))
    floor = 1000 + (ground or 0)
    assert sky.fate(sky.pair(alt=floor + 5), geography=geography) == "encounter"
    assert sky.fate(sky.pair(alt=floor - 5), geography=geography) == "low"


@pytest.mark.parametrize(
    ("south", "floor", "fate"),
    [(39.999, 6_290, "special_use"), (40.001, 6_290, "encounter"), (39.999, 6_310, "encounter")],
)
def test_special_use(sky, south, floor, fate):
    area = Volume("SUA", ([(-91, south), (-89, south), (-89, 41), (-91, 41)],), floor_ft=floor)
    assert sky.fate(sky.pair(), geography=Geography(airspace=(area,))) == fate


@pytest.fixture
def approach(sky):
    def make(one, other, vmd=0.0, alt=2000):
        points = to_points(*sky.lat_lon(np.array([one, other], dtype=complex)))
        return Approaches(points[None], np.array([[alt + vmd + 0 * T, alt + 0 * T]]))

    return make


def heading(degrees, kt=140.0):
    return kt / 3600 * T * np.exp(1j * np.radians(degrees))


def abeam(feet):
    return 1j * feet / FT_PER_NM


@pytest.mark.parametrize(
    ("own", "inside", "outside"),
    [
        (heading(0), heading(0) + abeam(460), heading(0) + abeam(440)),
        (heading(0), heading(0) + abeam(11_900), heading(0) + abeam(12_100)),
        (heading(0), heading(19.5) + abeam(6000), heading(20.5) + abeam(6000)),
        (heading(0, 60), heading(160.5, 60) + abeam(6000), heading(159.5, 60) + abeam(6000)),
        (heading(0, 31), heading(0, 31) + abeam(3000), heading(0, 29) + abeam(3000)),
        (heading(0), heading(10) + abeam(1700), heading(10) + abeam(1600)),
        (
            heading(0),
            heading(0) + abeam(11_000) + np.sqrt(14_900**2 - 11_000**2) / FT_PER_NM * (T == -40),
            heading(0) + abeam(11_000) + np.sqrt(15_100**2 - 11_000**2) / FT_PER_NM * (T == -40),
        ),
    ],
    ids=["least mean", "greatest mean", "heading", "reciprocal", "hover", "crossing", "widest"],
)
def test_parallel_runway_geometry(approach, own, inside, outside):
    airports = [AirportSite("near", 40.0, -90.0)]
    assert filters.parallel_runways(approach(own, inside), airports).tolist() == [True]
    assert filters.parallel_runways(approach(own, outside), airports).tolist() == [False]


def test_parallel_runway_airport(sky, approach):
    def near(plan, parallel=True):
        airport = AirportSite("field", *map(float, sky.lat_lon(plan)), parallel)
        pair = approach(heading(0, 180), heading(0, 180) + abeam(600))
        return filters.parallel_runways(pair, [airport])[0]

    assert near(1) and not near(1, parallel=False)
    # Flying away from it at 0.05 NM a second, both must still be within 5 NM at the closest.
    assert near(-4.98) and not near(-5.02)
    # Flying towards it, they are inside for the last 11 s and four or three more.
    assert near(4.78) and not near(4.82)


def test_parallel_runways_are_filtered_only_near_a_listed_airport(sky):
    frame = sky.pair(0.4, angle=0, speeds=(190, 130), alt=1500)
    assert sky.fate(frame) == "encounter"
    geography = Geography(airports=(AirportSite("field", 40.03, -90.0),))
    assert sky.fate(frame, geography=geography) == "parallel_runways"


@pytest.mark.parametrize(
    ("seconds", "range_nm", "vmd", "kt", "degrees", "expected"),
    [
        (45, 0.49, 990, 100, 0, True),
        (44, 0.49, 990, 100, 0, False),
        (45, 0.51, 990, 100, 0, False),
        (45, 0.49, 1010, 100, 0, False),
        (120, 1.99, 990, 251, 0, True),
        (119, 1.99, 990, 251, 0, False),
        (120, 2.01, 990, 251, 0, False),
        (120, 1.99, 1010, 251, 0, False),
        (120, 1.99, 990, 249, 0, False),
        (120, 0.6, 990, 255, 19.5, True),
        (120, 0.6, 990, 255, 20.5, False),
    ],
)
def test_formation(approach, seconds, range_nm, vmd, kt, degrees, expected):
    together = (np.arange(len(T)) - 150 + seconds // 2) % len(T) < seconds
    other = heading(degrees, kt) + range_nm * np.exp(1j * np.radians(degrees / 2))
    pair = approach(heading(0, kt), other, np.where(together, vmd, 5000))
    assert filters.formation(pair).tolist() == [expected]


def test_a_join_up_is_formation_flight(sky):
    t = np.arange(-200.0, 201.0)

    def joining(stay_s):
        gap = 0.2 + 1e-6 * t**2 + 0.04 * np.maximum(np.abs(t) - stay_s / 2, 0)
        flights = [
            sky.flight("A", t, t / 20 + 0j, 8000),
            sky.flight("B", t, t / 20 + 1j * gap, 8000),
        ]
        return sky.fate(pd.concat(flights))

    assert (joining(10), joining(60)) == ("encounter", "formation")
