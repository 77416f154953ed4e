"""A whole run as one Pyro program, and the metrics."""

import math

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDelta
from scipy import stats

from ppl_nas import InputError, Readings, WeightedSample, seeded
from ppl_nas.inference import metrics
from ppl_nas.inference.simulation import as_program, simulate


def test_each_step_has_its_own_sites_and_handlers_work(line):
    program = as_program(line(0.2), [1.0, 3.0], n=4)
    with seeded(1):
        names = poutine.trace(program).get_trace().stochastic_nodes
        fixed = {"rate": torch.ones(4), "level": torch.zeros(4)}
        quiet = {f"level_noise[{step}]": torch.zeros(4) for step in range(3)}
        states, _ = pyro.do(pyro.condition(program, quiet), fixed)()
    assert {"rate", "fine[0]", "coarse[1]", *quiet} <= set(names)
    assert states["level"].tolist() == [[1.0, 3.0]] * 4


def test_the_log_joint_counts_only_what_was_read(line):
    readings = Readings([2.0], {"fine": [1.2], "coarse": [None]})
    with seeded(1):
        draws = {"level": torch.tensor([0.1]), "rate": torch.tensor([0.4])}
        trace = poutine.trace(pyro.condition(as_program(line(), readings), draws)).get_trace()
    expected = stats.norm.logpdf([0.1, 0.4, 1.2], [0, 0.5, 0.9], [1, 0.5, 0.3]).sum()
    assert trace.log_prob_sum().item() == pytest.approx(expected)


def test_svi_finds_the_kalman_rate(line, kalman, gauges):
    readings = gauges.until(4.0)
    program = as_program(line(), readings)
    with seeded(1), pyro.get_param_store().scope():
        guide = AutoDelta(program)
        svi = SVI(program, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.98}), Trace_ELBO())
        for _ in range(120):
            svi.step()
        rate = guide.median()["rate"].item()
    assert rate == pytest.approx(kalman(readings, 0.0)[0][1], abs=0.005)


def test_nuts_finds_the_kalman_posterior(line, kalman, gauges):
    readings = gauges.until(0.4)
    with seeded(1):
        kernel = NUTS(as_program(line(), readings), max_tree_depth=3)
        chain = MCMC(kernel, 120, warmup_steps=40, disable_progbar=True)
        chain.run()
    mean, covariance, _ = kalman(readings, 0.0)
    rates, sd = chain.get_samples()["rate"], math.sqrt(covariance[1, 1])
    assert rates.mean().item() == pytest.approx(mean[1], abs=4 * sd / math.sqrt(40))
    assert rates.std().item() == pytest.approx(sd, rel=4 / math.sqrt(80))


@pytest.mark.parametrize("step", [0.25, 4.0])
def test_simulated_spread_does_not_depend_on_the_step(line, step):
    model = line(0.2)
    model.step = step
    run = simulate(
        model, [4.0], n=4000, given={"level": 0, "rate": 1}, inputs={"push": 0.5}, seed=2
    )
    assert run.states["level"].mean() == pytest.approx(6, abs=4 * math.sqrt(0.8 / 4000))
    assert run.sensors["fine"].var() == pytest.approx(0.8 + 0.09, rel=4 * math.sqrt(2 / 4000))
    assert run.readings(3).source.notice == "Simulated readings."


def test_unknown_sites_and_sensors_are_refused(line):
    with pytest.raises(InputError, match="unknown sample site 'rte'"):
        simulate(line(), [1], given={"rte": 1})
    with pytest.raises(InputError, match="unknown sensor 'fin'"):
        as_program(line(), Readings([1], {"fin": [1]}))()


def test_metrics_on_worked_examples():
    times, lives = [0, 20, 40, 60, 80], [70, 85, 48, 45, 25]  # The truth is 100, 80, 60, 40, 20.
    assert metrics.relative_accuracy([70, 250], [100, 100]).tolist() == pytest.approx([0.7, -0.5])
    assert metrics.alpha_lambda(times, lives, 100).tolist() == [False, True, True, True, False]
    assert metrics.prognostic_horizon(times, lives, 100) == 40
    assert metrics.prognostic_horizon(times, lives, 100, tolerance=0.01) == 0
    spread = [WeightedSample({"life": [50, 100, math.inf]}, np.log([0.3, 0.4, 0.3]))]
    assert not metrics.alpha_lambda([0], spread, 100)[0]
    assert metrics.alpha_lambda([0], spread, 100, mass=0.4)[0]
    assert metrics.convergence([10, 16, 20], [-8, 0, 0]) == pytest.approx(5)
    assert metrics.coverage([0, 0, 3], [1, math.inf, 4], [1, 50, 2]) == pytest.approx(2 / 3)


def test_rmad_agrees_with_scipy_and_takes_weights():
    values, counts = np.random.default_rng(1).lognormal(size=40), np.arange(40) % 3
    repeated = np.repeat(values, counts)
    exact = 100 * stats.median_abs_deviation(repeated) / np.median(repeated)
    assert metrics.rmad(values, counts) == pytest.approx(exact)
    assert metrics.rmad(-repeated) == pytest.approx(exact)
    assert math.isnan(metrics.rmad([-1, 0, 1]))


@pytest.mark.parametrize(
    "act",
    [
        lambda: metrics.relative_accuracy([1], [0]),
        lambda: metrics.relative_accuracy([1, 2], [1, 2, 3]),
        lambda: metrics.coverage([math.nan], [1], [1]),
        lambda: metrics.alpha_lambda([5], [1], 5),
        lambda: metrics.convergence([2, 1], [1, 1]),
        lambda: metrics.rmad([]),
    ],
)
def test_metrics_refuse_what_is_undefined(act):
    with pytest.raises(InputError):
        act()
