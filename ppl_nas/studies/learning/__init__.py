"""Learning networks from counts, refining a parameter file, and updating one.

result = learn_network("counts.csv", count_column="count", max_parents=3, bootstrap=50)
result.edges, result.score, result.to_pgmpy()
result.write("network.bif")

refine_encounter_model("cor_v1").write("refined.txt")
update_encounter_model("cor_v1", "new_encounters.csv").write("updated.txt")
"""

from ppl_nas.studies.learning.learn import LearningResult, learn_network
from ppl_nas.studies.learning.networks import Candidate, LearnedNetwork
from ppl_nas.studies.learning.revise import (
    RevisionResult,
    refine_encounter_model,
    update_encounter_model,
)

__all__ = [
    "Candidate",
    "LearnedNetwork",
    "LearningResult",
    "RevisionResult",
    "learn_network",
    "refine_encounter_model",
    "update_encounter_model",
]
