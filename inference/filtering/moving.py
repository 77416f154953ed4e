"""Resample-move with tempering, for models whose whole course follows from their initial draws."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppl_nas.core.arrays import Floats, Ints
from ppl_nas.core.labels import State
from ppl_nas.core.model import Model
from ppl_nas.core.stepping import advance
from ppl_nas.inference.filtering.coordinates import Coordinates, traced_start
from ppl_nas.inference.filtering.likelihood import Observation, fit
from ppl_nas.inference.filtering.mixture import Mixture
from ppl_nas.inference.filtering.population import Population
from ppl_nas.inference.filtering.resampling import effective_size, normalise

MOST_STAGES = 60
STALLED = 0.8
MOST_ESS_SHARE = 0.8
RENEWED_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Mover:
    """Takes the last of ``history`` into a population that has seen the others."""

    model: Model
    coordinates: Coordinates
    history: Sequence[Observation]
    sweeps: int
    random: np.random.Generator

    def temper(
        self,
        population: Population,
        latest: Floats,
        floor: float,
        ess_share: float,
        resample: Callable[[Floats, np.random.Generator], Ints],
    ) -> tuple[Population, float, bool]:
        """The new population, the reading's log-evidence, and whether there was resampling.

        The power of the ``latest`` log-likelihood rises to one in stages, each as long as the
        effective size allows. If the stages bring no particle near the ``floor``, the reading is
        beyond the model, and the rest is taken at once.
        """
        least = min(ess_share, MOST_ESS_SHARE) * len(latest)
        power, log_evidence = 0.0, 0.0
        gaps: list[float] = []
        while True:
            before = population.log_weights
            rest = 1 - power
            stalled = len(gaps) > 3 and latest.max() < floor and gaps[-1] > STALLED * gaps[-4]
            last = stalled or len(gaps) == MOST_STAGES
            rise = rest if last else _longest_rise(before, latest, rest, least)
            weights, log_total = normalise(before + rise * latest)
            log_evidence += log_total - normalise(before)[1]
            if rise == rest:
                log_weights = before + rise * latest - log_total
                so_far = population.log_likelihood + latest
                done = replace(population, log_weights=log_weights, log_likelihood=so_far)
                return done, log_evidence, bool(gaps)
            power += rise
            rows = resample(weights, self.random)
            population, latest = self._move(population.resampled(rows), latest[rows], power)
            gaps.append(floor - float(latest.mean()))

    def _move(
        self, population: Population, latest: Floats, power: float
    ) -> tuple[Population, Floats]:
        points = self.coordinates.pack(population.draws)
        log_prior = self._start(population.draws, points)[1]
        mixture = Mixture.fitted(points, self.random)
        kept = np.ones(len(points))
        for _ in range(self.sweeps):
            proposed, hastings, forgotten = mixture.propose(points, self.random)
            draws = {**population.draws, **self.coordinates.unpack(proposed)}
            state, new_prior = self._start(draws, proposed)
            rival, new_latest = self._replay(state, draws)
            with np.errstate(invalid="ignore"):
                gain = rival.log_likelihood - population.log_likelihood
                gain += power * (new_latest - latest) + new_prior - log_prior + hastings
            take = gain > -self.random.exponential(size=len(points))
            population = population.mixed(rival, take)
            points = np.where(take[:, None], proposed, points)
            latest = np.where(take, new_latest, latest)
            log_prior = np.where(take, new_prior, log_prior)
            kept *= 1 - take * forgotten
            if 1 - kept.mean() >= RENEWED_SHARE:
                break
        return population, latest

    def _start(self, draws: State, points: Floats) -> tuple[State, Floats]:
        """The initial state that follows from the draws, and the log prior of their points."""
        state, sites = traced_start(self.model, len(points), draws)
        log_prior = self.coordinates.log_jacobian(points)
        for name in draws:
            prior, value = sites[name]["fn"], sites[name]["value"]
            log_prior += np.where(prior.support.check(value), prior.log_prob(value), -math.inf)
        return state, log_prior

    def _replay(self, state: State, draws: State) -> tuple[Population, Floats]:
        earlier = latest = np.zeros(len(next(iter(draws.values()))))
        for observation in self.history:
            state = advance(self.model, state, observation.gap, observation.inputs)
            earlier, latest = earlier + latest, fit(self.model, state, observation).total
        return Population(state, np.zeros(len(latest)), draws, earlier), latest


def _longest_rise(log_weights: Floats, latest: Floats, most: float, least_size: float) -> float:
    if effective_size(log_weights + most * latest) >= least_size:
        return most
    low, high = most * 1e-12, most
    for _ in range(14):
        middle = math.sqrt(low * high)
        if effective_size(log_weights + middle * latest) >= least_size:
            low = middle
        else:
            high = middle
    return low
