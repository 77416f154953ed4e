"""The model contract: three small Pyro programs, and labels.

::

    class Drift(Model):
        parameters = ("rate",)
        noise = {"level": 0.01**2}

        def initial(self):
            return {"level": 0.0, "rate": pyro.sample("rate", dist.LogNormal(-3.0, 1.0))}

        def transition(self, state, dt, inputs):
            return {"level": state["level"] + state["rate"] * dt}

        def observe(self, state, inputs):
            pyro.sample("gauge", dist.Normal(state["level"], 0.05))

        @label
        def failed(self, state):
            return state["level"] > 1.0

The methods run inside a plate over the samples, so a model never mentions their number.
"""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import torch

from ppl_nas.core.labels import Label, State, label

Values = Mapping[str, torch.Tensor | float]


class Model(ABC):
    """A dynamic model. The same object simulates, is filtered and is predicted."""

    parameters: Sequence[str] = ()
    """Entries of the state that are unknown constants, such as wear rates."""

    noise: Mapping[str, float] = {}
    """Variance per unit time of Gaussian noise added to entries of the state."""

    step: float = 1.0
    """The longest ``dt`` that ``transition`` is given; longer gaps are cut into steps."""

    @abstractmethod
    def initial(self) -> Values:
        """Draw the state at time zero."""

    @abstractmethod
    def transition(self, state: State, dt: float, inputs: State) -> Values:
        """The entries of the state that change over ``dt``, before noise. Others carry over."""

    def observe(self, state: State, inputs: State) -> None:  # noqa: B027
        """One ``pyro.sample`` statement for each sensor. A model need not have any."""

    @property
    def labels(self) -> Mapping[str, Label]:
        """The model's labels by name: by default, its methods marked with ``@label``."""
        names = dict.fromkeys(name for base in reversed(type(self).__mro__) for name in vars(base))
        marked = [name for name in names if isinstance(inspect.getattr_static(self, name), label)]
        return {name: getattr(self, name) for name in marked}
