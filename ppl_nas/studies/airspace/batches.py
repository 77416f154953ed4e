"""One batch of an airspace prediction, and the gathering of many into an outlook."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ppl_nas.core.arrays import Bools, Floats, Ints
from ppl_nas.core.batching import Batch
from ppl_nas.core.episodes import Episodes
from ppl_nas.core.labels import Label
from ppl_nas.core.sample import WeightedSample
from ppl_nas.core.seeding import derive_seed, seeded
from ppl_nas.core.stepping import initial_state
from ppl_nas.inference.prediction import Prediction
from ppl_nas.inference.prediction.joining import replay
from ppl_nas.inference.prediction.predictor import assemble
from ppl_nas.models.airspace import Airspace
from ppl_nas.models.airspace.fleet import Fleet
from ppl_nas.models.airspace.initial import SEVEN_STATES
from ppl_nas.models.airspace.model import KINDS
from ppl_nas.studies.airspace.counting import Counts, Sightings, key_of_kind, keyed, split_key
from ppl_nas.studies.airspace.outlook import AirspaceOutlook, Risk, mean_of, never, positions, share

MOST_CURVE_TIMES = 361
MOST_MAP_POINTS = 35_000


@dataclass(frozen=True, eq=False)
class Part:
    """What a batch says of one airspace. ``record`` is its keys, episodes and history, if kept."""

    sightings: Sightings
    moments: Floats
    record: tuple[Ints, Episodes, Floats] | None


class Job:
    """Flies each of the airspaces on the same random numbers."""

    def __init__(
        self,
        airspaces: Sequence[Airspace],
        times: Floats,
        labels: Mapping[str, Label],
        record: bool,
    ) -> None:
        self.scenario = airspaces[0].scenario
        self.times, self.labels, self.record = times, labels, record
        self._fleets = [(airspace, Fleet(airspace)) for airspace in airspaces]
        fleet = self._fleets[0][1]
        self.batch_size, self.bodies = fleet.batch_size, fleet.bodies
        self.curve_times = times[_thinned(len(times), MOST_CURVE_TIMES)]
        self.mapped = _thinned(len(times), min(max(MOST_MAP_POINTS // fleet.bodies, 4), 61))

    def __call__(self, batch: Batch) -> list[Part]:
        return [self._fly(airspace, fleet, batch) for airspace, fleet in self._fleets]

    def paths(self, history: Floats) -> dict[str, Floats]:
        """Views of a history under the model's names, each of shape (samples, times, bodies)."""
        by_entry, aircraft = history.transpose(1, 3, 0, 2), len(self.scenario.flights)
        paths = dict(zip(SEVEN_STATES, by_entry[..., :aircraft], strict=True))
        if self.scenario.weather:
            paths["cell_lat"], paths["cell_lon"] = by_entry[:2, ..., aircraft:]
        return paths

    def _fly(self, airspace: Airspace, fleet: Fleet, batch: Batch) -> Part:
        with seeded(batch.seed), torch.no_grad():
            state = initial_state(airspace, batch.size)
            keep = self.record or bool(self.labels)
            flown = fleet.fly(state, self.times, self.mapped, derive_seed(batch.seed, 1), keep)
            own = replay(self.labels, self.times, self.paths(flown.history)) if keep else {}
        events = [flown.events]
        for kind, seen in enumerate(own.values(), len(KINDS)):
            events.append(np.tile([kind, -1, 0], (len(seen.sample), 1)))
        episodes = Episodes.concatenate([flown.episodes, *own.values()], [0] * len(events))
        keys, episodes = keyed(np.concatenate(events), episodes)
        sightings = Sightings.of(keys, episodes, batch.size, self.curve_times)
        return Part(
            sightings, flown.moments, (keys, episodes, flown.history) if self.record else None
        )


