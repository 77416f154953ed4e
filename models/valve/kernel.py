"""Whole valve cycles, compiled.

Valves go through in blocks, and the step over a block has no branches, so it compiles to vector
instructions. Gas moves by second-order Adams-Bashforth, and the piston by the trapezoid rule,
which stays stable as friction grows. Steps lengthen as a stroke goes on. Opening and closing are
one routine: one chamber is driven from the supply, the other is vented, and travel counts from
the end at which the stroke should start. Gas is held as pressure times volume.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ppl_nas.core.arrays import Array, Floats
from ppl_nas.core.compiling import inline_kernel, kernel

# Rows of the table of valves. The first nine are what a cycle starts from.
BOTTOM_LEAK, TOP_LEAK, INTERNAL_LEAK, SPRING, FRICTION = range(5)
POSITION, VELOCITY, TOP_PRESSURE, BOTTOM_PRESSURE = range(5, 9)
RATES, LOAD, OPEN_TIME, CLOSE_TIME, ROWS = 9, 14, 15, 16, 17

LANES = 64
# Offsets into the flat scratch array. As constants, they tell the compiler that nothing overlaps.
(
    _TRAVEL, _SPEED, _DRIVEN, _VENTED, _DRIVEN_GAS, _VENTED_GAS, _DRIVEN_FLOW, _VENTED_FLOW,
    _DRIVEN_LEAK, _VENTED_LEAK, _DRIVEN_GROWTH, _VENTED_GROWTH, _INTERNAL, _SPRING, _FRICTION,
    _INTERNAL_RATE, _SPRING_RATE, _FRICTION_RATE, _SLIDING_WORK, _SPRING_WORK, _LOAD, _ARRIVAL,
    _SPAN, _MEAN_SPEED, _DRAG, _SCRATCH,
) = range(0, 26 * LANES, LANES)  # fmt: skip

# A stroke runs in single precision, which a plain literal would widen. Damage adds up in double.
if TYPE_CHECKING:
    single = float
else:
    single = np.float32
ZERO, TINY, TENTH, HALF, ONE, TWO = map(single, (0, 1e-6, 0.1, 0.5, 1, 2))
# Bounds that keep absurd wear, far past failure, from overflowing.
SEIZED, TORN = single(1e10), single(1e-2)


class Physics(NamedTuple):
    """Constants in SI. ``sonic`` times area times pressure is a choked flow of gas, in J/s."""

    mass: float
    stroke: float
    area: float
    top_volume: float
    bottom_volume: float
    preload: float
    supply: float
    air: float
    port: float
    leak_coefficient: float
    sonic: float
    critical: float
    shape_0: float
    shape_1: float
    shape_2: float
    shape_3: float
    half_cycle: float
    first_step: float
    step_growth: float
    longest_step: float
    settled_after_command: float
    settled_after_arrival: float


@inline_kernel
def _flow(source: float, sink: float, p: Physics) -> float:
    """The pressure whose choked flow would equal the flow from source to sink."""
    high, low = max(source, sink), min(source, sink)
    ratio = max(low / high, p.critical)
    shape = p.shape_0 + ratio * (p.shape_1 + ratio * (p.shape_2 + ratio * p.shape_3))
    size = high * math.sqrt((ONE - ratio) * shape)
    return size if source > sink else -size


@kernel
def _move_gas(w: Array, p: Physics, now: float, h: float, history: float) -> None:
    least = TENTH * p.air * min(p.top_volume, p.bottom_volume)
    # A vent's last few kPa would overshoot in one step, and chatter. This holds its flow back.
    stable = (ONE - TENTH) * min(p.top_volume, p.bottom_volume) / (p.sonic * h)
    most = TWO * p.supply * (max(p.top_volume, p.bottom_volume) + p.area * p.stroke)
    for i in range(LANES):
        driven, vented = w[_DRIVEN + i], w[_VENTED + i]
        leak = w[_DRIVEN_LEAK + i] + w[_DRIVEN_GROWTH + i] * now
        vent = p.port + w[_VENTED_LEAK + i] + w[_VENTED_GROWTH + i] * now
        internal = w[_INTERNAL + i] + w[_INTERNAL_RATE + i] * w[_SLIDING_WORK + i]
        across = p.leak_coefficient * min(internal, TORN) * _flow(driven, vented, p)
        fill = p.port * _flow(p.supply, driven, p) - leak * _flow(driven, p.air, p) - across
        reach = abs(vented - p.air) * stable
        drain = across - min(max(vent * _flow(vented, p.air, p), -reach), reach)
        filled = p.sonic * h * (fill + history * (fill - w[_DRIVEN_FLOW + i]))
        drained = p.sonic * h * (drain + history * (drain - w[_VENTED_FLOW + i]))
        w[_DRIVEN_GAS + i] = min(max(w[_DRIVEN_GAS + i] + filled, least), most)
        w[_VENTED_GAS + i] = min(max(w[_VENTED_GAS + i] + drained, least), most)
        w[_DRIVEN_FLOW + i], w[_VENTED_FLOW + i] = fill, drain


@kernel
def _push_piston(w: Array, p: Physics, sign: float, h: float) -> None:
    """Find the piston's mean speed, as if there were no stop ahead, and the new pressures."""
    compressed = p.preload if sign > 0 else p.preload + p.stroke
    driven_dead = p.bottom_volume if sign > 0 else p.top_volume
    vented_full = (p.top_volume if sign > 0 else p.bottom_volume) + p.area * p.stroke
    for i in range(LANES):
        travel, speed = w[_TRAVEL + i], w[_SPEED + i]
        spring = max(w[_SPRING + i] - w[_SPRING_RATE + i] * w[_SPRING_WORK + i], ZERO)
        friction = w[_FRICTION + i] + w[_FRICTION_RATE + i] * w[_SLIDING_WORK + i]
        friction = min(friction * (ONE + w[_FRICTION_RATE + i] * speed * speed * h * HALF), SEIZED)
        opposing = sign * (spring * compressed + w[_LOAD + i]) + spring * travel
        before = p.area * (w[_DRIVEN + i] - w[_VENTED + i]) - opposing

        # The force at the end of the step is linear in travel, about where the piston is heading.
        guess = min(max(travel + speed * h, ZERO), p.stroke)
        per_driven = ONE / (driven_dead + p.area * guess)
        per_vented = ONE / (vented_full - p.area * guess)
        driven, vented = w[_DRIVEN_GAS + i] * per_driven, w[_VENTED_GAS + i] * per_vented
        cushion = p.area * p.area * (driven * per_driven + vented * per_vented)
        after = p.area * (driven - vented) - opposing + cushion * (guess - travel)

        # A piston that its stop holds moves only for the part of the step after the force turns.
        held = ((travel <= ZERO) & (before < ZERO)) | ((travel >= p.stroke) & (before > ZERO))
        freed = held & (before * after < ZERO)
        span = h * (max(after / (after - before), TINY) if freed else ONE)
        push = TWO * p.mass * speed + span * HALF * (after + (ZERO if held else before))
        mean_speed = push / (TWO * p.mass + span * (friction + span * HALF * (spring + cushion)))
        surplus_m3 = p.area * (min(max(travel + mean_speed * span, ZERO), p.stroke) - guess)
        w[_DRIVEN + i] = driven * max(ONE - surplus_m3 * per_driven, TENTH)
        w[_VENTED + i] = vented * max(ONE + surplus_m3 * per_vented, TENTH)
        w[_SPAN + i], w[_MEAN_SPEED + i], w[_DRAG + i] = span, mean_speed, friction


