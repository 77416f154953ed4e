"""The censored regression."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from ppl_nas.core.errors import InputError, ResultWarning
from ppl_nas.fixtures import fixture_path
from ppl_nas.inference.censored import fit_censored
from ppl_nas.studies.throughput import fit_throughput

TRUTH = np.array([14, -2.5, -0.1, 1.5])


def simulated(seed, rows=600, daily_sd=0.0):
    random = np.random.default_rng(seed)
    day = np.arange(rows) // 10
    outage, wind = (random.random(rows) < 0.3)[day], random.uniform(0, 25, rows)
    noise = random.normal(0, daily_sd, rows)[day] + random.normal(
        0, (2.25 - daily_sd**2) ** 0.5, rows
    )
    demand = random.poisson(11, rows)
    throughput = np.minimum(demand, 14 - 2.5 * outage - 0.1 * wind + noise)
    return {"outage": outage.astype(float), "wind": wind}, throughput, demand, day


def figures(fit):
    return np.transpose(
        [(x.value, x.standard_error) for x in (*fit.coefficients.values(), fit.sigma)]
    )


@pytest.mark.parametrize("daily_sd", [0.0, 1.0])
def test_known_coefficients_are_recovered_with_honest_errors(daily_sd):
    repeats, scores = 200, []
    for seed in range(repeats):
        terms, throughput, demand, day = simulated(seed, rows=2000, daily_sd=daily_sd)
        values, errors = figures(
            fit_censored(terms, throughput, demand, groups=day if daily_sd else None)
        )
        scores.append((values - TRUTH) / errors)
    assert (np.abs(np.mean(scores, axis=0)[:3]) < 3.5 / np.sqrt(repeats)).all()
    assert (np.abs(np.std(scores, axis=0) - 1) < 3.5 / np.sqrt(2 * repeats)).all()


def test_the_fit_equals_a_general_optimiser():
    terms, y, demand, _ = simulated(1)

    def loss(p):
        capacity = stats.norm(p[0] + p[1] * terms["outage"] + p[2] * terms["wind"], p[3])
        return -np.where(y < demand, capacity.logpdf(y), capacity.logsf(y)).sum()

    best, fit = (
        optimize.minimize(loss, TRUTH, method="Nelder-Mead", tol=1e-7),
        fit_censored(terms, y, demand),
    )
    np.testing.assert_allclose(figures(fit)[0], best.x, atol=1e-5)
    assert fit.log_likelihood == pytest.approx(-best.fun)


def test_an_outage_that_never_limits_has_no_estimate():
    terms, y, demand, _ = simulated(2)
    frame = pd.DataFrame({"throughput": y, "demand": demand, **terms})
    frame["quiet"] = ((y == demand) & (frame.index < 50)).astype(int)
    with pytest.warns(ResultWarning, match="no estimate for quiet:"):
        result = fit_throughput(frame)
    without = fit_throughput(frame.query("quiet == 0").drop(columns="quiet"))
    assert result.to_dict()["coefficients"][3]["estimate"] is None
    assert result.coefficients["outage"].value == pytest.approx(
        without.coefficients["outage"].value
    )


def test_what_cannot_be_fitted_is_refused():
    terms, y, demand, _ = simulated(3)
    for message, arguments in {
        "repeat one another: wind, gust": (terms | {"gust": 2 * terms["wind"]}, y, demand),
        "constant or repeat one another: zero": (terms | {"zero": 0 * y}, y, demand),
        "only 0 of 600 rows": (terms, demand, demand),
        "exactly": (terms, 3 + terms["wind"], demand + 100),
        "finite numbers": (terms, y * np.nan, demand),
    }.items():
        with pytest.raises(InputError, match=message):
            fit_censored(*arguments)


def test_the_command_recovers_the_example(cli):
    found = cli("throughput", fixture_path("throughput.csv"), "--factor", "ifr", "--json").json
    truth = {"intercept": 14, "outage": -2.5, "wind_kt": -0.1, "ifr=1": -4}
    assert [row["term"] for row in found["coefficients"]] == list(truth)
    for row in found["coefficients"]:
        assert abs(row["estimate"] - truth[row["term"]]) < 3 * row["estimate_se"]
    assert "Simulated" in found["notices"][0]


@pytest.mark.parametrize("words", [(False, True), ("no", "Yes")])
def test_a_flag_is_a_term(words, tmp_path):
    terms, throughput, demand, _ = simulated(1)
    frame = pd.DataFrame({"throughput": throughput, "demand": demand, **terms})
    flagged = frame.assign(outage=np.take(words, frame["outage"].astype(int)))
    flagged.to_csv(tmp_path / "flags.csv", index=False)
    for table in (flagged, tmp_path / "flags.csv"):
        assert figures(fit_throughput(table)) == pytest.approx(figures(fit_throughput(frame)))
    with pytest.raises(InputError, match="'Demand' has another role"):
        fit_throughput(frame, terms=["Demand"])
