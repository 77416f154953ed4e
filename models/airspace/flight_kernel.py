"""The compiled twin of :mod:`ppl_nas.models.airspace.motion`.

Each aircraft is flown apart from the others, ``LANES`` samples at a time. Its entries lie in one
small block at fixed offsets, and the loops over lanes call no library function, so they become
vector instructions.
"""

import math

import numpy as np

from ppl_nas.core.arrays import Floats, Ints
from ppl_nas.core.compiling import kernel
from ppl_nas.core.units import FT_PER_NM
from ppl_nas.models.airspace.earth import EARTH_RADIUS_NM
from ppl_nas.models.airspace.flights import COMMANDS
from ppl_nas.models.airspace.initial import SEVEN_STATES, WINDS
from ppl_nas.models.airspace.motion import LEAST_COSINE

LANES = 32

ENTRIES = (*SEVEN_STATES, *COMMANDS, *WINDS, "alt_error_ft", "waypoint", "low_since_s")
LAT, LON, ALT, SPEED, HEADING, CLIMB, FUEL = range(0, 7 * LANES, LANES)
TO_SPEED, TO_HEADING, TO_CLIMB, WIND_NORTH, WIND_EAST = range(7 * LANES, 12 * LANES, LANES)
ALT_ERROR, LEG, LOW_SINCE = range(12 * LANES, 15 * LANES, LANES)
# Working rows, which follow the entries.
LEVEL, EXTRA_SPEED, COURSE, CHORD, RISE, EAST, X, Y, Z = range(15 * LANES, 24 * LANES, LANES)
TO_LAT, TO_LON = 24 * LANES, 25 * LANES
STORED, WORKING = 15 * LANES, 26 * LANES

RADIANS = math.pi / 180
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10))
_ARCTANGENT = tuple((-1) ** k / (2 * k + 1) for k in range(10))


@kernel
def fly(
    blocks: Floats,
    constants: Floats,
    legs: Floats,
    waypoint_count: Ints,
    times: Floats,
    noise_at: Ints,
    noise_sd: Floats,
    random: np.random.Generator,
    paths: Floats,
    history: Floats,
) -> None:
    """Advance ``blocks[block, aircraft]`` through ``times``.

    ``constants[aircraft]`` is the inertias of speed, heading and climb, the burn, the low-fuel
    limit, the shift of the level rate, and whether noise applies.
    ``paths[block, aircraft, time]`` gets rows of x, y, z
    and altitude; ``history[time, entry, aircraft]``, unless empty, gets the seven states.
    """
    work, lags = np.zeros(WORKING), np.zeros((3, 2))
    for block in range(blocks.shape[0]):
        for row in range(blocks.shape[1]):
            stored, own, route, dt = blocks[block, row], constants[row], legs[row], 0.0
            count = waypoint_count[row]
            for i in range(STORED):
                work[i] = stored[i]
            _read_legs(work, route)
            for index in range(len(times)):
                if index:
                    if times[index] - times[index - 1] != dt:
                        dt = times[index] - times[index - 1]
                        for k in range(3):
                            lags[k, 0] = -math.expm1(-dt / own[k])
                            lags[k, 1] = 1 - lags[k, 0] * own[k] / dt
                    while count and _steer(work, count, max(own[1], dt)):
                        _read_legs(work, route)
                    _respond(work, lags, own[3], own[4], own[5], times[index - 1], dt)
                    _move(work, dt)
                    for k in range(len(noise_at) if own[6] else 0):
                        spread = noise_sd[k] * math.sqrt(dt)
                        for i in range(noise_at[k], noise_at[k] + LANES):
                            work[i] += spread * random.standard_normal()
                _locate(work)
                path = paths[block, row, index]
                for i in range(3 * LANES):
                    path[i] = work[X + i]
                for i in range(LANES):
                    path[3 * LANES + i] = work[ALT + i]
                for k in range(history.shape[1]):
                    kept, entry = history[index, k, row, block * LANES :], work[k * LANES :]
                    for i in range(LANES):
                        kept[i] = entry[i]
            for i in range(STORED):
                stored[i] = work[i]


@kernel
def _series(c: tuple[float, ...], x: float) -> float:
    """A polynomial of ten terms, grouped so that its products need not wait for each other."""
    x2 = x * x
    low = (c[0] + c[1] * x) + x2 * (c[2] + c[3] * x)
    high = (c[4] + c[5] * x) + x2 * ((c[6] + c[7] * x) + x2 * (c[8] + c[9] * x))
    return low + x2 * x2 * high


@kernel
def _sin_deg(angle: float) -> float:
    """Taylor's series on a quarter turn either side of zero, which is exact to rounding."""
    halves = np.floor(angle * (1 / 180) + 0.5)
    x = (angle - 180 * halves) * RADIANS
    return _series(_SINE, x * x) * float(x if halves == 2 * np.floor(halves * 0.5) else -x)


@kernel
def _bearing_deg(north: float, east: float) -> float:
    """The direction of a unit vector. Halving the angle three times leaves a short series."""
    t = east / (1 + abs(north))
    t = t / (1 + math.sqrt(1 + t * t))
    t = t / (1 + math.sqrt(1 + t * t))
    angle = _series(_ARCTANGENT, t * t) * t * (8 / RADIANS)
    return angle if north >= 0 else math.copysign(180.0, east) - angle


@kernel
def _read_legs(work: Floats, route: Floats) -> None:
    for i in range(LANES):
        leg = int(work[LEG + i])
        work[TO_LAT + i], work[TO_LON + i] = route[leg, 0], route[leg, 1]
        work[LEVEL + i] = route[leg, 2] + work[ALT_ERROR + i]
        work[EXTRA_SPEED + i] = route[leg, 3]


