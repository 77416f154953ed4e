"""Fixtures that all tests share."""

import json
import math
import os
from dataclasses import dataclass
from pathlib import Path

# Test workers already fill the cores, and idle OpenMP threads spin against them.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from ppl_nas.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def skip_unless_ci():
    """Skip for want of something that CI must have; in CI, fail."""

    def missing(reason):
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)

    return missing


@pytest.fixture(scope="session")
def reference_data(skip_unless_ci):
    """The folder of third-party reference data, which the project does not hold."""
    folder = os.environ.get("PPL_NAS_REFERENCE_DATA", "")
    if not folder or not Path(folder).is_dir():
        skip_unless_ci("set PPL_NAS_REFERENCE_DATA to the folder of reference data")
    return Path(folder).resolve()


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Run ``ppl-nas`` in this process: ``cli("faulttree", path, "--json").json``."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def cor_v1(reference_data):
    """MIT's correlated encounter model."""
    from ppl_nas.io.encounters import read_encounter_model

    return read_encounter_model(reference_data / "encounter-models" / "cor_v1.txt")


@pytest.fixture(scope="session")
def illustrative():
    """The shipped stand-in for it."""
    from ppl_nas.io.encounters import read_encounter_model

    return read_encounter_model("illustrative")


@pytest.fixture(scope="session")
def agree():
    """Whether two estimates, or one and an exact value, are within four standard errors."""

    def check(first, second):
        errors = [getattr(own, "standard_error", 0.0) for own in (first, second)]
        return abs(float(first) - float(second)) <= 4 * math.hypot(*errors)

    return check
