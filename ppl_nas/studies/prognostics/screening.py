"""Filter readings, and take back one that the readings after it contradict.

A filter takes a wrong reading if some very fast wear would explain it, and then refuses every
right one that follows. Only those later readings can show which was at fault.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from ppl_nas.core.readings import Readings
from ppl_nas.inference.filtering import FilterStep, ParticleFilter, UnscentedFilter

WITNESSES = 2
"""How many readings must contradict one, and be explained without it."""

MOST_HELD = 12

Tracker = ParticleFilter | UnscentedFilter
Stage = tuple[FilterStep, Tracker]


def screened(tracker: Tracker, readings: Readings) -> Iterator[Stage]:
    """For each reading, what it did and the filter as it then stood."""
    held: list[Stage] = []  # From the last reading that was taken, the suspect, on.
    before: Tracker | None = None
    for index in range(len(readings)):
        step, after = _stage(tracker, readings, index)
        if step.explained and not _blank(readings, index):
            yield from held
            held, before = [], tracker
        held.append((step, after))
        settled = before is None or len(held) == MOST_HELD
        if before is not None and sum(not step.explained for step, _ in held) == WITNESSES:
            rows = range(index + 1 - len(held), index + 1)
            held, settled = _without_first(before, readings, rows) or held, True
        tracker = held[-1][1]
        if settled:
            yield from held
            held, before = [], None
    yield from held


def _stage(tracker: Tracker, readings: Readings, index: int, *, skip: bool = False) -> Stage:
    # An update replaces a filter's arrays and changes none, so a shallow copy is enough.
    after = copy(tracker)
    time, values, inputs = readings.row(index)
    return after.update(time, {} if skip else values, inputs=inputs), after


def _blank(readings: Readings, index: int) -> bool:
    return all(np.isnan(column[index]).all() for column in readings.sensors.values())


def _without_first(tracker: Tracker, readings: Readings, rows: range) -> list[Stage] | None:
    """The stages with the first of ``rows`` left out, if that explains all of the others."""
    step, tracker = _stage(tracker, readings, rows[0], skip=True)
    note = f"the readings after it contradict the reading at time {step.time:g}; it was left out"
    stages = [(replace(step, explained=False, warnings=(*step.warnings, note)), tracker)]
    for index in rows[1:]:
        stages.append(_stage(stages[-1][1], readings, index))
        if not stages[-1][0].explained:
            return None
    return stages
