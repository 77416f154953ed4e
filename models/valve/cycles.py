"""Run the compiled cycle for given constants, and find what each damage mode can bear."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from ppl_nas.core.arrays import Bools, Floats
from ppl_nas.core.errors import InputError
from ppl_nas.models.valve import kernel
from ppl_nas.models.valve.constants import MODES, ValveConstants
from ppl_nas.models.valve.motion import gas_flux, new_condition

NO_TIMES = np.empty(0)
MOST_STEPS_IN_STROKE = 1_000_000


def physics_for(constants: ValveConstants, *, skip_dwell: bool) -> kernel.Physics:
    """The kernel's constants. Steps scale with the time that a chamber takes to empty."""
    c = constants
    ratios = torch.linspace(c.critical_ratio, 0.999, 50, dtype=torch.float64)
    flux = gas_flux(torch.ones_like(ratios), ratios, c).numpy()
    # The squared flow over (1 - ratio) is smooth: a cubic follows it to one part in 10,000.
    weights = np.append(100.0, np.ones(49))
    smooth = (flux / flux[0]) ** 2 / (1 - ratios.numpy())
    s0, s1, s2, s3 = np.polynomial.polynomial.polyfit(ratios.numpy(), smooth, 3, w=weights).tolist()
    sonic = float(flux[0]) * c.gas_energy_j_kg
    port = c.port_area_m2 * c.port_coefficient
    least_m3, most_m3 = sorted((c.top_dead_volume_m3, c.bottom_dead_volume_m3))
    quick_s = min(least_m3 / (sonic * port), c.cycle_s / 20)
    slow_s = (most_m3 + c.piston_area_m2 * c.stroke_m) / (sonic * port)
    leaking_s = least_m3 / (sonic * (port + c.leak_coefficient * c.leak_limit_m2))
    after_command = slow_s * (math.log(c.supply_pressure_pa / c.atmosphere_pa) + 1)
    after_arrival = 3 * slow_s
    settles = max(after_command, c.stroke_limit_s + after_arrival) < c.cycle_s / 2
    # The balance of flows is solved for a leak that is choked.
    leaking_pa = c.supply_pressure_pa * port / (port + c.leak_coefficient * c.leak_limit_m2)
    skip_dwell = skip_dwell and settles and leaking_pa * c.critical_ratio > c.atmosphere_pa
    longest = min(quick_s / (36 if skip_dwell else 600), leaking_s / 2.5)
    if c.cycle_s / 2 / longest > MOST_STEPS_IN_STROKE:
        raise InputError(
            f"a chamber empties in {leaking_s:.2g} s, too fast beside the cycle; check the units"
        )
    physics = kernel.Physics(
        mass=c.mass_kg,
        stroke=c.stroke_m,
        area=c.piston_area_m2,
        top_volume=c.top_dead_volume_m3,
        bottom_volume=c.bottom_dead_volume_m3,
        preload=c.preload_m,
        supply=c.supply_pressure_pa,
        air=c.atmosphere_pa,
        port=port,
        leak_coefficient=c.leak_coefficient,
        sonic=sonic,
        critical=c.critical_ratio,
        shape_0=s0,
        shape_1=s1,
        shape_2=s2,
        shape_3=s3,
        half_cycle=c.cycle_s / 2,
        first_step=min(quick_s / 90, longest),
        step_growth=0.025,
        longest_step=longest,
        settled_after_command=after_command if skip_dwell else math.inf,
        settled_after_arrival=after_arrival,
    )
    return kernel.Physics(*map(kernel.single, physics))


