"""Fault trees in the Open-PSA Model Exchange Format."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar
from xml.parsers import expat

from ppl_nas.core.errors import InputError
from ppl_nas.io.files import MAX_TEXT_BYTES, PathLike, read_text, reading, source_of
from ppl_nas.models.faulttree import CommonCause, FaultTree, Gate, negation

Value = TypeVar("Value")

_COMMENTARY = ("label", "attributes")
_CONTAINERS = ("define-fault-tree", "define-component", "model-data")
_EVENTS = ("define-gate", "define-basic-event", "define-house-event")
_REFERENCES = ("event", "gate", "basic-event", "house-event")
_FORMULAS = ("and", "or", "not", "xor", "atleast", "nand", "nor", "null")
_ARITHMETIC: dict[str, Callable[[list[float]], float]] = {
    "add": math.fsum,
    "mul": math.prod,
    "sub": lambda terms: terms[0] - math.fsum(terms[1:]),
    "div": lambda terms: terms[0] / math.prod(terms[1:]),
}
# Nothing is converted, so a rate per year must never meet a mission time in hours.
_YEARLY_UNITS = ("years", "years-1", "fit")


@dataclass(slots=True, eq=False)
class _Element:
    tag: str
    attributes: dict[str, str]
    line: int
    children: list["_Element"] = field(default_factory=list)

    def error(self, cause: str) -> InputError:
        return InputError(cause, place=f"line {self.line}")

    def unsupported(self) -> InputError:
        return self.error(f"the construct <{self.tag}> is not supported here")

    def attribute(self, name: str) -> str:
        if name not in self.attributes:
            raise self.error(f"<{self.tag}> lacks the attribute {name!r}")
        return self.attributes[name].strip()

    def only_child(self) -> "_Element":
        if len(self.children) != 1:
            name = f" {self.attributes['name']!r}" if "name" in self.attributes else ""
            raise self.error(f"<{self.tag}>{name} must hold one element, not {len(self.children)}")
        return self.children[0]


def read_open_psa(path: PathLike, top: str | None, mission_time_h: float | None) -> FaultTree:
    """Read one tree. Whatever could change its probability and is not understood is refused."""
    with reading(path):
        model = _Model(_parse(read_text(path, max_bytes=MAX_TEXT_BYTES // 4)), mission_time_h)
        return FaultTree(
            model.gates,
            model.events,
            top=top or "",
            house_events=model.house_events,
            common_causes=model.common_causes,
            source=source_of(path, model.notice),
        )


def _parse(text: str) -> _Element:
    """Expat is used directly because, unlike ElementTree, it tells each element's line."""
    parser = expat.ParserCreate()
    stack = [_Element("", {}, 0)]

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = _Element(tag, attributes, parser.CurrentLineNumber)
        if tag not in _COMMENTARY:
            stack[-1].children.append(element)
        elif len(stack) == 2 and tag == "attributes":
            stack[0].children.append(element)
        stack.append(element)

    def refuse(*details: object) -> None:
        cause = "XML entities are not allowed: they are neither expanded nor fetched"
        raise InputError(cause, place=f"line {parser.CurrentLineNumber}")

    def doctype(name: str, system: str | None, public: str | None, internal: bool) -> None:
        # Under a DTD that it has not read, Expat drops unknown entities from values silently.
        if system or public:
            cause = "an external DTD, like XML entities, is never fetched; remove the DOCTYPE"
            raise InputError(cause, place=f"line {parser.CurrentLineNumber}")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: stack.pop()
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse
    parser.StartDoctypeDeclHandler = doctype
    parser.SetParamEntityParsing(expat.XML_PARAM_ENTITY_PARSING_ALWAYS)
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = f"is not well-formed XML: {expat.ErrorString(error.code)}"
        raise InputError(cause, place=f"line {error.lineno}") from None
    return stack[0]


def _fold(
    root: _Element,
    operands: Callable[[_Element], list[_Element]],
    combine: Callable[[_Element, list[Value]], Value],
    known: dict[_Element, Value],
) -> Value:
    """Evaluate nested elements from the inside out, at any depth."""
    stack, entered = [root], set()
    while stack:
        element = stack[-1]
        if element in known:
            stack.pop()
            continue
        parts = operands(element)
        if parts and element not in entered:
            entered.add(element)
            for part in parts:
                if part in entered and part not in known:
                    raise element.error("the parameters form a cycle")
            stack.extend(parts)
        else:
            known[stack.pop()] = combine(element, [known[part] for part in parts])
    return known[root]


