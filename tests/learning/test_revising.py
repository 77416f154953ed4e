from itertools import permutations

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from ppl_nas import Family, InputError, ResultWarning
from ppl_nas.inference.sampling import sample_network
from ppl_nas.inference.structure import (
    Constraints,
    fit_structure,
    refine_structure,
    refit_structure,
)
from ppl_nas.io.counts import read_counts, read_sequences
from ppl_nas.io.encounters import read_encounter_model
from ppl_nas.models.encounters import EncounterModel, Variable
from ppl_nas.studies.learning import refine_encounter_model, update_encounter_model

PERSISTENCE = [(name, f"{name}_next") for name in ("hdot_1", "hdot_2", "psidot_1", "psidot_2")]


@pytest.fixture(scope="module")
def models(reference_data):
    return reference_data / "encounter-models"


@pytest.fixture
def small_model():
    variables = (Variable("L", 2), Variable("v", 3, (0, 100, 200, 300), 0.05))
    initial = (Family("L", (), np.array([6.0, 6.0])), Family("v", ("L",), np.full((2, 3), 2.0)))
    return EncounterModel(variables, initial, (Family("v_next", ("v",), 10 * np.eye(3)),))


def test_refining_cor_v1_finds_eight_edges_and_the_file_samples(models, cli, tmp_path):
    out = tmp_path / "refined.txt"
    result = cli("encounters", "refine", models / "cor_v1.txt", "--out", out, "--json").json
    assert result["score_transition"] == pytest.approx(-9_235_767.672, abs=1e-3)
    assert round(result["changes"]["transition"]["gain"]) == 18_976
    layer = [("L", child) for _, child in PERSISTENCE]
    assert set(map(tuple, result["transition"]["edges"])) == {*PERSISTENCE, *layer}
    assert result["score_initial"] > -6_353_395.416
    again = refine_encounter_model(out)
    assert again.to_dict()["score_initial"] == pytest.approx(result["score_initial"], abs=1e-6)
    assert again.changes["initial"]["added"] == ()
    n, expected = 50_000, np.array([194_779, 164_300, 27_406, 2_608, 3_984]) / 393_077
    layers = sample_network(read_encounter_model(out).initial_network(), n, seed=1)["L"]
    assert (np.abs(np.bincount(layers)[1:] / n - expected) < 4 * np.sqrt(expected / n)).all()
    sampled = cli(
        "encounters", "sample", out, "-n", 20, "--out", tmp_path / "drawn.csv", "--seed", 1
    )
    assert sampled.code == 0, sampled.err


@pytest.mark.parametrize(
    ("edges", "score", "parameters"),
    [
        ([], -85_671_547.421, 32),
        (PERSISTENCE, -9_248_435.506, 288),
        (
            [*PERSISTENCE, *((f"hdot_{i}_next", f"psidot_{i}_next") for i in "12")],
            -9_250_312.784,
            1440,
        ),
    ],
)
def test_the_report_s_transition_candidates(models, edges, score, parameters):
    structure = refit_structure(read_encounter_model(models / "cor_v1.txt").transition, edges)
    assert structure.score == pytest.approx(score, abs=1e-3)
    assert structure.parameters == parameters


def test_a_family_that_is_not_stored_is_refused_by_name(models):
    model, edge = models / "cor_v1.txt", ("A", "hdot_1_next")
    with pytest.raises(InputError, match=r"the family hdot_1_next \| A cannot be scored"):
        refine_encounter_model(model, constraints=Constraints(required=[edge]))
    with pytest.raises(InputError, match=r"candidate 'mine': the family hdot_1_next \| A, hdot_1"):
        refine_encounter_model(model, candidates={"mine": [edge, *PERSISTENCE]})


