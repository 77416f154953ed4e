"""Simulate fixtures/position_reports.csv: a minute of noisy reports from two aircraft."""

import sys

import pandas as pd

from ppl_nas.inference.prediction import predict
from ppl_nas.io.tables import write_table
from ppl_nas.models.airspace import Aircraft, Flight

FLIGHTS = [
    Flight(id="D1", lat=47.0, lon=7.0, alt_ft=36_000, speed_kt=450, heading_deg=90),
    Flight(id="D2", lat=46.62, lon=7.68, alt_ft=36_000, speed_kt=440, heading_deg=0),
]


def reports(flight, seed):
    track = predict(Aircraft(flight, step_s=5), horizon=60, n=1, sensors=True, seed=seed)
    readings = {name: values[0] for name, values in track.readings.values.items()}
    frame = pd.DataFrame({"id": flight.id, "time_s": track.times, **readings})
    return frame.round({"lat": 5, "lon": 5, "alt_ft": 0})


if __name__ == "__main__":
    table = pd.concat(reports(flight, seed) for seed, flight in enumerate(FLIGHTS))
    notice = "Simulated position reports, with errors of 0.05 NM and 50 ft."
    path = sys.argv[1] if len(sys.argv) > 1 else "position_reports.csv"
    write_table(table.sort_values(["time_s", "id"]), path, notices=[notice])
