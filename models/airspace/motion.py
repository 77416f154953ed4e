"""The aircraft's equations of motion, as tensor functions whose last axis counts aircraft.

Speed, heading and climb rate each close on a command with a first-order lag. The lags are
integrated exactly; the position moves along a rhumb line at the step's mean velocity.
"""

import torch
from torch import Tensor

from ppl_nas.core.labels import State
from ppl_nas.core.units import FT_PER_NM
from ppl_nas.models.airspace.earth import EARTH_RADIUS_NM
from ppl_nas.models.airspace.plan import INERTIAS, Plan

LEAST_COSINE = 1e-12


def wrap_deg(angle: Tensor) -> Tensor:
    """The same direction, from -180 up to 180."""
    return angle - 360 * torch.floor(angle / 360 + 0.5)


def displace(
    lat: Tensor, lon: Tensor, north_nm: Tensor, east_nm: Tensor, alt_ft: Tensor | float = 0.0
) -> tuple[Tensor, Tensor, Tensor]:
    """The new latitude and longitude, and whether the way there led over a pole."""
    radius_nm = EARTH_RADIUS_NM + alt_ft / FT_PER_NM
    rise = torch.rad2deg(north_nm / radius_nm)
    cosine = torch.deg2rad(lat + rise / 2).cos().abs().clamp(min=LEAST_COSINE)
    lat, lon = lat + rise, lon + torch.rad2deg(east_nm / (radius_nm * cosine))
    over = lat.abs() > 90
    if over.any():
        lat, lon = torch.where(over, 180 * lat.sign() - lat, lat), lon + 180 * over
    return lat, lon, over


def fly(plan: Plan, state: State, dt: float) -> dict[str, Tensor]:
    """The entries that change over ``dt`` seconds."""
    leg, commanded_heading = _steer(plan, state, dt)
    *_, level_ft, extra_kt = _legs(plan, leg)
    level_ft = level_ft + state["alt_error_ft"]
    to_go_ft = level_ft - state["alt_ft"]
    level_rate = (state["commanded_climb_fpm"] + torch.as_tensor(plan.level_rate_shift_fpm)).abs()
    targets = {
        "speed_kt": state["commanded_speed_kt"] + extra_kt,
        "heading_deg": state["heading_deg"] + wrap_deg(commanded_heading - state["heading_deg"]),
        "climb_fpm": torch.where(
            level_ft.isnan(), state["commanded_climb_fpm"], to_go_ft.sign() * level_rate
        ),
    }
    new, mean = {}, {}
    for name, target in targets.items():
        lags = dt / torch.as_tensor(plan.column[INERTIAS[name]])
        closed = -torch.expm1(-lags)
        new[name] = state[name] + (target - state[name]) * closed
        mean[name] = state[name] + (target - state[name]) * (1 - closed / lags)

    alt_ft = state["alt_ft"] + mean["climb_fpm"] * (dt / 60)
    # Levelling off in finite time: an aircraft that only neared its level would never be clear.
    arrived = (to_go_ft != 0) & (to_go_ft * (level_ft - alt_ft) <= 0)
    alt_ft = torch.where(arrived, level_ft, alt_ft)

    hours = dt / 3600
    flown_nm = mean["speed_kt"].clamp(min=0) * hours
    turn = torch.deg2rad(new["heading_deg"] - state["heading_deg"])
    chord_nm, course = flown_nm * (1 - turn * turn / 24), torch.deg2rad(mean["heading_deg"])
    lat, lon, over = displace(
        state["lat"],
        state["lon"],
        chord_nm * course.cos() + state["wind_north_kt"] * hours,
        chord_nm * course.sin() + state["wind_east_kt"] * hours,
        (state["alt_ft"] + alt_ft) / 2,
    )
    return {
        "lat": lat,
        "lon": lon,
        "alt_ft": alt_ft,
        "speed_kt": new["speed_kt"],
        "heading_deg": new["heading_deg"] + 180 * over,
        "climb_fpm": torch.where(arrived, 0.0, new["climb_fpm"]),
        "fuel_kg": state["fuel_kg"] - torch.as_tensor(plan.burn_kg_per_nm) * flown_nm,
        "commanded_heading_deg": commanded_heading + 180 * over,
        "waypoint": leg,
    }


def _legs(plan: Plan, leg: Tensor) -> tuple[Tensor, ...]:
    return torch.as_tensor(plan.legs)[torch.arange(len(plan)), leg.long()].unbind(-1)


def _steer(plan: Plan, state: State, dt: float) -> tuple[Tensor, Tensor]:
    """The leg being flown, and the heading that makes good the great circle to its waypoint."""
    leg, count = state["waypoint"], torch.as_tensor(plan.waypoint_count)
    if not count.any():
        return leg, state["commanded_heading_deg"]
    north_kt, east_kt = state["wind_north_kt"], state["wind_east_kt"]
    speed_kt = state["speed_kt"].clamp(min=1.0)
    # Turning one time constant early joins the next leg, and is too wide a circle to orbit in.
    lead_s = torch.as_tensor(plan.column["heading_inertia_s"]).clamp(min=dt)
    lead = (speed_kt + torch.hypot(north_kt, east_kt)) * lead_s / (3600 * EARTH_RADIUS_NM)
    here = torch.deg2rad(state["lat"])
    while True:
        lat, lon, *_ = _legs(plan, leg)
        there, across = torch.deg2rad(lat), torch.deg2rad(lon - state["lon"])
        north = here.cos() * there.sin() - here.sin() * there.cos() * across.cos()
        east = there.cos() * across.sin()
        up = here.sin() * there.sin() + here.cos() * there.cos() * across.cos()
        reached = (leg < count) & (torch.hypot(north, east) < lead * up)
        if not reached.any():
            break
        leg = leg + reached
    bearing = torch.atan2(east, north)
    crosswind_kt = east_kt * bearing.cos() - north_kt * bearing.sin()
    heading = torch.rad2deg(bearing - (crosswind_kt / speed_kt).clamp(-1, 1).asin())
    return leg, torch.where(leg < count, heading, state["commanded_heading_deg"])
