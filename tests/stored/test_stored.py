"""Files that a release wrote must open in every later one. Never regenerate the files here."""

import json
import shutil
from pathlib import Path

import pytest

from ppl_nas import ResultWarning
from ppl_nas.inference.filtering import ParticleFilter
from ppl_nas.io import checkpoint
from ppl_nas.io.prognostics import read_filter
from ppl_nas.models.degradation import CapacityFade
from ppl_nas.studies.encounters import estimate_risk
from ppl_nas.studies.experiments import run_experiment

pytestmark = pytest.mark.filterwarnings("ignore::ppl_nas.ResultWarning")


@pytest.fixture
def stored(tmp_path):
    return lambda name: Path(shutil.copy(Path(__file__).with_name(name), tmp_path))


def test_a_risk_checkpoint_of_version_1_resumes_in_a_later_release(stored, monkeypatch):
    path = stored("risk_v1.json")
    saved = json.loads(path.read_text())["state"]
    monkeypatch.setattr(checkpoint, "VERSION", "99.0")
    with pytest.warns(ResultWarning, match="saved by ppl-nas 0.1.0"):
        risk = estimate_risk(
            "illustrative", 12_000, method="adaptive", logic="tcas-like", checkpoint=path
        )
    assert (risk.n, saved["count"]) == (12_000, 4096)
    assert risk.convergence.iloc[0].to_dict() == saved["trace"][0]


def test_an_experiment_checkpoint_of_version_1_resumes(stored):
    path = stored("experiment_v1.json")
    seconds = [record["seconds"] for record in json.loads(path.read_text())["state"]["records"]]
    settings = {"model": "illustrative", "n": 1000}
    table = run_experiment(estimate_risk, settings=settings, seeds=[1, 2], checkpoint=path).table
    assert list(table["seconds"]) == seconds
    assert set(table["version"]) == {"0.1.0"}


def test_a_saved_filter_of_version_1_resumes(stored):
    tracker = ParticleFilter.resume(CapacityFade(), read_filter(stored("capacity_v1.filter")))
    assert (tracker.time, len(tracker.posterior)) == (50, 100)
    tracker.update(100, {"capacity": 0.96})
    assert tracker.posterior.mean("capacity").value == pytest.approx(0.96, abs=0.01)
