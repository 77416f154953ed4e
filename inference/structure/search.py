"""Structure search on a count table, and the structure that it finds."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from ppl_nas.core.constraints import Constraints, Edge, as_edges
from ppl_nas.core.counts import CountTable
from ppl_nas.core.errors import InputError, require_count, unknown
from ppl_nas.core.networks import Family, check_table_size, to_pgmpy, topological_order
from ppl_nas.inference.scores import ScoreName, cell_prior, network_score
from ppl_nas.inference.structure.exact import exact_search
from ppl_nas.inference.structure.graphs import Graph, Space, members
from ppl_nas.inference.structure.local import greedy_thick_thinning, tabu_search
from ppl_nas.inference.structure.scorer import Scorer

if TYPE_CHECKING:
    from pgmpy.models import DiscreteBayesianNetwork

SearchName = Literal["tabu", "greedy", "exact"]

MAX_VARIABLES = 500
USUAL_MAX_PARENTS = 5
TABU = 5
RESTARTS = 6


@dataclass(frozen=True, eq=False, repr=False)
class Structure:
    """A graph with its families of counts, and its score in nats.

    In a transition network only the second slice has families; ``states`` covers both slices.
    """

    families: tuple[Family, ...]
    score: float
    states: Mapping[str, tuple[Hashable, ...]]
    _prior: tuple[ScoreName, float] = ("k2", 1.0)

    @staticmethod
    def _of(
        families: Iterable[Family],
        states: Mapping[str, tuple[Hashable, ...]],
        score: ScoreName,
        alpha: float,
    ) -> "Structure":
        own = tuple(families)
        return Structure(own, network_score(own, alpha, score=score), states, (score, alpha))

    def __repr__(self) -> str:
        size = f"{len(self.edges)} edges, {self.parameters:,} parameters"
        return f"Structure({size}, score {self.score:,.3f})"

    @property
    def parents(self) -> dict[str, tuple[str, ...]]:
        """The parents of each variable that has a family."""
        return {family.variable: family.parents for family in self.families}

    @property
    def edges(self) -> tuple[Edge, ...]:
        """Pairs (parent, child)."""
        return tuple((parent, child) for child, own in self.parents.items() for parent in own)

    @property
    def parameters(self) -> int:
        """The number of free parameters."""
        return sum(family.free_parameters for family in self.families)

    def to_pgmpy(self, *, alpha: float | None = None) -> "DiscreteBayesianNetwork":
        """The fitted network: the posterior mean under the score's prior, or ``alpha`` a cell.

        The first slice of a transition network has uniform placeholders.
        """
        return to_pgmpy(self._probabilities(alpha), self.states)

    def _probabilities(self, alpha: float | None = None) -> list[Family]:
        own = {
            f.variable: f.with_prior(
                cell_prior(*self._prior, f.table.size) if alpha is None else alpha
            )
            for f in self.families
        }
        return [
            own.get(name) or Family(name, (), np.full(len(states), 1 / len(states)))
            for name, states in self.states.items()
        ]


def search_structure(
    counts: CountTable,
    *,
    constraints: Constraints | None = None,
    children: Sequence[str] | None = None,
    search: SearchName = "tabu",
    score: ScoreName = "k2",
    alpha: float = 1.0,
    tabu: int = TABU,
    restarts: int = RESTARTS,
) -> Structure:
    """The best structure that a search finds. The same input always gives the same graph.

    ``search`` is ``"tabu"`` (hill climbing that goes on for ``tabu`` moves past a peak, and starts
    again ``restarts`` times), ``"greedy"`` (greedy thick thinning) or ``"exact"``. For a
    transition network, name the second slice as ``children``: only those get parents and a score.
    """
    space = space_of(counts, constraints, children)
    scorer = Scorer(counts, score, alpha)
    graph = _run_search(scorer, space, search, tabu, restarts)
    families = [scorer.family(child, graph[child]) for child in space.children]
    return Structure._of(families, counts.states, score, alpha)


def fit_structure(
    counts: CountTable,
    edges: Iterable[Sequence[str]],
    *,
    children: Sequence[str] | None = None,
    score: ScoreName = "k2",
    alpha: float = 1.0,
) -> Structure:
    """The counts and score of a given graph, whose ``edges`` are pairs (parent, child)."""
    check_counts(counts, children)
    parents = parents_of(edges, counts.names, counts.names if children is None else children)
    return Structure._of(counts.families(parents), counts.states, score, alpha)


def parents_of(
    edges: Iterable[Sequence[str]], names: Sequence[str], children: Sequence[str]
) -> dict[str, tuple[str, ...]]:
    """Each child's parents in an acyclic graph, in the order of ``names``."""
    pairs = as_edges(edges)
    for parent, child in pairs:
        for name in (parent, child):
            if name not in names:
                raise unknown("variable", name, names)
        if child not in children:
            raise InputError(f"{child} is in the first time slice, so it cannot have parents")
    known = set(pairs)
    parents = {c: tuple(p for p in names if (p, c) in known) for c in names if c in children}
    topological_order(parents)
    return parents


def check_counts(counts: CountTable, children: Sequence[str] | None = None) -> None:
    """Refuse a table that nothing can be learned from."""
    if not isinstance(counts, CountTable):
        raise InputError(f"expected a CountTable, not {type(counts).__name__}; see read_counts")
    if not len(counts):
        raise InputError("the count table is empty, so there is nothing to learn from")
    if len(counts.names) > MAX_VARIABLES:
        raise InputError(f"{len(counts.names):,} variables are over the limit of {MAX_VARIABLES}")
    if children is not None:
        counts._positions(children)


def space_of(
    counts: CountTable, constraints: Constraints | None, children: Sequence[str] | None
) -> Space:
    """The graphs to search."""
    check_counts(counts, children)
    space = Space.of(counts.names, constraints or Constraints(), children, USUAL_MAX_PARENTS)
    bins = list(counts.bins.values())
    for child in space.children:
        family = members(space.required[child] | 1 << child)
        check_table_size(counts.names[child], [bins[i] for i in family])
    return space


def _run_search(
    scorer: Scorer, space: Space, search: SearchName, tabu: int, restarts: int
) -> Graph:
    require_count("tabu", tabu, least=0)
    require_count("restarts", restarts, least=0)
    if search not in get_args(SearchName):
        raise unknown("search", search, get_args(SearchName))
    if search == "exact":
        return exact_search(scorer, space)
    if search == "greedy":
        return greedy_thick_thinning(scorer, space)
    return tabu_search(scorer, space, tabu, restarts)
