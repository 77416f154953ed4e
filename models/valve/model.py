"""The valve as a model whose unit of time is one cycle."""

import math
from collections.abc import Sequence

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from ppl_nas.core.arrays import Floats
from ppl_nas.core.errors import InputError, unknown
from ppl_nas.core.labels import State, label
from ppl_nas.core.model import DamageMode, Model, Values
from ppl_nas.models.valve import kernel
from ppl_nas.models.valve.constants import MODES, ValveConstants
from ppl_nas.models.valve.cycles import find_endurance, load_n, new_valves, physics_for, run_cycle
from ppl_nas.models.valve.motion import fluid_difference_pa, new_condition, sense

ACTIVITY_CONCENTRATION = 1.2
ACTIVE_SD_DECADES = 0.5
DORMANT_SD_DECADES = 0.9
DORMANT_SLOWER_DECADES = 2.5

_MOTION = slice(kernel.POSITION, kernel.RATES)
_UNITS = {
    "time": "cycles",
    **dict.fromkeys(("open_time", "close_time"), "s"),
    **dict.fromkeys(("bottom_leak", "top_leak", "internal_leak"), "m²"),
    **dict.fromkeys(("bottom_leak_rate", "top_leak_rate"), "m²/cycle"),
    **dict.fromkeys(("top_pressure", "bottom_pressure"), "Pa"),
    "internal_leak_rate": "m²/J",
    "spring": "N/m",
    "spring_rate": "(N/m)/J",
    "friction": "N s/m",
    "friction_rate": "(N s/m)/J",
    "position": "m",
    "flow": "m³/s",
}


