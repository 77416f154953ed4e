"""The unscented Kalman filter, on the same models as the particle filter."""

import math
from typing import Any

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample

from ppl_nas.core.arrays import Floats
from ppl_nas.core.errors import InputError, require_count
from ppl_nas.core.labels import State
from ppl_nas.core.model import Model
from ppl_nas.core.sample import WeightedSample
from ppl_nas.core.stepping import cut_gap, next_state
from ppl_nas.inference.filtering.coordinates import Coordinates, parameter_bounds, traced_start
from ppl_nas.inference.filtering.likelihood import Observation, sensors_for
from ppl_nas.inference.filtering.methods import CONVERGED_RMAD, covariance_root
from ppl_nas.inference.filtering.online import FilterStep, OnlineFilter, unexplained_message
from ppl_nas.inference.metrics import column_rmads

PRIOR_DRAWS = 50_000
MOST_DIMENSIONS = 500
UNEXPLAINED_DEVIATIONS = 7.6


class UnscentedFilter(OnlineFilter):
    """A quick filter that takes the posterior to be Gaussian, and so has one mode.

    The state must be continuous, with its noise declared in ``model.noise``. A sensor counts only
    through its mean and variance. A positive parameter is tracked as its logarithm. The prior's
    moments come from 50,000 draws, and ``posterior`` holds ``n`` draws.
    """

    def __init__(
        self, model: Model, *, n: int = 2000, start_time: float = 0.0, seed: int | None = None
    ) -> None:
        super().__init__(model, start_time, seed)
        require_count("n", n, least=2)
        self._n = n
        with self._stream(0):
            if sum(v.numel() for v in traced_start(model, 1)[0].values()) > MOST_DIMENSIONS:
                raise InputError(f"the unscented filter takes at most {MOST_DIMENSIONS} dimensions")
            state, sites = traced_start(model, PRIOR_DRAWS)
        for name, value in state.items():
            if not value.is_floating_point():
                raise InputError(f"the unscented filter needs {name!r} to be continuous")
        bounds = parameter_bounds(model, state, sites)
        free = dict.fromkeys(state, (-math.inf, math.inf))
        self._parameters = Coordinates(state, bounds)
        steady = {name: pair for name, pair in bounds.items() if name not in model.noise}
        self._coordinates = Coordinates(state, free | steady)
        variances = {k: torch.full_like(v[:1], model.noise.get(k, 0.0)) for k, v in state.items()}
        self._noise = np.diag(self._coordinates.natural(variances)[0])
        self._mean, self._covariance = _moments(self._coordinates.pack(state))

    @property
    def posterior(self) -> WeightedSample:
        """Draws of the state at ``time``, with exactly the filter's mean and nearly its spread."""
        state = self._draws(self._mean, self._covariance)
        return WeightedSample({name: value.numpy() for name, value in state.items()})

    def _draws(self, mean: Floats, covariance: Floats) -> State:
        noise = np.random.default_rng(self.seed).standard_normal((self._n, len(mean)))
        noise -= noise.mean(axis=0)
        if self._n > 2 * len(mean):
            noise = np.linalg.qr(noise)[0] * math.sqrt(self._n)
        return self._coordinates.unpack(mean + noise @ covariance_root(covariance).T)

    def _update(
        self, time: float, observation: Observation, random: np.random.Generator
    ) -> FilterStep:
        mean, covariance = self._mean, self._covariance
        for dt in cut_gap(self.model, observation.gap):
            state = self._coordinates.unpack(_sigma_points(mean, covariance))
            with _WithoutNoise(self.model):
                state = next_state(self.model, state, dt, observation.inputs)
            mean, covariance = _moments(self._coordinates.pack(state))
            covariance = covariance + self._noise * dt
            if not np.isfinite(covariance).all():
                raise InputError(f"the model gave NaN or infinity by time {time:g}")
        log_evidence, misfit, notes = 0.0, 0.0, []
        if observation.values:
            points = _sigma_points(mean, covariance)
            expected, noise, actual = self._sensors(self._coordinates.unpack(points), observation)
            centre, spread = _moments(expected)
            spread, residual = spread + noise, actual - centre
            if not np.isfinite(spread).all():
                raise InputError(f"a sensor has no finite mean and variance at time {time:g}")
            spread += np.diag(np.where(np.diag(spread) > 0, 1e-12 * np.diag(spread), 1e-12))
            distance = float(residual @ np.linalg.solve(spread, residual))
            size = len(residual)
            if math.sqrt(distance) > math.sqrt(size - 1) + UNEXPLAINED_DEVIATIONS:
                notes.append(unexplained_message("no likely state", time, observation, []))
            else:
                cross = (points - mean).T @ (expected - centre) / len(points)
                gain = np.linalg.solve(spread, cross.T).T
                mean, covariance = mean + gain @ residual, covariance - gain @ cross.T
                log_evidence = -(distance + np.linalg.slogdet(2 * math.pi * spread)[1]) / 2
                misfit = (distance - size) / math.sqrt(2 * size)
        self._mean, self._covariance = mean, covariance
        values = self._parameters.natural(self._draws(mean, covariance))
        rmad = dict(zip(self._parameters.names, column_rmads(values).tolist(), strict=True))
        return FilterStep(
            time=time,
            log_evidence=float(log_evidence),
            effective_size=float(self._n),
            resampled=False,
            explained=not notes,
            misfit=misfit,
            rmad=rmad,
            converged={name: value < CONVERGED_RMAD for name, value in rmad.items()},
            warnings=tuple(notes),
        )

    def _sensors(self, state: State, observation: Observation) -> tuple[Floats, Floats, Floats]:
        """Each point's expected reading, the noise's covariance, and the reading that was made."""
        means, blocks = [], []
        for name, sensor in sensors_for(self.model, state, observation).items():
            try:
                means.append(sensor.mean.reshape(len(sensor.mean), -1).numpy())
                if hasattr(sensor, "covariance_matrix"):
                    blocks.append(sensor.covariance_matrix.mean(dim=0))
                else:
                    blocks.append(sensor.variance.mean(dim=0).reshape(-1).diag())
            except NotImplementedError:
                raise InputError(f"the unscented filter needs the moments of {name!r}") from None
        actual = np.concatenate([value.reshape(-1) for value in observation.values.values()])
        read = ~np.isnan(actual)
        noise = torch.block_diag(*blocks).numpy()
        return np.hstack(means)[:, read], noise[np.ix_(read, read)], actual[read]


class _WithoutNoise(Messenger):
    """Sets the declared noise to zero, and refuses any other."""

    def __init__(self, model: Model) -> None:
        self._declared = {f"{name}_noise" for name in model.noise}

    def _pyro_sample(self, msg: Any) -> None:
        if site_is_subsample(msg) or msg["is_observed"]:
            return
        if msg["name"] not in self._declared:
            raise InputError(
                f"the unscented filter cannot follow the draw {msg['name']!r} in transition(); "
                "declare it in `noise`, or use the particle filter"
            )
        msg["value"], msg["done"] = msg["fn"].mean, True


def _sigma_points(mean: Floats, covariance: Floats) -> Floats:
    """The symmetric set with no central point: its equal weights keep covariances positive."""
    offsets = math.sqrt(len(mean)) * covariance_root(covariance).T
    return np.vstack([mean + offsets, mean - offsets])


def _moments(points: Floats) -> tuple[Floats, Floats]:
    shifted = points - points[0]  # So that a constant has a variance of exactly zero.
    centred = shifted - shifted.mean(axis=0)
    return points[0] + shifted.mean(axis=0), centred.T @ centred / len(points)
