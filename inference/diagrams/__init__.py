"""Exact probabilities of Boolean functions with shared events, by binary decision diagrams.

Build the diagram once, then evaluate it as often as you like::

    diagram = DecisionDiagram(tree)
    diagram.probability()                                    # with the tree's own figures
    diagram.probability({"mains": np.linspace(0, 0.1, 1000)})  # a thousand vectors at once
    diagram.importance().birnbaum
    diagram.cut_sets().count
"""

from ppl_nas.inference.diagrams.building import NodeLimitError
from ppl_nas.inference.diagrams.cut_sets import CutSet, CutSets
from ppl_nas.inference.diagrams.diagram import DecisionDiagram, Importance

__all__ = ["CutSet", "CutSets", "DecisionDiagram", "Importance", "NodeLimitError"]