@pytest.mark.parametrize("seed", range(3))
def test_refining_equals_brute_force_on_the_joint(random_counts, seed):
    counts = random_counts(seed)
    parents = {"x0": [], "x1": ["x0"], "x2": ["x0", "x1"], "x3": ["x2"]}
    tables = [{child, *own} for child, own in parents.items()]
    pairs = [pair for pair in permutations(parents, 2) if any(set(pair) <= t for t in tables)]
    scores = []
    for chosen in np.ndindex(*[2] * len(pairs)):
        graph = nx.DiGraph([pair for pair, taken in zip(pairs, chosen, strict=True) if taken])
        stored = all(any({v, *graph.predecessors(v)} <= t for t in tables) for v in graph)
        if stored and nx.is_directed_acyclic_graph(graph):
            scores.append(fit_structure(counts, graph.edges).score)
    refined = refine_structure(counts.families(parents))
    assert refined.score == pytest.approx(max(scores), rel=1e-12)
    for family in refined.families:
        assert np.array_equal(family.table, counts.family(family.variable, family.parents).table)


def test_a_table_of_fewer_observations_is_not_taken_for_a_better_fit():
    families = (Family("a", (), np.array([500.0, 500.0])), Family("b", ("a",), 50 * np.eye(2)))
    with pytest.warns(ResultWarning, match="disagree on the counts of a"):
        result = refine_encounter_model(
            EncounterModel((Variable("a", 2), Variable("b", 2)), families)
        )
    assert result.initial.structure.edges == (("a", "b"),)
    assert result.changes["initial"]["gain"] == 0


@pytest.mark.filterwarnings("ignore:the .* tables disagree")
@pytest.mark.parametrize(
    "name", ["uncor_1200code_v2p1", "skydiving_v1", "terminal_v3_opensky_encounter_model"]
)
def test_refining_never_loses_score_or_observations(models, name):
    model = read_encounter_model(models / f"{name}.txt")
    result = refine_encounter_model(model)
    assert all(change["gain"] >= 0 for change in result.changes.values())
    pairs = zip(
        model.initial + model.transition,
        result.model.initial + result.model.transition,
        strict=True,
    )
    assert all(np.array_equal(a.rows.sum(axis=0), b.rows.sum(axis=0)) for a, b in pairs)


def test_updating_adds_the_new_counts(small_model):
    new = pd.DataFrame({"v": [250.0, 100.0], "L": [2, 1], "id": ["a", "b"], "n": [7, 1]})
    result = update_encounter_model(small_model, new, count_column="n")
    assert result.model.initial[1].table.tolist() == [[2, 3, 2], [2, 2, 9]]
    assert np.array_equal(result.model.transition[0].table, 10 * np.eye(3))
    assert result.changes["initial"]["max_change"] == pytest.approx(10 / 16 - 1 / 3)


def test_sequences_update_both_networks(small_model):
    new = pd.DataFrame({"id": [1, 1, 1], "L": [1, 1, 1], "v": [50, 150, 160]})
    counts = read_sequences(new, sequence_column="id", dynamic=["v"], like=small_model)
    model = update_encounter_model(small_model, counts).model
    assert model.initial[0].table.tolist() == [7, 6]
    assert model.transition[0].table.tolist() == [[10, 1, 0], [0, 11, 0], [0, 0, 10]]


def test_an_update_never_guesses_at_bins(small_model):
    bins = pd.DataFrame({"L": [1, 2], "v": [3, 2]})
    with pytest.raises(InputError, match="--binned"):
        update_encounter_model(small_model, bins)
    assert read_counts(bins, like=small_model, binned=True).family("v").table.tolist() == [0, 1, 1]
    with pytest.raises(InputError, match="column 'L': holds 0, where bins 1 to 2"):
        update_encounter_model(small_model, pd.DataFrame({"L": [0], "v": [50]}))
    with pytest.raises(InputError, match="cut v at different points"):
        update_encounter_model(small_model, read_counts(bins, cuts={"v": [2.5, 9]}))
    with pytest.warns(ResultWarning, match="100% of v lies outside"):
        update_encounter_model(small_model, pd.DataFrame({"L": [1], "v": [900]}))
