"""A hash of a researcher's objects, by which a checkpoint notices that they have changed."""

import functools
import hashlib
import inspect
import re
import sys
import types
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from ppl_nas.core.seeding import seeded

_EMPTY_CELL = types.CellType()


def digest_of(value: object) -> str:
    """Covers code, the globals that it names, and all that an object holds, tables included.

    Functions and classes from installed libraries count by name alone, unless ``value`` is one.
    """
    is_code = isinstance(value, type | types.FunctionType)
    home = str(value.__module__).partition(".")[0] if is_code else ""
    digest, waiting = hashlib.sha256(), [value]
    # The objects are held too, so that a temporary's id is not used again.
    seen: dict[int, tuple[int, object]] = {}
    while waiting:
        item = waiting.pop()
        if isinstance(item, bytes):
            digest.update(b"%d:" % len(item) + item)
        elif item is None or isinstance(item, str | int | float):
            digest.update(ascii(item).encode() + b",")
        elif id(item) in seen:
            digest.update(b"#%d," % seen[id(item)][0])
        else:
            # Whether equal tuples are one object is an accident of how they were compiled.
            if not isinstance(item, tuple):
                seen[id(item)] = len(seen), item
            parts = _parts(item, home)
            waiting += [*parts, len(parts)]
    return digest.hexdigest()


def _parts(value: Any, home: str) -> list[Any]:
    if isinstance(value, type | types.FunctionType):
        return [value.__qualname__, *(_definition(value) if _is_own(value, home) else ())]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, property | functools.cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if inspect.getattr_static(value, "__wrapped__", None) is not None:
        return [value.__wrapped__]
    return [type(value), *_contents(value)]


def _contents(value: Any) -> list[Any]:
    torch, pandas = sys.modules.get("torch"), sys.modules.get("pandas")
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(digest_of, value))
    if isinstance(value, np.ndarray | np.generic):
        data = value.tolist() if value.dtype.hasobject else value.tobytes()
        return [str(value.dtype), value.shape, data]
    if torch and isinstance(value, torch.Tensor):
        return [value.tolist()]
    if torch and isinstance(value, torch.distributions.Distribution):
        # Its attributes fill in as it is used, and its text leaves out arrays.
        with seeded(0):
            draws = value.sample((16,))
            return [draws, value.log_prob(draws)]
    if pandas and isinstance(value, pandas.DataFrame | pandas.Series):
        return [value.to_csv(), value.attrs]
    package = type(value).__module__.partition(".")[0]
    if package == "ppl_nas" and is_dataclass(value):
        return [getattr(value, field.name, None) for field in fields(value)]
    opaque = package in sys.stdlib_module_names and not isinstance(value, types.SimpleNamespace)
    if hasattr(value, "__dict__") and not opaque:
        return [vars(value)]
    # An address changes from run to run, and says nothing about behaviour.
    return [re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))]


def _is_own(definition: Any, home: str) -> bool:
    package = str(definition.__module__).partition(".")[0]
    if package == "ppl_nas" or package in sys.stdlib_module_names:
        return False
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package == home or not re.search("(site|dist)-packages", file)


def _definition(value: Any) -> list[Any]:
    if isinstance(value, type):
        members = vars(value).items()
        own = [(k, v) for k, v in members if inspect.isfunction(v) or not k.startswith("__")]
        return [value.__bases__, own]
    names = [name for name in _names_in(value.__code__) if name in value.__globals__]
    return [
        value.__code__,
        value.__defaults__,
        value.__kwdefaults__,
        vars(value),
        [cell.cell_contents for cell in value.__closure__ or () if cell != _EMPTY_CELL],
        [value.__globals__[name] for name in names],
    ]


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names_in(inner)
