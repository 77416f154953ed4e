"""Checkpoints of long runs: JSON, tied to the settings that made them."""

import hashlib
import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ppl_nas.core.errors import InputError, warn
from ppl_nas.core.version import VERSION
from ppl_nas.io.files import PathLike, check_writable, read_text, write_text

FORMAT = "ppl-nas checkpoint"
FORMAT_VERSION = 1
SAVE_EVERY_S = 5.0


class Checkpoint:
    """A run's saved state. A file from any other run is refused, and never overwritten."""

    def __init__(self, path: PathLike) -> None:
        check_writable(path)
        self.path = Path(path)
        self._saved = self._read() if self.path.exists() else None
        self._written_at = time.monotonic()

    @property
    def seed(self) -> int | None:
        """The saved run's seed, so that a run without a given seed can resume too."""
        return None if self._saved is None else int(self._saved["seed"])

    def load(self, digest: str) -> dict[str, Any] | None:
        """The saved state, if there is any. ``digest`` stands for the inputs and settings."""
        if self._saved is not None and self._saved["digest"] != digest:
            raise InputError(
                "was saved by a run with other inputs, settings or seed; "
                "repeat those, or name another checkpoint file",
                self.path,
            )
        if self._saved is None:
            return None
        if (release := self._saved.get("release")) != VERSION:
            warn(f"{self.path.name} was saved by ppl-nas {release}, whose figures are carried over")
        return dict(self._saved["state"])

    def is_due(self) -> bool:
        return time.monotonic() - self._written_at >= SAVE_EVERY_S

    def save(self, digest: str, seed: int, state: Mapping[str, Any]) -> None:
        record = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "release": VERSION,
            "digest": digest,
            "seed": seed,
        }
        write_text(self.path, json.dumps(record | {"state": state, "check": _checksum(state)}))
        self._written_at = time.monotonic()

    def _read(self) -> dict[str, Any]:
        try:
            record = json.loads(read_text(self.path))
        except (json.JSONDecodeError, RecursionError):
            record = None
        if not isinstance(record, dict) or record.get("format") != FORMAT:
            raise InputError("exists, and is not a whole checkpoint", self.path)
        if record.get("format_version") != FORMAT_VERSION:
            raise InputError(
                f"has format version {record.get('format_version')}, but this release reads only "
                f"{FORMAT_VERSION}; upgrade ppl-nas",
                self.path,
            )
        complete = "digest" in record and isinstance(record.get("seed"), int)
        if not complete or record.get("check") != _checksum(record.get("state")):
            raise InputError("is damaged: its contents do not match their checksum", self.path)
        return record


def _checksum(state: object) -> str:
    return hashlib.sha256(json.dumps(state).encode()).hexdigest()
