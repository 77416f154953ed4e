"""The kernels against MIT's tracks, brute force, and the Pyro program."""

from dataclasses import replace

import numpy as np
import pyro
import pytest
from scipy import stats

from ppl_nas import Family, seeded
from ppl_nas.core.units import FPS_PER_KT, FT_PER_NM
from ppl_nas.inference.sampling import likelihood_weighting
from ppl_nas.io.encounters import read_encounter_model
from ppl_nas.models.encounters import EncounterModel, EncounterProgram, Variable
from ppl_nas.models.encounters.flight import fly, meeting_poses, place
from ppl_nas.models.encounters.limits import MAX_LEAD_IN_S, threat_limits
from ppl_nas.models.encounters.separation import near_collisions, with_lead_in
from ppl_nas.models.encounters.tracks import FIELDS, from_lanes, to_lanes
from ppl_nas.studies.encounters import sample_encounters


def fly_pair(controls, beta, hmd, vmd, behind, altitude):
    """Each aircraft's controls are its first speed, and three rates by encounter and second."""
    lanes = np.empty((2, 51, 5, len(beta)))
    for own, (speed, *rates) in zip(lanes, controls, strict=True):
        arrays = [np.ascontiguousarray(np.asarray(x).T) for x in (speed[:, None], *rates)]
        fly(*arrays, np.array([1.0, np.inf]), own)
    miss = np.where(behind, -hmd, hmd) * FT_PER_NM
    poses = meeting_poses(lanes, np.column_stack([beta, miss, altitude, altitude - vmd]))
    for own, pose in zip(lanes, poses, strict=True):
        place(own, pose, 40)
    return from_lanes(lanes)


def test_mits_fifty_validation_encounters(reference_data):
    folder = reference_data / "encounter-validation"
    chi, beta, hmd, vmd, altitude = np.genfromtxt(folder / "cor_enc.txt")[:, [3, 4, 15, 16, 17]].T
    theirs = np.stack(
        [np.loadtxt(folder / f"cor_ac{k}.txt").reshape(50, 51, 10) for k in (1, 2)], 1
    )
    controls = [(a[:, 0, 5], a[..., 4], a[..., 2], a[..., 3]) for a in theirs.swapaxes(0, 1)]
    ours = fly_pair(controls, beta, hmd, vmd, chi == 2, altitude)
    our_track, their_track = ours[..., 0] + 1j * ours[..., 1], theirs[..., 6] + 1j * theirs[..., 7]
    their_gap = np.diff(their_track, axis=1)[:, 0]
    error = np.abs(np.diff(our_track, axis=1)[:, 0] - their_gap)
    assert error[:, 40].max() < 25
    assert (error[:, 0] / np.abs(their_gap[:, 0])).max() < 0.05
    assert np.abs(ours[..., 2] - theirs[..., 8]).max() < 2
    ground_kt = [np.abs(np.diff(track)) / FPS_PER_KT for track in (our_track, their_track)]
    assert np.abs(ground_kt[0] - ground_kt[1]).max() < 0.15


def test_the_kernels_fly_what_the_pyro_program_flies(illustrative):
    with seeded(1), pyro.plate("encounters", 300):
        plain = {name: value.numpy() for name, value in EncounterProgram(illustrative)().items()}
    controls = [
        (
            plain[f"v_{k}_value"],
            plain[f"vdot_{k}_value"][:, None],
            plain[f"hdot_{k}_series"],
            plain[f"psidot_{k}_series"],
        )
        for k in (1, 2)
    ]
    geometry = [plain[f"{name}_value"] for name in ("beta", "hmd", "vmd")]
    fast = fly_pair(controls, *geometry, plain["chi_value"] == 2, plain["altitude_ft"][:, 0, 40])
    for index, field in enumerate(FIELDS):
        gap = fast[..., index] - plain[field]
        assert np.abs((gap + 180) % 360 - 180 if field == "heading_deg" else gap).max() < 1e-4


@pytest.mark.parametrize("name", ["cor_v1", "glider_v1"])
def test_the_kernels_draw_what_the_pyro_program_draws(name, reference_data):
    model = read_encounter_model(reference_data / "encounter-models" / f"{name}.txt")
    with seeded(2), pyro.plate("encounters", 6000):
        plain = {name: value.numpy() for name, value in EncounterProgram(model)().items()}
    fast = sample_encounters(model, 20_000, seed=3)
    pairs = [(plain[f"{name}_value"], fast.features[name]) for name in model.names]
    for name, series in fast.series.items():
        other = plain[f"{name}_series"]
        pairs += [(other[:, -1], series[:, -1])]
        pairs += [tuple(np.count_nonzero(np.diff(own), axis=1) for own in (other, series))]
    pairs += [
        (plain[f][:, -1, t], getattr(fast.tracks, f)[:, -1, t]) for f in FIELDS for t in (10, 50)
    ]
    assert (
        min(stats.ks_2samp(a.round(6), b.round(6), method="asymp").pvalue for a, b in pairs) > 1e-4
    )


def test_the_program_can_be_conditioned_on_a_bin(illustrative, agree):
    sample = likelihood_weighting(EncounterProgram(illustrative), 2000, given={"A": 1}, seed=1)
    # Table 3 of the report: class B encounters by layer.
    assert agree(sample.probability(sample["L"] == 2), 16473 / (22504 + 16473 + 899))
    assert sample["north_ft"].shape == (2000, 2, 51)


