"""The valve's equations of motion, as a plain Pyro program. Time is in seconds."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ppl_nas.core.errors import unknown
from ppl_nas.core.labels import State
from ppl_nas.core.model import Model, Values
from ppl_nas.models.valve.constants import MODES, ValveConstants

AT_STOP = 1e-6
"""A switch closes within this share of the stroke from its stop, which allows for rounding."""


@dataclass(frozen=True)
class ValveMotion(Model):
    """The valve within its cycles, at known wear ``rates``, with all six sensors.

    It is commanded open for the first half of each cycle, unless the input ``command`` (1 to open,
    0 to close) says otherwise. The ends of the stroke are hard stops, and friction is implicit,
    since a worn valve is stiff. A rate may be a number, or a distribution to draw it from.
    """

    constants: ValveConstants = field(default_factory=ValveConstants)
    rates: Mapping[str, float | dist.Distribution] = field(default_factory=dict, kw_only=True)
    step: float = field(default=1e-3, kw_only=True)

    input_names = ("command", "left_pressure", "right_pressure")

    def __post_init__(self) -> None:
        for mode in self.rates.keys() - MODES:
            raise unknown("damage mode", mode, MODES)

    def initial(self) -> Values:
        """Closed, new, and at rest."""
        c = self.constants
        top_m3 = c.top_dead_volume_m3 + c.piston_area_m2 * c.stroke_m
        state: dict[str, Tensor | float] = {
            **dict.fromkeys(("clock", "position", "velocity"), 0.0),
            "top_gas": c.supply_pressure_pa * top_m3 / c.gas_energy_j_kg,
            "bottom_gas": c.atmosphere_pa * c.bottom_dead_volume_m3 / c.gas_energy_j_kg,
            **new_condition(c),
        }
        for mode in MODES:
            rate, name = self.rates.get(mode, 0.0), f"{mode}_rate"
            state[name] = pyro.sample(name, rate) if isinstance(rate, dist.Distribution) else rate
        return state

    def transition(self, state: State, dt: float, inputs: State) -> Values:
        """One semi-implicit Euler step."""
        c = self.constants
        top, bottom = self.pressures(state)
        phase = (state["clock"] + dt / 2) % c.cycle_s
        opening = inputs["command"] > 0.5 if "command" in inputs else phase < c.cycle_s / 2
        supply = torch.full_like(top, c.supply_pressure_pa)
        air = torch.full_like(top, c.atmosphere_pa)
        sources = [
            torch.where(opening, air, supply),
            torch.where(opening, supply, air),
            air,
            air,
            top,
        ]
        flux = gas_flux(torch.stack(sources), torch.stack([top, bottom, top, bottom, bottom]), c)
        port, leak = c.port_area_m2 * c.port_coefficient, c.leak_coefficient
        across = leak * state["internal_leak"] * flux[4]
        into_top = port * flux[0] + leak * state["top_leak"] * flux[2] - across
        into_bottom = port * flux[1] + leak * state["bottom_leak"] * flux[3] + across

        spring_n = state["spring"] * (state["position"] + c.preload_m)
        load_n = fluid_difference_pa(c, inputs) * c.plug_area_m2 + c.mass_kg * c.gravity_m_s2
        force_n = (bottom - top) * c.piston_area_m2 - spring_n - load_n
        free = (c.mass_kg * state["velocity"] + force_n * dt) / (c.mass_kg + state["friction"] * dt)
        position = (state["position"] + free * dt).clamp(0, c.stroke_m)
        travel = (position - state["position"]).abs()
        sliding_j = state["friction"] * free.abs() * travel
        return {
            "clock": state["clock"] + dt,
            "position": position,
            "velocity": free * ((position > 0) & (position < c.stroke_m)),
            "top_gas": state["top_gas"] + into_top * dt,
            "bottom_gas": state["bottom_gas"] + into_bottom * dt,
            "bottom_leak": state["bottom_leak"] + state["bottom_leak_rate"] * dt / c.cycle_s,
            "top_leak": state["top_leak"] + state["top_leak_rate"] * dt / c.cycle_s,
            "internal_leak": state["internal_leak"] + state["internal_leak_rate"] * sliding_j,
            "spring": state["spring"] - state["spring_rate"] * spring_n * travel,
            "friction": state["friction"] + state["friction_rate"] * sliding_j,
        }

    def observe(self, state: State, inputs: State) -> None:
        """Position, both pressures, the fluid's flow, and the two limit switches."""
        difference = fluid_difference_pa(self.constants, inputs)
        sense(self.constants, state["position"], *self.pressures(state), difference)

    def pressures(self, state: State) -> tuple[Tensor, Tensor]:
        """The pressures above and below the piston, in Pa."""
        c, swept = self.constants, self.constants.piston_area_m2 * state["position"]
        top_m3 = c.top_dead_volume_m3 + c.piston_area_m2 * c.stroke_m - swept
        return (
            state["top_gas"] * c.gas_energy_j_kg / top_m3,
            state["bottom_gas"] * c.gas_energy_j_kg / (c.bottom_dead_volume_m3 + swept),
        )


def new_condition(constants: ValveConstants) -> dict[str, float]:
    """The amount of each damage mode in a new valve."""
    worn = {"spring": constants.spring_n_m, "friction": constants.friction_n_s_m}
    return dict.fromkeys(MODES, 0.0) | worn


def gas_flux(source_pa: Tensor, sink_pa: Tensor, constants: ValveConstants) -> Tensor:
    """Mass flow through an ideal orifice, in kg/s for each m²; negative if it runs backwards."""
    gamma = constants.heat_capacity_ratio
    high, low = torch.maximum(source_pa, sink_pa), torch.minimum(source_pa, sink_pa)
    # Below the critical ratio the flow is choked: it stays at its value there.
    ratio = (low / high).clamp(min=constants.critical_ratio)
    expansion = (ratio ** (2 / gamma) - ratio ** (1 + 1 / gamma)).clamp(min=1e-30)
    scale = 2 * gamma / (gamma - 1) / (constants.compressibility * constants.gas_energy_j_kg)
    return (source_pa - sink_pa).sign() * high * (scale * expansion).sqrt()


def fluid_difference_pa(constants: ValveConstants, inputs: State) -> Tensor:
    """The fluid's pressure on the left less that on the right. It pushes the valve shut."""
    left = inputs.get("left_pressure", constants.left_pressure_pa)
    right = inputs.get("right_pressure", constants.right_pressure_pa)
    return torch.as_tensor(left - right, dtype=torch.float64)


def sense(
    constants: ValveConstants, position: Tensor, top: Tensor, bottom: Tensor, difference_pa: Tensor
) -> None:
    """The six sensors. Dimensions after the first count moments at which they are sampled."""
    c = constants
    speed = difference_pa.sign() * (2 * difference_pa.abs() / c.fluid_density_kg_m3).sqrt()
    flow = position / c.stroke_m * c.flow_coefficient * c.plug_area_m2 * speed

    def switch(on: Tensor) -> dist.Bernoulli:
        return dist.Bernoulli(torch.where(on, 1 - c.switch_error, c.switch_error))

    for name, sensor in {
        "position": dist.Normal(position, c.position_sd_m),
        "top_pressure": dist.Normal(top, c.pressure_sd_pa),
        "bottom_pressure": dist.Normal(bottom, c.pressure_sd_pa),
        "flow": dist.Normal(flow, c.flow_sd_m3_s),
        "open": switch(position >= c.stroke_m * (1 - AT_STOP)),
        "closed": switch(position <= c.stroke_m * AT_STOP),
    }.items():
        pyro.sample(name, sensor.to_event(position.dim() - 1))
