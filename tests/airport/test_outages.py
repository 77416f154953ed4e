"""Outage logs, the Bayesian model behind their intervals, and transition estimates."""

import numpy as np
import pandas as pd
import pyro
import pytest
from scipy import stats

from ppl_nas.core.errors import InputError, ResultWarning
from ppl_nas.core.seeding import seeded
from ppl_nas.fixtures import fixture_path
from ppl_nas.inference.transitions import TransitionEstimate, estimate_transitions
from ppl_nas.models.airport import OutageHistory, OutageLog
from ppl_nas.studies.outages import analyse_outages

LOG = """Facility Type,Code Category,Interrupt Condition,Outage Local Start Date and Time,end
VOR,80,FL,10/14/01 16:12,10/14/01 17:40
VOR,80,FL,10/14/01 16:30,10/14/01 17:40
VOR,87,FL,10/14/01 17:00,10/14/01 18:12
VOR,82,FL,10/31/01 23:00,11/1/01 5:00
VOR,60,FL,10/20/01 8:00,10/20/01 12:00
VOR,85,RS,10/21/01 8:00,10/21/01 16:00
VOR,80,FL,12/1/01 0:00,12/2/01 0:00
"""
OCTOBER = ("--start", "2001-10-01", "--end", "2001-11-01")


def test_overlaps_are_merged_and_the_period_clips(written, cli):
    path = written("log.csv", LOG)
    (row,) = cli("outages", path, *OCTOBER, "--json").json["equipment"]
    expected = {"failures": 2, "downtime_h": 3, "mttr_h": 1.5, "mtbf_h": 741 / 2}
    expected |= {"availability": 741 / 744, "operational_availability": 729 / 744}
    assert {key: row[key] for key in expected} == pytest.approx(expected)
    assert row["hours_by_cause"]["80"] == pytest.approx(88 / 60)
    for option, hours in (("--count-scheduled", 7), ("--count-reduced", 11)):
        (row,) = cli("outages", path, *OCTOBER, option, "--json").json["equipment"]
        assert row["downtime_h"] == pytest.approx(hours)


def test_an_unstated_period_is_doubted(written):
    with pytest.warns(ResultWarning, match="understates MTBF"):
        assert analyse_outages(written("log.csv", LOG), n=10).warnings


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("18:12", "16:12", "line 4, column 'end': the outage ends (2001-10-14 16:12:00) before"),
        (",87,", ",75,", "line 4, column 'cause_code': cause code 75 is neither"),
        (",RS,", ",XX,", "line 7, column 'interrupt': the interrupt condition is FL, RS or RE"),
    ],
)
def test_bad_entries_are_named(old, new, message, written, refusal):
    assert message in refusal("outages", written("log.csv", LOG.replace(old, new)), *OCTOBER)


def test_years_give_conditions_actions_and_transitions():
    # 2002 loses 48 h of the outage at its end, and 2003 the other 96.
    spans = [("2002-12-30", "2003-01-05", 80)]
    spans += [(f"2003-0{month}-01", f"2003-0{month}-02", 60) for month in range(2, 6)]
    start, end, codes = zip(*spans, strict=True)
    log = OutageLog(equipment=["x"] * 5, start=start, end=end, cause_code=codes)
    result = analyse_outages(log, start="2001-01-01", end="2005-06-01", n=10)
    years = [("good", "low"), ("fair", "low"), ("poor", "medium"), ("good", "low")]
    assert [(year.condition, year.action) for year in result.years] == years
    moves = result.transitions["x"].to_pandas().query("count > 0")
    assert moves.values.tolist() == [
        ["poor", "medium", "good", 1, 0.5],
        ["fair", "low", "poor", 1, 0.5],
        ["good", "low", "fair", 1, 0.5],
    ]


@pytest.mark.parametrize("repairs_h", [[], [0.0, 1.5, 2.0, 40.0]])
def test_the_posterior_is_that_of_the_pyro_model(repairs_h):
    # Only for the exact posterior is p(data, z) / q(z) the same at every z.
    history, ratios = OutageHistory(9000.0, repairs_h), []
    with seeded(1):
        for _ in range(20):
            guide = pyro.poutine.trace(history.posterior).get_trace()
            model = pyro.poutine.trace(pyro.poutine.replay(history.model, guide)).get_trace()
            ratios.append(float(model.log_prob_sum() - guide.log_prob_sum()))
    assert np.ptp(ratios) < 1e-8


@pytest.mark.parametrize("shape", [0.4, 1.0])
def test_credible_intervals_cover_the_truth(shape):
    random, pieces, frames = np.random.default_rng(3), 200, []
    for piece in range(pieces):
        up, down = random.exponential(1500, 80), random.gamma(shape, 12 / shape, 80)
        ends = np.cumsum(up + down)
        times = {"start": ends - down, "end": ends}
        times = {k: pd.Timestamp("2020") + pd.to_timedelta(v, "h") for k, v in times.items()}
        frames.append(pd.DataFrame({"equipment": f"e{piece}", "cause_code": 80, **times}))
    log = pd.concat(frames, ignore_index=True)
    result = analyse_outages(log, start="2020-01-01", end="2024-01-01", level=0.8, n=1000, seed=1)
    low, high = np.transpose([row.availability_interval for row in result.equipment])
    covered = np.mean((low < 1500 / 1512) & (high > 1500 / 1512))
    assert abs(covered - 0.8) < 3 * np.sqrt(0.8 * 0.2 / pieces)


def test_a_log_gives_the_airport_a_credible_interval(cli):
    command = (
        "availability",
        fixture_path("newark_like.toml"),
        "--outages",
        fixture_path("outages.csv"),
    )
    command += ("--start", "2019-01-01", "--end", "2025-01-01", "--seed", 4, "--json")
    found = cli(*command).json
    low, high = found["arrivals"]["interval"]
    assert low < found["arrivals"]["availability"] < high < low + 0.001
    assert len(found["notices"]) == 2
    assert found == cli(*command).json


def test_weights_count_as_their_effective_size():
    estimate = estimate_transitions([[1, 1, 2], [1, 2, 2]], conditions="ab", weights=[0.75, 0.25])
    np.testing.assert_allclose(estimate.counts[:, 0], 1.6 * np.array([[0.75, 1], [0, 0.25]]))
    with pytest.raises(InputError, match="unknown condition 0"):
        estimate_transitions([[0, 1]], conditions="ab")
    with pytest.raises(InputError, match="never seen"):
        estimate_transitions([[1, 2]], conditions="ab", alpha=0).sample(1)


def test_draws_are_dirichlet_and_keep_impossible_moves_impossible():
    estimate = TransitionEstimate([[7, 2], [0, 3]], conditions="ab", alpha=np.triu(np.ones((2, 2))))
    draws = estimate.sample(2000, seed=1)["transitions"]
    assert stats.kstest(draws[:, 0, 0, 1], stats.beta(3, 8).cdf).pvalue > 0.001
    assert not draws[:, 1, 0, 0].any()


def test_a_name_spelt_two_ways_is_refused(written, refusal):
    error = refusal("outages", written("log.csv", LOG.replace("VOR,82", "Vor,82")), *OCTOBER)
    assert "line 5, column 'equipment': 'Vor' differs" in error
