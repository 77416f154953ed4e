"""Predict unsafe states for a whole airspace."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace

import numpy as np

from ppl_nas.core.batching import cut_batches, map_batches
from ppl_nas.core.cluster import Cluster
from ppl_nas.core.errors import InputError, require_count, warn
from ppl_nas.core.labels import Label
from ppl_nas.core.provenance import Provenance, Source
from ppl_nas.core.seeding import resolve_seed
from ppl_nas.core.timeline import time_grid
from ppl_nas.inference.prediction.predictor import choose_labels
from ppl_nas.io.airspace import read_scenario
from ppl_nas.io.tables import TableInput
from ppl_nas.models.airspace import Airspace, Change, Flight, Minima, Scenario
from ppl_nas.models.airspace.flights import PERFORMANCE
from ppl_nas.models.airspace.initial import SEVEN_STATES
from ppl_nas.models.airspace.limits import abridged
from ppl_nas.models.airspace.model import KINDS
from ppl_nas.studies.airspace.batches import Gathering, Job
from ppl_nas.studies.airspace.outlook import AirspaceOutlook, mean_of
from ppl_nas.studies.airspace.results import AirspaceResult, Difference, WhatIf

MAX_RECORD_BYTES = 2**31
POLAR_LAT = 88.0
FEW_PARTICLES = 30

_ASSUMED = Source(
    "default aircraft performance",
    notice="Inertias, fuel burn and the low-fuel limit are assumed, unless the scenario sets them.",
)


def predict_airspace(
    scenario: Scenario | TableInput,
    *,
    n: int = 1000,
    horizon: float = 600.0,
    minima: Minima | None = None,
    what_if: Sequence[Change] = (),
    labels: Mapping[str, Label] | None = None,
    record: bool = False,
    seed: int | None = None,
    cluster: Cluster | None = None,
) -> AirspaceResult:
    """The probability and first time of each unsafe state within ``horizon`` seconds.

    Args:
        minima: Takes the place of the scenario's own.
        what_if: Changes to compare with the baseline, all together, on common random numbers.
        labels: Further kinds of unsafe state. They see the seven states of an :class:`Airspace`.
        record: Keep every sample's path and episodes, as ``result.samples``.
    """
    require_count("n", n)
    scenario = scenario if isinstance(scenario, Scenario) else read_scenario(scenario)
    if minima is not None:
        scenario = replace(scenario, minima=minima)
    changes = (what_if,) if isinstance(what_if, Change) else tuple(what_if)
    airspaces = [Airspace(scenario)] + ([Airspace(scenario, changes=changes)] if changes else [])
    own_labels = choose_labels({}, labels)
    for name in own_labels.keys() & {"unsafe", *KINDS}:
        raise InputError(f"the label {name!r} is built in; give yours another name")
    job = Job(airspaces, time_grid(0.0, horizon, scenario.step_s), own_labels, record)
    _check_memory(job, n * len(airspaces) if record else min(n, job.batch_size) * bool(own_labels))
    seed = resolve_seed(seed)

    gatherings, in_both = [Gathering(job) for _ in airspaces], Counter[int]()
    for parts in map_batches(job, cut_batches(n, job.batch_size, seed), "Predicting", cluster):
        for gathering, part in zip(gatherings, parts, strict=True):
            gathering.add(part)
        if changes:
            before, after = (part.sightings for part in parts)
            shared = np.intersect1d(before.cases, after.cases, assume_unique=True)
            in_both.update((shared // before.size).tolist())
    baseline, *changed = (gathering.outlook(seed) for gathering in gatherings)
    comparison = None
    if changes:
        differences = _differences(gatherings[0], gatherings[1], in_both)
        comparison = WhatIf(changes=changes, outlook=changed[0], differences=differences)

    doubts = (*scenario.warnings, *_doubts(baseline))
    for message in doubts:
        warn(message)
    settings = {
        "n": int(n),
        "horizon_s": float(horizon),
        "step_s": scenario.step_s,
        "minima": asdict(scenario.minima),
        "wind": asdict(scenario.wind),
        "noise": dict(scenario.noise),
        "what_if": [asdict(change) for change in changes],
        "labels": list(own_labels),
    }
    sources = scenario.sources + ((_ASSUMED,) if _uses_defaults(scenario.flights) else ())
    return AirspaceResult(
        **vars(baseline),
        what_if=comparison,
        provenance=Provenance(sources, seed, settings),
        warnings=doubts,
    )


def _check_memory(job: Job, samples_held: int) -> None:
    size = 8 * len(SEVEN_STATES) * job.bodies * len(job.times) * samples_held
    if size > MAX_RECORD_BYTES:
        raise InputError(
            f"keeping every path would take {size / 2**30:.1f} GB, over the limit of "
            f"{MAX_RECORD_BYTES / 2**30:g} GB; use fewer samples or a shorter horizon"
        )


def _differences(
    baseline: Gathering, changed: Gathering, in_both: Mapping[int, int]
) -> dict[str, Difference]:
    """A sample's own difference is -1, 0 or 1, so three counts give the mean and its error."""
    found, n = [], baseline.n
    for key in dict.fromkeys([*baseline.keys, *changed.keys]):
        before, after = baseline.risk(key), changed.risk(key)
        lost, gained = (round(it.probability.value * n) - in_both[key] for it in (before, after))
        found.append(Difference(before, after, mean_of(gained - lost, gained + lost, n)))
    found.sort(key=lambda it: -abs(it.change.value) if it.baseline.ids else -2.0)
    return {it.baseline.name: it for it in found}


def _doubts(outlook: AirspaceOutlook) -> list[str]:
    where = outlook.aircraft
    thin = [
        flight.posterior is not None and flight.posterior.effective_size < FEW_PARTICLES
        for flight in outlook.scenario.flights
    ]
    reasons = {
        "near a pole, where a held heading is a tight spiral": (np.abs(where.lat) > POLAR_LAT).any(
            0
        ),
        "predicted to descend below sea level, as the model has no landings": (
            (where.alt_ft[-1] < 0) & (where.alt_ft[-1] < where.alt_ft[0] - 100)
        ),
        f"started from under {FEW_PARTICLES} effective particles, so with too little spread": thin,
    }
    doubts = []
    for reason, flags in reasons.items():
        ids = [where.ids[row] for row in np.flatnonzero(flags)]
        if ids:
            doubts.append(f"{len(ids)} aircraft {reason}: {abridged(ids)}")
    return doubts


def _uses_defaults(flights: Sequence[Flight]) -> bool:
    defaults = {it.name: it.default for it in fields(Flight) if it.name in PERFORMANCE}
    return any(getattr(flight, k) == value for flight in flights for k, value in defaults.items())
