"""Airspace predictions against closed forms, and against pyproj's geodesics."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from ppl_nas import Label, ResultWarning
from ppl_nas.core.units import FT_PER_NM
from ppl_nas.inference.prediction import predict
from ppl_nas.models.airspace import (
    Airspace,
    Change,
    Minima,
    RestrictedArea,
    Scenario,
    Waypoint,
    WeatherCell,
    Wind,
)
from ppl_nas.models.airspace.earth import EARTH_RADIUS_NM
from ppl_nas.studies.airspace import predict_airspace

# At 35,000 ft, the point beneath a 450 kt aircraft moves this fast.
NM_PER_S = 450 / 3600 * EARTH_RADIUS_NM / (EARTH_RADIUS_NM + 35_000 / FT_PER_NM)


def within_five(miss_nm, sd_nm):
    return stats.norm.cdf(5, miss_nm, sd_nm) - stats.norm.cdf(-5, miss_nm, sd_nm)


@pytest.fixture
def arriving(flight, sphere):
    """A flight that passes a point on a heading, after so many seconds."""

    def make(id, lat, lon, heading_deg, seconds, **fields):
        # Back along the rhumb line, in steps short enough to be geodesics.
        for _ in range(400):
            lon, lat, _ = sphere.fwd(lon, lat, heading_deg + 180, NM_PER_S * seconds / 400)
        return flight(id, lat=lat, lon=lon, heading_deg=heading_deg % 360, **fields)

    return make


@pytest.fixture
def pair(arriving, sphere):
    """Two flights whose closest approach is ``miss_nm``, near a point."""

    def make(lat, lon, heading_deg, angle_deg, miss_nm, seconds=95, **fields):
        aside = heading_deg + angle_deg / 2
        other_lon, other_lat, _ = sphere.fwd(lon, lat, aside, miss_nm)
        a = arriving("A", lat, lon, heading_deg, seconds, **fields)
        b = arriving("B", other_lat, other_lon, heading_deg + angle_deg, seconds, **fields)
        return Scenario([a, b])

    return make


def path(scenario, **options):
    states = predict_airspace(scenario, n=1, record=True, **options).samples.states
    return {name: values[0, :, 0] for name, values in states.values.items()}


@pytest.mark.parametrize("angle_deg", [180, 90])
@pytest.mark.parametrize("heading_deg", [0, 30, 120, 210, 300])
def test_head_on_and_crossing_on_every_quadrant(pair, agrees, heading_deg, angle_deg):
    scenario = pair(40, -100, heading_deg, angle_deg, 6.0, position_sd_nm=1.5)
    found = predict_airspace(scenario, n=10_000, horizon=200, seed=heading_deg + angle_deg)
    agrees(found.risk("conflict", "A", "B").probability, within_five(6.0, 1.5 * math.sqrt(2)))


@pytest.mark.parametrize(("lat", "lon"), [(10, 180), (80, 20), (-80, -179.9)])
@pytest.mark.parametrize(("heading_deg", "angle_deg"), [(90, 180), (0, 180), (45, 90)])
def test_the_date_line_and_80_degrees(pair, agrees, lat, lon, heading_deg, angle_deg):
    scenario = pair(lat, lon, heading_deg, angle_deg, 4.0, position_sd_nm=1.0)
    found = predict_airspace(scenario, n=10_000, horizon=200, seed=7)
    agrees(found.unsafe.probability, within_five(4.0, math.sqrt(2)))
    assert np.abs(found.aircraft.lon).max() <= 180
    assert found.aircraft.east_sd_nm[0] == pytest.approx(1.0, abs=0.04)


def test_the_probability_at_a_time_with_altitude_errors(pair):
    scenario = pair(0, 0, 90, 180, 3.0, seconds=100, position_sd_nm=1.5, alt_sd_ft=600)
    risk = predict_airspace(scenario, n=20_000, horizon=200, seed=1).risk("conflict")
    range_squared = 9 + (2 * NM_PER_S * (risk.times - 100)) ** 2
    vertical = 2 * stats.norm.cdf(1000, 0, 600 * math.sqrt(2)) - 1
    truth = stats.ncx2.cdf(25 / 4.5, 2, range_squared / 4.5) * vertical
    assert (np.abs(risk.p_at - truth) < 4 * np.sqrt(truth * (1 - truth) / 20_000) + 1e-4).all()


@pytest.mark.parametrize(("miss_nm", "expected"), [(4.99, 1), (5.01, 0)])
def test_a_grazing_pass_between_two_steps(pair, miss_nm, expected):
    scenario = pair(0, 0, 90, 180, miss_nm)
    risk = predict_airspace(scenario, n=1, horizon=200).risk("conflict")
    plain = predict(Airspace(scenario), n=1, horizon=200, labels=["conflict"])
    assert risk.probability.value == plain.probability_within("conflict").value == expected
    assert not risk.p_at.any()
    if expected:
        entry_s = 95 - math.sqrt(25 - miss_nm**2) / (2 * NM_PER_S)
        assert risk.quantile(0.5) == pytest.approx(entry_s, abs=0.01)


def test_both_separations_must_be_lost_at_once(pair):
    """Within 5 NM from 93 s to 97 s, and within 1,000 ft only from 98 s."""
    a, b = pair(0, 0, 90, 180, math.sqrt(25 - (4 * NM_PER_S) ** 2)).flights
    for at_s, expected in [(98, 0), (96, 1)]:
        sinking = replace(b, alt_ft=36_000 + at_s * 10, climb_fpm=-600)
        assert predict_airspace(Scenario([a, sinking]), n=1).unsafe.probability.value == expected


@pytest.mark.parametrize(
    ("low_ft", "high_ft", "expected"),
    [(35_000, 36_000, 0), (32_000.7, 33_000.7, 0), (35_000, 35_999.99, 1)],
)
def test_exactly_1000_ft_apart_is_no_conflict(flight, low_ft, high_ft, expected):
    scenario = Scenario([flight("A", alt_ft=low_ft), flight("B", alt_ft=high_ft)])
    assert predict_airspace(scenario, n=3).unsafe.probability.value == expected
    assert (
        predict(Airspace(scenario), n=1, horizon=20).probability_within("unsafe").value == expected
    )


def test_the_minima_can_be_set(pair):
    scenario = pair(0, 0, 90, 180, 4.0)
    found = [predict_airspace(scenario, n=1, minima=Minima(horizontal_nm=nm)) for nm in (3, 4.1)]
    assert [it.unsafe.probability.value for it in found] == [0, 1]


def test_time_to_low_fuel(flight, agrees):
    per_s = 5.5 * 450 / 3600
    scenario = Scenario([flight(fuel_kg=1400, fuel_sd_kg=30), flight("B", lat=5)])
    risk = predict_airspace(scenario, n=10_000, seed=1).risk("low_fuel", "A")
    truth = stats.norm(200 / per_s, 30 / per_s)
    agrees(risk.mean_s, truth.mean())
    for level in (0.05, 0.5, 0.95):
        error_s = math.sqrt(level * (1 - level) / 10_000) / truth.pdf(truth.ppf(level))
        assert risk.quantile(level) == pytest.approx(truth.ppf(level), abs=4 * error_s)
    exact = predict_airspace(Scenario([flight(fuel_kg=1400)]), n=1).risk("low_fuel")
    assert exact.quantile(0.5) == pytest.approx(200 / per_s)
    assert predict_airspace(Scenario([flight(fuel_kg=900)]), n=1).unsafe.p_at.all()


@pytest.mark.parametrize(
    ("start", "command", "turn"), [(350, 10, 20), (10, 350, -20), (300, 60, 120)]
)
def test_a_turn_through_north_follows_the_differential_equations(flight, start, command, turn):
    commands = {
        "commanded_heading_deg": command,
        "commanded_speed_kt": 400,
        "commanded_climb_fpm": 900,
    }
    wind = Wind(speed_kt=50, from_deg=270)
    found = path(Scenario([flight(lat=50, heading_deg=start, **commands)], wind=wind))

    def rates(_, state):
        lat, _, alt_ft, speed, heading, climb = state
        deg_per_s = math.degrees(1 / 3600 / (EARTH_RADIUS_NM + alt_ft / FT_PER_NM))
        north, east = (speed * f(math.radians(heading)) for f in (math.cos, math.sin))
        position = north * deg_per_s, (east + 50) * deg_per_s / math.cos(math.radians(lat))
        return (
            *position,
            climb / 60,
            (400 - speed) / 20,
            (start + turn - heading) / 30,
            (900 - climb) / 8,
        )

    truth = integrate.solve_ivp(rates, (0, 600), [50, 0, 35_000, 450, start, 0], rtol=1e-10).y[
        :, -1
    ]
    assert (found["lat"][-1], found["lon"][-1]) == pytest.approx(truth[:2], abs=0.01 / 60)
    assert found["alt_ft"][-1] == pytest.approx(truth[2], abs=0.01)
    assert found["heading_deg"][3] == pytest.approx(start + turn * (1 - math.exp(-1)))


def test_a_flight_over_the_pole_comes_down_the_other_side(flight):
    with pytest.warns(ResultWarning, match="near a pole"):
        found = path(Scenario([flight(lat=89.5, heading_deg=0)]))
    assert found["lat"][-1] == pytest.approx(90.5 - math.degrees(600 * NM_PER_S / EARTH_RADIUS_NM))
    assert found["lon"][-1] == pytest.approx(180)


def test_waypoints_are_flown_in_a_crosswind(flight, sphere):
    route = [Waypoint(60, -179), Waypoint(60.5, -179, level_ft=37_000, speed_kt=400)]
    windy = Wind(speed_kt=80, from_deg=20)
    found = path(Scenario([flight(lat=60, lon=179, waypoints=route)], wind=windy), horizon=1000)
    for point, most_nm in zip(route, (2.5, 0.7), strict=True):
        ends = np.full((2, 101), [[point.lon], [point.lat]])
        assert sphere.inv(found["lon"], found["lat"], *ends)[2].min() < most_nm
    assert np.abs(found["lat"][:45] - 60).max() < 0.015
    assert (found["alt_ft"][40], found["alt_ft"][-1]) == (35_000, 37_000)
    assert found["speed_kt"][-1] == pytest.approx(400)


def test_a_common_wind_cancels_between_aircraft(pair, agrees):
    scenario = pair(0, 0, 90, 180, 6.0, seconds=300)
    common, own = (
        predict_airspace(replace(scenario, wind=Wind(sd_kt=10, common=it)), n=10_000, seed=1)
        for it in (True, False)
    )
    assert common.unsafe.probability.value == 0
    agrees(own.unsafe.probability, within_five(6.0, 10 * math.sqrt(2) * 300 * NM_PER_S / 450))


@pytest.mark.parametrize("step_s", [10, 2.5])
def test_process_noise_has_its_closed_form_at_any_step(flight, agrees, step_s):
    scenario = Scenario([flight()], noise={"alt_ft": 4.0, "speed_kt": 0.9}, step_s=step_s)
    options = {"n": 3000, "horizon": 100, "record": True, "seed": 1}
    for found in (
        predict_airspace(scenario, **options).samples,
        predict(Airspace(scenario), **options),
    ):
        end = found.state_at(100)
        agrees(end.mean((end["alt_ft"][:, 0] - 35_000) ** 2), 400)
        agrees(end.mean((end["speed_kt"][:, 0] - 450) ** 2), 0.9 * 20 / 2)


def test_a_drifting_cell(flight, sphere, agrees):
    """The cell comes from the east along a parallel line 12 NM to the north."""
    lon, lat, _ = sphere.fwd(0.6, 0, 0, 12)
    cell = WeatherCell(
        id="W", lat=lat, lon=lon, radius_nm=10, speed_kt=40, heading_deg=270, position_sd_nm=2
    )
    found = predict_airspace(Scenario([flight()], weather=[cell]), n=10_000, seed=1)
    agrees(found.risk("weather", "A", "W").probability, stats.norm.cdf(-1))
    ahead = replace(cell, lat=0, position_sd_nm=0)
    entry = predict_airspace(Scenario([flight()], weather=[ahead]), n=1).risk("weather")
    gap_nm = math.radians(0.6) * EARTH_RADIUS_NM - 10
    assert entry.earliest_s == pytest.approx(gap_nm / (NM_PER_S + 40 / 3600))
    low = Scenario([flight()], weather=[replace(ahead, ceiling_ft=34_000)])
    assert predict_airspace(low, n=1).unsafe.probability.value == 0


def test_a_concave_area_with_arms_thinner_than_a_step(flight):
    edges = 0.301, 0.306, 0.502, 0.507
    lats, lons = (1, -1, -1, 0.5, 0.5, -1, -1, 1), np.repeat(edges, 2)
    area = RestrictedArea(id="R", corners=list(zip(lats, lons, strict=True)), ceiling_ft=35_000)
    found = predict_airspace(Scenario([flight()], restricted=[area]), n=1, record=True)
    times = np.radians(edges) * EARTH_RADIUS_NM / NM_PER_S
    assert not found.unsafe.p_at.any()
    assert found.risk("restricted", "A", "R").earliest_s == pytest.approx(times[0], abs=0.01)
    middles = (times[1:] + times[:-1]) / 2
    assert [found.samples.probability_at("restricted: A, R", t).value for t in middles] == [1, 0, 1]


def test_a_what_if_on_common_random_numbers(pair, agrees):
    scenario = pair(0, 0, 90, 180, 5.0, seconds=200, position_sd_nm=1.0)
    same = Change("A", heading_deg=90, speed_kt=450, level_ft=35_000)
    idle = predict_airspace(replace(scenario, noise={"heading_deg": 0.1}), what_if=[same], seed=1)
    assert np.array_equal(idle.what_if.outlook.unsafe.p_at, idle.unsafe.p_at)
    assert idle.what_if.differences["unsafe"].change.standard_error == 0

    turn = [Change("A", heading_deg=89.5)]
    found = predict_airspace(scenario, what_if=turn, n=10_000, horizon=300, record=True, seed=1)
    change = found.what_if.differences["conflict: A, B"].change
    aside_nm = NM_PER_S * (200 - 30) * math.radians(0.5)
    agrees(change, within_five(5 + aside_nm, math.sqrt(2)) - within_five(5, math.sqrt(2)))
    before, after = (
        np.isfinite(it.samples.first_times["unsafe"]) for it in (found, found.what_if.outlook)
    )
    assert change.standard_error == pytest.approx(stats.sem(1.0 * after - before))
    assert change.standard_error < found.unsafe.probability.standard_error / 2


def test_one_level_up_is_clear_and_a_new_speed_moves_the_time(pair):
    scenario = pair(0, 0, 90, 180, 0.0, seconds=200)
    higher, slower = (
        predict_airspace(scenario, n=1, what_if=[change]).what_if.outlook.unsafe
        for change in (Change("A", level_ft=36_000), Change("A", speed_kt=360))
    )
    assert higher.probability.value == 0
    # Slowing by a fifth, one time constant late.
    assert slower.earliest_s == pytest.approx((400 - 5 / NM_PER_S - 0.2 * 20) / 1.8, abs=0.01)


def test_a_label_of_ones_own_counts_as_unsafe(flight, agrees):
    high = Label.above(lambda state: state["alt_ft"].amax(dim=1), 41_000)
    scenario = Scenario([flight(climb_fpm=550, climb_sd_fpm=50)])
    found = predict_airspace(scenario, n=2000, labels={"too high": high}, seed=1)
    agrees(found.risk("too high").probability, stats.norm.sf(1))
    assert found.unsafe.probability == found.risk("too high").probability
