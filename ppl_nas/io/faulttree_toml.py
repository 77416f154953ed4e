"""The TOML tables for gates and events, which fault trees and airports share."""

import math
from collections.abc import Mapping

from pydantic import Field

from ppl_nas.core.errors import InputError, unknown
from ppl_nas.io.open_psa import mission_time
from ppl_nas.io.toml import Document, Schema
from ppl_nas.models.faulttree import CommonCause, Gate

Number = float | str
"""A number, or the name of a parameter."""


class GateTable(Schema):
    and_: "list[str | GateTable] | None" = Field(None, alias="and")
    or_: "list[str | GateTable] | None" = Field(None, alias="or")
    not_: "str | GateTable | None" = Field(None, alias="not")
    pass_: "str | GateTable | None" = Field(None, alias="pass")
    xor: "list[str | GateTable] | None" = None
    atleast: int | None = None
    of: "list[str | GateTable] | None" = None

    def gate(self) -> Gate:
        forms = {"and": self.and_, "or": self.or_, "not": self.not_, "pass": self.pass_}
        forms |= {"xor": self.xor, "atleast": self.of}
        given = [(kind, inputs) for kind, inputs in forms.items() if inputs is not None]
        if len(given) != 1:
            raise InputError("give just one of and, or, not, xor, pass, or atleast with of")
        kind, inputs = given[0]
        items = inputs if isinstance(inputs, list) else [inputs]
        operands = tuple(item if isinstance(item, str) else item.gate() for item in items)
        return Gate(kind, operands, self.atleast)  # type: ignore[arg-type]


class EventTable(Schema):
    rate_per_h: Number | None = None
    time_h: Number | None = None
    mtbf_h: Number | None = None
    mttr_h: Number | None = None


class CommonCauseTable(Schema):
    name: str
    members: list[str]
    beta: Number


class LogicDocument(Document):
    """The keys that give a file its gates, and the means to state probabilities."""

    mission_time_h: float | None = Field(None, ge=0)
    parameters: dict[str, float] = Field(default_factory=dict)
    gates: dict[str, GateTable] = Field(default_factory=dict)
    house_events: dict[str, bool] = Field(default_factory=dict)
    common_causes: list[CommonCauseTable] = Field(default_factory=list)

    def probabilities(
        self, events: Mapping[str, Number | EventTable], key: str
    ) -> dict[str, float]:
        return {name: self._probability(event, f"{key}.{name}") for name, event in events.items()}

    def groups(self, tables: list[CommonCauseTable]) -> list[CommonCause]:
        return [
            CommonCause(table.name, table.members, self._number(table.beta, table.name))
            for table in tables
        ]

    def _number(self, value: Number, place: str) -> float:
        if isinstance(value, str) and value not in self.parameters:
            raise InputError(unknown("parameter", value, self.parameters).cause, place=place)
        number = self.parameters[value] if isinstance(value, str) else value
        if number < 0:
            raise InputError(f"must not be negative, as {number:g} is", place=place)
        return number

    def _probability(self, event: Number | EventTable, place: str) -> float:
        if not isinstance(event, EventTable):
            return self._number(event, place)
        given = {key: self._number(x, f"{place}.{key}") for key, x in event if x is not None}
        if set(given) == {"mtbf_h", "mttr_h"} and given["mtbf_h"] > 0:
            return given["mttr_h"] / (given["mtbf_h"] + given["mttr_h"])
        if set(given) - {"time_h"} == {"rate_per_h"}:
            hours = given.get("time_h", mission_time(self.mission_time_h))
            return -math.expm1(-given["rate_per_h"] * hours)
        cause = "give a probability, or mtbf_h (above zero) with mttr_h, or rate_per_h"
        raise InputError(cause, place=place)


def gates_of(tables: Mapping[str, GateTable], key: str = "gates") -> dict[str, Gate]:
    """The gates of a table that stands at ``key`` in its file."""
    gates = {}
    for name, table in tables.items():
        try:
            gates[name] = table.gate()
        except InputError as error:
            raise InputError(error.cause, place=f"{key}.{name}") from None
    return gates


class TreeDocument(LogicDocument):
    top: str = ""
    events: dict[str, Number | EventTable] = Field(default_factory=dict)
