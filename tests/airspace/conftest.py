"""Flights and geodesy that the airspace tests share."""

import pytest
from pyproj import Geod

from ppl_nas.core.units import EARTH_RADIUS_M, M_PER_NM
from ppl_nas.models.airspace import Flight


@pytest.fixture(scope="session")
def flight():
    """A jet flying east along the equator, but for the fields given."""

    def make(id="A", **fields):
        usual = {"lat": 0.0, "lon": 0.0, "alt_ft": 35_000, "speed_kt": 450, "heading_deg": 90}
        return Flight(id=id, **(usual | fields))

    return make


@pytest.fixture(scope="session")
def sphere():
    """pyproj's geodesics on our sphere, with distances in NM."""
    return Geod(a=EARTH_RADIUS_M / M_PER_NM, f=0)


@pytest.fixture(scope="session")
def agrees():
    """Whether an estimate is within four standard errors of the truth."""

    def check(estimate, truth):
        assert estimate.standard_error > 0
        assert abs(estimate.value - truth) < 4 * estimate.standard_error, (estimate, truth)

    return check
