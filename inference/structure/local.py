"""Searches that change one edge at a time: greedy thick thinning, and tabu hill climbing."""

import math
import random
from collections import deque
from collections.abc import Iterator
from itertools import combinations

from ppl_nas.inference.structure.exact import best_families
from ppl_nas.inference.structure.graphs import Graph, Space, ancestors, members
from ppl_nas.inference.structure.scorer import Scorer

WINDOW = 16
NEIGHBOUR_SETS = 64
MOST_SHAKEN = 5

Move = tuple[tuple[int, int], ...]
"""The new (child, parents) of the one or two families that change."""


def _additions(graph: Graph, space: Space, above: list[int]) -> Iterator[Move]:
    for child in space.children:
        if graph[child].bit_count() < space.max_parents:
            for parent in members(space.allowed[child] & ~graph[child]):
                if not above[parent] >> child & 1:
                    yield ((child, graph[child] | 1 << parent),)


def _removals(graph: Graph, space: Space) -> Iterator[Move]:
    for child in space.children:
        for parent in members(graph[child] & ~space.required[child]):
            yield ((child, graph[child] ^ 1 << parent),)


def _reversals(graph: Graph, space: Space, above: list[int]) -> Iterator[Move]:
    for child in space.children:
        indirect = 0
        for parent in members(graph[child]):
            indirect |= above[parent]
        for parent in members(graph[child] & ~space.required[child] & ~indirect):
            if space.permits(parent, graph[parent] | 1 << child):
                yield (child, graph[child] ^ 1 << parent), (parent, graph[parent] | 1 << child)


def _applied(graph: Graph, move: Move) -> Graph:
    changed = list(graph)
    for child, parents in move:
        changed[child] = parents
    return tuple(changed)


def _best_move(scorer: Scorer, graph: Graph, moves: list[Move]) -> tuple[Move, float]:
    """The move that gains most, and its gain. Of moves that tie, the first."""
    known = scorer.known
    scorer.scores(
        [(c, parents) for move in moves for c, parents in move if parents not in known[c]]
    )
    best: Move = ()
    highest = -math.inf
    for move in moves:
        gain = 0.0
        for child, parents in move:
            gain += known[child][parents] - known[child][graph[child]]
        if gain > highest + scorer.tolerance:
            best, highest = move, gain
    return best, highest


def greedy_thick_thinning(scorer: Scorer, space: Space) -> Graph:
    """Add the best edge while one helps; then remove the worst while that helps."""
    graph = space.required
    scorer.total(graph, space.children)
    for thickening in (True, False):
        while True:
            moves = (
                _additions(graph, space, ancestors(graph))
                if thickening
                else _removals(graph, space)
            )
            move, gain = _best_move(scorer, graph, list(moves))
            if gain <= scorer.tolerance:
                break
            graph = _applied(graph, move)
    return graph


def _climb(scorer: Scorer, space: Space, graph: Graph, tabu: int) -> Graph:
    """Take the best move, even downhill, until ``tabu`` moves in a row find no better graph."""
    scorer.total(graph, space.children)
    left: deque[tuple[int, int]] = deque(maxlen=2 * tabu)
    best, lead, stalled = graph, 0.0, 0
    while True:
        above, recent = ancestors(graph), set(left)
        moves = [
            *_additions(graph, space, above),
            *_removals(graph, space),
            *_reversals(graph, space, above),
        ]
        move, gain = _best_move(scorer, graph, moves)
        if lead + gain <= scorer.tolerance:
            # Only a move to a new best graph may bring back a family that was just left.
            move, gain = _best_move(scorer, graph, [m for m in moves if recent.isdisjoint(m)])
            stalled += 1
        if not move or (stalled > tabu and lead + gain <= scorer.tolerance):
            return best
        left.extend((child, graph[child]) for child, _ in move)
        graph, lead = _applied(graph, move), lead + gain
        if lead > scorer.tolerance:
            best, lead, stalled = graph, 0.0, 0


def _score_neighbourhoods(scorer: Scorer, space: Space, graph: Graph) -> None:
    """Score each variable under other sets of its neighbours, as if edges were turned round."""
    families = []
    for child in space.children:
        below = sum(1 << other for other in space.children if graph[other] >> child & 1)
        required = space.required[child]
        near = members((graph[child] | below) & space.allowed[child] & ~required)
        budget = NEIGHBOUR_SETS
        for size in range(space.max_parents - required.bit_count() + 1):
            budget -= math.comb(len(near), size)
            if budget < 0:
                break
            sets = combinations([1 << i for i in near], size)
            families += [(child, required | sum(extra)) for extra in sets]
    scorer.scores(families)


def _random_order(graph: Graph, space: Space, generator: random.Random) -> list[int]:
    """The scored variables, each after its ancestors."""
    above = ancestors(graph)
    rank = {child: generator.random() for child in space.children}
    latest = {
        child: max(rank.get(i, 0.0) for i in members(above[child] | 1 << child)) for child in rank
    }
    return sorted(rank, key=lambda child: (latest[child], above[child].bit_count()))


def _recombined(scorer: Scorer, space: Space, graph: Graph, generator: random.Random) -> Graph:
    """The best graph of the families scored so far; of many variables, a window at a time."""
    candidates = [
        {parents: score for parents, score in own.items() if space.permits(child, parents)}
        for child, own in enumerate(scorer.known)
    ]
    size = len(space.children)
    for start in [*range(0, size - WINDOW, WINDOW // 2), max(size - WINDOW, 0)]:
        order = _random_order(graph, space, generator)
        given = ~sum(1 << variable for variable in order[start:])
        chosen = best_families(order[start : start + WINDOW], given, candidates, scorer.tolerance)
        graph = _applied(graph, tuple((chosen or {}).items()))
    return graph


def _shaken(graph: Graph, space: Space, generator: random.Random) -> Graph:
    """The graph with the edges of a few random variables taken away."""
    loose = 0
    for _ in range(min(MOST_SHAKEN, len(space.children) // 3 or 1)):
        loose |= 1 << space.children[int(generator.random() * len(space.children))]
    return tuple(
        required | (0 if loose >> child & 1 else parents & ~loose)
        for child, (parents, required) in enumerate(zip(graph, space.required, strict=True))
    )


def tabu_search(scorer: Scorer, space: Space, tabu: int, restarts: int) -> Graph:
    """Climb; then climb again from recombined families or, if they are no better, after a shake."""
    # A fixed stream: the search is a function of its input, the same on every run.
    generator = random.Random(0)
    best = _climb(scorer, space, space.required, tabu)
    for _ in range(restarts):
        to_beat = scorer.total(best, space.children) + scorer.tolerance
        _score_neighbourhoods(scorer, space, best)
        start = _recombined(scorer, space, best, generator)
        if scorer.total(start, space.children) <= to_beat:
            start = _shaken(best, space, generator)
        found = _climb(scorer, space, start, tabu)
        if scorer.total(found, space.children) > to_beat:
            best = found
    return best
