"""What the learning benchmarks share: draws from a network, and the peers' K2 hill climbing."""

import os
from pathlib import Path

import pandas as pd
import pyagrum
from pgmpy.causal_discovery import HillClimbSearch

from ppl_nas.inference.sampling import sample_network
from ppl_nas.io.encounters import read_encounter_model

MAX_PARENTS = 5


def cor_v1_network():
    folder = Path(os.environ["PPL_NAS_REFERENCE_DATA"])
    return read_encounter_model(folder / "encounter-models" / "cor_v1.txt").initial_network()


def draw(network, n, seed):
    return pd.DataFrame(sample_network(network, n, seed=seed).values)


def pyagrum_learner(text_frame, threads):
    learner = pyagrum.BNLearner(text_frame)
    learner.setNumberOfThreads(threads)
    learner.useGreedyHillClimbing()
    learner.useScoreK2()
    learner.setMaxIndegree(MAX_PARENTS)
    return learner


def pyagrum_edges(learner):
    return [(learner.nameFromId(a), learner.nameFromId(b)) for a, b in learner.learnDAG().arcs()]


def pgmpy_edges(frame, scoring_method="k2"):
    search = HillClimbSearch(
        scoring_method=scoring_method,
        max_indegree=MAX_PARENTS,
        return_type="dag",
        show_progress=False,
    )
    return list(search.fit(frame).causal_graph_.edges())
