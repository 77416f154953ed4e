"""Learning a Bayesian network's structure from counts."""

from ppl_nas.core.constraints import Constraints
from ppl_nas.core.counts import CountTable
from ppl_nas.core.counts_sequences import SequenceCounts, SubBinMoves
from ppl_nas.inference.structure.search import Structure, fit_structure, search_structure

__all__ = [
    "Constraints",
    "CountTable",
    "SequenceCounts",
    "Structure",
    "SubBinMoves",
    "fit_structure",
    "search_structure",
]
