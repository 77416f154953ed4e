"""Labels: named Boolean functions of state, such as ``failed`` or ``conflict``."""

from collections.abc import Callable, Mapping
from typing import Any

import torch

State = Mapping[str, torch.Tensor]
"""Named tensors, each with a leading sample dimension."""


class Label:
    """A test of state that gives one Boolean for each sample. Combine with ``&``, ``|``, ``~``."""

    def __init__(self, holds: Callable[[State], torch.Tensor]) -> None:
        self._holds = holds

    def __call__(self, state: State) -> torch.Tensor:
        return self._holds(state)

    def __and__(self, other: "Label") -> "Label":
        return Label(lambda state: self(state) & other(state))

    def __or__(self, other: "Label") -> "Label":
        return Label(lambda state: self(state) | other(state))

    def __invert__(self) -> "Label":
        return Label(lambda state: ~self(state))

    def __bool__(self) -> bool:
        raise TypeError("labels combine with &, | and ~, not with and, or and not")


class label:
    """Marks a method of a model as a label: ``model.failed`` is then a :class:`Label`."""

    def __init__(self, method: Callable[[Any, State], torch.Tensor]) -> None:
        self._method = method
        self.__doc__ = method.__doc__

    def __get__(self, model: object, owner: type | None = None) -> Label:
        return Label(lambda state: self._method(model, state))
