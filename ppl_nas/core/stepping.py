"""Run a model's programs over a population of samples, and check what they return.

Callers provide the random stream, with :func:`ppl_nas.core.seeding.seeded`.
"""

import math
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample

from ppl_nas.core.errors import InputError, unknown
from ppl_nas.core.labels import State
from ppl_nas.core.model import Model, Values


def sample_count(state: State) -> int:
    """The size of the leading dimension."""
    return len(next(iter(state.values())))


def over_samples(n: int) -> pyro.plate:
    """The plate in which a model's methods run."""
    return pyro.plate("samples", n, dim=-1)


@contextmanager
def blaming(model: Model | type[Model], method: str) -> Iterator[None]:
    """Make a slip in a model's own code an :class:`InputError` that names its file and line."""
    try:
        yield
    except InputError:
        raise
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        NameError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        code = getattr(getattr(model, method, None), "__code__", None)
        file = getattr(code, "co_filename", None)
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        detail = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        if isinstance(error, KeyError):
            detail = f"there is no state entry or input {error}"
        name = model.__name__ if isinstance(model, type) else type(model).__name__
        cause = f"{name}.{method}() failed: {detail}"
        raise InputError(cause, file, f"line {lines[-1]}" if lines else None) from error


def check_model(model: Model) -> None:
    """Refuse what is not a model, or has a step or noise that cannot be used."""
    if not isinstance(model, Model):
        raise InputError(f"expected an instance of ppl_nas.Model, not {model!r}")
    name = type(model).__name__
    if not model.step > 0:
        raise InputError(f"{name}.step must be positive, not {model.step}")
    if isinstance(model.parameters, str):
        raise InputError(f"{name}.parameters must be a tuple of names: ({model.parameters!r},)")
    for entry, variance in model.noise.items():
        if not 0 <= variance < math.inf:
            raise InputError(f"{name}.noise[{entry!r}] must be a variance, not {variance}")


def initial_state(model: Model, n: int) -> dict[str, torch.Tensor]:
    """Draw ``n`` initial states."""
    with over_samples(n), blaming(model, "initial"):
        return _as_state(model, "initial", model.initial(), n)


def next_state(model: Model, state: State, dt: float, inputs: State) -> dict[str, torch.Tensor]:
    """One transition, with the declared noise at the sites ``<entry>_noise``."""
    n = sample_count(state)
    with over_samples(n):
        with blaming(model, "transition"):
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


def cut_gap(model: Model, duration: float) -> list[float]:
    """Equal steps, none longer than the model allows, that add up to ``duration``."""
    count = max(math.ceil(duration / model.step - 1e-9), 1) if duration > 0 else 0
    return [duration / count] * count if count else []


def advance(model: Model, state: State, duration: float, inputs: State) -> State:
    """The state after ``duration``, with the inputs held."""
    for dt in cut_gap(model, duration):
        state = next_state(model, state, dt, inputs)
    return state


def as_tensors(values: Mapping[str, Any]) -> dict[str, torch.Tensor]:
    """Numbers and arrays as tensors of their own."""
    return {
        name: value if isinstance(value, torch.Tensor) else torch.tensor(value)
        for name, value in values.items()
    }


def sensor_distributions(
    model: Model, state: State, inputs: State, reading: State | None = None
) -> dict[str, Any]:
    """Each sensor's distribution, with one in the batch for each sample.

    A sensor that depends on another sees that one's ``reading``, or a draw if there is none.
    """
    n = sample_count(state)
    with _Sensors(reading or {}) as sensors, over_samples(n), blaming(model, "observe"):
        model.observe(state, inputs)
    for name, sensor in sensors.found.items():
        if tuple(sensor.batch_shape) != (n,):
            raise InputError(
                f"{type(model).__name__}.observe() gave the sensor {name!r} the shape "
                f"{tuple(sensor.batch_shape)}, where {(n,)} is expected: the first dimension "
                "counts samples, and a sensor of several values needs .to_event(1)"
            )
    return sensors.found


class _Sensors(Messenger):
    """Collects the distributions of sample sites. Lighter than a trace, and a filter's hot path."""

    def __init__(self, reading: State) -> None:
        self._reading = reading
        self.found: dict[str, Any] = {}

    def _pyro_sample(self, msg: Any) -> None:
        if site_is_subsample(msg) or msg["infer"].get("_deterministic"):
            return
        if msg["name"] in self.found:
            raise InputError(f"observe() has two sensors named {msg['name']!r}")
        self.found[msg["name"]] = msg["fn"]
        msg["stop"] = True
        if msg["name"] in self._reading:
            msg["value"], msg["done"] = self._reading[msg["name"]], True


def _as_state(model: Model, method: str, values: Values, n: int) -> dict[str, torch.Tensor]:
    if not hasattr(values, "items"):
        raise InputError(f"{type(model).__name__}.{method}() must return a dict of named tensors")
    state = {}
    for name, value in values.items():
        # A plain 0 means 0.0: torch would cut the deviation of Normal(0, 1.5) to a whole number.
        tensor = torch.as_tensor(float(value) if type(value) is int else value)
        if tensor.dim() == 0:
            tensor = tensor.expand(n)
        if len(tensor) != n:
            raise _wrong_shape(model, method, name, tensor, (n, *tensor.shape[1:]))
        state[name] = tensor
    if method == "initial" and not state:
        raise InputError(f"{type(model).__name__}.initial() must return at least one entry")
    return state


def _wrong_shape(
    model: Model, method: str, name: str, value: torch.Tensor, expected: tuple[int, ...]
) -> InputError:
    return InputError(
        f"{type(model).__name__}.{method}() gave {name!r} the shape {tuple(value.shape)}, "
        f"where {expected} is expected: the first dimension counts samples"
    )
