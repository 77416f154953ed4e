"""Flights with known geometry, placed on the Earth by geodesics."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyproj import Geod

from ppl_nas.core.errors import ResultWarning
from ppl_nas.studies.surveillance import extract_encounters

NOW = 1_700_000_100


class Sky:
    """Positions are north + i east in NM from ``origin``; times are seconds from ``now``."""

    now = NOW
    origin = (40.0, -90.0)

    def lat_lon(self, plan, origin=None):
        lat, lon, plan = np.broadcast_arrays(*(origin or self.origin), plan)
        lon, lat, _ = Geod(ellps="WGS84").fwd(lon, lat, np.angle(plan, deg=True), abs(plan) * 1852)
        return lat, lon

    def flight(self, name, t, plan, alt_ft, squawk=4321, origin=None):
        lat, lon = self.lat_lon(plan, origin)
        columns = {"id": name, "time_s": NOW + t, "lat": lat, "lon": lon, "alt_ft": alt_ft}
        return pd.DataFrame(columns | {"squawk": squawk}).astype({"alt_ft": float, "time_s": float})

    def pair(
        self,
        hmd=0.2,
        vmd=300.0,
        *,
        angle=180.0,
        speeds=(200.0, 200.0),
        alt=6000.0,
        climb_fpm=0.0,
        t=None,
        tca=0.0,
        origin=None,
        squawks=(4321, 2345),
    ):
        """A flies north, ``vmd`` above B, which is at ``alt`` at the closest approach."""
        t = np.arange(-120.0, 121.0) if t is None else np.asarray(t, dtype=float)
        own, other = speeds[0] / 3600, speeds[1] / 3600 * np.exp(1j * np.radians(angle))
        miss = hmd * -1j * (other - own) / abs(other - own)
        high = alt + vmd + climb_fpm / 60 * (t - tca)
        flights = [
            self.flight("A", t, own * (t - tca) + 0j, high, squawks[0], origin),
            self.flight("B", t, miss + other * (t - tca), alt, squawks[1], origin),
        ]
        return pd.concat(flights, ignore_index=True)

    @staticmethod
    def fate(frame, **options):
        """The stage that dropped the only candidate; or "encounter", or "no candidate"."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResultWarning)
            traffic = extract_encounters(frame, **options).traffic
        assert traffic.candidates <= 1
        kept = "encounter" if traffic.encounters else "no candidate"
        return next((stage.name for stage in traffic.stages if stage.dropped), kept)


@pytest.fixture(scope="session")
def sky():
    return Sky()


@pytest.fixture(scope="session")
def round_trip():
    script = Path(__file__).parents[2] / "benchmarks" / "surveillance_round_trip.py"
    return runpy.run_path(str(script))["RoundTrip"]