class Valve(Model):
    """A valve that starts new, and wears at five unknown rates.

    The state holds each mode's amount, its ``<mode>_rate``, and the last cycle's ``open_time`` and
    ``close_time``, which are also the sensors. Given the input ``sample_times``, in seconds from
    the start of the cycle, it also reads ``position``, ``top_pressure``, ``bottom_pressure``,
    ``flow``, ``open`` and ``closed`` at those moments. The inputs ``left_pressure`` and
    ``right_pressure`` replace the constants' fluid pressures.

    Args:
        modes: The modes that may be at work. The others do not wear.
        skip_dwell: Take long steps, and jump from the end of a stroke to the settled pressures.
            Without it, or where the constants leave no time to settle, the whole cycle is
            integrated in steps of about a millisecond.
    """

    input_names = ("left_pressure", "right_pressure")
    units = _UNITS

    def __init__(
        self,
        constants: ValveConstants | None = None,
        *,
        modes: Sequence[str] = MODES,
        skip_dwell: bool = True,
    ) -> None:
        c = self.constants = ValveConstants() if constants is None else constants
        if not isinstance(c, ValveConstants):
            raise InputError(f"expected ValveConstants, not {c!r}")
        for mode in (chosen := {modes} if isinstance(modes, str) else set(modes)) - set(MODES):
            raise unknown("damage mode", mode, MODES)
        if not chosen:
            raise InputError("a valve needs at least one damage mode")
        self.modes = tuple(mode for mode in MODES if mode in chosen)
        self._physics = physics_for(c, skip_dwell=skip_dwell)
        self.skip_dwell = math.isfinite(self._physics.settled_after_command)
        self._endurance = find_endurance(c, self._physics)
        new, limits = new_condition(c), self._endurance.limits
        self.damage = {
            mode: DamageMode(mode, healthy=new[mode], limit=limits[mode], rate=f"{mode}_rate")
            for mode in self.modes
        }
        self.parameters = tuple(f"{mode}_rate" for mode in self.modes)
        self.limits = dict.fromkeys(("open_time", "close_time"), c.stroke_limit_s)
        worst_pa = max(c.worst_left_pressure_pa, c.left_pressure_pa)
        self.loadings = {"average": {}, "worst_case": {"left_pressure": worst_pa}}
        self.horizon = float(math.ceil(5 * c.typical_life_cycles))

    def __repr__(self) -> str:
        return f"Valve({self.constants!r}, modes={self.modes}, skip_dwell={self.skip_dwell})"

    def wearing(self, **rates: float) -> dict[str, float]:
        """The sites to fix so as to simulate known wear. A mode that is not named does not wear."""
        for mode, rate in rates.items():
            if mode not in self.modes:
                raise unknown("damage mode", mode, self.modes)
            if not np.all(np.asarray(rate) >= 0):
                raise InputError(f"the rate of {mode} cannot be {rate}")
        return {f"{mode}_rate": rates.get(mode, 0.0) for mode in self.modes}

    def rate_prior(self, mode: str, activity: torch.Tensor) -> dist.Distribution:
        """With probability ``activity``, log-normal about the typical life; else 300 times slower.

        Override this to bring in what is known of a fleet.
        """
        typical = math.log(self._endurance.unit_rates[mode] / self.constants.typical_life_cycles)
        centres = typical - math.log(10) * torch.tensor([0, DORMANT_SLOWER_DECADES])
        spreads = math.log(10) * torch.tensor([ACTIVE_SD_DECADES, DORMANT_SD_DECADES])
        chances = torch.stack([activity, 1 - activity], dim=-1)
        rates = dist.LogNormal(centres.expand_as(chances), spreads)
        return dist.MixtureSameFamily(dist.Categorical(chances), rates)

    def initial(self) -> Values:
        """A new valve, closed, with its wear rates drawn from the prior."""
        # A shared chance of being at work makes one mode alone and all five at once both likely.
        chance, activity = self.constants.mode_probability, torch.tensor(1.0)
        if len(self.modes) > 1 and chance < 1:
            shape = ACTIVITY_CONCENTRATION / min(chance, 1 - chance)
            activity = pyro.sample("activity", dist.Beta(shape * chance, shape * (1 - chance)))
        rates = {f"{mode}_rate": torch.tensor(0.0) for mode in MODES}
        for mode in self.modes:
            rates[f"{mode}_rate"] = pyro.sample(f"{mode}_rate", self.rate_prior(mode, activity))
        valves = new_valves(self.constants, max(rate.numel() for rate in rates.values()))
        valves[kernel.OPEN_TIME] = self._endurance.open_time_s
        valves[kernel.CLOSE_TIME] = self._endurance.close_time_s
        return _entries(valves, valves[: kernel.RATES].copy()) | rates

    def transition(self, state: State, dt: float, inputs: State) -> Values:
        """One cycle: open, then close."""
        if abs(dt - 1) > 1e-9:
            raise InputError("the valve's times and horizon must be whole numbers of cycles")
        valves = self._table(state, inputs)
        for row, mode in enumerate(MODES):
            valves[row] = state[mode].numpy()
        valves[_MOTION] = state["motion"].numpy().T
        start = valves[: kernel.RATES].copy()
        run_cycle(valves, self._physics)
        return _entries(valves, start)

    def observe(self, state: State, inputs: State) -> None:
        """The two stroke times, and the six sampled sensors if there are ``sample_times``."""
        for name in ("open_time", "close_time"):
            pyro.sample(name, dist.Normal(state[name], self.constants.timing_sd_s))
        if "sample_times" not in inputs:
            return
        times_s = np.nan_to_num(np.atleast_2d(inputs["sample_times"].double().numpy())[0])
        if times_s.min() < 0 or times_s.max() > self.constants.cycle_s:
            raise InputError(f"sample_times must lie between 0 and {self.constants.cycle_s:g} s")
        # Running the cycle again here spares prediction, which needs no samples, their cost.
        valves = self._table(state, inputs)
        valves[: kernel.RATES] = state["cycle_start"].numpy().T
        position, top, bottom = torch.from_numpy(run_cycle(valves, self._physics, times_s))
        difference_pa = fluid_difference_pa(self.constants, inputs)[..., None]
        sense(self.constants, position, top, bottom, difference_pa)

    def health(self, state: State) -> torch.Tensor:
        """One less the worst mode's share of its limit, or of the time that a stroke may lose."""
        c, new = self.constants, self._endurance
        used = [mode.fraction(state) for mode in self.damage.values()]
        for name, new_s in (("open_time", new.open_time_s), ("close_time", new.close_time_s)):
            used.append((state[name] - new_s) / (c.stroke_limit_s - new_s))
        return (1 - torch.stack(used).amax(dim=0)).clamp(0, 1)

    @label
    def opens_slowly(self, state: State) -> torch.Tensor:
        """Opening took longer than the limit."""
        return state["open_time"] > self.constants.stroke_limit_s

    @label
    def closes_slowly(self, state: State) -> torch.Tensor:
        """Closing took longer than the limit."""
        return state["close_time"] > self.constants.stroke_limit_s

    @label
    def spring_weak(self, state: State) -> torch.Tensor:
        """The spring could no longer close the valve if the supply were lost."""
        return state["spring"] < self.constants.spring_limit_n_m

    @label
    def leak_large(self, state: State) -> torch.Tensor:
        """An external leak is over its limit."""
        return torch.maximum(state["bottom_leak"], state["top_leak"]) > self.constants.leak_limit_m2

    @label
    def failed(self, state: State) -> torch.Tensor:
        """Any of the other four labels: the end of life."""
        slow = self.opens_slowly(state) | self.closes_slowly(state)
        return slow | self.spring_weak(state) | self.leak_large(state)

    def _table(self, state: State, inputs: State) -> Floats:
        """A table for the kernel, with the rates and the load filled in."""
        valves = np.empty((kernel.ROWS, len(state["spring"])))
        for row, mode in enumerate(MODES):
            rate = state[f"{mode}_rate"]
            if rate.requires_grad:
                raise InputError("the compiled valve has no gradients; use ValveMotion or a filter")
            valves[kernel.RATES + row] = rate.numpy()
        difference_pa = fluid_difference_pa(self.constants, inputs).numpy()
        if np.isnan(difference_pa).any():
            raise InputError("a fluid pressure is missing")
        valves[kernel.LOAD] = load_n(self.constants, difference_pa)
        return valves


def _entries(valves: Floats, start: Floats) -> dict[str, torch.Tensor]:
    rows = {mode: valves[row] for row, mode in enumerate(MODES)}
    rows |= {"open_time": valves[kernel.OPEN_TIME], "close_time": valves[kernel.CLOSE_TIME]}
    rows |= {"motion": valves[_MOTION].T, "cycle_start": start.T}
    return {name: torch.from_numpy(row) for name, row in rows.items()}
