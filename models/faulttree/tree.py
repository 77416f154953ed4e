"""The fault tree, checked when it is made."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ppl_nas.core.arrays import Floats
from ppl_nas.core.circuit import Circuit, GateKind
from ppl_nas.core.errors import InputError, unknown
from ppl_nas.core.provenance import Source
from ppl_nas.core.quantities import require_distinct, require_share
from ppl_nas.models.faulttree.gates import Gate, inputs_first


@dataclass(frozen=True)
class CommonCause:
    """A beta-factor group: a share ``beta`` of the members' failures strikes them all at once.

    With Q the least probability among the members, the group's own event has probability βQ,
    and each member keeps the rest of its probability for failing alone.
    """

    name: str
    members: Sequence[str]
    beta: float

    def __post_init__(self) -> None:
        place = f"common cause {self.name!r}"
        require_share("beta", self.beta, place)
        if isinstance(self.members, str) or len(self.members) < 2:
            raise InputError("a group needs at least two members", place=place)


@dataclass(frozen=True, eq=False, repr=False)
class FaultTree:
    """Named gates over independent basic events, each with its probability of being failed.

    ``house_events`` are switches that are known to be true or false. ``top`` may be left out
    when just one gate feeds no other.
    """

    gates: Mapping[str, Gate]
    events: Mapping[str, float]
    _: KW_ONLY
    top: str = ""
    house_events: Mapping[str, bool] = field(default_factory=dict)
    common_causes: Sequence[CommonCause] = ()
    source: Source | None = None

    def __post_init__(self) -> None:
        for name in ("gates", "events", "house_events"):
            object.__setattr__(self, name, dict(getattr(self, name)))
        self._check_definitions()
        order = inputs_first(self.gates, {*self.events, *self.house_events}, self.gates)
        if not self.top:
            object.__setattr__(self, "top", self._only_root(order))
        elif self.top not in self.gates:
            raise unknown("top gate", self.top, self.gates)

    def __repr__(self) -> str:
        return f"FaultTree({self.top!r}: {len(self.gates)} gates, {len(self.events)} events)"

    @cached_property
    def circuit(self) -> Circuit:
        """The top gate as a function of the events under it, and of their common causes."""
        order = inputs_first(self.gates, {*self.events, *self.house_events}, [self.top])
        cause_of = {member: group.name for group in self.common_causes for member in group.members}
        events = [item for item in order if isinstance(item, str) and item in self.events]
        causes = dict.fromkeys(cause_of[name] for name in events if name in cause_of)
        variables = (*events, *causes)
        signal: dict[str | Gate, int] = {name: index for index, name in enumerate(variables)}
        gates: list[tuple[GateKind, int, tuple[int, ...]]] = []
        for item in order:
            if isinstance(item, Gate) or item in self.gates:
                gate = item if isinstance(item, Gate) else self.gates[item]
                gates.append((gate.kind, gate.k or 0, tuple([signal[x] for x in gate.inputs])))
            elif item in self.house_events:
                gates.append(("and" if self.house_events[item] else "or", 0, ()))
            elif item in cause_of:
                gates.append(("or", 0, (signal[item], signal[cause_of[item]])))
            else:
                continue
            signal[item] = len(variables) + len(gates) - 1
        return Circuit(variables, tuple(gates))

    def variable_probabilities(self, events: Mapping[str, ArrayLike] | None = None) -> Floats:
        """A row for each variable of the circuit, with common causes split off their members.

        ``events`` replaces some events' probabilities with numbers, or arrays that broadcast.
        """
        given = {name: self._replacement(name, value) for name, value in (events or {}).items()}
        try:
            shape = np.broadcast_shapes(*{value.shape for value in given.values()})
        except ValueError:
            shapes = ", ".join(sorted({str(value.shape) for value in given.values()}))
            raise InputError(f"the arrays of probabilities differ in shape: {shapes}") from None
        values: dict[str, Floats | float] = {**self.events, **given}
        for group in self.common_causes:
            members = np.broadcast_arrays(*(values[member] for member in group.members))
            values[group.name] = shared = group.beta * np.min(members, axis=0)
            for member in group.members:
                values[member] = values[member] - shared
        rows = np.empty((len(self.circuit.variables), *shape))
        for row, name in enumerate(self.circuit.variables):
            rows[row] = values[name]
        return rows

    def _replacement(self, name: str, value: ArrayLike) -> Floats:
        if name not in self.events:
            raise unknown("event", name, self.events)
        array = np.asarray(value)
        if array.dtype.kind not in "biuf" or not ((array >= 0) & (array <= 1)).all():
            raise InputError("probabilities lie between 0 and 1", place=f"event {name!r}")
        return array.astype(np.float64, copy=False)

    def _check_definitions(self) -> None:
        if not self.gates:
            raise InputError("a fault tree needs at least one gate")
        groups = [group.name for group in self.common_causes]
        require_distinct("name", [*self.gates, *self.events, *self.house_events, *groups])
        for name, gate in self.gates.items():
            if not isinstance(gate, Gate):
                raise InputError(f"expected a Gate, not {gate!r}", place=f"gate {name!r}")
        for name, probability in self.events.items():
            require_share("a probability", probability, f"event {name!r}")
        for name, state in self.house_events.items():
            if state not in (True, False):
                raise InputError(f"house event {name!r} is true or false, not {state!r}")
        grouped = set()
        for group in self.common_causes:
            for member in group.members:
                place = f"common cause {group.name!r}"
                if member not in self.events:
                    raise InputError(f"undefined event {member!r}", place=place)
                if member in grouped:
                    raise InputError(f"{member!r} is already a member of a group", place=place)
                grouped.add(member)

    def _only_root(self, order: list[str | Gate]) -> str:
        gates = [*self.gates.values(), *(item for item in order if isinstance(item, Gate))]
        used = {item for gate in gates for item in gate.inputs}
        roots = [name for name in self.gates if name not in used]
        if len(roots) > 1:
            listed = ", ".join(roots[:10]) + (", ..." if len(roots) > 10 else "")
            raise InputError(f"several gates could be the top ({listed}); name one with --top")
        return roots[0]
