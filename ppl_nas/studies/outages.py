"""From an outage log to reliability figures, with their uncertainty, and transition matrices.

result = analyse_outages("outages.csv", start="2015-01-01", end="2025-01-01", seed=1)
result.to_pandas()
result.unavailability     # a WeightedSample, which assess_availability takes
result.transitions["localizer"].mean
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime

import numpy as np
import pandas as pd

from ppl_nas.core.arrays import Bools, Floats
from ppl_nas.core.errors import InputError, require_count, warn
from ppl_nas.core.progress import track
from ppl_nas.core.provenance import Provenance
from ppl_nas.core.quantities import central_levels, require_amount, require_distinct
from ppl_nas.core.sample import WeightedSample
from ppl_nas.core.seeding import derive_seed, resolve_seed, seeded
from ppl_nas.inference.transitions import TransitionEstimate, estimate_transitions
from ppl_nas.io.outages import read_outages
from ppl_nas.io.tables import TableInput, TableOptions
from ppl_nas.models.airport import OutageHistory, OutageLog
from ppl_nas.models.airport.outage_log import FULL_OUTAGE, hours_within, merged
from ppl_nas.studies.columns import in_columns
from ppl_nas.studies.result import Result

__all__ = ["EquipmentYear", "OutageResult", "Reliability", "analyse_outages"]

CONDITIONS, ACTIONS = ("poor", "fair", "good"), ("low", "medium", "high")
_HOUR = np.timedelta64(1, "h")


@dataclass(frozen=True)
class Reliability:
    """One piece of equipment. Intervals are credible intervals; the rest is as observed.

    ``availability`` counts the outages that were chosen as failures. ``operational_availability``
    counts every entry of the log, scheduled or not, full or reduced.
    """

    equipment: str
    failures: int
    downtime_h: float
    scheduled_h: float
    reduced_service_h: float
    mtbf_h: float
    mttr_h: float
    availability: float
    operational_availability: float
    posterior_availability: float
    availability_interval: tuple[float, float]
    mtbf_h_interval: tuple[float, float]
    mttr_h_interval: tuple[float, float]
    hours_by_cause: Mapping[int, float]


@dataclass(frozen=True)
class EquipmentYear:
    """Twelve months of one piece of equipment: its condition, and the action taken on it."""

    equipment: str
    start: str
    availability: float
    scheduled_visits: int
    condition: str
    action: str


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OutageResult(Result):
    """Figures for each piece of equipment, and a transition estimate for each type."""

    start: str
    end: str
    level: float
    equipment: tuple[Reliability, ...]
    unavailability: WeightedSample
    years: tuple[EquipmentYear, ...]
    transitions: Mapping[str, TransitionEstimate]

    def to_pandas(self) -> pd.DataFrame:
        """One row for each piece of equipment."""
        return pd.DataFrame([asdict(item) for item in self.equipment])

    def _figures(self) -> Mapping[str, object]:
        keys = ("conditions", "actions", "counts", "mean", "unseen")
        return {
            "start": self.start,
            "end": self.end,
            "level": self.level,
            "equipment": [asdict(item) for item in self.equipment],
            "years": [asdict(year) for year in self.years],
            "transitions": {
                name: {key: getattr(estimate, key) for key in keys}
                for name, estimate in self.transitions.items()
            },
        }

    def _describe(self) -> str:
        header = ("equipment", "failures", "down h", "MTBF h", "MTTR h", "availability")
        rows = [
            (
                item.equipment,
                str(item.failures),
                f"{item.downtime_h:.2f}",
                f"{item.mtbf_h:,.1f}" if item.failures else "-",
                f"{item.mttr_h:.2f}" if item.failures else "-",
                f"{item.availability:.6f}",
                "{:.6f} to {:.6f}".format(*item.availability_interval),
                f"{item.operational_availability:.6f}",
            )
            for item in self.equipment
        ]
        moves = [
            (name, condition, action, f"{counts.sum():g}", "  ".join(f"{p:.2f}" for p in mean))
            for name, estimate in self.transitions.items()
            for (condition, action), counts, mean in zip(
                itertools.product(estimate.conditions, estimate.actions),
                np.concatenate(estimate.counts),
                np.concatenate(estimate.mean),
                strict=True,
            )
            if counts.any()
        ]
        parts = [
            f"Outages from {self.start} to {self.end}",
            in_columns((*header, f"{100 * self.level:g}% credible", "all causes"), rows),
        ]
        if moves:
            after = "next: " + ", ".join(next(iter(self.transitions.values())).conditions)
            parts.append("Yearly transitions (posterior means; rows never seen are left out)")
            parts.append(in_columns(("type", "condition", "action", "years", after), moves))
        return "\n\n".join(parts)


def analyse_outages(
    log: OutageLog | TableInput,
    *,
    start: str | datetime | None = None,
    end: str | datetime | None = None,
    count_scheduled: bool = False,
    count_reduced: bool = False,
    conditions: Sequence[str] = CONDITIONS,
    condition_edges: Sequence[float] = (0.99, 0.995),
    actions: Sequence[str] = ACTIONS,
    action_edges: Sequence[float] = (4, 12),
    alpha: float = 1.0,
    level: float = 0.95,
    n: int = 4000,
    seed: int | None = None,
    options: TableOptions | None = None,
) -> OutageResult:
    """MTBF, MTTR and availability over the period from ``start`` up to ``end`` (ISO dates).

    A failure is an unscheduled full outage, unless ``count_scheduled`` or ``count_reduced`` widen
    that. A year's condition follows from its availability by ``condition_edges``, and its action
    from its number of scheduled visits by ``action_edges``; a value on an edge goes up.
    """
    require_count("n", n)
    require_amount("alpha", alpha)
    if alpha == 0:
        raise InputError("alpha must be above zero, as a log seldom fills every row")
    _check_bins("condition", conditions, condition_edges, 1.0)
    _check_bins("action", actions, action_edges, np.inf)
    levels, seed = central_levels(level), resolve_seed(seed)
    if not isinstance(log, OutageLog):
        log = read_outages(log, options=options)
    first, last, doubts = _period(log, start, end)
    steps = range(last.year - first.year + 1)
    anniversaries = [day for k in steps if (day := first + pd.DateOffset(years=k)) <= last]
    year_edges = np.array([(day - first) / _HOUR for day in anniversaries])
    start_h, end_h = ((times - first.to_datetime64()) / _HOUR for times in (log.start, log.end))
    period_h = (last - first) / _HOUR
    inside = (start_h < period_h) & ((end_h > 0) | (start_h >= 0))
    if not inside.any():
        doubts.append("no entry of the log lies in the period; check the dates")
    scheduled, reduced = log.scheduled, log.interrupt != FULL_OUTAGE
    failing = (~scheduled | count_scheduled) & (~reduced | count_reduced)
    columns = (np.clip(start_h, 0, period_h), np.clip(end_h, 0, period_h), log.cause_code)
    pieces = pd.Series(log.equipment).groupby(log.equipment, sort=True).indices
    figures, draws, years = [], {}, []
    by_type: dict[str, list[list[EquipmentYear]]] = {}
    for number, (name, rows) in enumerate(track(pieces.items(), "Estimating", len(pieces))):
        kind, rows = str(log.equipment_type[rows[0]]), rows[inside[rows]]
        entries = _Entries(*(x[rows] for x in (*columns, scheduled, reduced, failing)))
        with seeded(derive_seed(seed, number)):
            reliability, draws[str(name)] = _reliability(str(name), entries, period_h, n, levels)
        figures.append(reliability)
        shares = 1 - hours_within(entries.spans(entries.failing), year_edges) / np.diff(year_edges)
        begun = np.searchsorted(entries.spans(entries.scheduled)[:, 0], year_edges)
        history = [
            EquipmentYear(
                str(name),
                day.date().isoformat(),
                share,
                visits,
                conditions[int(np.searchsorted(condition_edges, round(share, 12), "right"))],
                actions[int(np.searchsorted(action_edges, visits, "right"))],
            )
            for day, share, visits in zip(
                anniversaries, shares.tolist(), np.diff(begun).tolist(), strict=False
            )
        ]
        years += history
        by_type.setdefault(kind, []).append(history)
    transitions = {
        kind: estimate_transitions(
            [[year.condition for year in history] for history in histories],
            taken=[[year.action for year in history] for history in histories],
            conditions=conditions,
            actions=actions,
            alpha=alpha,
        )
        for kind, histories in by_type.items()
        if len(histories[0]) > 1
    }
    for doubt in doubts:
        warn(doubt)
    period = {"start": first.isoformat(sep=" "), "end": last.isoformat(sep=" ")}
    settings = {**period, "count_scheduled": count_scheduled, "count_reduced": count_reduced}
    settings |= {"condition_edges": list(condition_edges), "action_edges": list(action_edges)}
    return OutageResult(
        provenance=Provenance(
            (log.source,) if log.source else (),
            seed,
            {**settings, "alpha": alpha, "level": level, "n": n},
        ),
        warnings=tuple(doubts),
        start=period["start"],
        end=period["end"],
        level=level,
        equipment=tuple(figures),
        unavailability=WeightedSample(draws),
        years=tuple(years),
        transitions=transitions,
    )


@dataclass(frozen=True)
class _Entries:
    """One piece of equipment's entries, in hours from the start of the period."""

    start_h: Floats
    end_h: Floats
    cause_code: Floats
    scheduled: Bools
    reduced: Bools
    failing: Bools

    def spans(self, chosen: Bools | slice) -> Floats:
        return merged(self.start_h[chosen], self.end_h[chosen])

    def hours(self, chosen: Bools | slice) -> float:
        return float(np.diff(self.spans(chosen)).sum())


