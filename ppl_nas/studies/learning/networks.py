"""One learned network with its rivals and its diagnostics, as the studies report it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

from ppl_nas.core.constraints import Constraints, Edge, as_edges
from ppl_nas.core.errors import InputError, unknown
from ppl_nas.core.provenance import Source
from ppl_nas.inference.structure import ConvergencePoint, EdgeConfidence, Structure
from ppl_nas.io.counts.constraints import read_candidates, read_constraints
from ppl_nas.io.files import PathLike, reading

if TYPE_CHECKING:
    import pandas as pd

Graphs = Mapping[str, Iterable[Sequence[str]]]


@dataclass(frozen=True)
class Candidate:
    """A graph in a comparison: its score in nats, its edges, and its free parameters."""

    name: str
    score: float
    edges: tuple[Edge, ...]
    parameters: int

    @staticmethod
    def _of(name: str, structure: Structure) -> "Candidate":
        return Candidate(name, structure.score, structure.edges, structure.parameters)


@dataclass(frozen=True, eq=False)
class LearnedNetwork:
    """An initial or a transition network. ``candidates`` holds it and its rivals, best first.

    ``confidence`` and ``convergence`` are empty unless they were asked for. ``confidence`` lists
    every learned edge, and every other that a resample gave.
    """

    structure: Structure
    observations: float
    candidates: tuple[Candidate, ...]
    confidence: tuple[EdgeConfidence, ...] = ()
    convergence: tuple[ConvergencePoint, ...] = ()

    def __post_init__(self) -> None:
        ranked = tuple(sorted(self.candidates, key=lambda candidate: -candidate.score))
        object.__setattr__(self, "candidates", ranked)

    def to_pandas(self) -> "pd.DataFrame":
        """The comparison of candidates: name, score, number of edges, and parameters."""
        import pandas as pd

        return pd.DataFrame([{**asdict(c), "edges": len(c.edges)} for c in self.candidates])

    def _figures(self) -> dict[str, object]:
        return {
            "score": self.structure.score,
            "edges": self.structure.edges,
            "parameters": self.structure.parameters,
            "observations": self.observations,
            "candidates": [asdict(candidate) for candidate in self.candidates],
            "confidence": [vars(edge) for edge in self.confidence],
            "convergence": [asdict(point) for point in self.convergence],
        }

    def _describe(self, title: str) -> list[str]:
        structure = self.structure
        lines = [
            f"{title}: score {structure.score:,.3f}, {len(structure.edges)} edges, "
            f"{structure.parameters:,} parameters, {self.observations:,.0f} observations"
        ]
        shares = {
            (e.parent, e.child): f" ({e.directed.value:.0%}/{e.either_way.value:.0%})"
            for e in self.confidence
        }
        for child, parents in structure.parents.items():
            given = ", ".join(parent + shares.get((parent, child), "") for parent in parents)
            lines.append(f"  {child} <- {given}" if given else f"  {child}")
        if shares:
            lines.append("  (share of resamples with the edge this way round/either way)")
        width = max(len("Candidate"), *(len(candidate.name) for candidate in self.candidates))
        lines += ["", f"  {'Candidate':<{width}} {'Score':>20} {'Edges':>6} {'Parameters':>11}"]
        lines += [
            f"  {c.name:<{width}} {c.score:>20,.3f} {len(c.edges):>6} {c.parameters:>11,}"
            for c in self.candidates
        ]
        if self.convergence:
            lines += ["", f"  {'Observations':>14} {'Max change':>11} {'Mean change':>12}"]
            lines += [
                f"  {p.observations:>14,.0f} {p.max_change:>11.5f} {p.mean_change:>12.5f}"
                for p in self.convergence
            ]
        return [*lines, ""]


def as_constraints(given: Constraints | PathLike | None, max_parents: int | None) -> Constraints:
    """The constraints, or those of a file; ``max_parents`` overrides their own."""
    if not isinstance(given, Constraints):
        given = Constraints() if given is None else read_constraints(given)
    return given if max_parents is None else replace(given, max_parents=max_parents)


def constraint_settings(constraints: Constraints) -> dict[str, object]:
    """For the provenance."""
    return {key: value for key, value in vars(constraints).items() if key != "source"}


def as_graphs(
    given: Graphs | PathLike | None, names: Sequence[str]
) -> tuple[dict[str, tuple[Edge, ...]], Source | None]:
    """The user's candidates, or those of a file and its source, with their variables checked."""
    if given is not None and not isinstance(given, Mapping):
        graphs, source = read_candidates(given)
        with reading(given):
            return as_graphs(graphs, names)[0], source
    graphs = {str(title): as_edges(edges) for title, edges in (given or {}).items()}
    for title, edges in graphs.items():
        for name in (name for edge in edges for name in edge if name not in names):
            raise InputError(unknown("variable", name, names).cause, place=f"candidate {title!r}")
    return graphs, None


def rivals(
    graphs: Mapping[str, Sequence[Edge]],
    children: Sequence[str],
    fit: Callable[[Sequence[Edge]], Structure],
) -> list[Candidate]:
    """The graph with no edges, and each of the user's that has an edge into ``children``."""
    candidates = [Candidate._of("no edges", fit([]))]
    for title, edges in graphs.items():
        if (own := [edge for edge in edges if edge[1] in children]) or not edges:
            try:
                candidates.append(Candidate._of(title, fit(own)))
            except InputError as error:
                raise InputError(error.cause, place=f"candidate {title!r}") from None
    return candidates
