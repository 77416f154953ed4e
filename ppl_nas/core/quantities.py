"""Checks on the numbers and names that users give."""

import math
from collections.abc import Iterable
from numbers import Real

from ppl_nas.core.errors import InputError


def require_amount(name: str, value: object, place: str | None = None) -> None:
    """Refuse what is not a finite number of zero or more."""
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a number of zero or more, not {value!r}", place=place)


def require_share(name: str, value: object, place: str | None = None) -> None:
    """Refuse what is not a number from 0 to 1."""
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}", place=place)


def require_distinct(kind: str, names: Iterable[str], place: str | None = None) -> None:
    """Refuse a name that is given twice."""
    seen = set()
    for name in names:
        if name in seen:
            raise InputError(f"the {kind} {name!r} is defined twice", place=place)
        seen.add(name)


def central_levels(level: float) -> list[float]:
    """The quantile levels at the two ends of a central interval."""
    if not 0 < level < 1:
        raise InputError(f"an interval's level lies between 0 and 1, not {level}")
    return [0.5 - level / 2, 0.5 + level / 2]
