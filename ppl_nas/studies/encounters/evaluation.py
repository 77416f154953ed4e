"""Fly a batch of encounters, unequipped and with a logic, and note what happens in each."""

from collections.abc import Callable

import numpy as np

from ppl_nas.core.arrays import Array, Bools, Floats, Ints
from ppl_nas.core.seeding import derive_seed
from ppl_nas.core.units import FT_PER_NM
from ppl_nas.models.avoidance.guard import LogicFault
from ppl_nas.models.avoidance.loop import ClosedLoop, Equipment, fly_closed_loop
from ppl_nas.models.avoidance.motion import flight_plan
from ppl_nas.models.avoidance.well_clear import loses_well_clear
from ppl_nas.models.encounters.limits import MAX_LEAD_IN_S, NMAC_HEIGHT_FT, NMAC_RANGE_FT
from ppl_nas.models.encounters.process import Rows
from ppl_nas.models.encounters.separation import lead_in_seconds, near_collisions, with_lead_in
from ppl_nas.models.encounters.tracks import ALTITUDE, FIELDS, from_lanes, to_lanes
from ppl_nas.studies.encounters.drawn import Drawn

EQUIPAGES = {"one": 1, "both": 2}
KERNEL_CHUNK = 224
"""Encounters flown at a time: few enough for the cache, and not a power of two, which clashes."""
PYTHON_CHUNK = 2_056
"""The same for a loop in Python, whose calls cost more than the cache saves."""
MOST_SECONDS = 200_000
"""A bound on encounters times their length, for long recorded ones."""

Outcomes = dict[str, Array]


def evaluate_unequipped(
    drawn: Drawn, chunk: int = KERNEL_CHUNK, visit: Callable[[Rows, Floats], None] | None = None
) -> Outcomes:
    """What happens when nobody avoids. ``visit`` sees each chunk's tracks while they exist."""
    n = len(drawn)
    nmac, closeness = np.empty(n, dtype=bool), np.empty(n)
    opening = from_lanes(np.empty((2, 2, len(FIELDS), n)))
    for rows in drawn.chunks(chunk):
        states = drawn.states(rows)
        nmac[rows], closeness[rows] = near_collisions(to_lanes(states))
        opening[rows] = states[:, :, :2]
        if visit is not None:
            visit(rows, states)
    within_range = drawn.values["hmd"] * FT_PER_NM < NMAC_RANGE_FT
    outcomes: Outcomes = {
        "nmac": nmac,
        "nmac_at_tca": within_range & (drawn.values["vmd"] < NMAC_HEIGHT_FT),
        "closeness": closeness,
    }
    if drawn.flights is not None:
        outcomes["crossing"] = opening[:, 0, 0, ALTITUDE] < opening[:, 1, 0, ALTITUDE]
    if drawn.durations is None:
        lead_in_s = lead_in_seconds(opening)
        outcomes |= {"slow_closure": lead_in_s > 0, "lead_in_s": lead_in_s}
    return outcomes


class ClosedLoopBatch:
    """A batch under each equipage. Both use the same sensor errors and the same pilots.

    With one aircraft equipped it is ``ownship`` (0 or 1), or if that is ``None`` a random one.
    """

    def __init__(self, drawn: Drawn, equipment: Equipment, ownship: int | None, seed: int) -> None:
        self._drawn, self._equipment, self._seed = drawn, equipment, seed
        longest = 1 if drawn.durations is None else int(drawn.durations.max())
        chunk = KERNEL_CHUNK if equipment.is_built_in else PYTHON_CHUNK
        self._chunk, self._rows = min(chunk, MOST_SECONDS // longest), np.arange(len(drawn))
        coins = np.random.default_rng(derive_seed(seed, 0)).random(len(drawn)) < 0.5
        self.swapped: Bools = coins if ownship is None else np.full(len(drawn), ownship == 1)

    def _slow_groups(self, unequipped: Outcomes) -> list[Ints]:
        """Slow closures, which are flown again together, all with the longest lead-in."""
        slow = np.flatnonzero(unequipped.get("slow_closure", []))
        return [slow[start : start + self._chunk] for start in range(0, len(slow), self._chunk)]

    def _plan(self, rows: Ints, states: Floats, lead_in_s: int) -> Floats:
        extended = with_lead_in(states, lead_in_s) if lead_in_s else states
        return flight_plan(to_lanes(extended), self.swapped[rows])

    def _fly(self, plan: Floats, rows: Ints, lead_in_s: int, equipped: int) -> ClosedLoop:
        seed = self._seed + 2 * int(rows[0]) + bool(lead_in_s)
        try:
            return fly_closed_loop(plan, self._equipment, equipped, seed, lead_in_s)
        except LogicFault as fault:
            fault.row = int(rows[fault.row])
            raise

    def evaluate(self) -> Outcomes:
        """The unequipped outcomes, and those with the suffixes ``_one`` and ``_both``."""
        outcomes: Outcomes = {}

        def note(name: str, rows: Ints, values: Array) -> None:
            if name not in outcomes:
                outcomes[name] = np.empty(len(self._drawn), values.dtype)
            outcomes[name][rows] = values

        def fly(chunk: Rows, states: Floats, lead_in_s: int = 0) -> None:
            rows = self._rows[chunk]
            plan = self._plan(rows, states, lead_in_s)
            note("well_clear_lost", rows, loses_well_clear(_window(plan, lead_in_s)))
            for name, equipped in EQUIPAGES.items():
                flown = self._fly(plan, rows, lead_in_s, equipped)
                window = _window(flown.lanes, lead_in_s)
                nmac, closeness = near_collisions(window)
                note(f"nmac_{name}", rows, nmac)
                note(f"closeness_{name}", rows, closeness)
                note(f"alert_{name}", rows, flown.alerted)
                note(f"well_clear_lost_{name}", rows, loses_well_clear(window))

        unequipped = evaluate_unequipped(self._drawn, self._chunk, fly)
        for rows in self._slow_groups(unequipped):
            fly(rows, self._drawn.states(rows), MAX_LEAD_IN_S)
        outcomes = unequipped | outcomes
        for name in EQUIPAGES:
            outcomes[f"unresolved_{name}"] = outcomes[f"nmac_{name}"] & outcomes["nmac"]
            outcomes[f"induced_{name}"] = outcomes[f"nmac_{name}"] & ~outcomes["nmac"]
        return outcomes

    def replay(self, row: int) -> tuple[int, dict[str, tuple[Floats, Floats]]]:
        """The lead-in, and by equipage one encounter's states and senses in its own order."""
        groups = [
            (rows, MAX_LEAD_IN_S) for rows in self._slow_groups(evaluate_unequipped(self._drawn))
        ]
        groups += [(self._rows[chunk], 0) for chunk in self._drawn.chunks(self._chunk)]
        rows, lead_in_s = next(group for group in groups if row in group[0])
        plan = self._plan(rows, self._drawn.states(rows), lead_in_s)
        lane = int(np.searchsorted(rows, row))
        flights = {"none": (plan[..., lane], np.zeros(plan.shape[:2]))}
        for name, equipped in EQUIPAGES.items():
            flown = self._fly(plan, rows, lead_in_s, equipped)
            flights[name] = flown.lanes[..., lane], flown.senses[..., lane]
        order = [1, 0] if self.swapped[row] else [0, 1]
        return lead_in_s, {name: (a[order], b[order]) for name, (a, b) in flights.items()}


def _window(lanes: Floats, lead_in_s: int) -> Floats:
    return np.ascontiguousarray(lanes[:, lead_in_s:])
