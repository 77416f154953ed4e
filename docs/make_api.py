"""Write docs/api.md from the modules that have an ``__all__``. A test holds it up to date."""

import dataclasses
import importlib
import inspect
import re
from functools import cached_property
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
HEADER = """# API reference

These names are the public interface; everything else may change. `help()` on any of them gives
the details. `docs/make_api.py` writes this page.

Every study returns a result with `provenance`, `warnings`, `to_dict()` (what `--json` prints) and
`plot()`. Bad input raises `InputError`, and a doubtful result raises a `ResultWarning`.
"""


def public_modules():
    names = []
    for folder in ("ppl_nas", "models", "inference", "fixtures"):
        for file in (ROOT / folder).rglob("*.py"):
            if re.search(r"^__all__", file.read_text(encoding="utf-8"), re.MULTILINE):
                parts = file.relative_to(ROOT).with_suffix("").parts
                parts = parts if folder == "ppl_nas" else ("ppl_nas", *parts)
                names.append(".".join(parts).removesuffix(".__init__"))
    return [importlib.import_module(name) for name in sorted(names)]


def call(name, function):
    """The call with its parameters, without types; only plain defaults are shown."""
    parameters, starred = [], False
    for p in inspect.signature(function).parameters.values():
        if p.name in ("self", "cls") or p.name.startswith("_"):
            continue
        if p.kind is p.KEYWORD_ONLY and not starred:
            parameters.append("*")
        starred |= p.kind in (p.KEYWORD_ONLY, p.VAR_POSITIONAL)
        stars = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        plain = p.default is None or isinstance(p.default, int | float | str | tuple)
        shown = repr(p.default) if plain and len(repr(p.default)) < 30 else "..."
        parameters.append(stars + p.name + ("" if p.default is p.empty else f"={shown}"))
    return f"`{name}({', '.join(parameters)})`"


def summary(value):
    first = (inspect.getdoc(value) or "").split("\n\n")[0]
    return re.sub(r":\w+:`", "`", " ".join(first.split())).replace("``", "`")


def members(kind):
    found = {}
    for base in kind.__mro__:
        if not base.__module__.startswith("ppl_nas") or base.__name__ == "Result":
            continue
        for name, value in vars(base).items():
            if name.startswith("_") or name in found:
                continue
            if isinstance(value, property | cached_property):
                found[name] = f"`{name}`"
            elif inspect.isfunction(value) or isinstance(value, classmethod | staticmethod):
                found[name] = call(name, getattr(kind, name))
    return list(found.values())


def entry(name, value):
    if not inspect.isclass(value):
        return f"- {call(name, value)}: {summary(value)}"
    parts = members(value)
    if any(base.__name__ == "Result" for base in value.__mro__):
        fields = [f.name for f in dataclasses.fields(value) if not f.name.startswith("_")]
        parts = [
            f"`{field}`" for field in fields if field not in ("provenance", "warnings")
        ] + parts
        head = f"`{name}`"
    elif issubclass(value, Warning):
        head = f"`{name}`"
    else:
        head = call(name, value.__init__ if issubclass(value, Exception) else value)
    return f"- {head}: {summary(value)}" + (f" Has {', '.join(parts)}." if parts else "")


def page():
    sections = [HEADER]
    for module in public_modules():
        entries = [entry(name, getattr(module, name)) for name in sorted(module.__all__)]
        sections.append("\n".join([f"## {module.__name__}", "", summary(module), "", *entries, ""]))
    return "\n".join(sections)


if __name__ == "__main__":
    (ROOT / "docs" / "api.md").write_text(page(), encoding="utf-8")
