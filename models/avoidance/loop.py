"""Closed-loop flight: each second, sense, decide, respond and move."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ppl_nas.core.arrays import Bools, Floats
from ppl_nas.core.compiling import inline_kernel, kernel
from ppl_nas.core.errors import InputError
from ppl_nas.core.seeding import seeded_globals
from ppl_nas.models.avoidance import logics, pilots
from ppl_nas.models.avoidance.guard import GuardedLogic
from ppl_nas.models.avoidance.motion import DEVIATION_ROWS, move, record
from ppl_nas.models.avoidance.pilots import Pilot
from ppl_nas.models.avoidance.sensors import Sensor, track
from ppl_nas.models.avoidance.view import Advisory, AircraftState, Logic, View


@dataclass(frozen=True)
class Equipment:
    """The replaceable parts of an equipped aircraft."""

    logic: Logic
    sensor: Sensor
    pilot: Pilot

    @property
    def is_built_in(self) -> bool:
        """Whether every part is ours, so that the whole loop can run in one kernel."""
        return (self.logic, type(self.sensor), type(self.pilot)) == (logics.TcasLike, Sensor, Pilot)


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """What was flown, by aircraft, second, field and encounter, and what was advised."""

    lanes: Floats
    senses: Floats
    """By aircraft, second and encounter."""
    alerted: Bools


def fly_closed_loop(
    plan: Floats, equipment: Equipment, equipped: int, seed: int, lead_in_s: int = 0
) -> ClosedLoop:
    """Fly a flight plan with the first ``equipped`` aircraft equipped.

    The first aircraft decides first, and the second knows that decision in the same second.
    """
    seconds, n = plan.shape[1], plan.shape[3]
    flown = ClosedLoop(np.empty_like(plan), np.zeros((2, seconds, n)), np.zeros(n, dtype=bool))
    flown.lanes[:, 0], flown.lanes[equipped:] = plan[:, 0], plan[equipped:]
    if equipment.is_built_in:
        biases, sensor, delays, pilot = _built_in_parts(equipment.sensor, equipment.pilot, n, seed)
        parts = biases, sensor, delays[:equipped], pilot
        _fly_built_in(plan, *parts, flown.lanes, flown.senses, flown.alerted)
    else:
        with seeded_globals(seed):
            _fly_any(plan, equipment, equipped, seed, lead_in_s, flown)
    return flown


@lru_cache(maxsize=1)
def _built_in_parts(
    sensor: Sensor, pilot: Pilot, n: int, seed: int
) -> tuple[Floats, Floats, Floats, Floats]:
    """Kept for the next equipage, since making generators costs as much as flying a chunk."""
    delays = np.full((2, n), float(pilot.delay_s))
    if pilot.no_response:
        delays = np.array([pilot._first_delays(n, _stream(seed, 1 + a)) for a in range(2)])
    return sensor._biases(n, _stream(seed, 0)), sensor._settings(), delays, pilot._settings()


def _stream(seed: int, part: int) -> np.random.Generator:
    return np.random.default_rng([seed, part])


def _fly_any(
    plan: Floats, equipment: Equipment, equipped: int, seed: int, lead_in_s: int, flown: ClosedLoop
) -> None:
    n = plan.shape[3]
    deviations = np.zeros((equipped, DEVIATION_ROWS, n))
    shown, told = flown.lanes.view(), flown.senses.view()
    shown.flags.writeable = told.flags.writeable = False
    crews = [
        (
            equipment.sensor.start(n, a, _stream(seed, 0)),
            GuardedLogic(equipment.logic, n),
            equipment.pilot.start(n, _stream(seed, 1 + a)),
        )
        for a in range(equipped)
    ]
    for t in range(plan.shape[1] - 1):
        aircraft = AircraftState(*shown[0, t]), AircraftState(*shown[1, t])
        for a, (measure, decide, follow) in enumerate(crews):
            latest = told[0, t] if a else told[1, max(t - 1, 0)]
            view = View(float(t - lead_in_s), aircraft[a], aircraft[1 - a], latest)
            sense, rate, turn = decide(measure(view))
            record(sense, turn, flown.senses[a, t], flown.alerted)
            followed, acceleration = follow(Advisory(sense, rate, turn))
            sense, rate, turn, acceleration = (_column(v, n) for v in (*followed, acceleration))
            move(plan[a], t, sense, rate, turn, acceleration, deviations[a], flown.lanes[a])
    if not np.isfinite(deviations).all():
        raise InputError("the pilot model returned a value that is not finite")


def _column(value: Floats | float, n: int) -> Floats:
    if isinstance(value, np.ndarray) and value.shape == (n,) and value.dtype.char == "d":
        return value
    return np.broadcast_to(value, n).astype(np.float64)


@inline_kernel
def _seen(state: Floats, altitude_ft: Floats, climb_fpm: Floats) -> tuple[Floats, ...]:
    return state[0], state[1], altitude_ft, state[3], state[4], climb_fpm


@kernel
def _fly_built_in(
    plan: Floats,
    biases: Floats,
    sensor: Floats,
    delays: Floats,
    pilot: Floats,
    lanes: Floats,
    senses: Floats,
    alerted: Bools,
) -> None:
    """:func:`_fly_any` for our own parts: the same kernels, with no Python between them."""
    equipped, n = delays.shape
    trackers, memories = (
        np.full((equipped, 2, n), np.nan),
        np.zeros((equipped, logics.MEMORY_ROWS, n)),
    )
    flown, deviations = (
        np.zeros((equipped, pilots.FLOWN_ROWS, n)),
        np.zeros((equipped, DEVIATION_ROWS, n)),
    )
    no_turn, own_altitude = np.zeros(n), np.empty(n)
    for t in range(plan.shape[1] - 1):
        for a in range(equipped):
            own, other, memory, now = lanes[a, t], lanes[1 - a, t], memories[a], flown[a]
            reported, climb = track(other[2], other[5], biases[1 - a], sensor, trackers[a])
            for i in range(n):
                own_altitude[i] = own[2, i] + biases[a, i]
            latest = senses[0, t] if a else senses[1, max(t - 1, 0)]
            logics.advise(
                _seen(own, own_altitude, own[5]), _seen(other, reported, climb), latest, memory
            )
            record(memory[logics.SENSE], no_turn, senses[a, t], alerted)
            pilots.respond(
                memory[logics.SENSE], memory[logics.RATE], no_turn, delays[a], pilot, now
            )
            sense, rate, acceleration = (
                now[pilots.SENSE],
                now[pilots.RATE],
                now[pilots.ACCELERATION],
            )
            move(plan[a], t, sense, rate, no_turn, acceleration, deviations[a], lanes[a])
