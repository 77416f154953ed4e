"""Quantify a fault tree.

result = analyse_fault_tree("approach.xml", cut_sets=True, importance=True)
result.probability, result.min_cut_sets, result.importance.to_pandas()
"""

import itertools
from collections.abc import Mapping
from dataclasses import asdict, dataclass

import numpy as np

from ppl_nas.core.errors import InputError, require_count
from ppl_nas.core.provenance import Provenance
from ppl_nas.inference.diagrams import CutSet, DecisionDiagram, Importance, NodeLimitError
from ppl_nas.inference.diagrams.building import NODE_LIMIT
from ppl_nas.io.faulttree import read_fault_tree
from ppl_nas.io.files import PathLike
from ppl_nas.models.faulttree import FaultTree
from ppl_nas.studies.columns import in_columns
from ppl_nas.studies.result import Result

__all__ = ["FaultTreeResult", "analyse_fault_tree"]

_MEASURES = ("probability", "birnbaum", "fussell_vesely", "risk_achievement", "risk_reduction")
_FORMULAS = (
    "With P1 and P0 the top's probability when the event has failed and when it works:\n"
    "Birnbaum = P1 - P0, Fussell-Vesely = (P - P0) / P, achievement = P1 / P, reduction = P / P0."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FaultTreeResult(Result):
    """The top's exact probability. What was not asked for is ``None``."""

    tree: FaultTree
    probability: float
    nodes: int
    min_cut_sets: int | None
    cut_sets: tuple[CutSet, ...] | None
    importance: Importance | None

    def _ranking(self) -> list[dict[str, object]]:
        if self.importance is None:
            return []
        columns = vars(self.importance)
        return [
            {"event": self.importance.events[row], **{key: columns[key][row] for key in _MEASURES}}
            for row in np.argsort(-self.importance.fussell_vesely, kind="stable")
        ]

    def _figures(self) -> Mapping[str, object]:
        figures: dict[str, object] = {
            "top": self.tree.top,
            "probability": self.probability,
            "basic_events": len(self.tree.events),
            "gates": len(self.tree.gates),
            "nodes": self.nodes,
        }
        if self.cut_sets is not None:
            figures["min_cut_sets"] = self.min_cut_sets
            figures["cut_sets"] = [asdict(cut_set) for cut_set in self.cut_sets]
        if self.importance is not None:
            figures["importance"] = self._ranking()
        return figures

    def _describe(self) -> str:
        size = f"{len(self.tree.events):,} basic events, {len(self.tree.gates):,} gates"
        digits = 6 if self.probability < 0.9999 else 12
        parts = [f"P({self.tree.top}) = {self.probability:.{digits}g} ({size})"]
        if self.cut_sets is not None:
            parts.append(f"Minimal cut sets: {self.min_cut_sets:,}")
        if self.cut_sets:
            rows = [
                (f"{item.probability:.4g}", ", ".join(item.events) or "(nothing need fail)")
                for item in self.cut_sets
            ]
            parts.append(in_columns(("probability", "most probable sets"), rows, len(rows)))
        if self.importance is not None:
            header = (
                "event",
                "probability",
                "Birnbaum",
                "Fussell-Vesely",
                "achievement",
                "reduction",
            )
            ranked = [
                (str(row["event"]), *(f"{row[key]:.4g}" for key in _MEASURES))
                for row in self._ranking()
            ]
            parts += [in_columns(header, ranked), _FORMULAS]
        return "\n\n".join(parts)


def analyse_fault_tree(
    tree: FaultTree | PathLike,
    *,
    cut_sets: bool = False,
    importance: bool = False,
    listed: int = 20,
    top: str | None = None,
    mission_time_h: float | None = None,
    node_limit: int = NODE_LIMIT,
) -> FaultTreeResult:
    """The exact probability of a tree's top gate, and on request its cut sets and importances.

    Minimal cut sets are all counted, and the ``listed`` most probable are returned. ``top`` and
    ``mission_time_h`` apply to a tree that is read from a file.
    """
    require_count("the number of cut sets to list", listed, least=0)
    if not isinstance(tree, FaultTree):
        tree = read_fault_tree(tree, top=top, mission_time_h=mission_time_h)
    elif top is not None or mission_time_h is not None:
        raise InputError("top and mission_time_h apply to a file, not to a finished FaultTree")
    try:
        diagram = DecisionDiagram(tree, node_limit=node_limit)
        family = diagram.cut_sets() if cut_sets else None
    except NodeLimitError as error:
        error.file = tree.source.name if tree.source else None
        raise
    settings = {"top": tree.top, "mission_time_h": mission_time_h, "node_limit": node_limit}
    return FaultTreeResult(
        provenance=Provenance((tree.source,) if tree.source else (), None, settings),
        tree=tree,
        probability=float(diagram.probability()),
        nodes=diagram.nodes,
        min_cut_sets=None if family is None else family.count,
        cut_sets=None if family is None else tuple(itertools.islice(family, listed)),
        importance=diagram.importance() if importance else None,
    )
