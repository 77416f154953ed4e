"""Simulate one batch of futures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro
import torch

from ppl_nas.core.arrays import Array, Bools, Floats, Ints
from ppl_nas.core.batching import Batch
from ppl_nas.core.episodes import Episodes
from ppl_nas.core.errors import InputError, unknown
from ppl_nas.core.labels import Label, State
from ppl_nas.core.model import Model, Values
from ppl_nas.core.sample import WeightedSample
from ppl_nas.core.seeding import seeded
from ppl_nas.core.stepping import blaming, initial_state, next_state, over_samples
from ppl_nas.inference.prediction.watching import Watch

Inputs = Mapping[str, Any] | Callable[[float, State], Values]


@dataclass(frozen=True, eq=False)
class Futures:
    """What one batch gives."""

    episodes: dict[str, Episodes]
    states: dict[str, Array]
    readings: dict[str, Array]


@dataclass(frozen=True, eq=False)
class Simulation:
    """All that the batches of a prediction share. ``kept`` marks the times that are recorded."""

    model: Model
    times: Floats
    kept: Bools
    labels: Mapping[str, Label]
    until: str | None
    inputs: Inputs
    record: Sequence[str] | bool
    sensors: Sequence[str] | bool

    def __call__(self, item: tuple[Batch, WeightedSample | None]) -> Futures:
        batch, start = item
        with seeded(batch.seed), torch.no_grad():
            if start is None:
                return self._run(initial_state(self.model, batch.size), np.ones(batch.size, bool))
            state = {name: torch.tensor(column) for name, column in start.values.items()}
            return self._run(state, start.log_weights > -np.inf)

    def _run(self, state: State, weighty: Bools) -> Futures:
        n, times = len(weighty), self.times.tolist()
        rows = np.arange(n)
        held = self._held_inputs(n)
        watches = {name: Watch(name, it, state, n, times[0]) for name, it in self.labels.items()}
        stop_times = None if self.until is None else watches[self.until].first
        states, readings = _Recorder(n, self.kept), _Recorder(n, self.kept)
        for index, time in enumerate(times):
            inputs = self._inputs_at(time, state, held, len(rows))
            last = index == len(times) - 1
            ends = np.full(len(rows), last)
            if stop_times is not None:
                ends |= np.isfinite(stop_times[rows])
            ending = bool(ends.any())
            if ending or self.kept[index]:
                states.note(index, rows, ends, _chosen("state entry", self.record, state))
                readings.note(index, rows, ends, self._read(state, inputs, len(rows)))
            if ending:
                self._refuse_nan(state, ends & weighty[rows], time)
                if ends.all():
                    break
                rows, going = rows[~ends], torch.from_numpy(np.flatnonzero(~ends))
                state, inputs, held = (_rows(part, going) for part in (state, inputs, held))
            after = next_state(
                self.model, state, min(times[index + 1] - time, self.model.step), inputs
            )
            for watch in watches.values():
                watch.step(rows, state, after, time, times[index + 1])
            state = after
        episodes = {name: watch.episodes(stop_times) for name, watch in watches.items()}
        return Futures(episodes, states.paths, readings.paths)

    def _held_inputs(self, n: int) -> State:
        """The inputs that stay as they are: fixed values, and one draw from each distribution."""
        if callable(self.inputs):
            return {}
        with over_samples(n):
            return {
                name: _input(name, pyro.sample(name, value), n)
                if hasattr(value, "log_prob")
                else _fixed_input(name, value, n)
                for name, value in self.inputs.items()
                if hasattr(value, "log_prob") or not callable(value)
            }

    def _inputs_at(self, time: float, state: State, held: State, n: int) -> State:
        if not callable(self.inputs) and len(held) == len(self.inputs):
            return held
        with over_samples(n):
            if callable(self.inputs):
                drawn = self.inputs(time, state)
            else:
                drawn = {k: value(time, state) for k, value in self.inputs.items() if k not in held}
        if not isinstance(drawn, Mapping):
            raise InputError("a program of inputs must return a dict of named values")
        return {**held, **{name: _input(name, value, n) for name, value in drawn.items()}}

    def _read(self, state: State, inputs: State, n: int) -> State:
        if not self.sensors:
            return {}
        with pyro.poutine.trace() as tracer, over_samples(n), blaming(self.model, "observe"):
            self.model.observe(state, inputs)
        sites = {
            name: torch.as_tensor(site["value"])
            for name, site in tracer.trace.nodes.items()
            if site["type"] == "sample" and not pyro.poutine.util.site_is_subsample(site)
        }
        return _chosen("sensor", self.sensors, sites)

    def _refuse_nan(self, state: State, among: Bools, time: float) -> None:
        """Every comparison with NaN is false, so such a sample would pass for a safe one."""
        for name, value in state.items():
            if np.isnan(value.numpy()[among]).any():
                model = type(self.model).__name__
                raise InputError(f"the state entry {name!r} of {model} is NaN by time {time:g}")


class _Recorder:
    """Paths over the kept times. A sample that ends keeps its last value from then on."""

    def __init__(self, n: int, kept: Bools) -> None:
        self.paths: dict[str, Array] = {}
        self._shape = (n, int(kept.sum()))
        self._kept = kept
        self._column: Ints = np.cumsum(kept) - kept

    def note(self, index: int, rows: Ints, ends: Bools, values: State) -> None:
        column = self._column[index]
        for name, tensor in values.items():
            value = tensor.numpy()
            if name not in self.paths:
                self.paths[name] = np.empty(self._shape + value.shape[1:], value.dtype)
            path = self.paths[name]
            if not np.can_cast(value.dtype, path.dtype):
                path = self.paths[name] = path.astype(np.result_type(path, value))
            if self._kept[index]:
                path[rows, column] = value
            path[rows[ends], column:] = value[ends, None]


def _chosen(kind: str, names: Sequence[str] | bool, values: State) -> State:
    if isinstance(names, bool):
        return values if names else {}
    for name in names:
        if name not in values:
            raise unknown(kind, name, values)
    return {name: values[name] for name in names}


def _rows(values: State, rows: torch.Tensor) -> State:
    return {name: value.index_select(0, rows) for name, value in values.items()}


def _fixed_input(name: str, value: Any, n: int) -> torch.Tensor:
    """The same value, a number or an array, for every sample."""
    tensor = _tensor(name, value)
    return tensor.expand(n, *tensor.shape)


def _input(name: str, value: Any, n: int) -> torch.Tensor:
    tensor = _tensor(name, value)
    if tensor.dim() and len(tensor) != n:
        raise InputError(
            f"the input {name!r} has the shape {tuple(tensor.shape)}, "
            f"where the first dimension should count the {n} samples"
        )
    return tensor if tensor.dim() else tensor.expand(n)


def _tensor(name: str, value: Any) -> torch.Tensor:
    try:
        tensor = torch.as_tensor(value)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"the input {name!r} must be a number, not {value!r}") from None
    if tensor.isnan().any():
        raise InputError(f"the input {name!r} is NaN")
    return tensor.double() if tensor.is_floating_point() else tensor
