"""A batch of weighted encounters, whatever their origin."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppl_nas.core.arrays import Array, Floats, Ints
from ppl_nas.core.batching import Batch
from ppl_nas.models.encounters.process import Flights, Rows


@dataclass(frozen=True, eq=False)
class Drawn:
    """Features and weights. ``states`` flies the given rows; tracks are too large to keep."""

    values: dict[str, Array]
    log_weights: Floats
    states: Callable[[Rows], Floats]
    flights: Flights | None = None
    durations: Ints | None = None
    """Given for recorded encounters, which differ in length and have their own lead-in."""
    strata: tuple[int, ...] = ()
    """The rows at which a new stratum of fixed size starts."""

    def __len__(self) -> int:
        return len(self.log_weights)

    def chunks(self, size: int) -> Iterator[Rows]:
        """All rows, in groups of at most ``size`` that can be flown together."""
        if self.durations is None:
            yield from (slice(start, start + size) for start in range(0, len(self), size))
            return
        for duration in np.unique(self.durations):
            rows = np.flatnonzero(self.durations == duration)
            yield from np.split(rows, range(size, len(rows), size))


class Sampler(Protocol):
    """Where encounters come from."""

    @property
    def self_normalised(self) -> bool:
        """Whether the weights are known only up to a constant."""

    @property
    def aircraft(self) -> int:
        """How many aircraft fly in each encounter."""

    def draw(self, batch: Batch) -> Drawn:
        """The batch's encounters, which depend on nothing but its seed, start and size."""