class _Model:
    """The definitions of one document."""

    def __init__(self, document: _Element, mission_time_h: float | None) -> None:
        root, *attributes = document.children
        if root.tag != "opsa-mef":
            raise root.error(f"expected <opsa-mef>, not <{root.tag}>")
        notes = [item.attributes for group in attributes for item in group.children]
        self.notice = next((n.get("value") for n in notes if n.get("name") == "notice"), None)
        self.gates: dict[str, Gate] = {}
        self.events: dict[str, float] = {}
        self.house_events: dict[str, bool] = {}
        self.common_causes: list[CommonCause] = []
        self._mission_time_h = mission_time_h
        self._numbers: dict[_Element, float] = {}
        self._defined: dict[str, _Element] = {}
        self._parameters: dict[str, _Element] = {}
        definitions = list(self._definitions(root))
        for element in definitions:
            names = self._parameters if element.tag == "define-parameter" else self._defined
            name = element.attribute("name")
            if names.setdefault(name, element) is not element:
                raise element.error(f"{name!r} is already defined on line {names[name].line}")
        for element in definitions:
            self._define(element.attribute("name"), element)

    def _definitions(self, root: _Element) -> Iterator[_Element]:
        stack = root.children[::-1]
        while stack:
            element = stack.pop()
            if element.attributes.get("role") == "private":
                raise element.error('the construct role="private" is not supported')
            if element.tag in _CONTAINERS:
                stack.extend(reversed(element.children))
            elif element.tag in (*_EVENTS, "define-parameter", "define-CCF-group"):
                yield element
            else:
                raise element.unsupported()

    def _define(self, name: str, element: _Element) -> None:
        if element.tag == "define-gate":
            gate = _fold(element.only_child(), lambda e: e.children, self._formula, {})
            self.gates[name] = gate if isinstance(gate, Gate) else Gate("pass", (gate,))
        elif element.tag == "define-basic-event":
            if not element.children:
                raise element.error(f"basic event {name!r} has no probability")
            self.events[name] = self._probability(element)
        elif element.tag == "define-house-event":
            self.house_events[name] = bool(element.children) and _truth(element.only_child())
        elif element.tag == "define-CCF-group":
            self._common_cause(name, element)

    def _formula(self, element: _Element, inputs: list[str | Gate]) -> str | Gate:
        tag = element.tag
        if tag in _REFERENCES and not inputs:
            name = element.attribute("name")
            kind = element.attributes.get("type", tag)
            found = self._defined.get(name)
            if found is not None and kind != "event" and found.tag != f"define-{kind}":
                raise element.error(f"{name!r} is used as a {kind}, but line {found.line} differs")
            return name
        if tag == "constant":
            state = _truth(element)
            self.house_events[f"<{state}>".lower()] = state
            return f"<{state}>".lower()
        if tag not in _FORMULAS:
            raise element.unsupported()
        k = None
        if tag == "atleast":
            text = element.attribute("min")
            if not text.isdecimal() or len(text) > 9:
                raise element.error(f"min must be a whole number, not {text!r}")
            k = int(text)
        kind = {"nand": "and", "nor": "or", "null": "pass"}.get(tag, tag)
        try:
            gate = Gate(kind, tuple(inputs), k)  # type: ignore[arg-type]
        except InputError as error:
            raise element.error(error.cause) from None
        return negation(gate) if tag in ("nand", "nor") else gate

    def _common_cause(self, name: str, element: _Element) -> None:
        if (model := element.attribute("model")) != "beta-factor":
            raise element.error(f"the common-cause model {model!r} is not supported")
        parts = {child.tag: child for child in element.children}
        if "factors" in parts:
            parts["factor"] = parts.pop("factors").only_child()
        if len(element.children) != 3 or set(parts) != {"members", "distribution", "factor"}:
            raise element.error(f"{name!r} needs <members>, <distribution> and one <factor>")
        members = [member.attribute("name") for member in parts["members"].children]
        for member in members:
            if member in self._defined:
                line = self._defined[member].line
                raise element.error(f"the member {member!r} is also defined on line {line}")
            self.events[member] = self._probability(parts["distribution"])
        self.common_causes.append(CommonCause(name, members, self._probability(parts["factor"])))

    def _probability(self, holder: _Element) -> float:
        value = _fold(holder.only_child(), self._operands, self._number, self._numbers)
        if not 0 <= value <= 1:
            name = holder.attributes.get("name", holder.tag)
            raise holder.error(f"{name!r}: a probability lies between 0 and 1, not {value:g}")
        return value

    def _operands(self, element: _Element) -> list[_Element]:
        if element.attributes.get("unit") in _YEARLY_UNITS:
            raise element.error(f"the unit {element.attributes['unit']!r} is not supported")
        if element.tag == "parameter":
            if (name := element.attribute("name")) not in self._parameters:
                raise element.error(f"undefined parameter {name!r}")
            return [self._parameters[name]]
        return [element.only_child()] if element.tag == "define-parameter" else element.children

    def _number(self, element: _Element, terms: list[float]) -> float:
        tag = element.tag
        if tag in ("parameter", "define-parameter"):
            return terms[0]
        if tag == "system-mission-time":
            return mission_time(self._mission_time_h)
        if tag == "exponential":
            if len(terms) != 2 or min(terms) < 0:
                raise element.error("<exponential> takes a rate and a time, neither negative")
            return -math.expm1(-terms[0] * terms[1])
        if tag not in ("float", "int", *_ARITHMETIC):
            raise element.unsupported()
        text = "" if tag in _ARITHMETIC else element.attribute("value")
        try:
            value = _ARITHMETIC[tag](terms) if tag in _ARITHMETIC else float(text)
        except (ValueError, IndexError, ArithmeticError):
            value = math.nan
        if not math.isfinite(value) or (tag in _ARITHMETIC and not terms):
            raise element.error(f"<{tag}> {text} does not give a finite number".replace("  ", " "))
        return value


def mission_time(hours: float | None) -> float:
    """The mission time, which is one year unless given, as in SCRAM."""
    if hours is not None and not 0 <= hours < math.inf:
        raise InputError(f"the mission time must be zero or more hours, not {hours}")
    return 8760.0 if hours is None else hours


def _truth(element: _Element) -> bool:
    if element.tag not in ("constant", "bool"):
        raise element.unsupported()
    if (text := element.attribute("value")) not in ("true", "false", "1", "0"):
        raise element.error(f"expected true or false, not {text!r}")
    return text in ("true", "1")
