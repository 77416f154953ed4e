"""Work in fixed batches, in this process or on a Dask cluster.

A batch's seed follows from the job's seed and the batch's index, and results come back in order.
So a figure does not depend on where the batches ran::

    for part in map_batches(work, cut_batches(n, 10_000, seed), "Sampling", cluster):
        total += part
"""

from collections.abc import Callable, Generator, Iterable, Sized
from dataclasses import dataclass
from typing import TypeVar

from ppl_nas.core.cluster import Cluster
from ppl_nas.core.errors import InputError, require_count
from ppl_nas.core.progress import track
from ppl_nas.core.seeding import derive_seed

Item = TypeVar("Item")
Output = TypeVar("Output")

MAX_BATCHES = 10_000_000


@dataclass(frozen=True)
class Batch:
    """Samples ``start`` to ``start + size`` of a job."""

    index: int
    start: int
    size: int
    seed: int


def cut_batches(total: int, size: int, seed: int) -> list[Batch]:
    """Cut ``total`` samples into batches of ``size``; the last may be smaller."""
    require_count("the number of samples", total)
    if total > size * MAX_BATCHES:
        raise InputError(f"{total:,} samples are over the limit of {size * MAX_BATCHES:,}")
    return [
        Batch(index, start, min(size, total - start), derive_seed(seed, index))
        for index, start in enumerate(range(0, total, size))
    ]


def map_batches(
    work: Callable[[Item], Output],
    items: Iterable[Item],
    description: str,
    cluster: Cluster | None = None,
) -> Generator[Output, None, None]:
    """Yield ``work(item)`` for each item in order, holding only a few results at a time."""
    results = map(work, items) if cluster is None else cluster.map(work, items)
    return track(results, description, len(items) if isinstance(items, Sized) else None)
