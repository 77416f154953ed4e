"""Outages as the FAA logs them, and the downtime that they add up to."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ppl_nas.core.arrays import Array, Bools, Floats
from ppl_nas.core.errors import InputError
from ppl_nas.core.provenance import Source

FULL_OUTAGE = "FL"
INTERRUPT_CONDITIONS = (FULL_OUTAGE, "RS", "RE")
SCHEDULED_CODES, UNSCHEDULED_CODES = range(60, 70), range(80, 90)


class EntryError(InputError):
    """A fault in one entry of a log; a reader turns ``index`` into a line of its file."""

    index: int
    column: str


@dataclass(frozen=True, eq=False, repr=False)
class OutageLog:
    """One entry for each outage, as parallel sequences.

    ``cause_code`` is 60 to 69 (scheduled) or 80 to 89 (unscheduled). ``interrupt`` is FL (full
    outage), or RS or RE (reduced service). Equipment of one ``equipment_type`` shares a
    transition matrix; by default each piece is its own type.
    """

    _: KW_ONLY
    equipment: Any
    start: Any
    end: Any
    cause_code: Any
    interrupt: Any = None
    equipment_type: Any = None
    source: Source | None = None

    def __post_init__(self) -> None:
        size = len(self.equipment)
        if not size:
            raise InputError("the outage log has no entries")
        defaults = {"interrupt": [FULL_OUTAGE] * size, "equipment_type": self.equipment}
        kinds = {"start": "datetime64[us]", "end": "datetime64[us]", "cause_code": "float64"}
        for name in ("equipment", *kinds, *defaults):
            given = defaults[name] if getattr(self, name) is None else getattr(self, name)
            try:
                column = np.asarray(given, dtype=kinds.get(name, "str"))
            except (TypeError, ValueError) as error:
                raise InputError(str(error), place=name) from None
            if column.shape != (size,):
                raise InputError(f"needs {size} values, one for each entry", place=name)
            object.__setattr__(self, name, np.char.upper(column) if name == "interrupt" else column)
        self._check_entries()

    def __len__(self) -> int:
        return len(self.equipment)

    def __repr__(self) -> str:
        return f"OutageLog({len(self)} entries)"

    @property
    def scheduled(self) -> Bools:
        """Which entries have a scheduled cause."""
        return np.isin(self.cause_code, SCHEDULED_CODES)

    def _check_entries(self) -> None:
        _, first, piece = np.unique(self.equipment, return_index=True, return_inverse=True)
        codes = "cause code {cause_code:g} is neither scheduled (60-69) nor unscheduled (80-89)"
        respelt = "differs from an earlier entry's only in case or spacing; spell them alike"
        for column, faulty, cause in (
            ("start", np.isnat(self.start), "the time is missing"),
            ("end", np.isnat(self.end), "the time is missing"),
            ("end", self.end < self.start, "the outage ends ({end}) before it starts ({start})"),
            ("cause_code", ~self.scheduled & ~np.isin(self.cause_code, UNSCHEDULED_CODES), codes),
            (
                "interrupt",
                ~np.isin(self.interrupt, INTERRUPT_CONDITIONS),
                "the interrupt condition is FL, RS or RE, not {interrupt!r}",
            ),
            ("equipment", _respelt(self.equipment), "{equipment!r} " + respelt),
            ("equipment_type", _respelt(self.equipment_type), "{equipment_type!r} " + respelt),
            (
                "equipment_type",
                self.equipment_type != self.equipment_type[first][piece],
                "{equipment!r} has another type in an earlier entry",
            ),
        ):
            if faulty.any():
                index = int(faulty.argmax())
                entry = {k: v[index].item() for k, v in vars(self).items() if k != "source"}
                error = EntryError(cause.format(**entry), place=f"entry {index + 1}")
                error.index, error.column = index, column
                raise error


def _respelt(names: Array) -> Bools:
    """Where a name is another spelling of an earlier one, which would split its failures in two."""
    first: dict[str, str] = {}
    spellings = dict.fromkeys(names.tolist())
    later = [x for x in spellings if first.setdefault("".join(x.casefold().split()), x) != x]
    return np.isin(names, later)


def merged(start_h: Floats, end_h: Floats) -> Array:
    """The union of intervals, as rows of (start, end). Intervals that touch become one."""
    if not len(start_h):
        return np.empty((0, 2))
    order = np.argsort(start_h, kind="stable")
    starts, reach = start_h[order], np.maximum.accumulate(end_h[order])
    fresh = np.append(True, starts[1:] > reach[:-1])
    return np.column_stack([starts[fresh], reach[np.append(fresh[1:], True)]])


def hours_within(spans: Floats, edges_h: Floats) -> Floats:
    """How many hours of merged ``spans`` fall between each edge and the next."""
    clipped = np.clip(spans[:, :, None], edges_h[:-1], edges_h[1:])
    hours: Floats = (clipped[:, 1] - clipped[:, 0]).sum(axis=0)
    return hours
