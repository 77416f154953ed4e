"""The particles."""

from dataclasses import dataclass

import numpy as np
import torch

from ppl_nas.core.arrays import Bools, Floats, Ints
from ppl_nas.core.labels import State


@dataclass(frozen=True, eq=False)
class Population:
    """States and log weights; and for replay, the initial draws and the log-likelihood so far."""

    state: State
    log_weights: Floats
    draws: State
    log_likelihood: Floats

    def resampled(self, rows: Ints) -> "Population":
        """These rows, equally weighted."""
        index = torch.from_numpy(rows)
        return Population(
            {name: value[index] for name, value in self.state.items()},
            np.zeros(len(rows)),
            {name: value[index] for name, value in self.draws.items()},
            self.log_likelihood[rows],
        )

    def mixed(self, other: "Population", take: Bools) -> "Population":
        """The same weights, with the other's particles where ``take`` is true."""

        def choose(own: State, theirs: State) -> State:
            mask = torch.from_numpy(take)
            return {
                name: torch.where(mask.reshape(-1, *[1] * (value.dim() - 1)), theirs[name], value)
                for name, value in own.items()
            }

        return Population(
            choose(self.state, other.state),
            self.log_weights,
            choose(self.draws, other.draws),
            np.where(take, other.log_likelihood, self.log_likelihood),
        )
