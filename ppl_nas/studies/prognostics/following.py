"""Follow one component through its readings."""

import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ppl_nas.core.arrays import Floats, Ints
from ppl_nas.core.errors import InputError, ResultWarning
from ppl_nas.core.model import Model
from ppl_nas.core.progress import track
from ppl_nas.core.readings import Readings
from ppl_nas.core.sample import WeightedSample
from ppl_nas.core.seeding import derive_seed, seeded
from ppl_nas.core.stepping import as_tensors, blaming, initial_state
from ppl_nas.inference.filtering import ParticleFilter, UnscentedFilter
from ppl_nas.inference.filtering.methods import Method, method_name
from ppl_nas.studies.prognostics.component import ComponentPrognosis, score
from ppl_nas.studies.prognostics.doubts import doubts
from ppl_nas.studies.prognostics.forecasting import Forecaster, expected_readings, health_of
from ppl_nas.studies.prognostics.records import (
    Band,
    LifePrediction,
    ModeHistory,
    SensorHistory,
    band_row,
)

UNSCENTED = "unscented"
SECONDARY_SAMPLES = 512

Rows = dict[tuple[str, str], list[Floats]]
"""The rows of bands, by kind and name."""


@dataclass(frozen=True, eq=False)
class Component:
    """One component's share of the work. ``kept`` numbers the readings to predict after."""

    name: str
    readings: Readings
    kept: Ints
    end_of_life: float | None
    seed: int


