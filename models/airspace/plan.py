"""A scenario and its what-if changes as arrays, for the Pyro programs and the kernels alike."""

import math
from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from ppl_nas.core.arrays import Floats
from ppl_nas.core.errors import InputError, unknown
from ppl_nas.models.airspace.flights import Change, Flight, posterior_means
from ppl_nas.models.airspace.limits import range_of
from ppl_nas.models.airspace.scenario import Scenario

INERTIAS = {
    "speed_kt": "speed_inertia_s",
    "heading_deg": "heading_inertia_s",
    "climb_fpm": "climb_inertia_s",
}

# An aircraft that is all but level goes to a new level at this assumed rate.
LEVEL_CHANGE_FPM = 1500.0
ALL_BUT_LEVEL_FPM = 300.0


class Plan:
    """``column`` has each number of the flights, NaN where it is absent.

    ``legs[aircraft, leg]`` is a waypoint's latitude and longitude, the level to go to (or NaN),
    and the amount added to the commanded speed. The leg after the last waypoint has no end.
    """

    def __init__(self, scenario: Scenario, changes: Sequence[Change] = ()) -> None:
        flights = scenario.flights
        self.column: dict[str, Floats] = {
            field.name: np.array([getattr(flight, field.name) for flight in flights], dtype=float)
            for field in fields(Flight)
            if range_of(field.name)
        }
        self._posterior_means = {
            row: posterior_means(flight.posterior, flight.id)
            for row, flight in enumerate(flights)
            if flight.posterior is not None
        }
        self.fuelled = ~np.isnan(self.column["fuel_kg"])
        self.burn_kg_per_nm = np.where(self.fuelled, self.column["burn_kg_per_nm"], 0.0)
        self.low_fuel_kg = np.where(self.fuelled, self.column["low_fuel_kg"], -np.inf)
        climb = self._command("climb_fpm")
        self.level_rate_shift_fpm = np.where(
            np.abs(climb) < ALL_BUT_LEVEL_FPM, LEVEL_CHANGE_FPM - climb, 0.0
        )
        self.heading_shift_deg = np.zeros(len(flights))
        self.waypoint_count = np.array([len(flight.waypoints) for flight in flights], np.int64)
        self.legs = self._legs(flights)
        self.noise = _step_noise(scenario, self.column)
        self._apply(scenario, changes)

    def __len__(self) -> int:
        return len(self.fuelled)

    def _command(self, name: str) -> Floats:
        """The nominal command: as given, or as a posterior has it, or the current value."""
        key = f"commanded_{name}"
        held = self.column[name].copy()
        for row, means in self._posterior_means.items():
            held[row] = means.get(key, held[row])
        return np.where(np.isnan(self.column[key]), held, self.column[key])

    def _legs(self, flights: Sequence[Flight]) -> Floats:
        legs = np.zeros((len(flights), self.waypoint_count.max() + 1, 4))
        legs[:, :, 2] = self.column["level_ft"][:, None]
        speed = self._command("speed_kt")
        for row in np.flatnonzero(self.waypoint_count).tolist():
            for leg, point in enumerate(flights[row].waypoints):
                legs[row, leg, :2] = point.lat, point.lon
                if point.level_ft is not None:
                    legs[row, leg:, 2] = point.level_ft
                if point.speed_kt is not None:
                    legs[row, leg:, 3] = point.speed_kt - speed[row]
        return legs

    def _apply(self, scenario: Scenario, changes: Sequence[Change]) -> None:
        ids, given = scenario.ids, set()
        for change in changes:
            if not isinstance(change, Change):
                raise InputError(f"a what-if is a Change, not {change!r}")
            if change.id not in ids:
                raise unknown("aircraft in the what-if", change.id, ids)
            for name, value in vars(change).items():
                if name != "id" and value is not None:
                    if (change.id, name) in given:
                        raise InputError(f"the what-if gives {change.id} its {name} twice")
                    given.add((change.id, name))
            row = ids.index(change.id)
            if change.heading_deg is not None:
                self.heading_shift_deg[row] = change.heading_deg - self._command("heading_deg")[row]
                self.waypoint_count[row] = 0
            if change.level_ft is not None:
                self.legs[row, :, 2] = change.level_ft
            if change.speed_kt is not None:
                self.legs[row, :, 3] = change.speed_kt - self._command("speed_kt")[row]


def _step_noise(scenario: Scenario, column: dict[str, Floats]) -> dict[str, float]:
    """Variances per second, less the share that inertia would have damped within one step.

    Noise is added after a step. Uncorrected, a longer step would then give a wider spread.
    """
    noise = {name: float(variance) for name, variance in scenario.noise.items() if variance}
    for name in noise.keys() & INERTIAS.keys():
        inertia_s = column[INERTIAS[name]]
        if np.ptp(inertia_s):
            raise InputError(
                f"noise on {name} needs the same {INERTIAS[name]} for all aircraft; "
                f"put it on commanded_{name} instead"
            )
        damping = 2 * scenario.step_s / float(inertia_s[0])
        noise[name] *= -math.expm1(-damping) / damping
    return noise
