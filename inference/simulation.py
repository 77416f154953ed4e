"""Run any model through given times: as one Pyro program, or for its states and readings.

::

    run = simulate(model, [1, 2, 5], n=100, seed=1)
    run.states["level"]  # (samples, times)
    readings = run.readings()  # of the first sample, ready for a filter

    program = as_program(model, readings)  # conditioned on them
    pyro.infer.MCMC(pyro.infer.NUTS(program), 200).run()

The sites of ``initial()`` keep their names. A sensor at the third time is ``gauge[2]``, and the
noise of the fifth transition is ``level_noise[4]``.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from numpy.typing import ArrayLike
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample

from ppl_nas.core import stepping
from ppl_nas.core.arrays import Floats
from ppl_nas.core.errors import InputError, require_count, unknown
from ppl_nas.core.labels import State
from ppl_nas.core.model import Model
from ppl_nas.core.provenance import Source
from ppl_nas.core.readings import Readings
from ppl_nas.core.sample import WeightedSample
from ppl_nas.core.seeding import resolve_seed, seeded

__all__ = ["Run", "as_program", "simulate"]

Paths = dict[str, torch.Tensor]


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """Simulated courses. Each array has the shape (samples, times, ...)."""

    times: Floats
    states: WeightedSample
    sensors: WeightedSample
    labels: WeightedSample
    inputs: Mapping[str, Floats]
    seed: int

    def readings(self, sample: int = 0) -> Readings:
        """What the sensors of one sample read."""
        if not 0 <= sample < len(self.states):
            raise InputError(f"there is no sample {sample}; they run to {len(self.states) - 1}")
        values = {name: paths[sample] for name, paths in self.sensors.values.items()}
        source = Source("simulation", notice="Simulated readings.")
        return Readings(self.times, values, inputs=self.inputs, source=source)

    def __repr__(self) -> str:
        return f"Run({len(self.states)} samples at {len(self.times)} times)"


def as_program(
    model: Model, readings: Readings | ArrayLike, *, n: int = 1, start_time: float = 0.0
) -> Callable[[], tuple[Paths, Paths]]:
    """The whole run as a Pyro program, which returns the states and the sensors' values.

    Given :class:`Readings`, their values are observed and their inputs applied; missing values
    count for nothing. Given times alone, every site is free.
    """
    stepping.check_model(model)
    require_count("n", n)
    data = readings if isinstance(readings, Readings) else Readings(readings, {})
    if not data.times[0] >= start_time:
        raise InputError(f"the first time, {data.times[0]:g}, is before the start, {start_time:g}")

    def program() -> tuple[Paths, Paths]:
        state: State = stepping.initial_state(model, n)
        states, sensors, steps, now = [], [], 0, start_time
        for index in range(len(data)):
            time, values, given = data.row(index)
            inputs = _tensors(given)
            for dt in stepping.cut_gap(model, time - now):
                with _Numbered(steps):
                    state = stepping.next_state(model, state, dt, inputs)
                steps += 1
            with (
                _Numbered(index, _tensors(values)) as sites,
                stepping.over_samples(n),
                stepping.blaming(model, "observe"),
            ):
                model.observe(state, inputs)
            for name in values.keys() - sites.seen.keys():
                raise unknown("sensor", name, sites.seen)
            states.append(state)
            sensors.append(sites.seen)
            now = time
        return _stacked(states), _stacked(sensors)

    return program


def simulate(
    model: Model,
    times: ArrayLike,
    *,
    n: int = 1,
    given: Mapping[str, ArrayLike] | None = None,
    inputs: Mapping[str, ArrayLike] | None = None,
    start_time: float = 0.0,
    seed: int | None = None,
) -> Run:
    """Draw ``n`` courses of the model.

    ``given`` fixes sample sites by name, such as a wear rate. Each of ``inputs`` is one number, or
    has a row for each time that holds from the time before.
    """
    rows = {
        name: np.full(np.size(times), value) if np.ndim(value) == 0 else value
        for name, value in (inputs or {}).items()
    }
    data = Readings(times, {}, inputs=rows)
    seed = resolve_seed(seed)
    program = as_program(model, data, n=n, start_time=start_time)
    with seeded(seed), torch.no_grad(), _Given(given or {}):
        states, sensors = program()
        moments = [{k: path[:, i] for k, path in states.items()} for i in range(len(data))]
        labels = _stacked([{k: test(it) for k, test in model.labels.items()} for it in moments])
    courses, read, held = (
        WeightedSample({name: path.numpy() for name, path in part.items()}, np.zeros(n))
        for part in (states, sensors, labels)
    )
    return Run(data.times, courses, read, held, data.inputs, seed)


class _Numbered(Messenger):
    """Gives the sites of one step their own names, and observes those that were read."""

    def __init__(self, index: int, reading: State | None = None) -> None:
        self._suffix = f"[{index}]"
        self._reading = reading or {}
        self.seen: Paths = {}

    def _pyro_sample(self, msg: Any) -> None:
        if site_is_subsample(msg):
            # The one plate is already on record, from initial().
            msg["stop"] = True
            return
        value = self._reading.get(msg["name"])
        msg["name"] += self._suffix
        if value is None:
            return
        missing = value.isnan()
        if missing.any():
            sensor = msg["fn"]
            value = torch.where(missing, sensor.sample().detach(), value)
            if missing.all():
                msg["fn"] = sensor.mask(False)
            elif isinstance(sensor, dist.Independent):
                msg["fn"] = sensor.base_dist.mask(~missing).to_event(sensor.event_dim)
            else:
                raise InputError(f"{msg['name']} is partly missing, which needs .to_event()")
        msg["value"], msg["is_observed"] = value.expand(msg["fn"].shape()), True

    def _pyro_post_sample(self, msg: Any) -> None:
        if not site_is_subsample(msg):
            self.seen[msg["name"].removesuffix(self._suffix)] = msg["value"]


class _Given(Messenger):
    """Fixes sites by name, and refuses a name that no site has."""

    def __init__(self, values: Mapping[str, ArrayLike]) -> None:
        self._values = values
        self._names: list[str] = []

    def _pyro_sample(self, msg: Any) -> None:
        if site_is_subsample(msg):
            return
        name, shape = msg["name"], tuple(msg["fn"].shape())
        self._names.append(name)
        if name in self._values:
            try:
                value = np.broadcast_to(np.asarray(self._values[name], dtype=np.float64), shape)
            except ValueError:
                raise InputError(f"the given {name!r} must be numbers of shape {shape}") from None
            if not np.isfinite(value).all():
                raise InputError(f"the given {name!r} must be finite")
            msg["value"] = torch.tensor(value).to(msg["fn"].sample().dtype)
            msg["done"] = True

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        for name in self._values.keys() - self._names if error[0] is None else ():
            raise unknown("sample site", name, self._names)


def _tensors(values: Mapping[str, Floats]) -> Paths:
    return {k: torch.tensor(v, dtype=torch.get_default_dtype()) for k, v in values.items()}


def _stacked(moments: list[Any]) -> Paths:
    names = [name for name in moments[0] if all(name in moment for moment in moments)]
    return {name: torch.stack([moment[name] for moment in moments], dim=1) for name in names}