def _reliability(
    name: str, entries: _Entries, period_h: float, n: int, levels: list[float]
) -> tuple[Reliability, Floats]:
    import pyro

    repairs_h = np.diff(entries.spans(entries.failing))[:, 0]
    failures, downtime_h = len(repairs_h), float(repairs_h.sum())
    uptime_h = max(period_h - downtime_h, 0.0)
    with pyro.plate("draws", n):
        rate, mttr_h = (x.numpy() for x in OutageHistory(uptime_h, repairs_h).posterior())
    unavailability = rate * mttr_h / (1 + rate * mttr_h)

    def interval(values: Floats) -> tuple[float, float]:
        low, high = np.quantile(values, levels).tolist()
        return low, high

    codes = np.unique(entries.cause_code)
    return Reliability(
        equipment=name,
        failures=failures,
        downtime_h=downtime_h,
        scheduled_h=entries.hours(entries.scheduled),
        reduced_service_h=entries.hours(entries.reduced),
        mtbf_h=uptime_h / failures if failures else np.inf,
        mttr_h=downtime_h / failures if failures else np.nan,
        availability=uptime_h / period_h,
        operational_availability=1 - entries.hours(slice(None)) / period_h,
        posterior_availability=1 - float(unavailability.mean()),
        availability_interval=interval(1 - unavailability),
        mtbf_h_interval=interval(1 / rate),
        mttr_h_interval=interval(mttr_h),
        hours_by_cause={int(code): entries.hours(entries.cause_code == code) for code in codes},
    ), unavailability


