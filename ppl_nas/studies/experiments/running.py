"""The runs of an experiment, in this process or on a cluster."""

import hashlib
import inspect
import itertools
import math
import os
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ppl_nas.core.batching import map_batches
from ppl_nas.core.cluster import Cluster
from ppl_nas.core.errors import (
    InputError,
    collected_warnings,
    require_count,
    silenced_warnings,
    unknown,
    warn,
)
from ppl_nas.core.estimates import Estimate
from ppl_nas.core.provenance import Provenance, Source
from ppl_nas.core.seeding import seeded_globals
from ppl_nas.core.version import VERSION
from ppl_nas.io.checkpoint import Checkpoint
from ppl_nas.io.digest import digest_of
from ppl_nas.io.files import PathLike, source_of
from ppl_nas.studies.experiments.result import ExperimentResult
from ppl_nas.studies.result import Result, to_json_value

MAX_RUNS = 100_000
DEFAULT_FIGURES = 3

Study = Callable[..., Result | Mapping[str, Any]]
Grid = Mapping[str, Sequence[Any] | Mapping[str, Any]]


@dataclass(frozen=True)
class _Run:
    labels: dict[str, Any]
    arguments: dict[str, Any]
    seed: int


@dataclass(frozen=True)
class _Runner:
    study: Study
    settings: Mapping[str, Any]

    def __call__(self, run: _Run) -> dict[str, Any]:
        """The run's record, in plain values."""
        arguments, start = {**self.settings, **run.arguments}, time.perf_counter()
        if _takes_seed(self.study):
            arguments["seed"] = run.seed
        try:
            with silenced_warnings(), collected_warnings() as doubts, seeded_globals(run.seed):
                found = self.study(**arguments)
            if not isinstance(found, Result | Mapping):
                raise InputError("a study must return a result, or a dict of figures")
        except (Exception, SystemExit) as error:
            where = ", ".join(f"{k} = {v}" for k, v in {**run.labels, "seed": run.seed}.items())
            raise InputError(_cause(error), place=f"the run with {where}") from error
        sources = found.provenance.sources if isinstance(found, Result) else ()
        figures = found._figures() if isinstance(found, Result) else found
        return {
            "figures": dict(_scalars(figures)),
            "seconds": time.perf_counter() - start,
            "version": VERSION,
            "warnings": list(found.warnings) if isinstance(found, Result) else doubts,
            "sources": [asdict(source) for source in sources],
        }


def _takes_seed(study: Study) -> bool:
    parameters = inspect.signature(study).parameters
    return "seed" in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def _cause(error: BaseException) -> str:
    if isinstance(error, InputError):
        return str(error)
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {error} ({Path(frame.filename).name}, line {frame.lineno})"


