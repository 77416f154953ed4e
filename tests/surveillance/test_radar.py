"""Local tracking, fusion, and the round trip from a model through two radars."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ppl_nas.core.errors import ResultWarning
from ppl_nas.io.tracks import read_tracks
from ppl_nas.models.tracks import RadarSensor
from ppl_nas.studies.surveillance import extract_encounters
from ppl_nas.surveillance import RadarFaults, fuse_radar, simulate_radar
from ppl_nas.surveillance.radar.matching import Codes, _velocities_agree
from ppl_nas.surveillance.radar.velocity import Smoothed, Velocity, _alpha_smoothed, global_velocity

SENSORS = (
    RadarSensor("near", 40.3, -90.2, scan_s=4.8, elevation_ft=700),
    RadarSensor("far", 39.5, -89.5, scan_s=12, elevation_ft=2000),
)
EXACT = tuple(replace(s, azimuth_sd_mrad=1e-6, range_sd_ft=1e-3) for s in SENSORS)
FLAWLESS = RadarFaults(
    missed_scan=0, position_outlier=0, altitude_outlier=0, missing_altitude=0, wrong_code=0
)
T = np.arange(-120.0, 121.0)


def seen(flights, sensors=EXACT, faults=FLAWLESS):
    return simulate_radar(flights, sensors, faults=faults, seed=1)


def fused(reports, sensors=EXACT):
    table = fuse_radar(read_tracks(reports, sensors=sensors))
    return table.merge(reports[["sensor", "time_s", "true_id"]], on=["sensor", "time_s"])


def test_the_simulator_has_the_stated_noise_and_faults(sky):
    t = np.arange(0.0, 24_000)
    circling = sky.flight("A", t, 3 * np.exp(1j * t / 60), 8040)
    exact, noisy = seen(circling, EXACT[:1]), seen(circling, SENSORS[:1])
    assert len(exact) == pytest.approx(5000, abs=1) and set(exact["alt_ft"]) == {8000}
    error_mrad = np.radians(noisy["azimuth_deg"] - exact["azimuth_deg"]) * 1e3
    assert error_mrad.std() == pytest.approx(3, abs=4 * 3 / np.sqrt(2 * 5000))
    missed = 1 - len(seen(circling, EXACT[:1], RadarFaults(missed_scan=0.2))) / 5000
    assert missed == pytest.approx(0.2, abs=4 * np.sqrt(0.16 / 5000))


def test_slant_ranges_come_back_to_the_true_place_and_velocity(sky):
    table = fused(seen(sky.flight("A", T, T / 10 * np.exp(-0.001j), 35_000)))
    lat, lon = sky.lat_lon((table["time_s"].to_numpy() - sky.now) / 10 * np.exp(-0.001j))
    assert np.hypot(table["lat"] - lat, (table["lon"] - lon) * 0.77).max() * 60 < 0.005
    assert set(table["id"]) == {"4321"}
    np.testing.assert_allclose(table["speed_kt"][3:], 360, atol=0.5)
    np.testing.assert_allclose(table["heading_deg"][3:], 359.94, atol=0.05)


def test_alpha_smoothing_follows_table_f1_across_north():
    heading, speed = np.array([np.nan, 358, 0, 8.6, 30]), np.array([np.nan, 200, 200, 230, 100])
    headings, turning, speeds, speeding = _alpha_smoothed(
        heading, speed, np.full(5, 15.0), np.full(5, 50.0)
    )
    assert turning.tolist() == [0, 0, 0, 1, 2] and speeding.tolist() == [0, 0, 0, 1, -2]
    assert headings[1:] == pytest.approx([358, 358.6, 2.6, 2.6 + 0.7 * 27.4])
    first = 200 + 0.3 * 200 * (np.cos(np.radians(1)) - 1)
    assert speeds[2:4] == pytest.approx(
        [first, first + 0.4 * (230 * np.cos(np.radians(5)) - first)]
    )


@pytest.mark.parametrize(("state", "expected"), [(0, 358), (1, 12)])
def test_global_heading_is_a_weighted_mean_or_in_a_turn_a_line(state, expected):
    # The weights are (1 - 9/18) / 1 and (1 - 3/18) / (10/3), so 2 to 1.
    headings = Smoothed(np.array([354.0, 6.0]), np.array([1, 10 / 3]), np.full(2, state))
    velocity = Velocity(np.array([1.0, 7.0]), headings, headings)
    heading, _ = global_velocity(velocity, np.array([2.0, 10.0]), np.array([1]), np.array([0]))
    assert heading == pytest.approx([354, expected])


def test_a_code_is_established_by_three_reports_and_either_code_matches():
    squawk = np.array([np.nan, 11, 22, 22, 11, 22, np.nan, 22, 22, 11, 33, np.nan])
    codes = Codes.of(np.array([0] * 9 + [1, 2, 3]), squawk)
    assert codes.established.tolist() == [0, 11, 11, 11, 11, 11, 11, 11, 22, 11, 33, 0]
    shared = codes.shared(np.array([2, 2, 8, 2, 0, 1]), np.array([9, 8, 9, 10, 11, 11]))
    np.testing.assert_array_equal(shared, [11, 22, np.nan, np.nan, 0, np.nan])


def two_views(sky, other_plan, other_alt=6000, codes=(1200, 1200), kt=180, t=T):
    """Each radar sees one of two flights: the fused table."""
    flights = (
        sky.flight("A", t, t * kt / 3600 + 0j, 6000, codes[0]),
        sky.flight("B", t, other_plan, other_alt, codes[1]),
    )
    views = (seen(flight, [sensor]) for flight, sensor in zip(flights, EXACT, strict=True))
    return fused(pd.concat(views))


@pytest.mark.parametrize(
    ("east_nm", "alt", "codes", "aircraft"),
    [
        (0.98, 6000, (1200, 1200), 1),
        (1.02, 6000, (1200, 1200), 2),
        (19.8, 9000, (4321, 4321), 1),
        (20.2, 6000, (4321, 4321), 2),
        (0.0, 6000, (4321, 4322), 2),
        (0.0, 6600, (1200, 1200), 1),
        (0.0, 7800, (1200, 1200), 2),
    ],
)
def test_code_position_and_altitude_matching(sky, east_nm, alt, codes, aircraft):
    assert two_views(sky, T / 20 + 1j * east_nm, alt, codes)["id"].nunique() == aircraft


@pytest.mark.parametrize(
    ("kt", "other_kt", "degrees", "firm"),
    [
        (180, 180, 44, True),
        (180, 180, 46, False),
        (180, 279, 0, True),
        (180, 281, 0, False),
        (40, 79, 0, True),
        (40, 81, 0, False),
    ],
)
def test_velocity_matching(kt, other_kt, degrees, firm):
    heading, speed = (
        Smoothed(np.array(x), None, None) for x in ([350, degrees - 10], [kt, other_kt])
    )
    assert _velocities_agree(Velocity(None, heading, speed), np.array([0]), np.array([1])) == [firm]


def test_three_potential_fusions_make_one(sky):
    def shared_ids(kt):
        table = two_views(sky, -T * kt / 3600 + 0j, kt=kt)
        return (table.groupby("id")["sensor"].nunique() == 2).any()

    # Head on, the slow pair stays within 1 NM for many scans, and the fast pair for under three.
    assert shared_ids(40) and not shared_ids(500)


def test_a_fusion_is_undone_when_the_tracks_part(sky):
    table = two_views(sky, T / 20 + 1j * np.maximum(T, 0) / 40)
    late = table["time_s"] > sky.now + 80
    assert table["id"][table["time_s"] < sky.now + 40].nunique() == 1
    assert table["id"][late].nunique() == 2


@pytest.mark.parametrize(("confirmed", "aircraft"), [(True, 1), (False, 2)])
def test_a_change_of_code_needs_the_other_radar(sky, confirmed, aircraft):
    reports = seen(sky.flight("A", T, T / 20 + 0j, 6000))
    changed = (reports["time_s"] > sky.now) & (confirmed | (reports["sensor"] == "near"))
    table = fused(reports.assign(squawk=reports["squawk"].mask(changed, 2345)))
    assert (table["local_track"].nunique(), table["id"].nunique()) == (2, aircraft)


@pytest.mark.parametrize("blind", [["near"], ["near", "far"]])
def test_tracks_without_altitude_are_fused_by_trying_altitudes(sky, blind):
    # Six miles up and ten out, the slant range is well over 1 NM too long.
    reports = seen(sky.flight("A", T / 2, 8 - 9j + T / 40 * 1j, 36_400, 1200))
    reports["alt_ft"] = reports["alt_ft"].mask(reports["sensor"].isin(blind))
    assert fused(reports)["id"].nunique() == 1


def test_a_track_must_move_a_mile(sky):
    flights = [sky.flight(str(nm), T, 9 * nm + T / 240 * nm + 0j, 3000, 1200) for nm in (0.9, 1.2)]
    assert set(fused(seen(pd.concat(flights)))["true_id"]) == {"1.2"}


def test_four_radars_give_one_encounter_from_the_best_and_count_time_once(sky):
    more = (
        RadarSensor("west", 40.0, -91.0, scan_s=4.0),
        RadarSensor("overhead", 40.1, -90.0, scan_s=10),
    )
    sensors = SENSORS + more
    reports = seen(sky.pair(0.15, 400, angle=90, squawks=(1200, 1200)), sensors)
    result = extract_encounters(read_tracks(pd.concat([reports, reports]), sensors=sensors))
    assert result.encounters["sensor"].tolist() == ["near"]
    assert result.traffic.stages[1].dropped == 3
    assert result.traffic.flight_hours * 3600 == pytest.approx(2 * 240, abs=10)

    hole = (reports["sensor"] == "near") & ((reports["time_s"] - sky.now + 15).abs() < 14)
    reports["alt_ft"] = reports["alt_ft"].mask(hole)
    result = extract_encounters(read_tracks(reports, sensors=sensors))
    assert result.encounters["sensor"].tolist() == ["west"]


def test_a_biased_radar_does_not_make_an_aircraft_meet_itself(sky):
    reports = seen(sky.flight("A", T, T / 20 + 0j, 6000, 1200), SENSORS)
    reports["range_nm"] += 2.0 * (reports["sensor"] == "far")
    assert fused(reports, SENSORS)["id"].nunique() == 2
    assert extract_encounters(read_tracks(reports, sensors=SENSORS)).traffic.candidates == 0


def test_two_tracks_with_one_discrete_code_are_one_aircraft(sky):
    reports = seen(sky.pair(squawks=(4321, 4321)), EXACT[:1])
    assert sky.fate(read_tracks(reports, sensors=EXACT)) == "same_aircraft"


def test_a_wrong_scan_period_warns(sky):
    wrong = [replace(EXACT[0], scan_s=12)]
    with pytest.warns(ResultWarning, match="do not come every 12 s"):
        extract_encounters(read_tracks(seen(sky.pair(vmd=3000), EXACT[:1]), sensors=wrong))


def test_round_trip(round_trip, reference_data):
    trip = round_trip.of(reference_data / "encounter-models" / "cor_v1.txt", 300, seed=7)
    both, extras = trip.score(extract_encounters(trip.recording()))
    passing = both[both["passes"]]
    assert extras["itself"] == 0 and extras["twice"] <= 2
    assert len(passing) > 150 and passing["found"].mean() >= 0.95
    # One report is off by 0.075 NM across the beam at 25 NM, and by up to half a step in height.
    assert (passing["hmd_nm_found"] - passing["hmd_nm"]).abs().median() < 0.075
    assert (passing["vmd_ft_found"] - passing["vmd_ft"]).abs().median() < 50


def test_fusion_gives_each_aircraft_one_id(round_trip):
    trip = round_trip.of("illustrative", 60, seed=2)
    table = fused(trip.reports, trip.recording().sensors)
    pairs = table.groupby(["id", "true_id"]).size()
    assert pairs.groupby("id").max().sum() > 0.995 * len(table)
    assert pairs.groupby("true_id").max().sum() > 0.995 * len(table)
