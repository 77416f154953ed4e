import subprocess
import sys

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
from pgmpy.factors.discrete import TabularCPD
from pgmpy.inference import VariableElimination

from ppl_nas import Estimate, InputError, ResultWarning, WeightedSample
from ppl_nas.core.batching import Batch
from ppl_nas.inference.sampling.elimination import marginal
from ppl_nas.io.encounters import read_prescribed_track, write_encounter_model
from ppl_nas.io.tables import read_table
from ppl_nas.studies.encounters import estimate_risk, sample_encounters

P_AT_TCA = 0.00263449
P_NMAC = Estimate(0.00292, 0.00004)
LAYERS_WHEN_FAST = [0.07308, 0.09139, 0.15200, 0.23945, 0.44408]

# The report's proposal seldom draws the NMACs that come from a large nominal miss, and says so.
heavy_weights = pytest.mark.filterwarnings("ignore:the weights cannot be trusted for NMACs away")


def test_exact_probabilities(cor_v1):
    for alpha, expected in [(1, P_AT_TCA), (0, 0.00244134)]:
        families = cor_v1.with_alpha(alpha)._probabilities(cor_v1.initial)
        assert marginal(families, ["hmd", "vmd"])[0, 0] == pytest.approx(expected, abs=5e-9)
    query = VariableElimination(cor_v1.initial_network()).query
    assert query(["v_1"], show_progress=False).get_value(v_1=6) == pytest.approx(
        0.00341221, abs=5e-9
    )
    assert query(["L"], {"v_1": 6}, show_progress=False).values == pytest.approx(
        LAYERS_WHEN_FAST, abs=5e-6
    )


def test_a_million_encounters_give_the_reference_figures(reference_data, cli, agree):
    path = reference_data / "encounter-models" / "cor_v1.txt"
    found = cli("encounters", "risk", path, "-n", 1_000_000, "--seed", 1, "--json").json
    # The rates are from 2 M encounters, and are rounded.
    expected = {
        "p_nmac": P_NMAC,
        "p_nmac_at_tca": P_AT_TCA,
        "p_crossing": Estimate(0.1137, 0.00023),
        "p_slow_closure": Estimate(0.0036, 0.00005),
    }
    for name, value in expected.items():
        assert agree(Estimate(found[name], found[f"{name}_se"]), value), name
    assert found["nmac_per_flight_hour"] == pytest.approx(0.0223 * found["p_nmac"], rel=0.003)


@pytest.mark.filterwarnings("ignore::ppl_nas.ResultWarning")
@pytest.mark.parametrize(("method", "n"), [("direct", 15_000), ("importance", 1_000)])
def test_intervals_cover_the_exact_probability(cor_v1, method, n):
    intervals = [
        estimate_risk(cor_v1, n, method=method, seed=s).p_nmac_at_tca.interval() for s in range(200)
    ]
    assert 0.92 <= np.mean([low <= P_AT_TCA <= high for low, high in intervals]) <= 0.98


@heavy_weights
def test_the_reports_proposal_saves_47_times_the_variance(cor_v1, agree):
    found = estimate_risk(cor_v1, 200_000, method="importance", seed=2).p_nmac_at_tca
    assert agree(found, P_AT_TCA)
    assert P_AT_TCA * (1 - P_AT_TCA) / 200_000 / found.standard_error**2 == pytest.approx(
        47, rel=0.15
    )


def test_heavy_weights_and_few_events_warn(cor_v1):
    with pytest.warns(ResultWarning, match="weights cannot be trusted"):
        assert estimate_risk(cor_v1, 20_000, method="importance", seed=1).warnings
    with pytest.warns(ResultWarning, match="too few to trust"):
        estimate_risk(cor_v1, 1000, seed=1)


def test_adaptive_sampling_is_unbiased_and_stops_at_its_target(cor_v1, agree):
    risk = estimate_risk(cor_v1, method="adaptive", relative_error=0.01, seed=1)
    assert agree(risk.p_nmac, P_NMAC)
    assert agree(risk.p_nmac_at_tca, P_AT_TCA)
    assert risk.p_nmac.standard_error <= 0.01 * risk.p_nmac.value
    assert 0 < risk.tuning_draws < risk.n < 3_400_000 / 50


