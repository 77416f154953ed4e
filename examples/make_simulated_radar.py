"""Write the simulated surveillance fixtures: python examples/make_simulated_radar.py [FOLDER]

Encounters from the illustrative model are flown over an invented place. Two radars see them, and
the same flights are also written as position reports.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from ppl_nas.models.tracks import RadarSensor
from ppl_nas.studies.encounters import sample_encounters
from ppl_nas.surveillance import simulate_radar, stage_encounters

SEED, LAT, LON = 5, 40.0, -90.0
SIMULATED = "Simulated surveillance of illustrative encounters: not real traffic."
INVENTED = "Simulated geography: the radars, airspace, airport and ground are invented."
SENSORS = (
    RadarSensor("ASR", LAT, LON, scan_s=4.8, elevation_ft=150.0),
    RadarSensor("ARSR", LAT + 0.5, LON + 1.0, scan_s=12.0, elevation_ft=300.0),
)


def write(frame, path, notice):
    text = frame.to_csv(index=False, float_format="%.10g", lineterminator="\n")
    path.write_text(f"# notice: {notice}\n{text}", encoding="utf-8")


def area(kind, lat, lon, radius_nm, floor_ft, ceiling_ft):
    angles = np.radians(np.arange(0, 361, 30))
    lons = lon + radius_nm / 60 * np.cos(angles) / np.cos(np.radians(lat))
    ring = np.column_stack([lons, lat + radius_nm / 60 * np.sin(angles)]).round(3).tolist()
    return {
        "type": "Feature",
        "properties": {"class": kind, "floor_ft": floor_ft, "ceiling_ft": ceiling_ft},
        "geometry": {"type": "Polygon", "coordinates": [ring]},
    }


def main(folder):
    sample = sample_encounters("illustrative", 24, seed=SEED)
    vfr = np.column_stack([sample.bins.values[name] == 1 for name in ("C_1", "C_2")])
    flights = stage_encounters(sample.tracks, lat=LAT, lon=LON, vfr=vfr, every_s=10, seed=SEED)
    reports = simulate_radar(flights, SENSORS, seed=SEED).drop(columns="true_id")
    reports = reports.round({"time_s": 2, "range_nm": 3, "azimuth_deg": 2})
    reports = reports.rename(columns={"alt_ft": "mode_c_ft", "squawk": "mode_a"})
    write(reports, folder / "simulated_radar.csv", SIMULATED)
    positions = flights[flights["time_s"] % 5 == 0].round({"lat": 4, "lon": 4})
    positions["alt_ft"] = (positions["alt_ft"] / 25).round() * 25
    write(positions, folder / "simulated_positions.csv", SIMULATED)

    sensors = pd.DataFrame(map(vars, SENSORS)).rename(columns={"name": "sensor"})
    write(sensors, folder / "simulated_sensors.csv", INVENTED)
    airport = {"name": "Central", "lat": LAT + 0.2, "lon": LON, "parallel_runways": True}
    write(pd.DataFrame([airport]), folder / "simulated_airports.csv", INVENTED)
    north, east = np.mgrid[-2:3, -3:4].reshape(2, -1) / 2
    ground = {"lat": LAT + north, "lon": LON + east, "elevation_ft": 100 + 60 * east}
    write(pd.DataFrame(ground), folder / "simulated_elevation.csv", INVENTED)
    areas = [
        area("B", LAT + 0.2, LON, 15, None, 10_000),
        area("C", LAT - 0.3, LON + 0.4, 10, None, 4_000),
        area("D", LAT - 0.3, LON - 0.4, 6, None, 2_500),
        area("SUA", LAT + 0.3, LON - 0.7, 8, 500, 18_000),
    ]
    document = {"type": "FeatureCollection", "format_version": 1, "notice": INVENTED}
    text = json.dumps(document | {"features": areas})
    (folder / "simulated_airspace.geojson").write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent.parent / "fixtures")
