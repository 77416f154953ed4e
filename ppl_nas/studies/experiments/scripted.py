"""Experiments from TOML files."""

import importlib
import inspect
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pydantic

from ppl_nas.core.cluster import Cluster
from ppl_nas.core.errors import InputError, unknown
from ppl_nas.core.provenance import Source
from ppl_nas.io.files import PathLike
from ppl_nas.io.toml import Document, read_toml
from ppl_nas.io.user_code import load_object
from ppl_nas.studies.experiments.result import ExperimentResult
from ppl_nas.studies.experiments.running import Study, run_experiment

STUDIES = {
    "analyse_fault_tree": "faulttree",
    "analyse_outages": "outages",
    "assess_availability": "airport",
    "estimate_count_uncertainty": "encounters",
    "estimate_risk": "encounters",
    "extract_encounters": "surveillance",
    "fit_encounter_model": "surveillance",
    "fit_throughput": "throughput",
    "learn_network": "learning",
    "predict_airspace": "airspace",
    "prognose": "prognostics",
    "solve_maintenance": "maintenance",
    "validate_encounter_model": "surveillance",
}


class _Experiment(Document):
    study: str
    seeds: pydantic.PositiveInt | list[pydantic.NonNegativeInt] = 1
    figures: list[str] = pydantic.Field(default_factory=list)
    settings: dict[str, Any] = pydantic.Field(default_factory=dict)
    grid: dict[str, list[Any] | dict[str, Any]] = pydantic.Field(default_factory=dict)


def _located(value: Any, folder: Path) -> Any:
    """Text that names a file beside the experiment, as a path that works from anywhere."""
    if isinstance(value, Mapping):
        return {key: _located(item, folder) for key, item in value.items()}
    if isinstance(value, list):
        return [_located(item, folder) for item in value]
    if not isinstance(value, str):
        return value
    is_code = ".py:" in value
    file = folder / (value.rpartition(":")[0] if is_code else value)
    # Unlike Path.is_file, this does not raise on text too long for a file's name.
    if not os.path.isfile(file):  # noqa: PTH113
        return value
    return str(folder / value) if is_code else file


def _study(name: str, folder: Path) -> tuple[Study, tuple[Source, ...]]:
    if name in STUDIES:
        return getattr(importlib.import_module(f"ppl_nas.studies.{STUDIES[name]}"), name), ()
    if ".py" not in name:
        raise unknown("study", name, [*STUDIES, "FILE.py:FUNCTION"])
    study, source = load_object(str(folder / name))
    if not inspect.isfunction(study):
        raise InputError(f"{name} must be a function")
    # Part of the function's digest, so that a checkpoint notices any change to the file.
    study.__dict__["file_sha256"] = source.sha256
    return study, (source,)


def run_experiment_file(
    path: PathLike, *, cluster: Cluster | None = None, checkpoint: PathLike | None = None
) -> ExperimentResult:
    """Run the experiment that a TOML file describes. Files that it names are found beside it."""
    document, source = read_toml(path, _Experiment)
    folder = Path(path).resolve().parent
    seeds = range(1, document.seeds + 1) if isinstance(document.seeds, int) else document.seeds
    try:
        study, code = _study(document.study, folder)
        result = run_experiment(
            study,
            grid=_located(document.grid, folder),
            settings=_located(document.settings, folder),
            seeds=seeds,
            figures=document.figures,
            cluster=cluster,
            checkpoint=checkpoint,
        )
    except InputError as error:
        raise error.in_file(Path(path)) from None
    sources = (source, *code, *result.provenance.sources)
    return replace(result, provenance=replace(result.provenance, sources=sources))