@kernel
def _slide(w: Array, p: Physics, sign: float, end_time: float) -> int:
    """Move the piston as far as its stops allow, and count the valves that have yet to arrive."""
    compressed = p.preload if sign > 0 else p.preload + p.stroke
    for i in range(LANES):
        travel, speed, span, mean_speed = (
            w[_TRAVEL + i],
            w[_SPEED + i],
            w[_SPAN + i],
            w[_MEAN_SPEED + i],
        )
        reach = travel + mean_speed * span
        end = min(max(reach, ZERO), p.stroke)
        moved, change = end - travel, TWO * (mean_speed - speed)
        # Speed changes evenly through the step, of which only a share may come before the stop.
        share = moved / (reach - travel) if reach != end else ONE
        pace = speed + change * share * HALF
        share = min(share * mean_speed / pace, ONE) if pace * mean_speed > ZERO else share
        gained = change * share
        pace = speed + gained * HALF
        spring = max(w[_SPRING + i] - w[_SPRING_RATE + i] * w[_SPRING_WORK + i], ZERO)
        w[_SLIDING_WORK + i] += w[_DRAG + i] * pace * pace * span * share
        w[_SPRING_WORK + i] += spring * (compressed + sign * (travel + moved * HALF)) * abs(moved)
        arrives = (w[_ARRIVAL + i] < ZERO) & (reach >= p.stroke)
        w[_ARRIVAL + i] = end_time - span * (ONE - share) if arrives else w[_ARRIVAL + i]
        w[_TRAVEL + i] = end
        w[_SPEED + i] = speed + change if (end > ZERO) & (end < p.stroke) else ZERO
    waiting = 0
    for i in range(LANES):
        waiting += w[_ARRIVAL + i] < ZERO
    return waiting


