"""Run an :class:`Airspace` through the kernels: fly each aircraft apart, then join the paths.

The initial state comes from the model's Pyro program. Time goes in windows of a few steps, so the
memory does not grow with the horizon, and the hulls that prune the pair search stay small.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ppl_nas.core.arrays import Array, Bools, Floats, Ints
from ppl_nas.core.episodes import Episodes
from ppl_nas.core.labels import State
from ppl_nas.models.airspace import flight_kernel, search_kernel
from ppl_nas.models.airspace.earth import EARTH_RADIUS_NM, chord, lat_lon
from ppl_nas.models.airspace.flight_kernel import ENTRIES, LANES
from ppl_nas.models.airspace.hazards import RestrictedArea, WeatherCell, flatten
from ppl_nas.models.airspace.initial import SEVEN_STATES
from ppl_nas.models.airspace.model import KINDS, Airspace
from ppl_nas.models.airspace.plan import INERTIAS

WINDOW_STEPS = 10
MOMENTS = 11

CONFLICT, LOW_FUEL, WEATHER, RESTRICTED = range(len(KINDS))


@dataclass(frozen=True, eq=False)
class Flown:
    """One batch. Row i of ``events`` says what episode i is: kind, aircraft, and the other party.

    An episode may come in several pieces. ``moments[time, body]`` are as ``add_moments`` sums
    them, and ``history[time, entry, body, sample]`` has the seven states, if recorded. The bodies
    are the aircraft, then the weather cells.
    """

    events: Ints
    episodes: Episodes
    moments: Floats
    history: Floats


class Fleet:
    """Weather cells and the centres of restricted areas ride along as rows after the aircraft."""

    def __init__(self, airspace: Airspace, *, prune: bool = True) -> None:
        scenario, plan = airspace.scenario, airspace._plan
        self._scenario, self._prune, self._aircraft = scenario, prune, len(plan)
        self.bodies = len(plan) + len(scenario.weather)
        self._rows = self.bodies + len(scenario.restricted)
        constants = [plan.column[name] for name in INERTIAS.values()]
        constants += [plan.burn_kg_per_nm, plan.low_fuel_kg, plan.level_rate_shift_fpm]
        self._constants = self._padded(
            np.column_stack([*constants, np.ones(len(plan))]), (1, 1, 1, 0, -np.inf, 0, 0)
        )
        self._legs = self._padded(plan.legs, (0, 0, np.nan, 0))
        self._waypoint_count = self._padded(plan.waypoint_count, 0)
        self._noise_at = np.array([ENTRIES.index(name) * LANES for name in plan.noise], np.int64)
        self._noise_sd = np.sqrt(np.array(list(plan.noise.values()), dtype=float))
        self._circles = [_circle(area) for area in scenario.restricted]

    @property
    def batch_size(self) -> int:
        """Samples at a time: few enough for the paths of a window to stay in the cache."""
        return LANES * min(max(1024 // self._rows, 1), 32)

    def fly(self, state: State, times: Floats, mapped: Bools, seed: int, record: bool) -> Flown:
        """Fly an initial state through ``times``, summing moments at those that are ``mapped``."""
        n, blocks = len(state["lat"]), self._pack(state)
        shape = blocks.shape[:2]
        paths = np.empty((*shape, WINDOW_STEPS + 1, 4 * LANES))
        boxes, hulls = np.empty((*shape, WINDOW_STEPS, 2, 4)), np.empty((*shape, 2, 4))
        history = np.empty((len(times), len(SEVEN_STATES) * record, shape[1], shape[0] * LANES))
        moments = np.zeros((int(mapped.sum()), self.bodies, MOMENTS))
        slots, random = np.cumsum(mapped) - 1, np.random.default_rng(seed)
        found: list[Floats] = []
        for first in range(0, len(times) - 1, WINDOW_STEPS):
            window = times[first : first + WINDOW_STEPS + 1]
            flight_kernel.fly(
                blocks.reshape(*shape, -1),
                self._constants,
                self._legs,
                self._waypoint_count,
                window,
                self._noise_at,
                self._noise_sd,
                random,
                paths,
                history[first:],
            )
            for index in range(1 if first else 0, len(window)):
                if mapped[first + index]:
                    search_kernel.add_moments(paths, index, n, moments[slots[first + index]])
            search_kernel.bound(paths, len(window) - 1, boxes, hulls)
            if not self._prune:
                for limits in (boxes, hulls):
                    limits[..., 0, :], limits[..., 1, :] = -1e9, 1e9
            found += self._search(paths, boxes, hulls, window)
        found.append(self._low_fuel(blocks))
        table = np.concatenate(found)
        table = table[table[:, 3] < n]
        leave = np.where(table[:, 5] >= times[-1], np.inf, table[:, 5])
        episodes = Episodes(table[:, 3].astype(np.int64), table[:, 4], leave)
        kept = history[:, :, : self.bodies, :n]
        return Flown(table[:, :3].astype(np.int64), episodes, moments, kept)

    def _padded(self, values: Array, filler: tuple[float, ...] | int) -> Array:
        padded = np.empty((self._rows, *values.shape[1:]), values.dtype)
        padded[: self._aircraft], padded[self._aircraft :] = values, filler
        return padded

    def _pack(self, state: State) -> Floats:
        """The state as (block, row, entry, lane). The last sample fills the spare lanes."""
        n, aircraft = len(state["lat"]), self._aircraft
        samples = np.minimum(np.arange(math.ceil(n / LANES) * LANES), n - 1).reshape(-1, LANES)
        blocks = np.zeros((len(samples), self._rows, len(ENTRIES), LANES))
        for entry, name in enumerate(ENTRIES[:-1]):
            blocks[:, :aircraft, entry] = state[name].numpy()[samples].swapaxes(1, 2)
            drifting = "cell_" + name.removeprefix("wind_")
            if drifting in state:
                cells = state[drifting].numpy()[samples].swapaxes(1, 2)
                blocks[:, aircraft : self.bodies, entry] = cells
        for row, (lat, lon, _) in enumerate(self._circles, self.bodies):
            blocks[:, row, 0], blocks[:, row, 1] = lat, lon
        low = blocks[:, :, ENTRIES.index("fuel_kg")] < self._constants[:, 4:5]
        blocks[:, :, -1] = np.where(low, 0.0, np.inf)
        return blocks

    def _search(
        self, paths: Floats, boxes: Floats, hulls: Floats, times: Floats
    ) -> Iterator[Floats]:
        """Tables of kind, aircraft, other party, sample, enter and leave."""
        scenario, minima = self._scenario, self._scenario.minima

        def close(pairs: Ints, cylinder: Floats) -> Floats:
            return _filled(
                lambda out: search_kernel.find_close(paths, boxes, times, pairs, cylinder, out)
            )

        def inside(pairs: Ints, area: RestrictedArea) -> Floats:
            shape = (*flatten(area), area._band_ft)
            return _filled(lambda out: search_kernel.find_inside(paths, times, pairs, *shape, out))

        cylinder = np.array([chord(minima.horizontal_nm), *minima._band_ft])
        pairs = _sweep(hulls[:, : self._aircraft], cylinder)
        yield _table(CONFLICT, pairs, close(pairs, cylinder), 0)
        volumes: list[WeatherCell | RestrictedArea] = [*scenario.weather, *scenario.restricted]
        radii = [cell.radius_nm for cell in scenario.weather] + [it[2] for it in self._circles]
        for row, (volume, radius_nm) in enumerate(zip(volumes, radii, strict=True), self._aircraft):
            cylinder = np.array([chord(radius_nm), *volume._band_ft])
            pairs = _near(hulls[:, : self._aircraft], hulls[:, row, None], row, cylinder)
            if isinstance(volume, WeatherCell):
                yield _table(WEATHER, pairs, close(pairs, cylinder), self._aircraft)
            else:
                found = inside(pairs, volume) if volume.corners else close(pairs, cylinder)
                yield _table(RESTRICTED, pairs, found, self.bodies)

    def _low_fuel(self, blocks: Floats) -> Floats:
        since = blocks[:, :, -1]
        block, row, lane = np.nonzero(np.isfinite(since))
        columns = LOW_FUEL, row, 0, block * LANES + lane, since[block, row, lane], np.inf
        return np.column_stack(np.broadcast_arrays(*columns))


def _circle(area: RestrictedArea) -> tuple[float, float, float]:
    """The centre and radius of a circular area, or of a circle around a polygon."""
    if area.lat is not None and area.lon is not None and area.radius_nm is not None:
        return area.lat, area.lon, area.radius_nm
    axes, corners = flatten(area)
    lat, lon = lat_lon(axes[2])
    return float(lat), float(lon), math.atan(np.hypot(*corners.T).max()) * EARTH_RADIUS_NM + 1


def _sweep(hulls: Floats, cylinder: Floats) -> Ints:
    """The pairs of aircraft whose hulls may meet, swept along the axis that spreads them most."""
    axis = int(hulls[0, :, 0, :3].std(axis=0).argmax())
    order = np.argsort(hulls[:, :, 0, axis], axis=1)
    ordered = hulls[np.arange(len(order))[:, None], order]
    return _filled(
        lambda out: search_kernel.sweep(ordered, order, axis, cylinder[0], cylinder[2], out),
        np.empty((4 * order.size, 3), np.int64),
    )


def _near(hulls: Floats, centre: Floats, row: int, cylinder: Floats) -> Ints:
    """Pair the volume in ``row`` with each aircraft whose hull may meet it."""
    least, most = hulls[:, :, 0] - centre[:, :, 1], hulls[:, :, 1] - centre[:, :, 0]
    near = (np.maximum(least, -most)[..., :3] <= cylinder[0] * search_kernel.SLACK).all(axis=-1)
    block, aircraft = np.nonzero(
        near & (most[..., 3] >= cylinder[1]) & (least[..., 3] <= cylinder[2])
    )
    return np.column_stack([block, aircraft, np.full_like(block, row)])


def _filled(find: Callable[[Array], int], table: Array | None = None) -> Array:
    """The rows that a finder writes, in a table that is made larger until they fit."""
    table = np.empty((32_768, 4)) if table is None else table
    while (count := find(table)) > len(table):
        table = np.empty((count, table.shape[1]), table.dtype)
    return table[:count]


def _table(kind: int, pairs: Ints, found: Floats, first_row: int) -> Floats:
    who = pairs[found[:, 0].astype(np.int64)]
    return np.column_stack(
        [np.full(len(who), kind), who[:, 1], who[:, 2] - first_row, found[:, 1:]]
    )
