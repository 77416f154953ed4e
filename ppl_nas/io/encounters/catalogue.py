"""MIT's published models: fetched from one pinned commit, checked, cached, and known by name."""

import hashlib
import http.client
import os
import tomllib
import urllib.request
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import platformdirs

from ppl_nas.core.errors import InputError, unknown
from ppl_nas.core.progress import track
from ppl_nas.fixtures import fixture_path
from ppl_nas.io.encounters.parameter_file import read_parameter_file
from ppl_nas.io.files import MAX_TEXT_BYTES, PathLike, reading, writing
from ppl_nas.models.encounters.model import EncounterModel

COMMIT = "55bcfd688e5abe7c0288db6fa5cda91edb308cb2"
ORIGIN = (
    f"https://raw.githubusercontent.com/Airspace-Encounter-Models/em-model-manned-bayes/{COMMIT}"
)
CREDIT = "MIT Lincoln Laboratory, em-model-manned-bayes, BSD-2-Clause"
ILLUSTRATIVE = "illustrative"
TIMEOUT_S = 30


@dataclass(frozen=True)
class Entry:
    """One published file: its path in the repository and its git blob id."""

    path: str
    blob_id: str

    @property
    def cached(self) -> Path:
        root = os.environ.get("PPL_NAS_CACHE") or platformdirs.user_cache_dir("ppl-nas")
        return Path(root) / "encounter-models" / Path(self.path).name

    def matches(self, data: bytes) -> bool:
        blob = b"blob %d\0" % len(data) + data
        return hashlib.sha1(blob, usedforsecurity=False).hexdigest() == self.blob_id

    def is_cached(self) -> bool:
        with reading(self.cached) as file:
            return file.is_file() and self.matches(file.read_bytes())


def catalogue() -> dict[str, Entry]:
    """The published models by name."""
    folders = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    return {
        name: Entry(f"{folder}/{name}.txt", blob_id)
        for folder, files in folders.items()
        for name, blob_id in files.items()
    }


def fetch_encounter_models(
    names: Iterable[str] | None = None, *, url: str = ORIGIN
) -> dict[str, Path]:
    """Download the named models (default: all) unless cached, and return where they are.

    ``url`` may name a mirror of the repository. A file is kept only if its id is the pinned one.
    """
    entries = catalogue()
    asked = entries if names is None else [names] if isinstance(names, str) else names
    wanted = [name.removesuffix(".txt") for name in asked]
    for name in wanted:
        if name not in entries:
            raise unknown("model", name, entries)
    if not url.startswith(("http://", "https://")):
        raise InputError(f"the address must start with http:// or https://, not {url!r}")
    for name in track(wanted, "Fetching models", len(wanted)):
        if not entries[name].is_cached():
            _download(entries[name], f"{url.rstrip('/')}/{entries[name].path}")
    return {name: entries[name].cached for name in wanted}


def _download(entry: Entry, address: str) -> None:
    try:
        with urllib.request.urlopen(address, timeout=TIMEOUT_S) as response:
            data = response.read(MAX_TEXT_BYTES)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise InputError(f"cannot be downloaded: {error}", address) from None
    if not entry.matches(data):
        raise InputError(f"is not the pinned file {entry.blob_id}, so it was not kept", address)
    try:
        entry.cached.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot be created: {error.strerror}", entry.cached.parent) from None
    with writing(entry.cached) as temporary:
        temporary.write_bytes(data)


def read_encounter_model(model: PathLike, *, alpha: float = 1.0) -> EncounterModel:
    """Read a parameter file, a fetched model by name (``"cor_v1"``), or ``"illustrative"``."""
    name = os.fspath(model)
    if Path(name).is_file():
        return read_parameter_file(name, alpha)
    if name == ILLUSTRATIVE:
        return read_parameter_file(fixture_path("illustrative_encounters.txt"), alpha)
    entry = catalogue().get(name)
    if entry is not None and not entry.is_cached():
        state = "its cached copy has changed" if entry.cached.exists() else "it is not cached"
        raise InputError(f"{name} is one of MIT's models, but {state}: ppl-nas data fetch {name}")
    return read_parameter_file(name if entry is None else entry.cached, alpha)


def as_encounter_model(model: EncounterModel | PathLike) -> EncounterModel:
    """The model itself, or the one that a path or name stands for."""
    return model if isinstance(model, EncounterModel) else read_encounter_model(model)