@inline_kernel
def _divided(outlet: float, inlet: float, critical: float) -> float:
    """The share of the upstream pressure between an inlet and a choked outlet, in a steady flow.

    The unchoked flow is taken as a quarter ellipse, which it follows to 0.3%.
    """
    b, inlet2, outlet2 = critical, inlet**2, (outlet * (1 - critical)) ** 2
    root = inlet * math.sqrt(max(inlet2 * (1 - b) ** 2 + outlet2 * (1 - 2 * b), 0.0))
    return inlet / outlet if inlet < b * outlet else (b * inlet2 + root) / (inlet2 + outlet2)


@kernel
def _settle(w: Array, p: Physics, sign: float, now: float) -> None:
    """Give the valves that have arrived the pressures at which the flows balance."""
    b = p.critical
    volume = (p.bottom_volume if sign > 0 else p.top_volume) + p.area * p.stroke
    for i in range(LANES):
        vent = p.port + w[_VENTED_LEAK + i] + w[_VENTED_GROWTH + i] * now
        internal = w[_INTERNAL + i] + w[_INTERNAL_RATE + i] * w[_SLIDING_WORK + i]
        passed = _divided(vent, p.leak_coefficient * internal, b)
        outlet = w[_DRIVEN_LEAK + i] + w[_DRIVEN_GROWTH + i] * now + vent * passed
        ratio = _divided(outlet, p.port, b)
        # The pressure trails a growing leak, by the time that the chamber takes to respond.
        response = (
            outlet * ratio / (outlet**2 * ratio + p.port**2 * max(ratio - b, 0.0) / (1 - b) ** 2)
        )
        ratio *= 1 + min(w[_DRIVEN_GROWTH + i] * volume * response**2 / p.sonic, 0.1)
        driven = max(p.supply * min(ratio, 1.0), p.air)
        choked = passed * driven
        root = (1 - b) * math.sqrt(p.air**2 + (1 - 2 * b) * min(choked, p.air / b) ** 2)
        vented = (p.air**2 + ((1 - b) * choked) ** 2) / (b * p.air + root)
        vented = choked if b * choked > p.air else vented
        arrived = w[_ARRIVAL + i] >= 0
        w[_DRIVEN + i] = driven if arrived else w[_DRIVEN + i]
        w[_VENTED + i] = vented if arrived else w[_VENTED + i]


@kernel
def _stroke(w: Array, p: Physics, sign: float, times: Floats, samples: Floats) -> None:
    """Half a cycle. ``samples`` (times, 3, lanes) gets travel and the two pressures."""
    now, last, pending, arrived_at = 0.0, math.inf, 0, math.inf
    skip_dwell = p.settled_after_command < p.half_cycle
    while now < p.half_cycle:
        h = min(p.first_step + p.step_growth * now, p.longest_step)
        end = p.half_cycle if now + 1.3 * h > p.half_cycle else now + h
        h, first = end - now, pending
        while pending < len(times) and times[pending] <= end:
            _note(w, samples[pending], (end - times[pending]) / h)
            pending += 1
        _move_gas(w, p, single(now), single(h), single(h / last / 2))
        _push_piston(w, p, sign, single(h))
        if not _slide(w, p, sign, single(end)):
            arrived_at = min(arrived_at, end)
        for index in range(first, pending):
            _note(w, samples[index], (times[index] - now) / h)
        now, last = end, h
        if skip_dwell and arrived_at <= now:
            settled = max(p.settled_after_command, arrived_at + p.settled_after_arrival)
            if pending == len(times) or times[pending] > settled:
                break
    if skip_dwell:
        for index in range(pending, len(times)):
            _settle(w, p, sign, times[index])
            _note(w, samples[index], 1.0)
        _settle(w, p, sign, float(p.half_cycle))


