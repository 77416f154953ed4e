import itertools

import numpy as np
import pytest
from pgmpy.inference import VariableElimination
from scipy import stats

from ppl_nas import Family, InputError, ResultWarning
from ppl_nas.core.networks import to_pgmpy
from ppl_nas.inference.sampling import importance_sampling, likelihood_weighting, sample_network
from ppl_nas.inference.sampling.elimination import marginal

PARENTS = {"e": "cd", "a": "", "b": "a", "c": "ab", "d": "b"}
BINS = {"a": 2, "b": 3, "c": 4, "d": 2, "e": 3}


@pytest.fixture(scope="module")
def families():
    rng = np.random.default_rng(0)
    return [
        Family(name, tuple(own), rng.dirichlet(np.full(BINS[name], 2.0), [BINS[p] for p in own]))
        for name, own in PARENTS.items()
    ]


@pytest.fixture(scope="module")
def network(families):
    return to_pgmpy(families)


@pytest.fixture(scope="module")
def joint(families):
    """By brute force, with axes a to e."""
    table = np.ones(list(BINS.values()))
    for index in itertools.product(*map(range, table.shape)):
        at = dict(zip(BINS, index, strict=True))
        for f in families:
            table[index] *= f.table[tuple(at[name] for name in (*f.parents, f.variable))]
    return table


def assert_follows(sample, table):
    """Every cell within its own standard error, allowing for the number of cells."""
    cells = np.ravel_multi_index([sample[name] - 1 for name in BINS], table.shape)
    assert not sample.weights[table.ravel()[cells] == 0].any()
    for cell in np.flatnonzero(table > 1e-3):
        found = sample.probability(cells == cell)
        assert abs(found.value - table.flat[cell]) < stats.norm.isf(1e-6) * found.standard_error


def with_marginal(joint, axis, wanted):
    shape = [-1 if own == axis else 1 for own in range(joint.ndim)]
    others = tuple(own for own in range(joint.ndim) if own != axis)
    return joint / joint.sum(others, keepdims=True) * np.reshape(wanted, shape)


METHODS = {
    "exact": lambda net, given: sample_network(net, 60_000, given=given, seed=1),
    "rejection": lambda net, given: sample_network(
        net, 60_000, given=given, method="rejection", seed=1
    ),
    "weighting": lambda net, given: likelihood_weighting(net, 60_000, given=given, seed=1),
}


@pytest.mark.parametrize("method", METHODS)
def test_forward_evidence_and_alternative_distributions(network, joint, method):
    assert_follows(METHODS[method](network, {}), joint)
    given_e = with_marginal(joint, 4, [0, 1, 0])
    assert_follows(METHODS[method](network, {"e": 2}), given_e)
    alternative = [0.5, 0.3, 0.2, 0]
    assert_follows(
        METHODS[method](network, {"e": 2, "c": alternative}), with_marginal(given_e, 2, alternative)
    )


def test_elimination_equals_pgmpy(families, network):
    expected = VariableElimination(network).query(["e", "a"], show_progress=False)
    values = expected.values if expected.variables == ["e", "a"] else expected.values.T
    assert marginal(families, ["e", "a"]) == pytest.approx(values)


def test_a_proposed_parent_still_drives_its_children(network, joint):
    sample = importance_sampling(network, 60_000, {"b": [0.7, 0.1, 0.2]}, seed=2)
    assert not sample.self_normalised
    assert_follows(sample, joint)
    given = importance_sampling(network, 60_000, {"b": [0.7, 0.1, 0.2]}, given={"e": 2}, seed=2)
    assert_follows(given, with_marginal(joint, 4, [0, 1, 0]))


def test_state_names_are_the_networks_own():
    weather = to_pgmpy([Family("sky", (), np.array([0.2, 0.8]))], {"sky": ["wet", "dry"]})
    assert set(sample_network(weather, 5, given={"sky": "wet"})["sky"]) == {"wet"}
    with pytest.raises(InputError, match="unknown state of sky 'damp'"):
        sample_network(weather, 5, given={"sky": "damp"})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("given", [{"x": 1, "y": 2}, {"x": 1, "y": [0.5, 0.5]}])
def test_impossible_evidence_is_refused(method, given):
    copies = to_pgmpy([Family("x", (), np.array([0.5, 0.5])), Family("y", ("x",), np.eye(2))])
    with pytest.raises(InputError, match="impossible"):
        METHODS[method](copies, given)


def test_a_table_too_large_for_exact_inference_is_refused_and_weighting_still_works():
    roots = [Family(f"x{i}", (), np.full(40, 1 / 40)) for i in range(6)]
    pairs = [
        Family(f"y{i}{j}", (f"x{i}", f"x{j}"), np.full((40, 40, 2), 0.5))
        for i, j in itertools.combinations(range(6), 2)
    ]
    network, given = to_pgmpy(roots + pairs), {family.variable: 1 for family in pairs}
    with pytest.raises(InputError, match="4,096,000,000 cells"):
        sample_network(network, 10, given=given)
    assert likelihood_weighting(network, 10, given=given).effective_size == pytest.approx(10)


def test_a_proposal_with_a_gap_warns(network):
    with pytest.warns(ResultWarning, match="misses states"):
        importance_sampling(network, 1000, {"b": [0.5, 0.5, 0]}, seed=1)
