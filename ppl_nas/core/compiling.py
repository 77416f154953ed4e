"""Compiled kernels, cached on disk."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile with numba on first use. The kernel releases the GIL and needs no C++ compiler."""
    return cast(Function, numba.njit(function, cache=True, nogil=True, error_model="numpy"))


def inline_kernel(function: Function) -> Function:
    """A small :func:`kernel` that is compiled into its callers."""
    options = {"cache": True, "nogil": True, "error_model": "numpy", "inline": "always"}
    return cast(Function, numba.njit(function, **options))