@kernel
def _note(w: Array, sample: Floats, weight: float) -> None:
    for i in range(LANES):
        sample[0, i] += weight * w[_TRAVEL + i]
        sample[1, i] += weight * w[_DRIVEN + i]
        sample[2, i] += weight * w[_VENTED + i]


@kernel
def run_stroke(valves: Floats, p: Physics, opening: bool, times: Floats, samples: Floats) -> None:
    """Take the table of ``valves`` (rows, n) through half a cycle, in place.

    ``samples`` (blocks, times, 3, lanes) starts at zero. ``times`` rise, from the command.
    """
    w, n = np.zeros(_SCRATCH, np.float32), valves.shape[1]
    driven_leak, vented_leak = (BOTTOM_LEAK, TOP_LEAK) if opening else (TOP_LEAK, BOTTOM_LEAK)
    driven, vented = (BOTTOM_PRESSURE, TOP_PRESSURE) if opening else (TOP_PRESSURE, BOTTOM_PRESSURE)
    driven_dead = p.bottom_volume if opening else p.top_volume
    vented_dead = p.top_volume if opening else p.bottom_volume
    sign, origin = (1.0, 0.0) if opening else (-1.0, p.stroke)
    growth = p.leak_coefficient / (2 * p.half_cycle)
    for start in range(0, n, LANES):
        for i in range(LANES):
            j = min(start + i, n - 1)
            travel = min(max(sign * (valves[POSITION, j] - origin), 0.0), p.stroke)
            w[_TRAVEL + i], w[_SPEED + i] = travel, sign * valves[VELOCITY, j]
            w[_DRIVEN + i], w[_VENTED + i] = valves[driven, j], valves[vented, j]
            w[_DRIVEN_GAS + i] = valves[driven, j] * (driven_dead + p.area * travel)
            w[_VENTED_GAS + i] = valves[vented, j] * (vented_dead + p.area * (p.stroke - travel))
            w[_DRIVEN_FLOW + i] = w[_VENTED_FLOW + i] = 0.0
            w[_SLIDING_WORK + i] = w[_SPRING_WORK + i] = 0.0
            w[_DRIVEN_LEAK + i] = p.leak_coefficient * max(valves[driven_leak, j], 0.0)
            w[_VENTED_LEAK + i] = p.leak_coefficient * max(valves[vented_leak, j], 0.0)
            w[_DRIVEN_GROWTH + i] = growth * valves[RATES + driven_leak, j]
            w[_VENTED_GROWTH + i] = growth * valves[RATES + vented_leak, j]
            w[_INTERNAL + i] = max(valves[INTERNAL_LEAK, j], 0.0)
            w[_SPRING + i], w[_FRICTION + i] = valves[SPRING, j], max(valves[FRICTION, j], 0.0)
            w[_INTERNAL_RATE + i] = valves[RATES + INTERNAL_LEAK, j]
            w[_SPRING_RATE + i] = valves[RATES + SPRING, j]
            w[_FRICTION_RATE + i] = valves[RATES + FRICTION, j]
            w[_LOAD + i], w[_ARRIVAL + i] = valves[LOAD, j], 0.0 if travel >= p.stroke else -1.0
        _stroke(w, p, single(sign), times, samples[start // LANES])
        for i in range(min(LANES, n - start)):
            j, arrival = start + i, w[_ARRIVAL + i]
            valves[POSITION, j] = origin + sign * w[_TRAVEL + i]
            valves[VELOCITY, j] = sign * w[_SPEED + i]
            valves[driven, j], valves[vented, j] = w[_DRIVEN + i], w[_VENTED + i]
            valves[BOTTOM_LEAK, j] += valves[RATES + BOTTOM_LEAK, j] / 2
            valves[TOP_LEAK, j] += valves[RATES + TOP_LEAK, j] / 2
            valves[INTERNAL_LEAK, j] += valves[RATES + INTERNAL_LEAK, j] * w[_SLIDING_WORK + i]
            valves[FRICTION, j] += valves[RATES + FRICTION, j] * w[_SLIDING_WORK + i]
            valves[SPRING, j] -= min(
                valves[RATES + SPRING, j] * w[_SPRING_WORK + i], valves[SPRING, j]
            )
            valves[OPEN_TIME if opening else CLOSE_TIME, j] = (
                p.half_cycle if arrival < 0 else arrival
            )
