"""How well each particle explains a reading."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ppl_nas.core.arrays import Floats
from ppl_nas.core.errors import InputError, unknown
from ppl_nas.core.labels import State
from ppl_nas.core.model import Model
from ppl_nas.core.stepping import sample_count, sensor_distributions

# With these, a Gaussian sensor is unexplained when every particle is 7.6 deviations away.
UNEXPLAINED_NATS = 25.0
UNEXPLAINED_DEVIATIONS = 5.0


@dataclass(frozen=True, eq=False)
class Observation:
    """One reading, less its missing sensors. ``gap`` is the time since the one before."""

    gap: float
    values: State
    inputs: State


@dataclass(frozen=True, eq=False)
class Fit:
    """The log-likelihood of each particle, and whether any of them came out as NaN."""

    total: Floats
    by_sensor: dict[str, Floats]
    sensors: dict[str, Any]
    undefined: bool


def sensors_for(model: Model, state: State, observation: Observation) -> dict[str, Any]:
    """The distributions of the sensors that were read."""
    if not observation.values:
        return {}
    sensors = sensor_distributions(model, state, observation.inputs, observation.values)
    for name, value in observation.values.items():
        if name not in sensors:
            raise unknown("sensor", name, sensors)
        if value.shape != sensors[name].event_shape:
            raise InputError(
                f"the reading of {name!r} has the shape {tuple(value.shape)}, "
                f"where the sensor gives {tuple(sensors[name].event_shape)}"
            )
    return {name: sensors[name] for name in observation.values}


def fit(model: Model, state: State, observation: Observation) -> Fit:
    """Weigh the particles. One whose likelihood is NaN gets weight zero."""
    sensors = sensors_for(model, state, observation)
    by_sensor, undefined = {}, False
    for name, value in observation.values.items():
        terms = _log_prob(name, sensors[name], value, value.isnan()).numpy()
        defined = terms < math.inf
        undefined |= not defined.all()
        by_sensor[name] = np.where(defined, terms, -math.inf)
    total = sum(by_sensor.values(), np.zeros(sample_count(state)))
    return Fit(total, by_sensor, sensors, undefined)


def least_explained(found: Fit, observation: Observation, weights: Floats) -> float:
    """The log-likelihood below which a particle does not explain the reading."""
    return sum(_floor(*usual) for usual in _usual_fit(found, observation, weights).values())


def judge(found: Fit, observation: Observation, weights: Floats) -> tuple[list[str], float]:
    """The sensors that no weighted particle explains, and the reading's misfit."""
    live = weights > 0
    unexplained, shortfall, variance = [], 0.0, 0.0
    for name, (mean, spread) in _usual_fit(found, observation, weights).items():
        actual = found.by_sensor[name][live]
        if actual.max() < _floor(mean, spread):
            unexplained.append(name)
        shortfall += mean - float(weights[live] @ actual)
        variance += spread**2
    return unexplained, shortfall / math.sqrt(max(variance, 0.5))


def _floor(mean: float, spread: float) -> float:
    return mean - UNEXPLAINED_NATS - UNEXPLAINED_DEVIATIONS * spread


def _usual_fit(
    found: Fit, observation: Observation, weights: Floats
) -> dict[str, tuple[float, float]]:
    """The mean and spread of each sensor's log-likelihood, over readings that it simulates."""
    usual = {}
    for name, sensor in found.sensors.items():
        try:
            terms = _log_prob(
                name, sensor, sensor.sample(), observation.values[name].isnan()
            ).numpy()
        except (NotImplementedError, RuntimeError):  # Some distributions cannot be sampled.
            continue
        if (live := (weights > 0) & np.isfinite(terms)).any():
            mean = float(np.average(terms[live], weights=weights[live]))
            variance = np.average(np.square(terms[live] - mean), weights=weights[live])
            usual[name] = mean, math.sqrt(variance)
    return usual


def _log_prob(name: str, sensor: Any, value: torch.Tensor, missing: torch.Tensor) -> torch.Tensor:
    """The log density of the values that are not missing; -inf outside the support."""
    if not missing.any():
        return _within_support(sensor, value)
    parts = getattr(sensor, "base_dist", None)
    if (
        not isinstance(sensor, torch.distributions.Independent)
        or parts is None
        or parts.event_shape
    ):
        raise InputError(f"{name!r} is partly missing, which needs a sensor made by .to_event()")
    terms = _within_support(parts, torch.where(missing, 0.0, value))
    return terms.masked_fill(missing, 0.0).flatten(1).sum(dim=1)


def _within_support(sensor: Any, value: torch.Tensor) -> torch.Tensor:
    try:
        inside = sensor.support.check(value)
    except (AttributeError, NotImplementedError, ValueError):  # It declares none.
        inside = torch.tensor(True)
    if not inside.any():
        return torch.full(sensor.batch_shape, -math.inf)
    terms: torch.Tensor = sensor.log_prob(value)
    return terms if inside.all() else torch.where(inside, terms, -math.inf)
