"""Charts as compact JSON that is safe inside a script element."""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ppl_nas.core.arrays import Array
from ppl_nas.report.live import Entered, Graded, Ovals, Pick

DIGITS = 6
SHARED_FROM_CHARACTERS = 40

# Plotly reads tags and entities in labels, and in a notebook reads $...$ as TeX.
_LITERAL = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "$": "&#36;", "\n": "<br>"})
_IN_SCRIPT = str.maketrans({"<": "\\u003c", ">": "\\u003e"})


def literal(figure: Any) -> Any:
    """A figure whose every string plotly shows as it is. Hover templates hold no user's text."""
    # A part that many choices share is converted once, and stays shared.
    done: dict[int, Any] = {}

    def once(node: Any) -> Any:
        if id(node) not in done:
            done[id(node)] = convert(node)
        return done[id(node)]

    def convert(node: Any) -> Any:
        match node:
            case str():
                return node.translate(_LITERAL)
            case Pick():
                return replace(node, options={k: once(it) for k, it in node.options.items()})
            case dict():
                return {k: it if k == "hovertemplate" else once(it) for k, it in node.items()}
            case list() | tuple():
                return [once(item) for item in node]
            case np.ndarray() if node.dtype.kind in "OUT":
                return literal(node.tolist())
        return node

    return once(figure)


class Pack:
    """Values for the browser. A part that repeats is stored once."""

    def __init__(self) -> None:
        self._parts: dict[str, int] = {}
        # By id. Holding the object keeps its id from passing to another.
        self._seen: dict[int, tuple[Any, str]] = {}

    def add(self, node: Any) -> int:
        """Store a value, and return its number."""
        return self._store(self._text(node))

    def to_json(self) -> str:
        return f"[{','.join(self._parts)}]".translate(_IN_SCRIPT)

    def _store(self, text: str) -> int:
        return self._parts.setdefault(text, len(self._parts))

    def _part(self, node: Any) -> str:
        if id(node) not in self._seen:
            if len(text := self._text(node)) < SHARED_FROM_CHARACTERS:
                return text
            self._seen[id(node)] = node, f'{{"$":{self._store(text)}}}'
        return self._seen[id(node)][1]

    def _text(self, node: Any) -> str:
        match node:
            case Pick():
                keys, values = list(node.options), list(node.options.values())
                return self._text(
                    {"$": "Pick", "control": node.control, "keys": keys, "values": values}
                )
            case Entered() | Graded() | Ovals():
                return self._text({"$": type(node).__name__, **vars(node)})
            case dict():
                return "{" + ",".join(f'"{k}":{self._part(v)}' for k, v in node.items()) + "}"
            case np.ndarray() if node.ndim == 1 and node.dtype.kind in "biuf":
                return f'{{"$":"Numbers","values":[{_numbers(node)}]}}'
            case list() | tuple() | np.ndarray():
                return f"[{','.join(map(self._part, node))}]"
            case float() | np.floating():
                return f"{node:.12g}" if math.isfinite(node) else "null"
            case np.generic():
                return json.dumps(node.item())
        return json.dumps(node)


def _numbers(values: Array) -> str:
    """Six digits, and more for values that differ only in their later ones, such as Unix times."""
    values = values.astype(np.float64)
    finite = values[np.isfinite(values)]
    digits = 2 * DIGITS
    if len(finite) and (spread := np.ptp(finite)) > 0:
        digits = DIGITS + max(0, math.floor(math.log10(np.abs(finite).max() / spread)))
    spec = f".{digits}g"
    return ",".join(format(v, spec) if math.isfinite(v) else "null" for v in values.tolist())
