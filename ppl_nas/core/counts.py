"""Sparse count tables: how often each combination of states was seen.

Only combinations that occur are stored, each once, so the cost of anything done with a table
follows the number of its cells and not the size of its counts.
"""

import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ppl_nas.core.arrays import Floats, Ints
from ppl_nas.core.errors import InputError, require_count, unknown
from ppl_nas.core.networks import Family, check_table_size
from ppl_nas.core.provenance import Source

if TYPE_CHECKING:
    import pandas as pd

MAX_STATES = 256
MAX_TOTAL = 2.0**53

Codes = NDArray[np.uint8]
Edges = tuple[float, ...]


@dataclass(frozen=True, eq=False, repr=False)
class CountTable:
    """Counts of combinations of discrete variables. Make one with :meth:`from_bins`, or read one.

    ``states`` lists each variable's states. A variable that was cut from a continuous one has the
    states 1, 2, ..., and its bins' boundaries are in ``boundaries``. ``counts`` has one positive
    entry for each cell. Tables add: ``january + february``.
    """

    states: Mapping[str, tuple[Hashable, ...]]
    _codes: Codes
    counts: Floats
    boundaries: Mapping[str, Edges] = field(default_factory=dict)
    sources: tuple[Source, ...] = ()
    warnings: tuple[str, ...] = ()
    _reading: Mapping[str, object] = field(default_factory=dict)

    @staticmethod
    def from_bins(
        columns: Mapping[str, ArrayLike],
        bins: Mapping[str, int],
        *,
        counts: ArrayLike | None = None,
        source: Source | None = None,
    ) -> "CountTable":
        """Count rows of bin numbers, from 1. ``bins`` names the variables and gives their sizes.

        Each row counts once, or as often as ``counts`` says; fractions are allowed.
        """
        codes = bin_codes(columns, bins)
        states = {name: tuple(range(1, size + 1)) for name, size in bins.items()}
        weights = checked_counts(counts, codes.shape[1])
        return collapsed(CountTable(states, codes, weights, sources=(source,) if source else ()))

    @staticmethod
    def from_sequences(
        columns: Mapping[str, ArrayLike],
        bins: Mapping[str, int],
        *,
        dynamic: Sequence[str],
        sequence: ArrayLike | None = None,
        source: Source | None = None,
    ) -> "CountTable":
        """Count steps: each row, with the next row's bin of each dynamic ``x`` as ``x_next``.

        Rows are one time step apart. No step is counted where ``sequence``, a label for each
        row, changes.
        """
        from ppl_nas.core.counts_sequences import count_steps, steps_of

        codes = bin_codes(columns, bins)
        states = {name: tuple(range(1, size + 1)) for name, size in bins.items()}
        rows = CountTable(states, codes, np.ones(codes.shape[1]), {}, (source,) if source else ())
        return count_steps(rows, dynamic, steps_of(sequence, codes.shape[1]))

    @staticmethod
    def merge(tables: Iterable["CountTable"]) -> "CountTable":
        """The sum of tables of the same variables. A generator is consumed as it goes."""
        held: list[CountTable] = []
        for table in tables:
            held.append(table)
            # Joining only when the backlog matches the sum keeps the total work linear.
            if sum(map(len, held[1:])) > len(held[0]) or len(held) > 1000:
                held = [_joined(held)]
        if not held:
            raise InputError("there are no count tables to merge")
        return held[0] if len(held) == 1 else _joined(held)

    def __add__(self, other: "CountTable") -> "CountTable":
        return _joined([self, other])

    def __len__(self) -> int:
        return len(self.counts)

    def __repr__(self) -> str:
        return f"CountTable({self.total:,.0f} in {len(self):,} cells of {', '.join(self.names)})"

    @property
    def names(self) -> tuple[str, ...]:
        """The variables."""
        return tuple(self.states)

    @property
    def bins(self) -> dict[str, int]:
        """Each variable's number of states."""
        return {name: len(states) for name, states in self.states.items()}

    @property
    def total(self) -> float:
        """The number of observations."""
        return float(self.counts.sum())

    def select(self, names: Sequence[str]) -> "CountTable":
        """The table of some of the variables, summed over the others."""
        codes = self._codes[self._positions(names)]
        boundaries = {name: own for name, own in self.boundaries.items() if name in names}
        states = {name: self.states[name] for name in names}
        return collapsed(replace(self, states=states, _codes=codes, boundaries=boundaries))

    def with_counts(self, counts: ArrayLike) -> "CountTable":
        """The same cells with other counts, such as ``table.counts / 2``."""
        weights = checked_counts(counts, len(self))
        kept = np.flatnonzero(weights)
        return replace(self, _codes=self._codes.take(kept, axis=1), counts=weights[kept])

    def family(self, variable: str, parents: Sequence[str] = ()) -> Family:
        """The dense counts of one variable given its parents."""
        positions = self._positions([*parents, variable])
        shape = [len(self.states[name]) for name in (*parents, variable)]
        check_table_size(variable, shape)
        index = cell_keys([self._codes[i] for i in positions], shape)
        table = np.bincount(index, self.counts, minlength=math.prod(shape)).astype(np.float64)
        return Family(variable, tuple(parents), table.reshape(shape))

    def families(self, parents: Mapping[str, Sequence[str]]) -> tuple[Family, ...]:
        """The counts of a given structure: one family for each key of ``parents``."""
        return tuple(self.family(variable, own) for variable, own in parents.items())

    def added_to(self, families: Iterable[Family]) -> tuple[Family, ...]:
        """Families of counts, updated with these counts. The structure stays as it is."""
        updated = []
        for old in families:
            new = self.family(old.variable, old.parents)
            for name, size in zip((*old.parents, old.variable), old.table.shape, strict=True):
                if self.states[name] != tuple(range(1, size + 1)):
                    raise InputError(
                        f"the states of {name} must be the model's bins 1 to {size}, "
                        f"not {listed(self.states[name])}"
                    )
            updated.append(replace(old, table=old.table + new.table))
        return tuple(updated)

    def to_pandas(self, *, count_column: str = "count") -> "pd.DataFrame":
        """One row for each cell: a categorical column for each variable, and the count."""
        import pandas as pd

        if count_column in self.states:
            raise InputError(f"a variable is named {count_column!r}; choose another count column")
        columns = {
            name: pd.Categorical.from_codes(codes.astype(np.int16), list(states))
            for (name, states), codes in zip(self.states.items(), self._codes, strict=True)
        }
        return pd.DataFrame({**columns, count_column: self.counts})

    def _positions(self, names: Sequence[str]) -> list[int]:
        if isinstance(names, str) or not len(names):
            raise InputError(f"expected a list of variables, not {names!r}")
        for name in names:
            if name not in self.states:
                raise unknown("variable", name, self.names)
            if list(names).count(name) > 1:
                raise InputError(f"{name} is named twice among {', '.join(names)}")
        return [self.names.index(name) for name in names]


