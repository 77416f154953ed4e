"""Closed-loop flight: each second, sense, decide, respond and move.

An aircraft flies its planned track plus a deviation, so without advisories it flies exactly the
plan. After an advisory it returns to its planned rates, but not to its planned position.
"""

import math
from dataclasses import dataclass

import numpy as np

from ppl_nas.core.arrays import Bools, Floats
from ppl_nas.core.compiling import kernel
from ppl_nas.core.errors import InputError
from ppl_nas.core.seeding import derive_seed, seeded_globals
from ppl_nas.core.units import FPS_PER_KT
from ppl_nas.models.avoidance.guard import GuardedLogic
from ppl_nas.models.avoidance.pilots import Pilot
from ppl_nas.models.avoidance.sensors import Sensor
from ppl_nas.models.avoidance.view import Advisory, Aircraft, Logic, View

FPM_PER_S_PER_G = 32.174 * 60
_NORTH, _EAST, _ALTITUDE, _NORTH_KT, _EAST_KT, _CLIMB = range(len(Aircraft._fields))
_OFF_RATE, _OFF_HEADING = 3, 4


@dataclass(frozen=True)
class Equipment:
    """The replaceable parts of an equipped aircraft."""

    logic: Logic
    sensor: Sensor
    pilot: Pilot


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """What was flown, by aircraft, second, field and encounter, and what was advised."""

    lanes: Floats
    senses: Floats
    """By aircraft, second and encounter."""
    alerted: Bools


@kernel
def flight_plan(lanes: Floats, swapped: Bools) -> Floats:
    """Positions and the past second's rates. Where ``swapped``, the aircraft change places."""
    seconds, n = lanes.shape[1], lanes.shape[3]
    plan = np.empty((2, seconds, 6, n))
    for a in range(2):
        for t in range(seconds):
            for axis in range(3):
                same, other, out = lanes[a, t, axis], lanes[1 - a, t, axis], plan[a, t, axis]
                for i in range(n):
                    kept, changed = same[i], other[i]
                    out[i] = changed if swapped[i] else kept
            for axis in range(3 if t else 0):
                scale = 60.0 if axis == _ALTITUDE else 1 / FPS_PER_KT
                now, before, out = plan[a, t, axis], plan[a, t - 1, axis], plan[a, t, 3 + axis]
                for i in range(n):
                    out[i] = (now[i] - before[i]) * scale
        for field in range(3, 6):
            for i in range(n):
                plan[a, 0, field, i] = plan[a, 1, field, i]
    return plan


def fly_closed_loop(
    plan: Floats, equipment: Equipment, equipped: int, seed: int, lead_in_s: int = 0
) -> ClosedLoop:
    """Fly a :func:`flight_plan` with the first ``equipped`` aircraft equipped.

    The first aircraft decides first, and the second knows that decision in the same second.
    """
    seconds, n = plan.shape[1], plan.shape[3]
    lanes = np.empty_like(plan)
    lanes[:, 0], lanes[equipped:] = plan[:, 0], plan[equipped:]
    senses, alerted = np.zeros((2, seconds, n)), np.zeros(n, dtype=bool)
    deviations, accelerations = np.zeros((equipped, 5, n)), np.empty(n)
    shown, told = lanes.view(), senses.view()
    shown.flags.writeable = told.flags.writeable = False
    crews = [
        (
            equipment.sensor.start(n, a, np.random.default_rng(derive_seed(seed, 0))),
            GuardedLogic(equipment.logic, n),
            equipment.pilot.start(n, np.random.default_rng(derive_seed(seed, 1, a))),
        )
        for a in range(equipped)
    ]
    with seeded_globals(seed):
        for t in range(seconds - 1):
            aircraft = Aircraft(*shown[0, t]), Aircraft(*shown[1, t])
            for a, (measure, decide, respond) in enumerate(crews):
                latest = told[0, t] if a else told[1, max(t - 1, 0)]
                view = View(float(t - lead_in_s), aircraft[a], aircraft[1 - a], latest)
                sense, rate, turn = decide(measure(view))
                _record(sense, turn, senses[a, t], alerted)
                flown, accelerations[:] = respond(Advisory(sense, rate, turn))
                sense, rate, turn = (_column(value, n) for value in flown)
                _move(plan[a], t, sense, rate, turn, accelerations, deviations[a], lanes[a])
    if not np.isfinite(deviations).all():
        raise InputError("the pilot model returned a value that is not finite")
    return ClosedLoop(lanes, senses, alerted)


def _column(value: Floats | float, n: int) -> Floats:
    if isinstance(value, np.ndarray) and value.shape == (n,) and value.dtype == np.float64:
        return value
    return np.broadcast_to(value, n).astype(np.float64)


@kernel
def _record(sense: Floats, turn: Floats, senses: Floats, alerted: Bools) -> None:
    for i in range(len(sense)):
        senses[i] = sense[i]
        alerted[i] |= (sense[i] != 0) | (turn[i] != 0)


@kernel
def _move(
    plan: Floats,
    t: int,
    sense: Floats,
    rate: Floats,
    turn: Floats,
    acceleration_g: Floats,
    deviation: Floats,
    lanes: Floats,
) -> None:
    """Fill second t + 1 of one aircraft."""
    planned, now, following, n = plan[t + 1], lanes[t], lanes[t + 1], len(sense)
    climbs = np.empty(n)
    for i in range(n):
        nominal, climb, side = planned[_CLIMB, i], now[_CLIMB, i], sense[i]
        wanted = side * max(side * nominal, rate[i]) if side != 0 else nominal
        limit = acceleration_g[i] * FPM_PER_S_PER_G
        limited = min(max(wanted, climb - limit), climb + limit)
        # A plan may change its rate at once; only a departure from the plan is limited.
        on_plan = (deviation[_OFF_RATE, i] == 0) & (wanted == nominal)
        climbs[i] = nominal if on_plan else limited
    for i in range(n):
        off_rate = climbs[i] - planned[_CLIMB, i]
        deviation[_ALTITUDE, i] += (deviation[_OFF_RATE, i] + off_rate) * (1 / 120)
        deviation[_OFF_RATE, i] = off_rate
    turning = 0
    for i in range(n):
        following[_CLIMB, i] = climbs[i]
        turning += (turn[i] != 0) | (deviation[_OFF_HEADING, i] != 0)
    for field in (_NORTH_KT, _EAST_KT):
        for i in range(n):
            following[field, i] = planned[field, i]
    for i in range(n if turning else 0):
        north, east = planned[_NORTH_KT, i], planned[_EAST_KT, i]
        if turn[i] != 0:
            heading = math.atan2(now[_EAST_KT, i], now[_NORTH_KT, i]) + math.radians(turn[i])
            deviation[_OFF_HEADING, i] = heading - math.atan2(east, north)
        cos, sin = math.cos(deviation[_OFF_HEADING, i]), math.sin(deviation[_OFF_HEADING, i])
        following[_NORTH_KT, i] = north * cos - east * sin
        following[_EAST_KT, i] = north * sin + east * cos
        deviation[_NORTH, i] += (following[_NORTH_KT, i] - north) * FPS_PER_KT
        deviation[_EAST, i] += (following[_EAST_KT, i] - east) * FPS_PER_KT
    for axis in range(3):
        for i in range(n):
            following[axis, i] = planned[axis, i] + deviation[axis, i]
