"""Every layout gives the same recording, and what is unclear is refused."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest

from ppl_nas.core.errors import InputError
from ppl_nas.io.tracks import read_geography, read_sensors, read_tracks, reports
from ppl_nas.models.tracks import RadarSensor, Recording, Volume, recording

RADAR = "sensor,time_s,range_nm,azimuth_deg,mode_a,mode_c_ft\n"
SENSORS = [RadarSensor("R", 40, -90, scan_s=4.8)]
SQUARE = [[[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]]


@pytest.fixture
def plain(sky):
    frame = sky.pair(t=np.arange(5)).assign(speed_kt=200.0, heading_deg=10.0, climb_fpm=600.0)
    return frame.assign(id=frame["id"].map({"A": "00e123", "B": "000012"}), on_ground=False)


def opensky(plain):
    return pd.DataFrame(
        {
            "time": plain["time_s"].astype(int) + 1,
            "icao24": plain["id"],
            "lat": plain["lat"],
            "lon": plain["lon"],
            "velocity": plain["speed_kt"] * 1852 / 3600,
            "heading": plain["heading_deg"],
            "vertrate": plain["climb_fpm"] * 0.3048 / 60,
            "callsign": "AFR1   ",
            "onground": False,
            "squawk": plain["squawk"],
            "baroaltitude": plain["alt_ft"] * 0.3048,
            "geoaltitude": 1.0,
            "lastposupdate": plain["time_s"],
            "lastcontact": plain["time_s"],
        }
    )


def traffic(plain):
    names = {"id": "icao24", "lat": "latitude", "lon": "longitude", "alt_ft": "altitude"}
    names |= {"speed_kt": "groundspeed", "heading_deg": "track", "climb_fpm": "vertical_rate"}
    times = pd.to_datetime(plain["time_s"], unit="s", utc=True)
    return plain.rename(columns=names).drop(columns="time_s").assign(timestamp=times)


def test_all_layouts_agree(plain, tmp_path):
    opensky(plain).to_csv(tmp_path / "states.csv.gz", index=False)
    dated = opensky(plain).assign(time=traffic(plain)["timestamp"], lastposupdate=None)
    dated.to_csv(tmp_path / "dated.csv", index=False)
    traffic(plain).to_parquet(tmp_path / "traffic.parquet")
    traffic(plain).to_csv(tmp_path / "traffic.csv", index=False)
    records = traffic(plain).assign(timestamp=plain["time_s"].astype(int) * 1000)
    text = json.dumps(records.astype({"squawk": str}).to_dict("records"))
    (tmp_path / "traffic.json.gz").write_bytes(gzip.compress(text.encode()))
    metric = plain.assign(alt_ft=plain["alt_ft"] * 0.3048).rename(
        columns={"alt_ft": "Altitude (m)"}
    )
    metric.to_csv(tmp_path / "metric.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    expected = read_tracks(plain).to_pandas().drop(columns="age_s")
    assert expected["alt_ft"].tolist()[:2] == [6300, 6000]
    for file in tmp_path.iterdir():
        got = read_tracks(file)
        assert got.source.name == file.name
        pd.testing.assert_frame_equal(got.to_pandas().drop(columns="age_s"), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("id,time_s,lat,lon,altitude", "'altitude'.*unit is not stated.*altitude_ft or altitude_m"),
        ("icao24,timestamp,latitude,longitude,altitude", "unit is not stated"),
        ("id,time,lat,lon,alt_ft", "line 2, column 'time'.*--column time_s=time"),
        ("id,time_s,lat,lon,z", "no column for alt_ft"),
        ("sensor,time_s,range_nm,azimuth_deg,mode_c_ft", "--sensors"),
    ],
)
def test_units_are_never_guessed(tmp_path, header, message):
    file = tmp_path / "tracks.csv"
    file.write_text(f"{header}\nA,10,40,-90,3000\n")
    with pytest.raises(InputError, match=f"tracks.csv.*{message}"):
        read_tracks(file)


def test_naming_a_column_settles_its_unit(plain):
    frame = pd.DataFrame({"who": ["A"], "time": [1500], "lat": [1], "lon": [2], "altitude": [3048]})
    columns = {"id": "who", "time_ms": "time", "alt_m": "altitude"}
    row = read_tracks(frame, columns=columns).to_pandas().iloc[0]
    assert (row["id"], row["time_s"], row["alt_ft"]) == ("A", 1.5, pytest.approx(10_000))
    overridden = read_tracks(opensky(plain), columns={"alt_ft": "geoaltitude"})
    assert set(overridden.to_pandas()["alt_ft"]) == {1}
    with pytest.raises(InputError, match="if it is in milliseconds"):
        read_tracks(plain.assign(time_s=plain["time_s"] * 1000))
    with pytest.raises(InputError, match="unknown column name 'alt_yd'"):
        read_tracks(frame, columns={"alt_yd": "altitude"})


def test_radar_units():
    columns = {"radar": "R", "time_s": 1, "range_km": 18.52, "azimuth_acp": 1024, "mode_c_fl": 35}
    row = read_tracks(pd.DataFrame([columns]), sensors=SENSORS).to_pandas().iloc[0]
    assert row[["range_nm", "azimuth_deg", "alt_ft"]].tolist() == pytest.approx([10, 90, 3500])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RADAR + "X,1,10,10,1200,3000", "line 2.*unknown sensor 'X'"),
        (RADAR + "R,1,18520,10,1200,3000", "line 2.*not 0 to 500 NM"),
        (RADAR + "R,1,10,2048,1200,3000", "full turn"),
        (RADAR + "R,1,10,10,1289,3000", "octal"),
        (RADAR + "R,,10,10,1200,3000", "missing"),
        (RADAR.replace("range_nm", "range") + "R,1,10,10,1200,3000", "unit is not stated"),
        (RADAR.replace("mode_c_ft", "Mode C") + "R,1,10,10,1200,30", "unit is not stated"),
        (RADAR, "no reports"),
    ],
)
def test_bad_radar_reports(tmp_path, text, message):
    (tmp_path / "radar.csv").write_text(text)
    with pytest.raises(InputError, match=f"radar.csv.*{message}"):
        read_tracks(tmp_path / "radar.csv", sensors=SENSORS)


def test_any_span_of_a_large_unsorted_recording(monkeypatch):
    monkeypatch.setattr(reports, "CHUNK_ROWS", 700)
    monkeypatch.setattr(recording, "IN_MEMORY_BYTES", 1000)
    times = np.random.default_rng(0).permutation(5000) - 1000.0
    frame = pd.DataFrame({"id": times % 7, "time_s": times, "lat": 0, "lon": 0, "alt_ft": times})
    whole = read_tracks([frame[:3000], frame[3000:]])
    assert (len(whole), whole.start_s, whole.end_s, len(whole.sources)) == (5000, -1000, 3999, 2)
    for start, end in ((-120, 60), (59.5, 61), (3990, 9999), (5000, 6000)):
        part = whole.to_pandas(start, end)
        assert part["alt_ft"].tolist() == [t for t in range(-1000, 4000) if start <= t < end]
        assert (part["id"].astype(float) == part["alt_ft"] % 7).all()
    with pytest.raises(InputError, match="infinite"):
        Recording([frame.assign(lat=np.inf)])


def test_sensors_airports_and_elevation(tmp_path):
    file = tmp_path / "table.csv"
    file.write_text("Sensor,Latitude,Longitude,Elevation (m),scan_s\nR,40,-90,304.8,4.8\n")
    (sensor,) = read_sensors(file)
    assert (sensor.name, sensor.elevation_ft, sensor.scan_s) == ("R", pytest.approx(1000), 4.8)
    terrain = read_geography(elevation=file).terrain
    found = terrain.elevation_at(np.array([40.45, 40.55]), np.array([-90.0, -90.0]))
    np.testing.assert_allclose(found, [1000, np.nan])
    file.write_text("name,lat,lon,parallel_runways\nWest,40,-90,no\n")
    assert read_geography(airports=file).airports[0].parallel_runways is False
    head = "sensor,lat,lon,elevation_ft,scan_s\n"
    for text, message in (
        (head + "R,40,-90,0,4800\n", "line 2.*scan_s"),
        (head + "R,40,-90,0,5\nR,41,-90,0,5\n", "line 3.*second sensor"),
        (head.replace("_ft", "") + "R,40,-90,0,5\n", "unit is not stated"),
        (head, "no rows"),
    ):
        file.write_text(text)
        with pytest.raises(InputError, match=message):
            read_sensors(file)
    file.write_text("lat,lon,elevation_m\n40,-90,-32767\n")
    with pytest.raises(InputError, match="line 2"):
        read_geography(elevation=file)


def airspace(tmp_path, properties, kind="Polygon", corners=SQUARE):
    geometry = {"type": kind, "coordinates": corners}
    feature = {"type": "Feature", "properties": properties, "geometry": geometry}
    file = tmp_path / "airspace.geojson"
    file.write_text(json.dumps({"features": [feature], "notice": "Assumed."}))
    return read_geography(airspace=file)


def test_airspace(tmp_path):
    properties = {"Class": "b", "floor_m": None, "ceiling_fl": 100}
    geography = airspace(tmp_path, properties, "MultiPolygon", [SQUARE, SQUARE])
    limits = [(v.kind, v.floor_ft, v.ceiling_ft) for v in geography.airspace]
    assert limits == [("B", -np.inf, 10_000)] * 2 and geography.sources[0].notice == "Assumed."


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"properties": {"class": "B", "floor": 0, "ceiling_ft": 5}}, "unit in the name"),
        ({"properties": {"class": "B", "floor_ft": "SFC", "ceiling_ft": 5}}, "number or null"),
        ({"properties": {"class": "B", "floor_ft": 9, "ceiling_ft": 5}}, "not below"),
        ({"properties": {"class": "TMA", "floor_ft": 0, "ceiling_ft": 5}}, "unknown class"),
        ({"kind": "Point"}, "Polygon"),
        ({"corners": [[1, 2]]}, "rings"),
        ({"corners": [[[0, 0], [1, 95], [1, 1]]]}, "in degrees"),
        ({"corners": [[[179, 0], [-179, 0], [179, 1]]]}, "date line"),
    ],
)
def test_bad_airspace(tmp_path, changes, message):
    good = {"properties": {"class": "B", "floor_ft": 0, "ceiling_ft": 5}}
    with pytest.raises(InputError, match=f"airspace.geojson, feature 1: .*{message}"):
        airspace(tmp_path, **good | changes)


def test_a_concave_outline_holds_the_right_points():
    notched = Volume("B", ([(0, 0), (2, 0), (2, 2), (1, 1), (0, 2)],))
    random = np.random.default_rng(0)
    lat, lon = np.sort(random.uniform(-1, 3, 2000)), random.uniform(-1, 3, 2000)
    inside = (lat > 0) & (abs(lon - 1) < 1) & (lat < 1 + abs(lon - 1))
    assert notched._holds(lat, lon, 0 * lat, 0 * lat).tolist() == np.flatnonzero(inside).tolist()