@dataclass(frozen=True, eq=False)
class Follower:
    """What the components of a study share."""

    model: Model
    particles: int
    method: Method | str | None
    resampling: str
    start_time: float
    horizon: float
    loadings: Mapping[str, Mapping[str, Any]]

    def __call__(self, component: Component) -> ComponentPrognosis:
        # The study raises the warnings itself, with the component's name.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResultWarning)
            return self._follow(component)

    def _follow(self, component: Component) -> ComponentPrognosis:
        readings, kept = component.readings, component.kept
        tracker = self._filter(component.seed)
        forecast = Forecaster(self.model, self.horizon, self.start_time)
        predictions: dict[str, list[LifePrediction]] = {name: [] for name in self.loadings}
        rows: Rows = defaultdict(list)
        steps = []
        for index in track(range(len(readings)), f"Following {component.name}", len(readings)):
            time, values, inputs = readings.row(index)
            steps.append(tracker.update(time, values, inputs=inputs))
            if index not in kept:
                continue
            posterior, seed = tracker.posterior, derive_seed(component.seed, 0, index, 2)
            with seeded(seed), torch.no_grad():
                for key, quantity in self._quantities(posterior, _scalars(inputs)).items():
                    rows[key].append(band_row(posterior, quantity))
            usual = self._mean_inputs(readings, index)
            for rank, (name, loading) in enumerate(self.loadings.items()):
                n = SECONDARY_SAMPLES if rank and self.particles > SECONDARY_SAMPLES else None
                predictions[name].append(
                    forecast(posterior, steps[-1], usual | dict(loading), n, seed)
                )

        bands = {key: Band._of(values) for key, values in rows.items()}
        modes, leading = self._modes(bands), next(iter(predictions.values()))
        end = (
            self._first_breach(readings) if component.end_of_life is None else component.end_of_life
        )
        return ComponentPrognosis(
            name=component.name,
            times=readings.times[kept],
            steps=tuple(steps[index] for index in kept),
            health=bands.get(("health", "")),
            modes=modes,
            parameters={name: band for (kind, name), band in bands.items() if kind == "parameter"},
            sensors={
                name: SensorHistory(
                    measured=readings.sensors.get(name, np.full(len(readings), np.nan))[kept],
                    estimated=band,
                    limit=self.model.limits.get(name),
                    unit=self.model.units.get(name, ""),
                )
                for (kind, name), band in bands.items()
                if kind == "sensor"
            },
            predictions={name: tuple(made) for name, made in predictions.items()},
            horizon=self.horizon,
            method=method_name(tracker.method)
            if isinstance(tracker, ParticleFilter)
            else UNSCENTED,
            log_evidence=tracker.log_evidence,
            posterior=tracker.posterior,
            end_of_life=end,
            scores=None if end is None else score(leading, end, self.start_time),
            warnings=tuple(doubts(steps, modes, leading[-1], self.horizon)),
        )

    def _filter(self, seed: int) -> ParticleFilter | UnscentedFilter:
        if self.method == UNSCENTED:
            return UnscentedFilter(
                self.model, n=self.particles, start_time=self.start_time, seed=seed
            )
        return ParticleFilter(
            self.model,
            particles=self.particles,
            method=self.method,
            resampling=self.resampling,
            start_time=self.start_time,
            seed=seed,
        )

    def _quantities(
        self, posterior: WeightedSample, inputs: Mapping[str, Floats]
    ) -> dict[tuple[str, str], Floats]:
        """Everything that gets a band, with a value for each particle."""
        state, found = as_tensors(posterior.values), {}
        for name, mode in self.model.damage.items():
            if posterior[mode.amount].ndim != 1:
                raise InputError(
                    f"the amount of the damage mode {name!r} must be one number a sample"
                )
            found["amount", name] = posterior[mode.amount]
            found["fraction", name] = mode.fraction(state).numpy()
            if mode.rate is not None:
                found["rate", name] = posterior[mode.rate]
        if self.model.damage:
            fractions = np.array([found["fraction", name] for name in self.model.damage])
            leads = fractions == fractions.max(axis=0)
            for name, share in zip(self.model.damage, leads / leads.sum(axis=0), strict=True):
                found["dominance", name] = share
        for name in self.model.parameters:
            for index in np.ndindex(posterior[name].shape[1:]):
                suffix = str(list(index)) if index else ""
                found["parameter", name + suffix] = posterior[name][(slice(None), *index)]
        if (health := health_of(self.model, state)) is not None:
            found["health", ""] = health
        for name, values in expected_readings(self.model, state, as_tensors(inputs)).items():
            found["sensor", name] = values
        return found

    def _modes(self, bands: Mapping[tuple[str, str], Band]) -> dict[str, ModeHistory]:
        return {
            name: ModeHistory(
                amount=bands["amount", name],
                fraction=bands["fraction", name],
                rate=bands.get(("rate", name)),
                dominance=bands["dominance", name].mean,
                healthy=mode.healthy,
                limit=mode.limit,
                unit=self.model.units.get(mode.amount, ""),
                rate_unit=self.model.units.get(mode.rate or "", ""),
            )
            for name, mode in self.model.damage.items()
        }

    def _mean_inputs(self, readings: Readings, index: int) -> dict[str, Any]:
        """Each input's mean over the time so far: the future, unless a loading says otherwise."""
        spans = np.diff(readings.times[: index + 1], prepend=self.start_time)
        return {
            name: float(np.average(column[: index + 1], weights=spans if spans.any() else None))
            for name, column in readings.inputs.items()
            if column.ndim == 1
        }

    def _first_breach(self, readings: Readings) -> float | None:
        """The first time from which a sensor stays at or past its limit, to the last reading."""
        with seeded(0), torch.no_grad(), blaming(self.model, "observe"):
            inputs = as_tensors(_scalars(readings.row(0)[2]))
            new = expected_readings(self.model, initial_state(self.model, 101), inputs)
        breaches = []
        for name in new.keys() & self.model.limits.keys() & readings.sensors.keys():
            limit, values = self.model.limits[name], readings.sensors[name]
            read = ~np.isnan(values)
            past = (values[read] - limit) * (limit - np.median(new[name])) >= 0
            breaches += readings.times[read][np.logical_and.accumulate(past[::-1])[::-1]].tolist()
        return min(breaches, default=None)


def _scalars(inputs: Mapping[str, Floats]) -> dict[str, Floats]:
    return {name: value for name, value in inputs.items() if not np.ndim(value)}
