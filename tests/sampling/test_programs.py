import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from ppl_nas import InputError, ResultWarning
from ppl_nas.inference.sampling import importance_sampling, likelihood_weighting


def close(estimate, truth):
    return abs(estimate.value - truth) < 4 * estimate.standard_error


def chain():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    return {"far": x > 4, "twice": 2 * pyro.sample("y", dist.Normal(x, 0.5))}


def test_a_rare_tail_matches_its_closed_form():
    sample = importance_sampling(chain, 20_000, {"x": dist.Normal(2.0, 3.0)}, seed=1)
    far = sample.probability("far")
    assert close(far, stats.norm.sf(4))
    assert far.standard_error < 0.1 * far.value
    assert close(sample.mean(sample["x"] * sample["y"]), 1.0)


def test_likelihood_weighting_gives_the_conjugate_posterior():
    sample = likelihood_weighting(chain, 20_000, given={"y": 1.0}, seed=2)
    assert close(sample.mean("x"), 0.8)
    assert set(sample["twice"]) == {2.0}


def test_a_programs_own_plates_and_data_count():
    data = torch.tensor([1.0, 1.0, 0.0, 1.0, 1.0])

    def coin():
        bias = pyro.sample("bias", dist.Beta(1.0, 1.0))
        with pyro.plate("tosses", len(data)):
            pyro.sample("heads", dist.Bernoulli(bias), obs=data)

    assert close(likelihood_weighting(coin, 20_000, seed=3).mean("bias"), 5 / 7)


def test_a_program_that_branches_runs_one_sample_at_a_time():
    def branching():
        wet = pyro.sample("wet", dist.Bernoulli(0.3))
        pyro.sample("slip", dist.Bernoulli(0.8 if wet else 0.1))

    sample = likelihood_weighting(branching, 1000, given={"slip": 1}, vectorised=False, seed=4)
    assert close(sample.probability("wet"), 0.24 / 0.31)


def test_proposed_values_outside_the_model_weigh_nothing():
    def bounded():
        pyro.sample("u", dist.Uniform(0.0, 1.0))

    assert close(
        importance_sampling(bounded, 5000, {"u": dist.Exponential(1.0)}, seed=5).mean("u"), 0.5
    )


@pytest.mark.parametrize(
    ("proposal", "message"),
    [
        (dist.Normal(5.0, 1.0), "are worth"),
        (dist.Normal(0.0, 0.3), "cannot be trusted"),
        (dist.Uniform(-1.0, 1.0), "misses values"),
    ],
)
def test_poor_proposals_warn(proposal, message):
    with pytest.warns(ResultWarning, match=message):
        importance_sampling(chain, 20_000, {"x": proposal}, seed=6)


def test_an_unknown_site_is_refused():
    with pytest.raises(InputError, match="unknown sample site 'z'"):
        likelihood_weighting(chain, 10, given={"z": 1.0})