def _period(
    log: OutageLog, start: str | datetime | None, end: str | datetime | None
) -> tuple[pd.Timestamp, pd.Timestamp, list[str]]:
    def moment(given: str | datetime | None, otherwise: np.datetime64) -> pd.Timestamp:
        try:
            time = datetime.fromisoformat(given) if isinstance(given, str) else given
            stamp = pd.Timestamp(otherwise if time is None else time)
        except (TypeError, ValueError):
            raise InputError(f"expected a date such as 2024-01-31, not {given!r}") from None
        return stamp if stamp.tz is None else stamp.tz_convert(None)

    first, last = moment(start, log.start.min()), moment(end, log.end.max())
    if not first < last:
        raise InputError(f"the period of the log must end ({last}) after it starts ({first})")
    if start is not None and end is not None:
        return first, last, []
    doubt = (
        f"the period of observation was taken from the entries ({first} to {last}), which "
        "understates MTBF and availability; state it with --start and --end"
    )
    return first, last, [doubt]


def _check_bins(kind: str, names: Sequence[str], edges: Sequence[float], most: float) -> None:
    require_distinct(kind, names)
    if len(names) != len(edges) + 1:
        raise InputError(f"{len(edges)} {kind} edges need {len(edges) + 1} names, not {len(names)}")
    if not (np.diff([0, *edges]) > 0).all() or max(edges, default=0) > most:
        limit = f", to at most {most:g}" if most < np.inf else ""
        raise InputError(f"the {kind} edges must rise from above 0{limit}, unlike {list(edges)}")
