"""Load a researcher's own model or logic, named as ``FILE.py:OBJECT``."""

import hashlib
import inspect
import sys
import traceback
import types
from pathlib import Path

from ppl_nas.core.errors import InputError, unknown
from ppl_nas.core.provenance import Source
from ppl_nas.io.files import read_text, source_of


def load_object(spec: str) -> tuple[object, Source]:
    """Run the Python file and return the named object. This executes the user's code."""
    file, colon, name = spec.rpartition(":")
    if not colon or not file.endswith(".py") or not name.isidentifier():
        raise InputError(f"expected FILE.py:OBJECT, not {spec!r}")
    text = read_text(file)
    module = types.ModuleType(f"ppl_nas_user_{Path(file).stem}")
    module.__file__ = file
    folder = str(Path(file).resolve().parent)
    # Registered while it runs, for dataclasses; then removed, so Dask ships its code by value.
    sys.modules[module.__name__] = module
    sys.path.append(folder)
    try:
        exec(compile(text, file, "exec"), module.__dict__)
    except Exception as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        line = lines[-1] if lines else getattr(error, "lineno", None)
        place = f"line {line}" if line else None
        raise InputError(f"{type(error).__name__}: {error}", file, place) from error
    finally:
        del sys.modules[module.__name__]
        sys.path.remove(folder)
    if not hasattr(module, name):
        defined = [key for key in vars(module) if not key.startswith("_")]
        raise unknown("object", name, defined).in_file(file)
    return getattr(module, name), source_of(file)


def code_digest(value: object) -> str:
    """A hash of a function's or object's code and of the plain values that it holds."""
    owner = value if inspect.isroutine(value) or isinstance(value, type) else type(value)
    try:
        code = inspect.getsource(owner)
    except (OSError, TypeError):
        code = owner.__qualname__
    held = [getattr(value, name, None) for name in ("args", "keywords", "__defaults__")]
    held += [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()]
    held += [] if isinstance(value, type) else list(getattr(value, "__dict__", {}).values())
    # An address changes from run to run, and says nothing about behaviour.
    texts = [text for text in map(repr, held) if " at 0x" not in text]
    return hashlib.sha256("\n".join([code, *texts]).encode()).hexdigest()