def run_cycle(valves: Floats, physics: kernel.Physics, times_s: Floats = NO_TIMES) -> Floats:
    """Take a table of valves through a cycle, in place.

    Returns the position and the top and bottom pressures (3, n, times) at these times in the cycle.
    """
    n = valves.shape[1]
    found = np.zeros((3, n, len(times_s)))
    if len(times_s):  # Long steps make a pressure chatter about its end value, and sensors see it.
        longest = min(physics.longest_step, 1.8 * physics.first_step)
        physics = physics._replace(longest_step=kernel.single(longest))
    order = np.argsort(times_s)
    for opening in (True, False):
        chosen = order[(times_s[order] <= physics.half_cycle) == opening]
        since_command = times_s[chosen] - (0.0 if opening else physics.half_cycle)
        samples = np.zeros((-(-n // kernel.LANES), len(chosen), 3, kernel.LANES))
        kernel.run_stroke(valves, physics, opening, since_command, samples)
        if len(chosen):
            travel, driven, vented = samples.transpose(2, 0, 3, 1).reshape(3, -1, len(chosen))[
                :, :n
            ]
            closing = (physics.stroke - travel, driven, vented)
            found[:, :, chosen] = (travel, vented, driven) if opening else closing
    return found


def load_n(constants: ValveConstants, fluid_difference_pa: Floats | float) -> Floats | float:
    """The steady force that closes the valve, other than the spring's."""
    return fluid_difference_pa * constants.plug_area_m2 + constants.mass_kg * constants.gravity_m_s2


def new_valves(constants: ValveConstants, n: int) -> Floats:
    """A table of closed valves with no damage and no wear."""
    valves = np.zeros((kernel.ROWS, n))
    valves[: len(MODES)] = np.array(list(new_condition(constants).values()))[:, None]
    valves[kernel.TOP_PRESSURE] = constants.supply_pressure_pa
    valves[kernel.BOTTOM_PRESSURE] = constants.atmosphere_pa
    valves[kernel.LOAD] = load_n(
        constants, constants.left_pressure_pa - constants.right_pressure_pa
    )
    return valves


@dataclass(frozen=True)
class Endurance:
    """The stroke times when new; and for each mode acting alone, the amount that ends life and
    about the rate that would reach it in one cycle."""

    open_time_s: float
    close_time_s: float
    limits: dict[str, float]
    unit_rates: dict[str, float]


def find_endurance(constants: ValveConstants, physics: kernel.Physics) -> Endurance:
    """Search each mode's amount for the first at which a stroke is too slow."""
    c, new = constants, new_condition(constants)

    def cycled(row: int, amounts: Floats) -> Floats:
        valves = new_valves(c, len(amounts))
        valves[row] = amounts
        for _ in range(2):  # The first cycle starts from a new valve's pressures.
            run_cycle(valves, physics)
        return valves

    def too_slow(valves: Floats) -> Bools:
        slowest: Floats = valves[[kernel.OPEN_TIME, kernel.CLOSE_TIME]].max(axis=0)
        return slowest > c.stroke_limit_s

    healthy = cycled(0, np.zeros(1))
    open_s, close_s = healthy[[kernel.OPEN_TIME, kernel.CLOSE_TIME], 0].tolist()
    if too_slow(healthy)[0]:
        file = c.source.name if c.source else None
        raise InputError(
            f"with these constants a new valve cannot stroke in {c.stroke_limit_s:g} s", file
        )
    stalling = 2 * c.supply_pressure_pa * c.piston_area_m2 * c.stroke_limit_s / c.stroke_m
    ends = (c.leak_limit_m2, c.leak_limit_m2, c.leak_limit_m2, c.spring_limit_n_m, stalling)
    limits, unit_rates = {}, {}
    for row, (mode, bad) in enumerate(zip(MODES, ends, strict=True)):
        good = new[mode]
        for _ in range(3):
            amounts = np.linspace(good, bad, kernel.LANES)
            slow = np.flatnonzero(too_slow(cycled(row, amounts)))
            if len(slow):
                good, bad = amounts[slow[0] - 1 : slow[0] + 1].tolist()
        # Wear follows work, so measure it at half the limit, with a rate too small to matter.
        half = cycled(row, np.array([(new[mode] + bad) / 2]))
        start, probe = half[row, 0], 1e-9 * abs(bad - new[mode])
        half[kernel.RATES + row] = probe
        run_cycle(half, physics)
        limits[mode] = bad
        unit_rates[mode] = float(probe * abs((bad - new[mode]) / (half[row, 0] - start)))
    return Endurance(open_s, close_s, limits, unit_rates)
