"""Recorded surveillance, and the files that describe its sensors and its surroundings.

::

    states = read_tracks("states.csv")  # OpenSky, the traffic package, or named columns
    radar = read_tracks("reports.parquet", sensors="sensors.csv")
    geography = read_geography(airspace="airspace.geojson", elevation="ground.csv")

A column's unit comes from the layout or from the column's name. It is never guessed.
"""

from ppl_nas.io.tracks.geography import read_geography
from ppl_nas.io.tracks.reports import read_sensors, read_tracks

__all__ = ["read_geography", "read_sensors", "read_tracks"]