class Gathering:
    """Adds up the parts of one airspace, in order."""

    def __init__(self, job: Job) -> None:
        self._job, self._ids = job, job.scenario.ids
        self._kinds = (*KINDS, *job.labels)
        self._counts = Counts(job.curve_times)
        self._moments: Floats = np.zeros(())
        self._records: list[tuple[Ints, Episodes, Floats]] = []
        self._starts: list[int] = []
        self.n = 0

    def add(self, part: Part) -> None:
        self._counts.add(part.sightings)
        self._moments = self._moments + part.moments
        if part.record is not None:
            self._records.append(part.record)
            self._starts.append(self.n)
        self.n += part.sightings.size

    @property
    def keys(self) -> list[int]:
        """``unsafe`` and each kind, seen or not, and then each case that was seen."""
        whole = key_of_kind(np.arange(-1, len(self._kinds))).tolist()
        return list(dict.fromkeys([*whole, *sorted(self._counts.rows)]))

    def risk(self, key: int) -> Risk:
        kind, ids = self._name(key)
        counts, row = self._counts, self._counts.rows.get(key)
        if row is None:
            return never(kind, ids, counts.times, self.n)
        hits = int(counts.first[row].sum())
        total, squares = counts.sums_s[row].tolist()
        earliest_s, latest_s = counts.extremes_s[row].tolist()
        at, first = counts.changes[row, :-1].cumsum() / self.n, counts.first[row] / self.n
        mean = mean_of(total, squares, hits)
        return Risk(
            kind, ids, share(hits, self.n), counts.times, at, first, mean, earliest_s, latest_s
        )

    def outlook(self, seed: int) -> AirspaceOutlook:
        job, aircraft = self._job, len(self._ids)
        risks = {key: self.risk(key) for key in self.keys}
        unsafe, *others = risks.values()
        cases = sorted(others[len(self._kinds) :], key=lambda risk: -risk.probability.value)
        means, times = self._moments / self.n, job.times[job.mapped]
        cells = tuple(cell.id for cell in job.scenario.weather)
        return AirspaceOutlook(
            scenario=job.scenario,
            n=self.n,
            unsafe=unsafe,
            kinds=dict(zip(self._kinds, others, strict=False)),
            details=tuple(cases),
            aircraft=positions(self._ids, times, means[:, :aircraft]),
            weather=positions(cells, times, means[:, aircraft:]),
            samples=self._samples(risks, seed) if job.record else None,
        )

    def _name(self, key: int) -> tuple[str, tuple[str, ...]]:
        number, aircraft, other = split_key(key)
        kind, scenario = self._kinds[number] if number >= 0 else "unsafe", self._job.scenario
        if aircraft < 0:
            return kind, ()
        if kind == "low_fuel":
            return kind, (self._ids[aircraft],)
        parties = scenario.flights if kind == "conflict" else getattr(scenario, kind)
        return kind, (self._ids[aircraft], parties[other].id)

    def _samples(self, risks: Mapping[int, Risk], seed: int) -> Prediction:
        keys, parts, histories = zip(*self._records, strict=True)
        all_keys, seen = np.concatenate(keys), Episodes.concatenate(parts, self._starts)
        order = np.argsort(all_keys, kind="stable")
        ordered, episodes = all_keys[order], {}
        for key, risk in risks.items():
            rows = order[ordered.searchsorted(key) : ordered.searchsorted(key, side="right")]
            episodes[risk.name] = Episodes(seen.sample[rows], seen.enter[rows], seen.leave[rows])
        history = histories[0] if len(histories) == 1 else np.concatenate(histories, axis=-1)
        weights = WeightedSample({}, np.zeros(self.n))
        return assemble(self._job.times, weights, episodes, self._job.paths(history), {}, seed)


def _thinned(count: int, most: int) -> Bools:
    """At most so many evenly spaced times, the first and the last among them."""
    kept: Bools = np.arange(count) % math.ceil((count - 1) / (most - 1)) == 0
    kept[-1] = True
    return kept
