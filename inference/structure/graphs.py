"""Graphs as the searches hold them: for each variable, a bit set of its parents."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from ppl_nas.core.constraints import Constraints
from ppl_nas.core.errors import InputError

Graph = tuple[int, ...]


@lru_cache(maxsize=1 << 16)
def members(bits: int) -> tuple[int, ...]:
    """The variables in a bit set, in increasing order."""
    found = []
    while bits:
        lowest = bits & -bits
        found.append(lowest.bit_length() - 1)
        bits ^= lowest
    return tuple(found)


def subsets(bits: int) -> Iterator[int]:
    """Every subset of a bit set, each before its own subsets."""
    subset = bits
    while subset:
        yield subset
        subset = (subset - 1) & bits
    yield 0


def ancestors(graph: Sequence[int]) -> list[int]:
    """For each variable, those from which a path leads to it. The graph may have cycles."""
    reach = list(graph)
    for via in range(len(reach)):
        bit, above = 1 << via, reach[via]
        if above:
            reach = [own | above if own & bit else own for own in reach]
    return reach


@dataclass(frozen=True)
class Space:
    """The graphs that some constraints permit."""

    names: tuple[str, ...]
    allowed: Graph
    required: Graph
    max_parents: int
    children: tuple[int, ...]
    """The variables that are scored. The others are given, and have no parents."""

    @staticmethod
    def of(
        names: Sequence[str],
        constraints: Constraints,
        children: Sequence[str] | None,
        usual_limit: int,
    ) -> "Space":
        constraints._check_names(names)
        scored = set(names if children is None else children)
        depth, forbidden = constraints._depths(), set(constraints.forbidden)
        allowed, required = [0] * len(names), [0] * len(names)
        for i, child in enumerate(names):
            for j, parent in enumerate(names):
                backwards = child in depth and depth.get(parent, 0) > depth[child]
                if child in scored and i != j and not backwards:
                    allowed[i] |= ((parent, child) not in forbidden) << j
        for parent, child in constraints.required:
            if child not in scored:
                raise InputError(
                    f"the edge {parent} -> {child} is required, but {child} is in the first "
                    "time slice and cannot have parents"
                )
            required[names.index(child)] |= 1 << names.index(parent)
        indices = tuple(i for i, name in enumerate(names) if name in scored)
        limit = constraints.max_parents
        if limit is None:
            limit = max(usual_limit, *(parents.bit_count() for parents in required))
        limit = min(limit, len(names) - 1)
        return Space(tuple(names), tuple(allowed), tuple(required), limit, indices)

    def permits(self, child: int, parents: int) -> bool:
        """Whether a family meets the constraints, cycles apart."""
        return (
            not parents & ~self.allowed[child]
            and not self.required[child] & ~parents
            and parents.bit_count() <= self.max_parents
        )

    def parent_names(self, graph: Graph) -> dict[str, tuple[str, ...]]:
        """The parents of each scored variable, by name."""
        return {
            self.names[child]: tuple(self.names[i] for i in members(graph[child]))
            for child in self.children
        }
