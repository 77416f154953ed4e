"""The sampling importance resampling filter."""

import math
import random as python_random
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from ppl_nas.core.arrays import Floats
from ppl_nas.core.errors import InputError, require_count, unknown
from ppl_nas.core.labels import State
from ppl_nas.core.model import Model
from ppl_nas.core.sample import WeightedSample
from ppl_nas.core.saved_filter import SavedFilter
from ppl_nas.core.stepping import advance, as_tensors
from ppl_nas.inference.filtering import methods
from ppl_nas.inference.filtering.coordinates import (
    Coordinates,
    parameter_bounds,
    site_bounds,
    traced_start,
)
from ppl_nas.inference.filtering.likelihood import Fit, Observation, fit, judge, least_explained
from ppl_nas.inference.filtering.methods import LiuWest, Method, ResampleMove, RmadControl
from ppl_nas.inference.filtering.moving import Mover
from ppl_nas.inference.filtering.online import FilterStep, OnlineFilter, unexplained_message
from ppl_nas.inference.filtering.population import Population
from ppl_nas.inference.filtering.resampling import SCHEMES, effective_size, normalise
from ppl_nas.inference.metrics import column_rmads

MOST_MOVED_DIMENSIONS = 30
COLLAPSED_SIZE = 5.0


class ParticleFilter(OnlineFilter):
    """An online particle filter for any model.

    Args:
        method: What keeps ``model.parameters`` alive: ``"resample-move"``, ``"liu-west"``,
            ``"rmad"``, ``"fixed-noise"``, or one of their classes with other settings. By default
            it is resample-move until a transition draws noise, and Liu-West from then on.
        resampling: ``"systematic"``, ``"stratified"``, ``"residual"`` or ``"multinomial"``.
        ess_threshold: Resample when the effective size is under this share of the particles.
        start_time: The time of ``model.initial()``.
    """

    def __init__(
        self,
        model: Model,
        *,
        particles: int = 2000,
        method: Method | str | None = None,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        start_time: float = 0.0,
        seed: int | None = None,
    ) -> None:
        super().__init__(model, start_time, seed)
        require_count("particles", particles, least=2)
        if resampling not in SCHEMES:
            raise unknown("resampling scheme", resampling, SCHEMES)
        if not 0 <= ess_threshold <= 1:
            raise InputError(f"ess_threshold must lie between 0 and 1, not {ess_threshold}")
        self._resampling, self._ess_threshold = resampling, float(ess_threshold)
        self._asked = methods.choose_method(method)
        with self._stream(0):
            state, sites = traced_start(model, particles)
            draws = {name: site["value"] for name, site in sites.items() if not site["is_observed"]}
            before = _random_state()
            traced_start(model, particles, draws)
            replayable = _random_state() == before
        bounds = {name: pair for name in draws if (pair := site_bounds(sites[name]))}
        self._draws = Coordinates(draws, bounds)
        self._parameters = Coordinates(state, parameter_bounds(model, state, sites))
        self.method: Method = self._first_method(len(self._draws.names) if replayable else 0)
        self._population = Population(state, np.zeros(particles), draws, np.zeros(particles))
        self._history: list[Observation] = []
        self._prior_sd: Floats = self._parameters.pack(state).std(axis=0)
        self._step_sd: Floats = self._prior_sd * getattr(self.method, "scale", 0.0)
        self._converged = np.zeros(len(self._prior_sd), dtype=bool)

    @property
    def posterior(self) -> WeightedSample:
        """The entries of the state at ``time``, given the readings so far."""
        state = {name: value.numpy().copy() for name, value in self._population.state.items()}
        return WeightedSample(state, self._population.log_weights.copy())

    def save(self) -> SavedFilter:
        """A copy from which :meth:`resume` goes on exactly as this filter would."""
        population = self._population
        groups = {"state": population.state, "draws": population.draws}
        for index, observation in enumerate(self._history):
            groups |= {f"values{index}": observation.values, f"inputs{index}": observation.inputs}
        arrays = {
            "log_weights": population.log_weights,
            "log_likelihood": population.log_likelihood,
            "step_sd": self._step_sd,
            "converged": self._converged,
            **{f"{g}/{k}": v.numpy() for g, group in groups.items() for k, v in group.items()},
        }
        header = {
            "model": type(self.model).__name__,
            "fingerprint": self._fingerprint(),
            "method": methods.method_name(self.method),
            "method_settings": asdict(self.method),
            "automatic": self._asked is None,
            "resampling": self._resampling,
            "ess_threshold": self._ess_threshold,
            "seed": self.seed,
            "time": self.time,
            "count": self._count,
            "log_evidence": self.log_evidence,
            "gaps": [observation.gap for observation in self._history],
        }
        return SavedFilter(header, {name: np.array(value) for name, value in arrays.items()})

    @classmethod
    def resume(cls, model: Model, saved: SavedFilter) -> "ParticleFilter":
        """The filter that was saved. ``model`` must be the one that it was running."""
        try:
            return cls._restore(model, saved)
        except (KeyError, TypeError) as error:
            raise InputError(f"the saved filter is incomplete: {error}") from None

    @classmethod
    def _restore(cls, model: Model, saved: SavedFilter) -> "ParticleFilter":
        header, arrays = saved.header, saved.arrays
        if header["model"] != type(model).__name__:
            raise InputError(
                f"the filter was saved for {header['model']}, not {type(model).__name__}"
            )
        self = cls(
            model,
            particles=len(arrays["log_weights"]),
            method=methods.METHODS[header["method"]](**header["method_settings"]),
            resampling=header["resampling"],
            ess_threshold=header["ess_threshold"],
            seed=header["seed"],
        )
        groups: dict[str, dict[str, torch.Tensor]] = {}
        for key, value in as_tensors(arrays).items():
            group, _, name = key.partition("/")
            groups.setdefault(group, {})[name] = value
        shapes = [
            {k: v.shape for k, v in s.items()} for s in (groups["state"], self._population.state)
        ]
        if shapes[0] != shapes[1] or header["fingerprint"] != self._fingerprint():
            raise InputError(f"the filter was saved for a {header['model']} with other settings")
        self._population = Population(
            groups["state"],
            arrays["log_weights"],
            groups.get("draws", {}),
            arrays["log_likelihood"],
        )
        self._history = [
            Observation(gap, groups.get(f"values{index}", {}), groups.get(f"inputs{index}", {}))
            for index, gap in enumerate(header["gaps"])
        ]
        self._step_sd, self._converged = arrays["step_sd"], arrays["converged"]
        self._asked = None if header["automatic"] else self.method
        self.time, self._count = header["time"], header["count"]
        self.log_evidence = header["log_evidence"]
        return self

    def _fingerprint(self) -> str:
        """The model's own account of its settings, if its class gives one, as a dataclass does."""
        text = repr(self.model)
        return "" if " at 0x" in text else text

    def _first_method(self, dimensions: int) -> Method:
        if isinstance(self._asked, ResampleMove) and not dimensions:
            raise InputError(
                "resample-move needs an initial() with a continuous pyro.sample statement, "
                "and no other source of randomness"
            )
        if self._asked is not None:
            return self._asked
        return ResampleMove() if 0 < dimensions <= MOST_MOVED_DIMENSIONS else LiuWest()

    def _update(
        self, time: float, observation: Observation, random: np.random.Generator
    ) -> FilterStep:
        population, resampled = self._renewed(random)
        before = _random_state()
        state = advance(self.model, population.state, observation.gap, observation.inputs)
        method = self._method_after(drew_noise=_random_state() != before)
        population = replace(population, state=state)
        found = fit(self.model, state, observation)
        notes = []
        if found.undefined:
            notes.append(
                f"the model gave NaN for some particles at time {time:g}; they were dropped"
            )

        impossible = [k for k, v in found.by_sensor.items() if v.max() == -math.inf]
        explained = bool((population.log_weights + found.total).max() > -math.inf)
        log_evidence, misfit = 0.0, 0.0
        if explained:
            weighed, log_evidence, moved = self._weigh(
                population, found, observation, method, random
            )
            final = fit(self.model, weighed.state, observation) if moved else found
            impossible, misfit = judge(final, observation, normalise(weighed.log_weights)[0])
            explained = not impossible
        if explained:
            population, resampled = weighed, resampled or moved
        else:
            notes.append(unexplained_message("no particle", time, observation, impossible))
            observation, log_evidence, misfit = replace(observation, values={}), 0.0, 0.0
        size = effective_size(population.log_weights)
        if explained and size < min(COLLAPSED_SIZE, len(found.total) / 10):
            notes.append(
                f"the reading at time {time:g} left {size:.1f} effective particles, "
                "so the spread is understated; use more particles"
            )
        _refuse_nan(population.state, population.log_weights, time)

        self._population, self.method = population, method
        self._history = [*self._history, observation] if isinstance(method, ResampleMove) else []
        rmad = self._control()
        names = self._parameters.names
        return FilterStep(
            time=time,
            log_evidence=log_evidence,
            effective_size=size,
            resampled=resampled,
            explained=explained,
            misfit=misfit,
            rmad=dict(zip(names, rmad.tolist(), strict=True)),
            converged=dict(zip(names, self._converged.tolist(), strict=True)),
            warnings=tuple(notes),
        )

    def _renewed(self, random: np.random.Generator) -> tuple[Population, bool]:
        """Resample if it is due, and move the parameters. The last posterior kept its weights."""
        population = self._population
        if isinstance(self.method, ResampleMove):
            return population, False
        weights = normalise(population.log_weights)[0]
        due = effective_size(population.log_weights) < self._ess_threshold * len(weights)
        if due:
            population = population.resampled(SCHEMES[self._resampling](weights, random))
        if not self._parameters.names or (isinstance(self.method, LiuWest) and not due):
            return population, due
        points = self._parameters.pack(population.state)
        if isinstance(self.method, LiuWest):
            points = self.method.renew(points, random)
        else:
            points = points + self._step_sd * random.standard_normal(points.shape)
        state = {**population.state, **self._parameters.unpack(points)}
        return replace(population, state=state), due

    def _method_after(self, *, drew_noise: bool) -> Method:
        if not drew_noise or not isinstance(self.method, ResampleMove):
            return self.method
        if self._asked is not None:
            raise InputError(
                f"resample-move replays the past, but {type(self.model).__name__} has process "
                "noise; use the method 'liu-west' or 'rmad'"
            )
        return LiuWest()

    def _weigh(
        self,
        population: Population,
        found: Fit,
        observation: Observation,
        method: Method,
        random: np.random.Generator,
    ) -> tuple[Population, float, bool]:
        if isinstance(method, ResampleMove):
            history = [*self._history, observation]
            mover = Mover(self.model, self._draws, history, method.sweeps, random)
            scheme = SCHEMES[self._resampling]
            floor = least_explained(found, observation, normalise(population.log_weights)[0])
            return mover.temper(population, found.total, floor, self._ess_threshold, scheme)
        log_weights = population.log_weights + found.total
        log_total = normalise(log_weights)[1]
        log_evidence = log_total - normalise(population.log_weights)[1]
        return replace(population, log_weights=log_weights - log_total), log_evidence, False

    def _control(self) -> Floats:
        """Measure each parameter's RMAD, flag convergence, and steer the walk."""
        values = self._parameters.natural(self._population.state)
        rmad = column_rmads(values, normalise(self._population.log_weights)[0])
        if isinstance(self.method, RmadControl):
            self._converged = self._converged | (rmad < self.method.threshold)
            wanted = self.method.adapt(self._step_sd, rmad, self._converged)
            allowed = self.method.step_range(self._prior_sd, self._parameters.boxed)
            self._step_sd = np.clip(wanted, *allowed)
        else:
            self._converged = rmad < methods.CONVERGED_RMAD
        return rmad


def _random_state() -> tuple[Any, ...]:
    """Changes whenever a model draws from torch, NumPy or Python."""
    _, key, position, *_ = tuple[Any, ...](np.random.get_state())
    torch_state = torch.default_generator.get_state().numpy().tobytes()
    return torch_state, key.tobytes(), position, python_random.getstate()


def _refuse_nan(state: State, log_weights: Floats, time: float) -> None:
    live = log_weights > -math.inf
    for name, value in state.items():
        if value.is_floating_point() and np.isnan(value.numpy())[live].any():
            raise InputError(f"the model made the state entry {name!r} NaN by time {time:g}")
