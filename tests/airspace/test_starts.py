"""Scenario files, recorded surveillance and filtered reports."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ppl_nas import InputError, ResultWarning, WeightedSample
from ppl_nas.core.units import M_PER_FT, MPS_PER_KT
from ppl_nas.fixtures import fixture_path
from ppl_nas.inference.prediction import predict
from ppl_nas.io.airspace import read_scenario
from ppl_nas.models.airspace import Aircraft, Change, Flight, Scenario, Waypoint
from ppl_nas.studies.airspace import filter_reports, predict_airspace

HEADER = "id,lat,lon,alt_ft,speed_kt,heading_deg"
AIRCRAFT = (
    '[[aircraft]]\nid = "A"\nlat = 1\nlon = 2\nalt_ft = 3000\nspeed_kt = 200\nheading_deg = 5\n'
)
NOON = 1_633_608_000


@pytest.fixture
def write(tmp_path):
    def make(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return make


def test_a_table_with_settings(write):
    table = write(
        "a.csv", f"{HEADER},fuel_kg,speed_sd_kt\n007,1,2,3000,200,5,,\nB,1,3,3000,200,5,900,2\n"
    )
    plain = read_scenario(table)
    assert plain.flights[0] == Flight(
        id="007", lat=1, lon=2, alt_ft=3000, speed_kt=200, heading_deg=5
    )
    settings = write("s.toml", "[defaults]\nspeed_sd_kt = 7\n[minima]\nhorizontal_nm = 3\n")
    scenario = read_scenario(table, settings=settings)
    assert [flight.speed_sd_kt for flight in scenario.flights] == [7, 2]
    assert scenario.minima.horizontal_nm == 3
    assert [source.name for source in scenario.sources] == ["a.csv", "s.toml"]


def test_toml_carries_the_rest():
    scenario = read_scenario(fixture_path("stormy_sector.toml"))
    assert scenario.flights[0].waypoints[1] == Waypoint(35.3, -96.2, level_ft=29_000)
    assert (scenario.wind.from_deg, scenario.weather[0].id) == (250, "storm")
    assert len(scenario.restricted[0].corners) == 5


def test_a_column_that_is_not_ours_is_named_in_a_warning(write):
    with pytest.warns(ResultWarning, match="columns not used: 'callsign'"):
        predict_airspace(write("a.csv", f"{HEADER},callsign\nA,1,2,3000,200,5,X\n"), n=1)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", f"{HEADER}\nA,1,2,3,4,5\nA,1,3,3,4,5\n", "line 3, column 'id': duplicate id 'A'"),
        ("a.csv", f"{HEADER}\nA,95,2,3,4,5\n", "line 2, column 'lat': lat is 95"),
        ("a.csv", f"{HEADER},alt_sd_ft\nA,1,2,3,4,5,-1\n", "a spread cannot be negative"),
        (
            "a.csv",
            f"{HEADER},climb_mps\nA,1,2,3,4,5,1\n",
            "unknown unit 'mps'; give it as climb_fpm",
        ),
        (
            "a.csv",
            HEADER.replace("_ft", "_furlongs") + "\nA,1,2,3,4,5\n",
            "unknown unit 'furlongs'",
        ),
        ("a.csv", f"{HEADER},position_sd\nA,1,2,3,4,5,1\n", "names no unit"),
        ("a.csv", f"{HEADER},postion_sd_nm\nA,1,2,3,4,5,1\n", "did you mean 'position_sd_nm'"),
        ("a.csv", f"{HEADER}\nA,1,2,FL350,4,5\n", "line 2, column 'alt_ft'"),
        ("a.csv", f"{HEADER}\n", "has no aircraft"),
        ("a.csv", "time,icao24,lat,lon\n1,a,1,2\n", "choose a moment with --at"),
        ("a.toml", AIRCRAFT * 2, "duplicate id 'A'"),
        ("a.toml", AIRCRAFT.replace("lat = 1", "lat = 95"), "aircraft[1]: lat is 95"),
        ("a.toml", AIRCRAFT.replace("lat = 1", "lat = nan"), "lat is nan"),
        ("a.toml", AIRCRAFT.replace("lat = 1", "lat = true"), "lat must be a number"),
        ("a.toml", AIRCRAFT.replace("lat = 1", ""), "aircraft[1].lat: is required"),
        (
            "a.toml",
            AIRCRAFT + "[wind]\nspeed_kmh = 3",
            "wind: the key 'speed_kmh' has the unknown unit",
        ),
        ("a.toml", AIRCRAFT + "[wind]\nsd_kt = -3", "a spread cannot be negative"),
        ("a.toml", AIRCRAFT + "[noise]\nalt_ft = -3", "a variance is zero or more"),
        ("a.toml", AIRCRAFT + "waypoints = [[1, 2]]", "aircraft[1].waypoints: must be a list"),
        ("a.toml", AIRCRAFT + '[[restricted]]\nid = "R"\ncorners = [[1, 2]]', "3 to 2,000"),
        ("a.toml", "format_version = 2", "newer than this release"),
        ("a.toml", "", "at least one aircraft"),
    ],
)
def test_bad_files(cli, write, name, text, message):
    outcome = cli("airspace", "predict", write(name, text))
    assert outcome.code == 2 and name in outcome.err and message in outcome.err


@pytest.mark.parametrize(
    "fields", [{"lat": 95}, {"speed_sd_kt": -1}, {"alt_ft": math.inf}, {"lon": None}, {"id": ""}]
)
def test_bad_flights_in_python(flight, fields):
    with pytest.raises(InputError, match=next(iter(fields))):
        flight(**fields)


@pytest.fixture(scope="module")
def truth(flight):
    """Two minutes of a climbing aircraft, second by second."""
    model = Aircraft(flight(lat=48, lon=2, heading_deg=40, climb_fpm=1200), step_s=1)
    states = predict(model, horizon=120, n=1, record=True).states.values
    return pd.DataFrame({name: path[0] for name, path in states.items()})


def opensky(truth):
    time = NOON + truth.index
    columns = {"time": time, "icao24": "abc123", "lat": truth.lat, "lon": truth.lon}
    columns |= {"velocity": truth.speed_kt * MPS_PER_KT, "heading": truth.heading_deg}
    columns |= {"vertrate": truth.climb_fpm * M_PER_FT / 60, "onground": False}
    return pd.DataFrame(columns | {"baroaltitude": truth.alt_ft * M_PER_FT, "lastposupdate": time})


def traffic(truth):
    names = {"lat": "latitude", "lon": "longitude", "alt_ft": "altitude", "speed_kt": "groundspeed"}
    names |= {"heading_deg": "track", "climb_fpm": "vertical_rate"}
    table = truth[list(names)].rename(columns=names)
    return table.assign(timestamp=1000 * (NOON + truth.index), icao24="abc123")


def positions_only(truth):
    return truth[["lat", "lon", "alt_ft"]].assign(id="abc123", time_s=NOON + truth.index)


@pytest.mark.parametrize("layout", [opensky, traffic, positions_only])
def test_a_moment_of_surveillance(truth, layout):
    """The last ten positions are stale, the last fresh altitude is a spike, and the future lies."""
    reports = truth.copy()
    reports.loc[50, "alt_ft"] = 123_100
    reports.loc[51:60, ["lat", "lon"]] = truth.loc[50, ["lat", "lon"]].to_numpy()
    reports.loc[61:, "lat"] = 10
    (found,) = read_scenario(layout(reports), at="2021-10-07 12:01:00").flights
    assert (found.lat, found.lon) == pytest.approx(truth.loc[60, ["lat", "lon"]].tolist(), abs=1e-4)
    assert (found.alt_ft, found.climb_fpm) == pytest.approx((36_200, 1200))
    assert (found.speed_kt, found.heading_deg) == pytest.approx((450, 40), rel=0.002)


def test_who_is_in_the_sky(truth, write):
    level = opensky(truth).assign(vertrate=0.3, baroaltitude=10_675.0)
    others = [
        level.assign(icao24="above", baroaltitude=10_965.0),
        level.assign(icao24="parked", onground=True),
        level.assign(icao24="silent")[:20],
    ]
    table = pd.concat([level, *others], ignore_index=True)
    scenario = read_scenario(table, at=NOON + 60)
    assert {it.id: it.alt_ft for it in scenario.flights} == {"abc123": 35_000, "above": 36_000}
    with pytest.warns(ResultWarning, match="1 aircraft left out.*silent"):
        assert predict_airspace(scenario, n=50).unsafe.probability.value == 0
    with pytest.raises(InputError, match="outside the recording, 2021-10-07 12:00:00 UTC to"):
        read_scenario(table, at="2021-10-08")
    with pytest.raises(InputError, match="a moment is seconds or a time"):
        read_scenario(table, at="07/10/2021")
    with pytest.raises(InputError, match="include the wind already"):
        read_scenario(table, at=NOON, settings=write("s.toml", "[wind]\nspeed_kt = 30"))


def test_a_posterior_is_drawn_by_weight_with_its_correlations(flight, agrees):
    """One particle meets B; the other is aside and turned away. Their mean would meet it too."""
    values = {"lat": [0, 0.06], "lon": [0, 0], "alt_ft": [35_000] * 2, "speed_kt": [450] * 2}
    values |= {"heading_deg": [90, 85], "climb_fpm": [0, 0]}
    start = Flight.from_posterior("A", WeightedSample(values, np.log([0.3, 0.7])), fuel_kg=5000)
    scenario = Scenario([start, flight("B", lon=1, heading_deg=270)])
    with pytest.warns(ResultWarning, match="effective particles"):
        found = predict_airspace(scenario, n=4000, what_if=[Change("A", level_ft=37_000)], seed=1)
    agrees(found.unsafe.probability, 0.3)
    assert found.what_if.outlook.unsafe.probability.value == 0
    with pytest.raises(InputError, match="lat comes from the posterior"):
        replace(start, lat=3)


def test_filtered_reports_of_a_turn_across_the_date_line(flight):
    turning = flight(lat=-30, lon=179.95, heading_deg=80, commanded_heading_deg=100, climb_fpm=600)
    run = predict(Aircraft(turning, step_s=5), horizon=65, n=1, record=True, sensors=True, seed=1)
    reports = pd.DataFrame({name: path[0] for name, path in run.readings.values.items()})
    reports = reports.assign(id="A", time_s=run.times, lon=(reports.lon + 180) % 360 - 180)[:-1]
    posterior = (
        filter_reports(reports, at=65, window_s=65, particles=500, seed=1).flights[0].posterior
    )
    widest = {"lat": 0.06 / 60, "lon": 0.07 / 60, "alt_ft": 60, "speed_kt": 12, "heading_deg": 2}
    for name, most in widest.items():
        error = (posterior.mean(name).value - run.states[name][0, -1] + 180) % 360 - 180
        assert abs(error) < 4 * posterior.std(name) < 4 * most, name
