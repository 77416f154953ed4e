import math

import numpy as np
import pandas as pd
import pytest

from ppl_nas import InputError
from ppl_nas.inference.filtering import ParticleFilter, UnscentedFilter
from ppl_nas.inference.metrics import coverage, relative_accuracy
from ppl_nas.inference.prediction import predict
from ppl_nas.inference.simulation import simulate
from ppl_nas.io.prognostics import read_fleet
from ppl_nas.models.degradation import CapacityFade, ParisCrack


def test_the_crack_follows_the_closed_form():
    given = {"rate": 4e-5, "exponent": 4.0}
    run = simulate(ParisCrack(roughness=0), [1e5, 2e5], given=given, seed=1)
    assert 10 * np.exp(run.states["growth"][0]) == pytest.approx([10 / 0.6, 10 / 0.2], rel=1e-3)


def test_the_battery_follows_the_closed_form():
    given = {"start": 1.0, "fade": 4e-4, "acceleration": 5.0}
    run = simulate(CapacityFade(), [205], given=given, inputs={"stress": 2.0}, seed=1)
    assert run.states["capacity"].item() == pytest.approx(1 - math.expm1(5 * 8e-4 * 205) / 5)


def test_fitting_recovers_a_simulated_population():
    truth = ParisCrack(log_rate_sd=0.1, exponent_sd=0.2, sensor_sd=0.02, roughness=1e-9)
    run = simulate(truth, np.linspace(0, 1.5e5, 31), n=80, seed=1)
    fitted = ParisCrack.fitted(map(run.readings, range(80)), critical_length=50)
    assert math.log(fitted.median_rate / 4e-5) == pytest.approx(0, abs=4 * 0.1 / math.sqrt(80))
    assert fitted.mean_exponent == pytest.approx(3.5, abs=4 * 0.22 / math.sqrt(80))
    assert fitted.log_rate_sd == pytest.approx(0.1, rel=4 / math.sqrt(160))
    assert 0.5 < fitted.roughness / 1e-9 < 2
    with pytest.raises(InputError, match="at least 4 specimens"):
        ParisCrack.fitted([run.readings()], critical_length=50)


def test_virkler_at_half_life_with_priors_from_other_specimens(reference_data):
    frame = pd.read_csv(reference_data / "degradation" / "virkler.csv")
    specimens = list(
        read_fleet(frame.rename(columns={"crack_mm": "length"}), ParisCrack()).values()
    )
    model, rows = ParisCrack.fitted(specimens[1::2], critical_length=49.8), []
    for readings in specimens[::2]:
        tracker = ParticleFilter(model, seed=1)
        tracker.run(readings.until(readings.times[-1] / 2))
        now = tracker.time
        end = predict(
            model, tracker.posterior, start_time=now, horizon=5e5, until="failed", seed=1
        ).first_time("failed")
        rows.append(
            np.array([end.mean().value, *end.quantile([0.05, 0.95]), readings.times[-1]]) - now
        )
    mean, lower, upper, true = np.transpose(rows)
    assert relative_accuracy(mean, true).mean() >= 0.9
    assert coverage(lower, upper, true) >= 0.8


def test_the_unscented_and_particle_filters_agree_on_a_crack():
    model = ParisCrack()
    readings = simulate(model, np.arange(1, 21) * 5000, seed=3).readings()
    quick, sampled = UnscentedFilter(model, seed=1), ParticleFilter(model, particles=10_000, seed=1)
    for tracker in (quick, sampled):
        tracker.run(readings)
    for name in ("growth", "rate", "exponent"):
        sd = sampled.posterior.std(name)
        assert quick.posterior.mean(name).value == pytest.approx(
            sampled.posterior.mean(name).value, abs=0.2 * sd
        )
        assert quick.posterior.std(name) == pytest.approx(sd, rel=0.15)
    assert quick.log_evidence == pytest.approx(sampled.log_evidence, abs=0.5)


@pytest.mark.parametrize(
    "act",
    [
        lambda: ParisCrack(critical_length=5),
        lambda: ParisCrack(sensor_sd=0),
        lambda: CapacityFade(median_fade=math.nan),
    ],
)
def test_bad_settings_are_refused(act):
    with pytest.raises(InputError):
        act()