@pytest.mark.filterwarnings("ignore::ppl_nas.ResultWarning")
def test_adaptive_weights_give_back_the_whole_model(cor_v1, agree):
    tilted = estimate_risk(cor_v1, 20_000, method="adaptive", given={"C_1": 2}, seed=3)
    drawn = tilted._run.job.sampler.draw(Batch(0, 0, 300_000, seed=9))
    weighted = WeightedSample(drawn.values, drawn.log_weights, self_normalised=False)
    plain = sample_encounters(cor_v1, 100_000, given={"C_1": 2}, seed=4).features
    assert agree(weighted.mean(np.ones(len(weighted))), 1.0)
    for name in cor_v1.names:
        assert agree(weighted.mean(name), plain.mean(name)), name


@heavy_weights
def test_a_users_proposal(cor_v1, agree):
    proposal = {
        "vmd": dist.Exponential(1 / 300),
        "hmd": [0.7, 0.1, 0.1, 0.1],
        "L": [0.4, 0.3, 0.1, 0.1, 0.1],
    }
    assert agree(
        estimate_risk(cor_v1, 60_000, method="importance", proposal=proposal, seed=1).p_nmac_at_tca,
        P_AT_TCA,
    )
    with pytest.warns(ResultWarning, match="proposal for vmd misses"):
        estimate_risk(
            cor_v1, 5000, method="importance", proposal={"vmd": dist.Uniform(0.0, 100.0)}, seed=1
        )
    with pytest.raises(InputError, match="no density"):
        estimate_risk(cor_v1, 10, method="importance", proposal={"hdot_1": dist.Normal(0.0, 900.0)})


@pytest.mark.parametrize(
    ("conditioning", "n"), [("exact", 20_000), ("rejection", 2000), ("weighting", 30_000)]
)
@pytest.mark.filterwarnings("ignore:the weights cannot be trusted")
def test_conditioning_on_a_fast_aircraft(cor_v1, conditioning, n, agree):
    drawn = sample_encounters(
        cor_v1, n, given={"v_1": 6}, conditioning=conditioning, seed=1
    ).features
    assert drawn["v_1"].min() >= 500
    for layer, expected in enumerate(LAYERS_WHEN_FAST, start=1):
        assert agree(drawn.probability(drawn["L"] == layer), expected)


@heavy_weights
@pytest.mark.parametrize("method", ["direct", "importance", "adaptive"])
def test_conditional_risk_equals_pgmpys_query(illustrative, method, agree):
    query = VariableElimination(illustrative.initial_network()).query
    exact = query(["hmd", "vmd"], {"v_1": 6}, show_progress=False).get_value(hmd=1, vmd=1)
    risk = estimate_risk(illustrative, 60_000, method=method, given={"v_1": 6}, seed=1)
    # The first bin of hmd runs to 0.1 NM, past the 500 ft of an NMAC.
    assert agree(risk.p_nmac_at_tca, exact * 500 / 607.6115)
    assert risk.nmac_per_flight_hour is None


def test_a_network_edited_in_pgmpy_is_sampled_as_edited(illustrative, agree, tmp_path):
    network = illustrative.initial_network()
    assert (
        illustrative.with_networks(
            initial=network, transition=illustrative.transition_network()
        ).edited
        == set()
    )
    network.add_edge("C_1", "chi")
    names = {"chi": [2, 1], "C_1": [1, 2]}
    network.add_cpds(TabularCPD("chi", 2, [[0.9, 0.2], [0.1, 0.8]], ["C_1"], [2], names))
    edited = illustrative.with_networks(initial=network)
    drawn = sample_encounters(edited, 5000, given={"C_1": 1}, seed=1).features
    assert agree(drawn.probability(drawn["chi"] == 2), 0.9)
    with pytest.raises(InputError, match="tables of chi were edited"):
        write_encounter_model(edited, tmp_path / "edited.txt")


