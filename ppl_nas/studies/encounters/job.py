"""One risk study's batches: how each is drawn, flown and summed, wherever it runs."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ppl_nas.core.arrays import Floats, Ints
from ppl_nas.core.batching import Batch
from ppl_nas.core.errors import InputError, unknown
from ppl_nas.core.estimates import Tally
from ppl_nas.core.provenance import Source
from ppl_nas.core.seeding import derive_seed
from ppl_nas.io.digest import digest_of
from ppl_nas.io.user_code import load_object
from ppl_nas.models.avoidance.guard import LogicFault
from ppl_nas.models.avoidance.logics import NOT_TCAS, TcasLike, no_logic
from ppl_nas.models.avoidance.loop import Equipment
from ppl_nas.models.avoidance.motion import flight_plan
from ppl_nas.models.avoidance.pilots import Pilot
from ppl_nas.models.avoidance.sensors import Sensor
from ppl_nas.models.avoidance.view import AircraftState, Logic
from ppl_nas.models.encounters.separation import with_lead_in
from ppl_nas.models.encounters.tracks import long_table, to_lanes
from ppl_nas.studies.encounters.adaptive import AdaptiveSampler, event_scores
from ppl_nas.studies.encounters.drawn import Drawn, Sampler
from ppl_nas.studies.encounters.evaluation import ClosedLoopBatch, Outcomes, evaluate_unequipped

if TYPE_CHECKING:
    import pandas as pd

LOGICS: dict[str, Logic] = {"none": no_logic, "tcas-like": TcasLike}
WORST_KEPT = 10
NEAR_MISS_CLOSENESS = 1.5

Record = dict[str, Any]
Part = TypeVar("Part", Sensor, Pilot)


def resolve_logic(logic: str | Logic) -> tuple[Logic, Source]:
    """The logic that a name, ``FILE.py:OBJECT`` or an object stands for."""
    source = None
    found: Any = logic
    if isinstance(logic, str) and ".py" in logic:
        found, source = load_object(logic)
        source = replace(source, name=f"{source.name}:{logic.rpartition(':')[2]}")
    elif isinstance(logic, str):
        if logic not in LOGICS:
            raise unknown("logic", logic, [*LOGICS, "FILE.py:OBJECT"])
        found = LOGICS[logic]
    if not callable(found):
        raise InputError(f"a logic must be a function or a class, not {type(found).__name__}")
    name = next((name for name, own in LOGICS.items() if own is found), None)
    if name is not None:
        return found, source or Source(name, notice=NOT_TCAS if found is TcasLike else None)
    return found, source or Source(
        getattr(found, "__name__", type(found).__name__), digest_of(found)
    )


def resolve_part(kind: type[Part], choice: Part | Mapping[str, float] | str | None) -> Part:
    """The sensor or pilot that an object, its settings or ``FILE.py:OBJECT`` stands for."""
    found: Any = load_object(choice)[0] if isinstance(choice, str) else choice
    name = kind.__name__.lower()
    if found is None or isinstance(found, Mapping):
        known = [field.name for field in fields(kind)]
        for setting, value in (found or {}).items():
            if setting not in known:
                raise unknown(f"setting of the {name}", setting, known)
            if not isinstance(value, Real):
                raise InputError(f"the {name}'s {setting} must be a number, not {value!r}")
        return kind(**found or {})
    try:
        part: Part = found() if isinstance(found, type) else found
        inspect.signature(part.start).bind(*list(inspect.signature(kind.start).parameters)[1:])
    except (AttributeError, TypeError) as error:
        raise InputError(f"a {name} needs a start() as {kind.__name__} has: {error}") from error
    return part


@dataclass(frozen=True, eq=False)
class Totals:
    """What is kept of some batches. Totals add."""

    tally: Tally
    worst: list[Record]
    heaviest_near_miss: float
    """The largest weight of an encounter that was, or nearly was, an NMAC."""

    def __add__(self, other: "Totals") -> "Totals":
        worst = sorted(self.worst + other.worst, key=_severity)[:WORST_KEPT]
        heaviest = max(self.heaviest_near_miss, other.heaviest_near_miss)
        return Totals(self.tally + other.tally, worst, heaviest)


def _severity(outcomes: Mapping[str, Any]) -> Any:
    """Smaller is worse: closeness with the logic, if there is one."""
    if "closeness_one" in outcomes:
        return np.minimum(outcomes["closeness_one"], outcomes["closeness_both"])
    return outcomes["closeness"]


@dataclass(frozen=True, eq=False)
class Job:
    """An encounter's id is the seed, its number in the run, and a check on the settings."""

    sampler: Sampler
    equipment: Equipment | None
    ownship: int | None
    seed: int
    check: str

    def encounter_id(self, index: int) -> str:
        return f"{self.seed}-{index + 1}-{self.check}"

    def __call__(self, batch: Batch) -> Totals:
        drawn = self.sampler.draw(batch)
        outcomes, weights = self.outcomes(drawn, batch), np.exp(drawn.log_weights)
        events = {name: column for name, column in outcomes.items() if column.dtype == bool}
        normalised = self.sampler.self_normalised
        tally = Tally.of(events, weights, self_normalised=normalised, strata=drawn.strata)
        severity = np.where(weights > 0, _severity(outcomes), np.inf)
        kept = min(WORST_KEPT, int(np.count_nonzero(weights)))
        rows = np.argpartition(severity, max(kept - 1, 0))[:kept]
        columns = drawn.values | outcomes | {"weight": weights}
        worst = [
            {"id": self.encounter_id(batch.start + row)}
            | {name: column[row].item() for name, column in columns.items()}
            for row in rows[np.argsort(severity[rows])].tolist()
        ]
        heaviest = weights[severity < NEAR_MISS_CLOSENESS].max(initial=0.0)
        return Totals(tally, worst, float(heaviest))

    def outcomes(self, drawn: Drawn, batch: Batch) -> Outcomes:
        if self.equipment is None:
            return evaluate_unequipped(drawn)
        with self._naming_the_encounter(batch):
            return self._closed_loop(self.equipment, drawn, batch).evaluate()

    def tuning_draws(self, batch: Batch) -> tuple[Ints, Floats, Tally]:
        """For adaptive sampling: the classes, the event scores, and a tally of the NMACs."""
        assert isinstance(self.sampler, AdaptiveSampler)
        drawn, classes = self.sampler.draw_with_classes(batch)
        outcomes = self.outcomes(drawn, batch)
        events = {name: column for name, column in outcomes.items() if name.startswith("nmac")}
        weights = np.exp(drawn.log_weights)
        tally = Tally.of(events, weights, self_normalised=False, strata=drawn.strata)
        return classes, event_scores(outcomes), tally

    def replay(self, batch: Batch, row: int) -> "pd.DataFrame":
        """One encounter second by second, under each equipage."""
        import pandas as pd

        drawn = self.sampler.draw(batch)
        if self.equipment is None:
            states = drawn.states(np.array([row]))
            lead_in_s = int(evaluate_unequipped(drawn).get("lead_in_s", np.zeros(row + 1))[row])
            plan = flight_plan(to_lanes(with_lead_in(states, lead_in_s)), np.zeros(1, dtype=bool))
            flights = {"none": (plan[..., 0], np.zeros(plan.shape[:2]))}
        else:
            with self._naming_the_encounter(batch):
                lead_in_s, flights = self._closed_loop(self.equipment, drawn, batch).replay(row)
        tables = []
        for equipage, (lanes, senses) in flights.items():
            columns = dict(
                zip(AircraftState._fields, np.moveaxis(lanes, -1, 0)[:, None], strict=True)
            )
            table = long_table(columns | {"sense": senses[None].astype(int)})
            table["time_s"] -= lead_in_s
            table.insert(1, "equipped", equipage)
            tables.append(table.assign(encounter=self.encounter_id(batch.start + row)))
        return pd.concat(tables, ignore_index=True)

    def _closed_loop(self, equipment: Equipment, drawn: Drawn, batch: Batch) -> ClosedLoopBatch:
        return ClosedLoopBatch(drawn, equipment, self.ownship, derive_seed(batch.seed, 1))

    @contextmanager
    def _naming_the_encounter(self, batch: Batch) -> Iterator[None]:
        try:
            yield
        except LogicFault as fault:
            place = f"encounter {self.encounter_id(batch.start + fault.row)}"
            raise InputError(str(fault), place=place) from fault.__cause__
