"""Load a researcher's own model or logic, named as ``FILE.py:OBJECT``."""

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
    except (Exception, SystemExit) as error:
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