@kernel
def _steer(work: Floats, count: int, lead_s: float) -> bool:
    """Head for the waypoint, or pass on to the next. Says whether any lane passed on."""
    for i in range(LANES):
        lat, to_lat, across = work[LAT + i], work[TO_LAT + i], work[TO_LON + i] - work[LON + i]
        sine, cosine, to_sine = _sin_deg(lat), _sin_deg(90 - lat), _sin_deg(to_lat)
        to_cosine = _sin_deg(90 - to_lat)
        along = to_cosine * _sin_deg(90 - across)
        work[X + i], work[Y + i] = cosine * to_sine - sine * along, to_cosine * _sin_deg(across)
        work[Z + i] = sine * to_sine + cosine * along
    passed = 0
    for i in range(LANES):
        north, east, leg = work[X + i], work[Y + i], work[LEG + i]
        north_kt, east_kt = work[WIND_NORTH + i], work[WIND_EAST + i]
        speed_kt = work[SPEED + i] if work[SPEED + i] > 1 else 1.0
        fastest_kt = speed_kt + math.sqrt(north_kt * north_kt + east_kt * east_kt)
        away = math.sqrt(north * north + east * east)
        reached = away < fastest_kt * (lead_s / (3600 * EARTH_RADIUS_NM)) * work[Z + i]
        north, east = (north / away, east / away) if away > 0 else (1.0, 0.0)
        crab = (east_kt * north - north_kt * east) / speed_kt
        crab = crab if abs(crab) < 1 else math.copysign(1.0, crab)
        ahead = math.sqrt(1 - crab * crab)
        heading = _bearing_deg(north * ahead + east * crab, east * ahead - north * crab)
        passes = (leg < count) & reached
        work[TO_HEADING + i] = work[TO_HEADING + i] if (leg >= count) | reached else heading
        work[LEG + i] = leg + passes
        passed += passes
    return passed > 0


@kernel
def _respond(
    work: Floats, lags: Floats, burn: float, low_kg: float, rate_shift: float, now: float, dt: float
) -> None:
    """All but the position. ``lags`` is the share of a gap closed by the end, and on average."""
    closed, mean = lags[2, 0], lags[2, 1]
    for i in range(LANES):
        alt, climb, level, held = (
            work[ALT + i],
            work[CLIMB + i],
            work[LEVEL + i],
            work[TO_CLIMB + i],
        )
        to_go, rate = level - alt, abs(held + rate_shift)
        toward = (rate if to_go > 0 else 0.0) - (rate if to_go < 0 else 0.0)
        gap = (held if level != level else toward) - climb
        new_alt = alt + (climb + gap * mean) * (dt / 60)
        arrived = (to_go != 0) & (to_go * (level - new_alt) <= 0)
        new_alt = level if arrived else new_alt
        work[ALT + i] = new_alt
        work[CLIMB + i] = 0.0 if arrived else climb + gap * closed
        work[RISE + i] = 1 / (RADIANS * (EARTH_RADIUS_NM + (alt + new_alt) * (0.5 / FT_PER_NM)))
    closed, mean, turn_closed, turn_mean = lags[0, 0], lags[0, 1], lags[1, 0], lags[1, 1]
    for i in range(LANES):
        speed, heading, fuel = work[SPEED + i], work[HEADING + i], work[FUEL + i]
        gap = work[TO_SPEED + i] + work[EXTRA_SPEED + i] - speed
        flown_nm = (speed + gap * mean) * (dt / 3600)
        flown_nm = flown_nm if flown_nm > 0 else 0.0
        work[SPEED + i] = speed + gap * closed
        left = fuel - burn * flown_nm
        work[FUEL + i] = left
        crossing = now + dt * (fuel - low_kg) / (fuel - left)
        work[LOW_SINCE + i] = (
            crossing if (fuel >= low_kg) & (left < low_kg) else work[LOW_SINCE + i]
        )
        gap = work[TO_HEADING + i] - heading
        gap -= 360 * np.floor(gap / 360 + 0.5)
        turn = gap * turn_closed
        work[HEADING + i], work[COURSE + i] = heading + turn, heading + gap * turn_mean
        work[CHORD + i] = flown_nm * (1 - turn * turn * (RADIANS * RADIANS / 24))


@kernel
def _move(work: Floats, dt: float) -> None:
    hours = dt / 3600
    for i in range(LANES):
        course, chord_nm, deg_per_nm = work[COURSE + i], work[CHORD + i], work[RISE + i]
        north_nm = chord_nm * _sin_deg(90 - course) + work[WIND_NORTH + i] * hours
        east_nm = chord_nm * _sin_deg(course) + work[WIND_EAST + i] * hours
        work[RISE + i], work[EAST + i] = north_nm * deg_per_nm, east_nm * deg_per_nm
    for i in range(LANES):
        cosine = abs(_sin_deg(90 - work[LAT + i] - work[RISE + i] * 0.5))
        lat = work[LAT + i] + work[RISE + i]
        half_turn = 180.0 if abs(lat) > 90 else 0.0
        work[LAT + i] = math.copysign(180.0, lat) - lat if half_turn else lat
        work[LON + i] += work[EAST + i] / (cosine if cosine > LEAST_COSINE else LEAST_COSINE)
        work[LON + i] += half_turn
        work[HEADING + i] += half_turn
        work[TO_HEADING + i] += half_turn


@kernel
def _locate(work: Floats) -> None:
    for i in range(LANES):
        lat, lon = work[LAT + i], work[LON + i]
        cosine = _sin_deg(90 - lat)
        work[X + i], work[Y + i] = cosine * _sin_deg(90 - lon), cosine * _sin_deg(lon)
        work[Z + i] = _sin_deg(lat)