def _scalars(figures: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Single values. An infinite one stays, since a mean without it would be too small."""
    for key, value in figures.items():
        name = f"{prefix}{key}"
        if isinstance(value, Mapping):
            yield from _scalars(value, f"{name}.")
        elif isinstance(value, Estimate):
            yield from {name: float(value), f"{name}_se": float(value.standard_error)}.items()
        elif not isinstance(value, list | tuple) and getattr(value, "ndim", 0) == 0:
            plain = value.item() if hasattr(value, "item") else value
            yield name, plain if isinstance(plain, str | int | float | None) else str(plain)


def _label(value: Any) -> Any:
    """How a setting appears in the table."""
    if isinstance(value, str) and ".py:" in value:
        return Path(value).name
    plain = to_json_value(value)
    if plain is None or isinstance(plain, str | int | float):
        return value if isinstance(value, float) else plain
    if isinstance(value, os.PathLike):
        return Path(value).name
    text = " ".join(repr(value).split())
    return (
        text
        if " at 0x" not in text and len(text) <= 200
        else getattr(value, "__name__", type(value).__name__)
    )


def _choices(name: str, values: Sequence[Any] | Mapping[str, Any]) -> list[tuple[Any, Any]]:
    if isinstance(values, str) or not isinstance(values, Iterable) or not len(values):
        raise InputError(f"the grid's {name} must be a list of values, or a dict of named ones")
    named = (
        list(values.items()) if isinstance(values, Mapping) else [(_label(v), v) for v in values]
    )
    if len({label for label, _ in named}) < len(named):
        raise InputError(f"two values of {name} look alike; give a dict that names each")
    return named


def _content(value: Any) -> str:
    """Changes when the value does, or the file that it names."""
    if isinstance(value, Mapping | list | tuple):
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        return repr([(key, _content(item)) for key, item in items])
    if isinstance(value, str | os.PathLike):
        text = os.fspath(value)
        file, _, name = text.rpartition(":") if ".py:" in text else (text, "", "")
        return f"{source_of(file).sha256}:{name}" if os.path.isfile(file) else text  # noqa: PTH113
    return digest_of(value)


def _plan(study: Study, grid: Grid, settings: Mapping[str, Any], seeds: list[int]) -> list[_Run]:
    for name in grid.keys() & settings.keys():
        raise InputError(f"{name} is both in the grid and among the fixed settings")
    if "seed" in grid or "seed" in settings:
        raise InputError("give the seeds as 'seeds', not as a setting")
    for seed in seeds:
        require_count("a seed", seed, least=0)
    if not seeds or len(set(seeds)) < len(seeds):
        raise InputError("an experiment needs at least one seed, and none twice")
    if len(seeds) > 1 and not _takes_seed(study):
        raise InputError("this study takes no seed, so give at most one")
    try:
        inspect.signature(study).bind(
            **grid, **settings, **({"seed": 0} if _takes_seed(study) else {})
        )
    except TypeError as error:
        raise InputError(f"the study cannot take these settings: {error}") from None
    axes = [_choices(name, values) for name, values in grid.items()]
    if (count := len(seeds) * math.prod(map(len, axes))) > MAX_RUNS:
        raise InputError(f"{count:,} runs are over the limit of {MAX_RUNS:,}")
    runs = []
    for cell in itertools.product(*axes):
        labels = {name: label for name, (label, _) in zip(grid, cell, strict=True)}
        arguments = {name: value for name, (_, value) in zip(grid, cell, strict=True)}
        runs += [_Run(labels, arguments, int(seed)) for seed in seeds]
    return runs


def run_experiment(
    study: Study,
    *,
    grid: Grid | None = None,
    settings: Mapping[str, Any] | None = None,
    seeds: Iterable[int] = (1,),
    figures: Sequence[str] = (),
    cluster: Cluster | None = None,
    checkpoint: PathLike | None = None,
) -> ExperimentResult:
    """Call ``study(**settings, **cell, seed=seed)`` for each cell of the grid and each seed.

    Args:
        study: One of ours, or any function that returns a result or a dict of figures.
        grid: By argument, a list of values, or a dict whose keys name the values in the table.
        figures: The columns to summarise; by default the first few.
        checkpoint: A file that keeps finished runs, and from which a repeated call resumes.
    """
    grid, settings = grid or {}, settings or {}
    if not isinstance(seeds, Iterable):
        raise InputError("seeds must be a list or a range, such as range(10)")
    seeds = list(itertools.islice(seeds, MAX_RUNS + 1))
    runs = _plan(study, grid, settings, seeds)
    store, digest, records = None, "", []
    if checkpoint is not None:
        store = Checkpoint(checkpoint)
        digest = hashlib.sha256(_content([study, grid, settings, seeds]).encode()).hexdigest()
        records = (store.load(digest) or {"records": []})["records"]
    waiting = runs[len(records) :]
    try:
        with closing(map_batches(_Runner(study, settings), waiting, "Runs", cluster)) as finished:
            for record in finished:
                records.append(record)
                if store is not None and store.is_due():
                    store.save(digest, 0, {"records": records})
    finally:
        if store is not None and records:
            store.save(digest, 0, {"records": records})
    described = {
        "study": getattr(study, "__name__", type(study).__name__),
        "settings": {name: _label(value) for name, value in settings.items()},
        "grid": {name: [label for label, _ in _choices(name, own)] for name, own in grid.items()},
        "seeds": [int(seed) for seed in seeds],
    }
    return _gathered(runs, records, described, figures)


def _gathered(
    runs: list[_Run],
    records: list[dict[str, Any]],
    described: dict[str, Any],
    figures: Sequence[str],
) -> ExperimentResult:
    rows = []
    for run, record in zip(runs, records, strict=True):
        keys = {**run.labels, "seed": run.seed}
        hashed = (f"{s['name']} {s['sha256'] or ''}".strip() for s in record["sources"])
        origin = {
            "seconds": record["seconds"],
            "warnings": " | ".join(record["warnings"]),
            "study": described["study"],
            "settings": ", ".join(
                f"{name} = {value}" for name, value in described["settings"].items()
            ),
            "inputs": "; ".join(hashed),
            "version": record["version"],
        }
        taken = keys.keys() | origin.keys()
        found = {f"result.{k}" if k in taken else k: v for k, v in record["figures"].items()}
        rows.append(keys | found | {f"run.{k}" if k in keys else k: v for k, v in origin.items()})
    table, varied = pd.DataFrame(rows), tuple(described["grid"])
    numeric = [
        name for name in table.select_dtypes(["number", "bool"]) if name not in (*varied, "seed")
    ]
    messages = []
    # The runs are done by now, so a misspelt figure must not cost the table.
    for name in figures:
        if name not in numeric:
            messages.append(str(unknown("figure", name, numeric)))
    estimated = [name for name in numeric if f"{name}_se" in numeric]
    shown = [name for name in figures if name in numeric] or (estimated or numeric)[
        :DEFAULT_FIGURES
    ]
    for name in shown:
        given = table[name].notna().groupby(table.index // len(described["seeds"])).mean()
        if given.between(0, 1, inclusive="neither").any():
            messages.append(f"some seeds gave no {name}, so its mean is of the others alone")
    if doubted := [record["warnings"][0] for record in records if record["warnings"]]:
        messages.append(f"{len(doubted)} of {len(runs)} runs gave warnings, such as: {doubted[0]}")
    for message in messages:
        warn(message)
    sources = dict.fromkeys(Source(**source) for record in records for source in record["sources"])
    return ExperimentResult(
        provenance=Provenance(tuple(sources), None, described),
        warnings=tuple(messages),
        table=table,
        varied=varied,
        figures=tuple(shown),
    )