def listed(items: Sequence[object], most: int = 12) -> str:
    """The first few items, for a message."""
    return ", ".join(map(str, items[:most])) + (", ..." if len(items) > most else "")


_INTERVAL = re.compile(r"[(\[](-?(?:inf|\d+(?:\.\d*)?(?:e[-+]?\d+)?)), ?[^,]+[)\]]")


def sorted_states(states: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """Numbers by size, then intervals such as ``(2, 10]`` by their start, then the rest as text."""

    def rank(state: Hashable) -> tuple[int, float, str]:
        if isinstance(state, int | float):
            return 0, state, ""
        interval = _INTERVAL.fullmatch(text := str(state))
        return (1, float(interval[1]), text) if interval else (2, 0, text)

    return tuple(sorted(states, key=rank))


def bin_codes(columns: Mapping[str, ArrayLike], bins: Mapping[str, int]) -> Codes:
    """Bins from 1 as codes from 0, with a row for each variable."""
    if not bins:
        raise InputError("a count table needs at least one variable")
    codes: list[Codes] = []
    for name, size in bins.items():
        require_count(f"the number of bins of {name}", size)
        if size > MAX_STATES:
            raise InputError(f"{name} has {size:,} bins, over the limit of {MAX_STATES}")
        if name not in columns:
            raise unknown("column", name, columns)
        values = np.asarray(columns[name])
        if values.ndim != 1 or values.dtype.kind not in "iuf":
            raise InputError(f"{name} must be one column of bin numbers")
        if codes and len(values) != len(codes[0]):
            raise InputError(f"{name} has {len(values):,} rows, not {len(codes[0]):,}")
        good = (values >= 1) & (values <= size)
        if values.dtype.kind == "f":
            good &= values == np.floor(values)
        if not good.all():
            row = int(good.argmin())
            cause = f"{name} is {values[row]}, which is not a bin from 1 to {size}"
            raise InputError(cause, place=f"row {row + 1}")
        codes.append((values - 1).astype(np.uint8))
    return np.stack(codes)


def checked_counts(counts: ArrayLike | None, rows: int) -> Floats:
    """One count for each row, by default 1."""
    weights = np.ones(rows) if counts is None else np.asarray(counts, dtype=np.float64)
    if weights.shape != (rows,):
        raise InputError(f"expected {rows:,} counts, one for each row, not {weights.size:,}")
    for row in np.flatnonzero(~((weights >= 0) & (weights <= MAX_TOTAL)))[:1]:
        cause = f"a count must be between 0 and 2^53, not {weights[row]:g}"
        raise InputError(cause, place=f"row {row + 1}")
    return weights


def cell_keys(columns: Sequence[Codes] | Codes, sizes: Sequence[int]) -> Ints:
    """Keys that order rows lexically. They are flat indices while the table has under 2^62."""
    keys, span = np.zeros(len(columns[0]), dtype=np.int64), 1
    for column, size in zip(columns, sizes, strict=True):
        if span * size >= 2**62:
            distinct, keys = np.unique(keys, return_inverse=True)
            span = len(distinct)
        keys *= size
        keys += column
        span *= size
    return keys


def collapsed(rows: CountTable) -> CountTable:
    """The table with equal rows added up and empty ones left out, in one canonical order."""
    if not len(rows):
        return rows
    keys = cell_keys(rows._codes, list(rows.bins.values()))
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    counts = np.add.reduceat(rows.counts[order], starts)
    kept = counts > 0
    return replace(rows, _codes=rows._codes.take(order[starts[kept]], axis=1), counts=counts[kept])


def check_boundaries(name: str, boundaries: Sequence[float]) -> Edges:
    """Finite numbers that increase."""
    try:
        edges = tuple(float(edge) for edge in boundaries)
    except (TypeError, ValueError):
        raise InputError(f"the cut points of {name} must be a list of numbers") from None
    if not all(map(math.isfinite, edges)) or any(a >= b for a, b in pairwise(edges)):
        raise InputError(f"the cut points of {name} must be finite and must increase")
    return edges


def _joined_boundaries(name: str, tables: Sequence[CountTable]) -> Edges:
    cuts = [table.boundaries.get(name, ()) for table in tables]
    if not all(cuts) or len({own[1:-1] for own in cuts}) > 1:
        raise InputError(
            f"the tables cut {name} at different points; read their files together, "
            "or give each the same cut points"
        )
    return (min(own[0] for own in cuts), *cuts[0][1:-1], max(own[-1] for own in cuts))


def _joined(tables: Sequence[CountTable]) -> CountTable:
    first = tables[0]
    for table in tables:
        if odd := sorted(set(table.names) ^ set(first.names)):
            raise InputError(f"only some of the tables have {listed(odd)}, so they cannot be added")
    states, columns = {}, []
    for name in first.names:
        spellings = {table.states[name] for table in tables}
        union = (
            first.states[name] if len(spellings) == 1 else sorted_states(set().union(*spellings))
        )
        if len(union) > MAX_STATES:
            raise InputError(f"{name} has {len(union):,} states, over the limit of {MAX_STATES}")
        code = {state: index for index, state in enumerate(union)}
        parts = []
        for table in tables:
            recoded = np.array([code[state] for state in table.states[name]], dtype=np.uint8)
            own = table._codes[table.names.index(name)]
            parts.append(own if table.states[name] == union else recoded[own])
        states[name] = union
        columns.append(np.concatenate(parts))
    cut = [name for name in first.names if any(name in table.boundaries for table in tables)]
    rows = CountTable(
        states,
        np.stack(columns),
        np.concatenate([table.counts for table in tables]),
        {name: _joined_boundaries(name, tables) for name in cut},
        tuple(dict.fromkeys(source for table in tables for source in table.sources)),
        tuple(dict.fromkeys(text for table in tables for text in table.warnings)),
    )
    return collapsed(rows)
