"""Counts from sequences: steps between time slices, and moves within a bin."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from ppl_nas.core.arrays import Ints
from ppl_nas.core.counts import CountTable, check_boundaries, collapsed
from ppl_nas.core.errors import InputError
from ppl_nas.core.networks import next_name

SUB_BINS = 3


def steps_of(sequence: ArrayLike | None, rows: int) -> Ints:
    """The rows whose successor belongs to the same sequence."""
    labels = np.zeros(rows) if sequence is None else np.asarray(sequence)
    if labels.shape != (rows,):
        raise InputError(f"expected {rows:,} sequence labels, one a row, not {labels.size:,}")
    return np.flatnonzero(labels[1:] == labels[:-1])


def count_steps(rows: CountTable, dynamic: Sequence[str], steps: Ints) -> CountTable:
    """The transition table of rows that are still in time order."""
    following = rows._codes[rows._positions(dynamic)].take(steps + 1, axis=1)
    states, boundaries = dict(rows.states), dict(rows.boundaries)
    for name in dynamic:
        if next_name(name) in states:
            raise InputError(f"{next_name(name)} is needed for the next value of {name}; rename it")
        states[next_name(name)] = states[name]
        if name in boundaries:
            boundaries[next_name(name)] = boundaries[name]
    codes = np.concatenate([rows._codes.take(steps, axis=1), following])
    return collapsed(
        replace(rows, states=states, _codes=codes, counts=rows.counts[steps], boundaries=boundaries)
    )


@dataclass(frozen=True)
class SubBinMoves:
    """Of the steps within one bin, how many ``moved`` to another third of it and how many not.

    These are the statistics of a resample rate (ATC-344, section 4.2). They add across chunks.
    """

    moved: int = 0
    stayed: int = 0

    @staticmethod
    def from_sequences(
        values: ArrayLike, boundaries: Sequence[float], *, sequence: ArrayLike | None = None
    ) -> "SubBinMoves":
        """Count the steps of continuous values that are one time step apart.

        Values past the outer boundaries are left out. So is a bin with zero strictly inside it,
        where an encounter model always gives zero and never resamples.
        """
        series = np.asarray(values, dtype=np.float64)
        edges = np.array(check_boundaries("the variable", boundaries))
        if series.ndim != 1 or not np.isfinite(series).all() or len(edges) < 2:
            raise InputError("a resample rate needs one column of finite values, and a bin")
        bins = np.searchsorted(edges[1:-1], series, side="right")
        low, high = edges[bins], edges[bins + 1]
        usable = (series >= low) & (series <= high) & ~((low < 0) & (high > 0))
        thirds = np.minimum(np.floor((series - low) / (high - low) * SUB_BINS), SUB_BINS - 1)
        now = steps_of(sequence, len(series))
        now = now[(bins[now] == bins[now + 1]) & usable[now] & usable[now + 1]]
        moved = int((thirds[now] != thirds[now + 1]).sum())
        return SubBinMoves(moved, len(now) - moved)

    def __add__(self, other: "SubBinMoves") -> "SubBinMoves":
        return SubBinMoves(self.moved + other.moved, self.stayed + other.stayed)

    @property
    def resample_rate(self) -> float:
        """The chance per step of a new uniform draw in the bin, or 0 if no step was seen.

        One new draw in three lands in the same third, so this is 3/2 of the share that moved.
        """
        steps = self.moved + self.stayed
        return min(1.0, self.moved / steps * SUB_BINS / (SUB_BINS - 1)) if steps else 0.0


@dataclass(frozen=True, eq=False)
class SequenceCounts:
    """The counts of sequences: their first rows, their steps, and the moves within bins."""

    initial: CountTable
    transition: CountTable
    moves: Mapping[str, SubBinMoves] = field(default_factory=dict)

    def __add__(self, other: "SequenceCounts") -> "SequenceCounts":
        none = SubBinMoves()
        moves = {
            name: self.moves.get(name, none) + other.moves.get(name, none)
            for name in {**self.moves, **other.moves}
        }
        return SequenceCounts(
            self.initial + other.initial, self.transition + other.transition, moves
        )

    @property
    def dynamic(self) -> tuple[str, ...]:
        """The variables that have a next value."""
        following = set(self.transition.names) - set(self.initial.names)
        return tuple(name for name in self.initial.names if next_name(name) in following)
