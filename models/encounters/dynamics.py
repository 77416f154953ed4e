"""The transition network as a kernel: how the dynamic variables move from second to second.

In most seconds nothing changes. So the kernel draws one uniform and multiplies up the chance of
"no change so far" until it falls below; only then does it look at the tables. This is the same
distribution as a draw for each variable in each second.
"""

from collections.abc import Mapping

import numpy as np

from ppl_nas.core.arrays import Array, Floats, Ints
from ppl_nas.core.compiling import inline_kernel, kernel
from ppl_nas.core.networks import Family, next_name, sort_families
from ppl_nas.models.encounters.model import EncounterModel


class Dynamics:
    """A model's transition tables, laid out flat. ``names`` is the order of sampling."""

    def __init__(self, model: EncounterModel) -> None:
        self._families = sort_families(model._probabilities(model.transition))
        present = {next_name(name): name for name in model.dynamic}
        self.names = tuple(present[family.variable] for family in self._families)
        variables = [model.variable(name) for name in self.names]
        self._bins = np.array([variable.bins for variable in variables], dtype=np.int64)
        self._tables = np.concatenate([[], *(family.table.ravel() for family in self._families)])
        self._offsets = np.cumsum([0, *(family.table.size for family in self._families)])
        self._ranges = np.zeros((len(variables), max(self._bins, default=0), 3))
        for ranges, variable in zip(self._ranges, variables, strict=True):
            low, width = variable.ranges()
            resample_rate = variable.resample_rate * (width > 0)
            ranges[: variable.bins] = np.column_stack([low, width, resample_rate])
        # Row j: how far each present bin, then each next bin, moves the place in table j.
        slots = [*self.names, *(family.variable for family in self._families)]
        self._strides = np.zeros((len(variables), len(slots)), dtype=np.int64)
        for row, family in zip(self._strides, self._families, strict=True):
            row[:] = [_strides(family).get(slot, 0) for slot in slots]

    def start(self, codes: Mapping[str, Ints], values: Mapping[str, Array], keys: Array) -> Ints:
        """All that :meth:`run` needs for each encounter, one row each."""
        rows = np.empty((len(keys), 3 * len(self.names) + 1), dtype=np.int64)
        for j, (name, family) in enumerate(zip(self.names, self._families, strict=True)):
            static = [p for p in family.parents if p in codes and p not in self.names]
            rows[:, 3 * j] = self._offsets[j] + sum(codes[p] * _strides(family)[p] for p in static)
            rows[:, 3 * j + 1] = codes[name]
            rows[:, 3 * j + 2] = np.asarray(values[name], dtype=np.float64).view(np.int64)
        rows[:, -1] = keys
        return rows

    def run(self, start: Ints, duration_s: int) -> Floats:
        """Values by variable, second and encounter."""
        series = np.full((len(self.names), duration_s + 1, len(start)), np.nan)
        tables = self._tables, self._strides, self._bins, self._ranges
        _run(start, start.view(np.float64), *tables, series)
        _carry_forward(series)
        return series


def _strides(family: Family) -> dict[str, int]:
    shape = family.table.shape
    return {name: int(np.prod(shape[axis + 1 :])) for axis, name in enumerate(family.parents)}


@inline_kernel
def _uniform(state: np.uint64) -> tuple[np.uint64, float]:
    """SplitMix64. Each encounter has its own stream, so any one can be flown again alone."""
    state += np.uint64(0x9E3779B97F4A7C15)
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@kernel
def _run(
    start: Ints,
    start_values: Floats,
    tables: Floats,
    strides: Ints,
    bins: Ints,
    ranges: Floats,
    series: Floats,
) -> None:
    """Write each value at the second when it is drawn, and nowhere else."""
    count, seconds = len(bins), series.shape[1]
    codes = np.empty(2 * count, dtype=np.int64)  # present bins, then next bins
    places = np.empty(count, dtype=np.int64)
    holds = np.empty(count)
    for i in range(len(start)):
        for j in range(count):
            codes[j] = codes[count + j] = start[i, 3 * j + 1]
            series[j, 0, i] = start_values[i, 3 * j + 2]
        state, threshold = _uniform(np.uint64(start[i, -1]))
        calm, t, stale = 1.0, 1, True
        while t < seconds:
            moved, calm_second = False, 1.0
            for j in range(count):
                if stale or moved:
                    place = start[i, 3 * j]
                    for slot in range(count + j):
                        place += strides[j, slot] * codes[slot]
                    places[j] = place
                    holds[j] = tables[place + codes[j]] * (1.0 - ranges[j, codes[j], 2])
                calm_second *= holds[j]
                calm *= holds[j]
                if calm <= threshold:
                    place, code = places[j], codes[j]
                    state, u = _uniform(state)
                    # Given a change: a new value in the same bin, or else another bin.
                    u = u * (1.0 - holds[j]) - (tables[place + code] - holds[j])
                    if u >= 0.0:
                        for other in range(bins[j]):
                            if other != codes[j] and tables[place + other] > 0.0:
                                code = other
                                u -= tables[place + other]
                                if u < 0.0:
                                    break
                        codes[count + j], moved = code, True
                    state, u = _uniform(state)
                    series[j, t, i] = ranges[j, code, 0] + ranges[j, code, 1] * u
                    state, threshold = _uniform(state)
                    calm = 1.0
            t, stale = t + 1, moved
            if moved:
                for j in range(count):
                    codes[j] = codes[count + j]
            else:
                while t < seconds and calm * calm_second > threshold:
                    calm *= calm_second
                    t += 1


@kernel
def _carry_forward(series: Floats) -> None:
    for j in range(len(series)):
        for t in range(1, series.shape[1]):
            before, now = series[j, t - 1], series[j, t]
            for i in range(len(now)):
                earlier, own = before[i], now[i]
                now[i] = own if own == own else earlier
