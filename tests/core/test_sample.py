import math
import random

import numpy as np
import pytest
import torch
from scipy import stats

from ppl_nas import InputError, Probability, Ratio, WeightedSample, seeded
from ppl_nas.core.batching import cut_batches
from ppl_nas.core.estimates import Tally


def shifted_normal(seed, n=2000, **options):
    """Draws of N(1, 1.5²), weighted back to N(0, 1)."""
    x = np.random.default_rng(seed).normal(1, 1.5, n)
    return WeightedSample({"x": x}, stats.norm.logpdf(x) - stats.norm.logpdf(x, 1, 1.5), **options)


def test_equal_weights_give_the_textbook_figures():
    x = np.random.default_rng(0).normal(1e9, 1, 500)
    sample = WeightedSample({"x": x})
    assert sample.mean("x").value == pytest.approx(x.mean(), rel=1e-15)
    assert sample.mean("x").standard_error == pytest.approx(stats.sem(x))
    assert sample.std("x") == pytest.approx(x.std(), rel=1e-5)
    assert sample.effective_size == pytest.approx(500)
    levels = [0, 0.1, 0.5, 0.99, 1]
    assert list(sample.quantile("x", levels)) == list(np.quantile(x, levels, method="inverted_cdf"))


def test_whole_number_weights_act_as_repeats():
    x, repeats = np.array([3.0, 1.0, 7.0, 5.0]), np.array([2, 5, 1, 2])
    weighted, repeated = WeightedSample({"x": x}, np.log(repeats) - 900), np.repeat(x, repeats)
    assert weighted.mean("x").value == pytest.approx(repeated.mean())
    assert list(weighted.quantile("x", [0.5, 0.51, 0.9, 0.91])) == [1, 3, 5, 7]
    assert weighted.effective_size == pytest.approx(100 / 34)


@pytest.mark.parametrize("self_normalised", [True, False])
def test_standard_errors_match_the_spread_over_seeds(self_normalised):
    samples = [shifted_normal(seed, self_normalised=self_normalised) for seed in range(300)]
    estimates = [sample.probability(sample["x"] > 1.5) for sample in samples]
    z = np.array([(e.value - stats.norm.sf(1.5)) / e.standard_error for e in estimates])
    assert abs(z.mean()) < 4 / math.sqrt(300)
    assert abs(z.std() - 1) < 4 / math.sqrt(600)


def test_an_unseen_event_has_an_upper_bound():
    unseen = WeightedSample({"x": np.zeros(1000, bool)}).probability("x")
    expected = stats.binomtest(0, 1000).proportion_ci(method="wilson")
    assert unseen.interval() == pytest.approx((0, expected.high))
    assert "none seen" in str(unseen)


def test_the_interval_of_a_probability_is_wilsons():
    expected = stats.binomtest(3, 50).proportion_ci(method="wilson")
    assert Probability(0.06, math.sqrt(0.06 * 0.94 / 50), 50).interval() == pytest.approx(expected)


def test_the_interval_of_a_ratio_stays_positive():
    assert 0 < Ratio(0.01, 0.009).interval()[0] < 0.01
    assert Ratio(0.0, 0.0).interval() == (0, math.inf)


def test_samples_of_weight_zero_do_not_count():
    sample = WeightedSample({"x": [np.nan, 2.0, np.inf]}, [-np.inf, 0.0, -np.inf])
    assert (sample.mean("x").value, sample.quantile("x", 1), sample.std("x")) == (2, 2, 0)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: WeightedSample({"x": [1, 2]}, [0, np.nan]), "NaN"),
        (lambda: WeightedSample({"x": [1, 2], "y": [1]}), "'y' holds 1"),
        (lambda: WeightedSample({"x": []}), "at least one"),
        (lambda: WeightedSample({"x": [1]}, [-np.inf]).mean("x"), "weight zero"),
        (lambda: WeightedSample({"x": [1, 2]}).probability("x"), "true or false"),
        (lambda: WeightedSample({"life": [1]}).mean("lief"), "did you mean 'life'"),
        (lambda: WeightedSample({"x": [1]}).quantile("x", 95), "between 0 and 1"),
    ],
)
def test_misuse_is_refused(use, message):
    with pytest.raises(InputError, match=message):
        use()


def test_export_spreads_arrays_over_columns():
    frame = WeightedSample({"a": [1, 2], "v": [[1, 2], [3, 4]]}, np.log([1, 3])).to_pandas()
    assert list(frame) == ["a", "v[0]", "v[1]", "weight"]
    assert frame.to_numpy().ravel() == pytest.approx([1, 1, 2, 0.25, 2, 3, 4, 0.75])


def test_resampling_and_selection_keep_the_distribution():
    sample = shifted_normal(1, 50_000)
    mean = sample.resample(20_000, seed=2).mean("x")
    assert abs(mean.value - sample.mean("x").value) < 4 * mean.standard_error
    upper = sample.select(sample["x"] > 0).mean("x")
    assert abs(upper.value - math.sqrt(2 / math.pi)) < 4 * upper.standard_error


def test_tallies_of_parts_add_up_to_the_whole():
    rng = np.random.default_rng(3)
    a, b, w = rng.random(1000) < 0.2, rng.random(1000) < 0.5, rng.gamma(2, size=1000)
    whole, first, second = (
        Tally.of({"a": a[rows], "b": b[rows]}, w[rows], self_normalised=False)
        for rows in (slice(None), slice(300), slice(300, None))
    )
    assert (first + second).comoments == pytest.approx(np.cov([w, w * a, w * b]) * 999)
    assert (first + second).effective_size("a") == pytest.approx(whole.effective_size("a"))
    ratio = (first + second).ratio("a", "b")
    residual = w * a - ratio.value * w * b
    assert ratio.standard_error == pytest.approx(stats.sem(residual) / (w * b).mean())


def test_fixed_strata_remove_the_spread_between_them():
    x = np.random.default_rng(4).normal(np.repeat([0, 50], 400), 1)
    tally = Tally.of({"x": x}, np.ones(800), self_normalised=False, strata=[400])
    assert tally.mean("x").standard_error == pytest.approx(800**-0.5, rel=0.1)


def test_a_seed_fixes_the_draws_and_leaves_global_state_alone():
    def state():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    def draws(seed):
        with seeded(seed):
            return torch.rand(1).item(), np.random.rand(), random.random()

    before = state()
    assert draws(5) == draws(5) != draws(6)
    assert state() == before
    assert torch.get_default_dtype() == torch.float32


def test_batches_cover_the_job_with_seeds_of_their_own():
    batches = cut_batches(25, 10, seed=1)
    assert [(b.start, b.size) for b in batches] == [(0, 10), (10, 10), (20, 5)]
    assert len({b.seed for b in batches + cut_batches(25, 10, seed=2)}) == 6
    assert cut_batches(95, 10, seed=1)[1] == batches[1]