def test_the_transition_kernel_follows_the_exact_chain():
    """Two variables that depend on each other, on a static one, and within the next slice."""
    rng = np.random.default_rng(0)
    variables = (Variable("s", 2), Variable("a", 3, (-3, -1, 1, 3), 0.3), Variable("b", 2))
    initial = tuple(Family(v.name, (), np.ones(v.bins)) for v in variables)
    a = Family("a_next", ("b_next", "s", "a"), rng.random((2, 2, 3, 3)) + 3 * np.eye(3)).with_prior(
        0
    )
    b = Family("b_next", ("a", "b"), rng.random((3, 2, 2)) + 3 * np.eye(2)).with_prior(0)
    model = EncounterModel(variables, initial, (a, b), alpha=0)
    drawn = sample_encounters(model, 20_000, duration_s=12, seed=1)
    values, a_bins = drawn.series["a"], variables[1].bin_of(drawn.series["a"]) - 1
    b_bins, static = drawn.series["b"].astype(int) - 1, drawn.features["s"][:, None] - 1
    counts = np.zeros((2, 3, 2, 3, 2))
    np.add.at(counts, (static, a_bins[:, :-1], b_bins[:, :-1], a_bins[:, 1:], b_bins[:, 1:]), 1)
    expected = np.einsum("nsac,abn->sabcn", a.table, b.table) * counts.sum((3, 4), keepdims=True)
    assert stats.chi2.sf(((counts - expected) ** 2 / expected).sum(), 12 * 5) > 1e-4
    assert not values[a_bins == 1].any()
    stayed = (np.diff(a_bins) == 0) & (a_bins[:, 1:] != 1)
    assert (
        stats.binomtest(np.count_nonzero(np.diff(values)[stayed]), int(stayed.sum()), 0.3).pvalue
        > 1e-4
    )
    assert stats.kstest(values[a_bins[:, -1] == 2, -1], stats.uniform(1, 2).cdf).pvalue > 1e-4


def test_encounters_meet_as_sampled(illustrative):
    drawn = sample_encounters(illustrative, 2000, seed=4)
    at_tca, features = drawn.tracks.states[:, :, 40], drawn.features
    north, east, up, turn, _ = (at_tca[:, 1] - at_tca[:, 0]).T
    assert np.hypot(north, east) == pytest.approx(features["hmd"] * FT_PER_NM, abs=1e-5)
    assert -up == pytest.approx(features["vmd"])
    assert turn == pytest.approx(features["beta"])
    assert ((north >= 0) == (features["chi"] == 1)).all()
    closing = at_tca[:, 1, 4] * np.exp(1j * np.radians(turn)) - at_tca[:, 0, 4]
    assert np.abs(north * closing.real + east * closing.imag).max() < 1e-2
    assert drawn.tracks.speed_kt.min() == 1


def test_nmacs_equal_a_fine_brute_force_search():
    rng = np.random.default_rng(5)
    states = np.zeros((4000, 2, 3, 5))
    states[:, 1, :, :3] = rng.normal(0, [900, 900, 200], (4000, 3, 3))
    states[:1000, 1, :, 2] = states[:1000, 1, :1, 2]
    states[500:1500, 1, 1, :2] = states[500:1500, 1, 0, :2]
    nmac, closeness = near_collisions(to_lanes(states))
    s = np.linspace(0, 1, 401)[:, None, None, None]
    path = (states[:, 1, :-1, :3] * (1 - s) + states[:, 1, 1:, :3] * s) / [500, 500, 100]
    depth = np.maximum(np.hypot(path[..., 0], path[..., 1]), np.abs(path[..., 2])).min(axis=(0, 2))
    assert nmac[depth < 1].all()
    assert not nmac[depth > 1.02].any()
    assert closeness == pytest.approx(np.linalg.norm(path, axis=-1).min(axis=(0, 2)), abs=0.02)
    at_whole_seconds = (np.hypot(*states[:, 1, :, :2].T) < 500) & (
        np.abs(states[:, 1, :, 2].T) < 100
    )
    assert nmac.sum() > 2 * at_whole_seconds.any(axis=0).sum()


def test_a_slow_closure_starts_in_the_last_second_at_which_it_is_apart(illustrative):
    drawn = sample_encounters(illustrative, 3000, given={"beta": 1, "hmd": 2}, seed=6)
    leads = drawn.features["lead_in_s"]
    assert (leads > 0).sum() > 100
    assert leads.max() == MAX_LEAD_IN_S
    states = with_lead_in(drawn.tracks.states, MAX_LEAD_IN_S)[:, :, MAX_LEAD_IN_S::-1]
    height, reach, _ = threat_limits(states[:, :, 0, 2].min(axis=1))
    gap = states[:, 1] - states[:, 0]
    near = (np.abs(gap[..., 2].T) < height) & (
        reach * FT_PER_NM > np.hypot(gap[..., 0], gap[..., 1]).T
    )
    assert np.array_equal(leads, np.minimum(near.cumprod(axis=0).sum(axis=0), MAX_LEAD_IN_S))


def test_a_model_without_rates_or_layers_flies_straight_and_says_what_it_assumes(illustrative):
    kept = tuple(illustrative.variable(name) for name in ("beta", "v_1", "v_2", "hmd", "vmd"))
    bare = EncounterModel(kept, tuple(Family(v.name, (), np.ones(v.bins)) for v in kept))
    drawn = sample_encounters(bare, 500, seed=7)
    assert np.abs(np.diff(drawn.tracks.states[..., :3], 2, axis=2)).max() < 1e-6
    assert np.array_equal(drawn.features["nmac"], drawn.features["nmac_at_tca"])
    assert "10,000 ft is assumed" in repr(drawn)
    feet = replace(kept[3], edges=(0, 500, 3000, 6000, 18000))
    with pytest.raises(ValueError, match="looks like feet"):
        sample_encounters(replace(bare, variables=(*kept[:3], feet, kept[4])), 5)
