"""Run a model's programs over a population of samples, and check what they return.

Callers provide the random stream, with :func:`ppl_nas.core.seeding.seeded`.
"""

import math

import pyro
import pyro.distributions as dist
import torch

from ppl_nas.core.errors import InputError, unknown
from ppl_nas.core.labels import State
from ppl_nas.core.model import Model, Values


def sample_count(state: State) -> int:
    """The size of the leading dimension."""
    return len(next(iter(state.values())))


def over_samples(n: int) -> pyro.plate:
    """The plate in which a model's methods run."""
    return pyro.plate("samples", n, dim=-1)


def initial_state(model: Model, n: int) -> dict[str, torch.Tensor]:
    """Draw ``n`` initial states."""
    with over_samples(n):
        return _as_state(model, "initial", model.initial(), n)


def next_state(model: Model, state: State, dt: float, inputs: State) -> dict[str, torch.Tensor]:
    """One transition, with the declared noise at the sites ``<entry>_noise``."""
    n = sample_count(state)
    with over_samples(n):
        changed = _as_state(model, "transition", model.transition(state, dt, inputs), n)
        for name, value in changed.items():
            if name not in state:
                raise unknown("state entry from transition()", name, state)
            if value.shape != state[name].shape:
                raise _wrong_shape(model, "transition", name, value, tuple(state[name].shape))
        result = {**state, **changed}
        for name, variance in model.noise.items():
            if name not in state:
                raise unknown("state entry in noise", name, state)
            if variance:
                normal = dist.Normal(torch.zeros_like(result[name]), math.sqrt(variance * dt))
                event = normal.to_event(result[name].dim() - 1)
                result[name] = result[name] + pyro.sample(f"{name}_noise", event)
    return result


def _as_state(model: Model, method: str, values: Values, n: int) -> dict[str, torch.Tensor]:
    if not hasattr(values, "items"):
        raise InputError(f"{type(model).__name__}.{method}() must return a dict of named tensors")
    state = {}
    for name, value in values.items():
        tensor = torch.as_tensor(value)
        if tensor.dim() == 0:
            tensor = tensor.expand(n)
        if len(tensor) != n:
            raise _wrong_shape(model, method, name, tensor, (n, *tensor.shape[1:]))
        state[name] = tensor
    return state


def _wrong_shape(
    model: Model, method: str, name: str, value: torch.Tensor, expected: tuple[int, ...]
) -> InputError:
    return InputError(
        f"{type(model).__name__}.{method}() gave {name!r} the shape {tuple(value.shape)}, "
        f"where {expected} is expected: the first dimension counts samples"
    )
