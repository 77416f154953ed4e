"""The built-in logics."""

import math

import numpy as np

from ppl_nas.core.arrays import Floats
from ppl_nas.core.compiling import inline_kernel, kernel
from ppl_nas.core.units import FPS_PER_KT, FT_PER_NM
from ppl_nas.models.avoidance.view import Advisory, Aircraft, View

NOT_TCAS = "The tcas-like logic is a simplified reference for research. It is not certified TCAS."

# By own altitude: floor (ft), tau (s), DMOD (NM), the alerting height and the safe height (ft).
_LEVELS = np.array(
    [
        [1_000.0, 15.0, 0.20, 600.0, 300.0],
        [2_350.0, 20.0, 0.35, 600.0, 300.0],
        [5_000.0, 25.0, 0.55, 600.0, 350.0],
        [10_000.0, 30.0, 0.80, 600.0, 400.0],
        [20_000.0, 35.0, 1.10, 700.0, 600.0],
        [42_000.0, 35.0, 1.10, 800.0, 700.0],
    ]
)
_INITIAL_FPM, _STRONG_FPM = 1_500.0, 2_500.0
_FIRST_DELAY_S, _REVISED_DELAY_S = 5.0, 2.5
_ACCELERATION_FPS2 = 8.05
_SETTLE_S = 6.0
"""How long an advisory stands before it may be revised or cleared."""
_SENSE, _RATE, _AGE, _REVERSED, _LEVEL = range(5)


def no_logic(view: View) -> Advisory:
    """Never advises."""
    return Advisory()


class TcasLike:
    """A vertical logic in the manner of TCAS II. It is a reference, and not certified TCAS.

    It alerts when modified tau is under the threshold for the altitude and the projected height
    is under the alerting height. It prefers the sense that does not cross the intruder, takes
    the sense opposite to an equipped intruder's, strengthens from 1,500 to 2,500 ft/min when
    the safe height will be missed, and reverses once when the other sense has become better.
    """

    def __init__(self) -> None:
        self._memory: Floats | None = None

    def __call__(self, view: View) -> Advisory:
        if self._memory is None:
            self._memory = np.zeros((5, len(view.intruder_sense)))
        # Plain tuples reach the kernel faster than named ones.
        _advise(tuple(view.own), tuple(view.intruder), view.intruder_sense, self._memory)
        return Advisory(self._memory[_SENSE], self._memory[_RATE])


@inline_kernel
def _clearance(
    sense: float, target: float, delay: float, height: float, own: float, other: float, time: float
) -> float:
    """How far to the advised side of the intruder we are at ``time``; rates are in ft/s."""
    shortfall, flying = max(target - sense * own, 0.0), max(time - delay, 0.0)
    ramp = min(shortfall * (1 / _ACCELERATION_FPS2), flying)
    gained = _ACCELERATION_FPS2 * ramp * (flying - ramp / 2)
    return gained + sense * ((own - other) * time - height)


@kernel
def _advise(
    own: tuple[Floats, ...], intruder: tuple[Floats, ...], intruder_sense: Floats, memory: Floats
) -> None:
    ours = Aircraft(own[0], own[1], own[2], own[3], own[4], own[5])
    other = Aircraft(intruder[0], intruder[1], intruder[2], intruder[3], intruder[4], intruder[5])
    for i in range(len(intruder_sense)):
        altitude, sense = ours.altitude_ft[i], memory[_SENSE, i]
        level = 0
        for row in range(1, len(_LEVELS)):
            level += altitude >= _LEVELS[row, 0]
        if sense != 0:
            level = max(level, int(memory[_LEVEL, i]))
        tau, dmod = _LEVELS[level, 1], _LEVELS[level, 2] * FT_PER_NM
        x, y = other.north_ft[i] - ours.north_ft[i], other.east_ft[i] - ours.east_ft[i]
        u = (other.north_kt[i] - ours.north_kt[i]) * FPS_PER_KT
        v = (other.east_kt[i] - ours.east_kt[i]) * FPS_PER_KT
        closing, beyond = -(x * u + y * v), x * x + y * y - dmod * dmod
        in_range = beyond < tau * max(closing, 0.0)
        if sense == 0 and (not in_range or altitude < _LEVELS[0, 0]):
            continue
        alert_height, safe_height = _LEVELS[level, 3], _LEVELS[level, 4]
        height = other.altitude_ft[i] - altitude
        climb, other_climb = ours.climb_fpm[i] * (1 / 60), other.climb_fpm[i] * (1 / 60)
        time = min(max(closing / (u * u + v * v + 1e-9), 0.0), tau)
        if sense == 0:
            entry = min(beyond / closing, time) if beyond > 0 else 0.0
            first = height + (other_climb - climb) * entry
            # Inside DMOD the aircraft may stay near for long, so look further ahead.
            time = time if beyond > 0 else max(time, 2 * _FIRST_DELAY_S)
            last = height + (other_climb - climb) * time
            if first * last > 0 and min(abs(first), abs(last)) >= alert_height:
                continue
            sense = -1.0 if height > 0 else 1.0
            target, delay = _INITIAL_FPM / 60, _FIRST_DELAY_S
            apart = _clearance(sense, target, delay, height, climb, other_climb, time)
            crossing = _clearance(-sense, target, delay, height, climb, other_climb, time)
            if intruder_sense[i] != 0:
                sense = -intruder_sense[i]
            elif apart < safe_height and crossing > apart:
                sense = -sense
            memory[_SENSE, i], memory[_RATE, i], memory[_LEVEL, i] = sense, _INITIAL_FPM, level
            memory[_AGE, i] = memory[_REVERSED, i] = 0.0
            continue
        memory[_AGE, i] += 1
        # Equal senses mean that the intruder has just reversed, and we must follow.
        reverse = intruder_sense[i] == sense
        if memory[_AGE, i] >= _SETTLE_S and not reverse:
            if not in_range and closing <= 0:
                memory[_SENSE, i] = 0.0
                continue
            target, delay = _STRONG_FPM / 60, _REVISED_DELAY_S
            expected = _clearance(
                sense, memory[_RATE, i] / 60, 0.0, height, climb, other_climb, time
            )
            if expected < safe_height:
                memory[_RATE, i] = _STRONG_FPM
                stronger = _clearance(sense, target, delay, height, climb, other_climb, time)
                opposite = _clearance(-sense, target, delay, height, climb, other_climb, time)
                better = stronger < 100.0 and opposite > math.fabs(stronger) + 100.0
                reverse = better and time > 4.0 and memory[_REVERSED, i] == 0
        if reverse:
            memory[_SENSE, i], memory[_RATE, i] = -sense, _STRONG_FPM
            memory[_AGE, i], memory[_REVERSED, i] = 0.0, 1.0
