"""A filter between two readings, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ppl_nas.core.arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class SavedFilter:
    """All that a filter needs to go on, except the model. Its contents are not an interface."""

    header: Mapping[str, Any]
    arrays: Mapping[str, Array]

    def __repr__(self) -> str:
        return f"SavedFilter({self.header.get('model')} at time {self.header.get('time')})"
