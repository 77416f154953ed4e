import numpy as np
import pytest
from scipy import stats

from ppl_nas import Family, ResultWarning
from ppl_nas.core.units import FT_PER_NM
from ppl_nas.models.encounters import EncounterModel, Variable
from ppl_nas.studies.encounters import estimate_count_uncertainty


def straight_flight(near, far):
    """An NMAC happens exactly when hmd is in its first bin, so its probability is a Beta."""
    edges = {"beta": (90, 180), "v_1": (100, 200), "v_2": (100, 200), "vmd": (0, 100)}
    variables = [Variable(name, 1, own) for name, own in edges.items()]
    families = [Family(name, (), np.ones(1)) for name in edges]
    hmd = (
        Variable("hmd", 2, (0, 500 / FT_PER_NM, 3)),
        Family("hmd", (), np.array([near, far], float)),
    )
    return EncounterModel((*variables, hmd[0]), (*families, hmd[1]))


def test_the_counts_share_is_the_beta_posteriors(agree):
    found = estimate_count_uncertainty(straight_flight(99, 299), 500, draws=300, seed=1).p_nmac
    posterior = stats.beta(100, 300)
    assert agree(found.mean, posterior.mean())
    assert found.counts_sd_interval[0] < posterior.std() < found.counts_sd_interval[1]
    assert found.counts_sd_interval[1] < np.hypot(posterior.std(), found.monte_carlo_sd)
    assert found.monte_carlo_sd == pytest.approx(np.sqrt(0.25 * 0.75 / 500), rel=0.02)


def test_a_share_too_small_to_see_is_said_to_be():
    with pytest.warns(ResultWarning, match="hides the uncertainty"):
        estimate_count_uncertainty(straight_flight(1e7, 3e7), 500, seed=1)
