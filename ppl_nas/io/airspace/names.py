"""Tell a field in another unit, or a misspelt one, from a name that is simply not ours."""

import difflib
import re
from collections.abc import Sequence

from ppl_nas.core.errors import InputError, unknown
from ppl_nas.io.tables import header_key

_UNIT = re.compile(r"_(kg_per_nm|ft|nm|kt|deg|fpm|kg|s)$")
_SPELLINGS = {"altitude": "alt", "latitude": "lat", "longitude": "lon", "climbrate": "climb"}


def mistaken(kind: str, name: str, known: Sequence[str]) -> InputError | None:
    """The error for a name that is none of the known ones, if it seems meant as one of them."""
    key, keys = header_key(name), [header_key(field) for field in known]
    for long, short in _SPELLINGS.items():
        key = short + key.removeprefix(long) if key.startswith(long) else key
    stems = {header_key(_UNIT.sub("", field)): field for field in known if _UNIT.search(field)}
    stem = max((stem for stem in stems if key.startswith(stem)), key=len, default=None)
    if stem is not None and key not in keys:
        unit = key.removeprefix(stem)
        cause = f"has the unknown unit {unit!r}" if unit else "names no unit"
        return InputError(f"the {kind} {name!r} {cause}; give it as {stems[stem]}, or leave it out")
    if difflib.get_close_matches(key, keys, n=1, cutoff=0.8):
        return unknown(kind, name, known)
    return None