@pytest.mark.parametrize("aircraft", [1, 2])
def test_a_prescribed_aircraft_flies_its_track(illustrative, aircraft, agree):
    t = np.arange(51.0)
    arc = 8000 * np.exp(1j * np.radians(3 * t))
    frame = pd.DataFrame(
        {"time_s": t, "north_ft": arc.real, "east_ft": arc.imag, "altitude_ft": 12_000 + 25 * t}
    )
    drawn = sample_encounters(
        illustrative, 3000, prescribed=read_prescribed_track(frame, aircraft=aircraft), seed=1
    )
    own = drawn.tracks.states[:, aircraft - 1]
    path = own[..., 0] + 1j * own[..., 1]
    assert np.abs(np.abs(path - path[:, :1]) - np.abs(arc - arc[0])).max() < 1e-4
    assert np.abs(own[..., 2] - frame["altitude_ft"].to_numpy()).max() < 1e-6
    fixed = {
        "L": 3,
        f"v_{aircraft}": 3,
        f"hdot_{aircraft}": 7,
        f"psidot_{aircraft}": 7,
        f"vdot_{aircraft}": 3,
    }
    assert {name: set(drawn.bins[name]) for name in fixed} == {
        name: {b} for name, b in fixed.items()
    }
    other = f"v_{3 - aircraft}"
    exact = VariableElimination(illustrative.initial_network()).query(
        [other], fixed, show_progress=False
    )
    assert agree(drawn.bins.mean(other), exact.values @ np.arange(1, 7))


def test_files_hold_what_was_sampled_and_say_that_it_is_illustrative(cli, tmp_path, illustrative):
    expected = sample_encounters(illustrative, 40_000, given={"L": 2}, seed=1).features
    for name in ("a.csv", "a.parquet"):
        outcome = cli(
            "encounters",
            "sample",
            "illustrative",
            "-n",
            40_000,
            "--given",
            "L=2",
            "--seed",
            1,
            "--out",
            tmp_path / name,
        )
        table = read_table(tmp_path / name, [], others="keep")
        assert np.array_equal(table.frame["hmd"], expected["hmd"])
        assert list(table.frame["encounter"].iloc[[0, -1]]) == [1, 40_000]
        assert "Illustrative" in outcome.out
        assert "Illustrative" in table.source.notice


def test_tracks_in_files_include_the_lead_in(illustrative, tmp_path):
    files = {"out": tmp_path / "bins.csv", "tracks_out": tmp_path / "tracks.csv"}
    drawn = sample_encounters(
        illustrative, 200, given={r"\beta": 1}, discrete=True, seed=1, **files
    )
    tracks, leads = pd.read_csv(files["tracks_out"]), drawn.features["lead_in_s"]
    assert leads.any()
    assert np.array_equal(tracks.groupby("encounter")["time_s"].min(), -leads)
    assert tracks.query("time_s >= 0")["east_ft"].to_numpy() == pytest.approx(
        drawn.tracks.east_ft.ravel()
    )
    assert not tracks.isna().any(axis=None)
    assert np.array_equal(pd.read_csv(files["out"])["v_1"], drawn.bins["v_1"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--given", "L=5", "--given", "A=1", "--alpha", 0], "impossible"),
        (["--given", "L=0"], "unknown state of L 0"),
        (["--given", "speed=1"], "unknown variable 'speed'"),
        (["--given", "L"], "VAR=BIN"),
        (["--given", "L=0.5,0.5"], "5 probabilities"),
        (["--duration", 30], "past its closest approach"),
        (["--tracks", "tracks.docx"], "must end in"),
    ],
)
def test_bad_requests_leave_the_old_file_alone(cli, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "out.csv").write_text("old")
    outcome = cli("encounters", "sample", "illustrative", "-n", 10, "--out", "out.csv", *arguments)
    assert outcome.code == 2
    assert message in outcome.err
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out.csv", "old")]


def test_the_fast_path_loads_neither_torch_nor_pgmpy():
    code = (
        "import sys; from ppl_nas.studies.encounters import estimate_risk;"
        "estimate_risk('illustrative', 50_000); assert not {'torch', 'pgmpy'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
