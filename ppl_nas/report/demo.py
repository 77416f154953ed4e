"""Every study on the shipped examples, with a page for each and an index."""

import importlib
import inspect
import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ppl_nas.core.errors import InputError
from ppl_nas.core.progress import track
from ppl_nas.core.seeding import resolve_seed
from ppl_nas.core.version import VERSION
from ppl_nas.io.files import PathLike, check_writable, write_text
from ppl_nas.report.live import resolve
from ppl_nas.report.pages import page_of
from ppl_nas.report.rendering import render, template
from ppl_nas.studies import demos
from ppl_nas.studies.result import Result

if TYPE_CHECKING:
    from ppl_nas.models.encounters import EncounterModel

INDEX = "index.html"
HEADLINES = 2


def run_demo(
    out: PathLike = "ppl-nas-demo",
    *,
    model: "EncounterModel | PathLike | None" = None,
    seed: int | None = None,
    on_page: Callable[[Path, str, Result], None] | None = None,
) -> dict[str, Result]:
    """Run every study, and write its page and ``index.html`` into the folder ``out``.

    Returns the results by the names of their pages. ``model`` is an encounter model to use in
    place of the illustrative one. ``on_page(path, headline, result)`` hears of each page.
    """
    seed, folder = resolve_seed(seed), Path(out)
    if model is not None:
        from ppl_nas.io.encounters.catalogue import as_encounter_model

        model = as_encounter_model(model)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot be made a folder: {error.strerror or error}", out) from None
    check_writable(folder / INDEX)
    topics = _topics()
    if model is not None:
        # A model that cannot be flown is then refused before the other studies run.
        topics.sort(key=lambda topic: topic != "encounters")
    results, index = dict[str, Result](), {}
    for topic in track(topics, "Demo", len(topics)):
        module = importlib.import_module(f"{demos.__name__}.{topic}")
        takes_model = model is not None and "model" in inspect.signature(module.run).parameters
        found = module.run(seed, **({"model": model} if takes_model else {}))
        entries = [_write(result, folder / f"{name}.html") for name, result in found.items()]
        if on_page is not None:
            for entry in entries:
                on_page(entry["path"], entry["headline"], entry["result"])
        results |= found
        index[topic] = {"summary": (module.__doc__ or "").split("\n")[0], "entries": entries}
    text = template(INDEX).render(topics=dict(sorted(index.items())), seed=seed, version=VERSION)
    write_text(folder / INDEX, text)
    return results


def _topics() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(demos.__path__)]


def _write(result: Result, path: Path) -> dict[str, Any]:
    """Write a page, and return what the index says of it."""
    page = page_of(result)
    write_text(path, render(page, result, {}))
    state = page.settle({})
    figures = [resolve((tile.label, tile.value), state) for tile in page.headlines[:HEADLINES]]
    headline = ". ".join([page.title, *(f"{label}: {value}" for label, value in figures)])
    return {"path": path, "page": page, "result": result, "figures": figures, "headline": headline}
