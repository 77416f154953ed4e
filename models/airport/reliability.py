"""The Bayesian model of one piece of equipment's failures and repairs, in Pyro.

    failure rate λ ~ Gamma(1/2, 1 h)                  failures ~ Poisson(λ × uptime)
    shape k ~ log-normal(0, 1), on a grid             each repair ~ Gamma(k, mean m)
    mean repair time m ~ InverseGamma(1, 2 h)         unavailability = λm / (1 + λm)

The shape lets repair times be more or less regular than exponential, so that a few long repairs
widen the interval as they should. Given k the model is conjugate, and the posterior is exact.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ppl_nas.core.arrays import Floats
from ppl_nas.core.errors import InputError
from ppl_nas.core.quantities import require_amount

if TYPE_CHECKING:
    from torch import Tensor

_PRIOR_FAILURES, _PRIOR_UPTIME_H = 0.5, 1.0
_PRIOR_REPAIRS, _PRIOR_DOWNTIME_H = 1.0, 2.0
_LOG_SHAPES = np.linspace(-3.0, 4.0, 141)
# Logs are kept to the minute, so an outage of no length lasted a fraction of one.
_SHORTEST_REPAIR_H = 0.5 / 60


@dataclass(frozen=True, eq=False)
class OutageHistory:
    """Hours in service, and the length of each outage. ``posterior`` is a guide for ``model``."""

    uptime_h: float
    repairs_h: Floats

    def __post_init__(self) -> None:
        require_amount("the uptime", self.uptime_h)
        repairs = np.asarray(self.repairs_h, dtype=np.float64)
        if repairs.ndim != 1 or not ((repairs >= 0) & (repairs < np.inf)).all():
            raise InputError("repair times must be a list of hours, none negative")
        object.__setattr__(self, "repairs_h", np.maximum(repairs, _SHORTEST_REPAIR_H))

    def model(self) -> None:
        """The generative program, conditioned on this history."""
        import pyro
        import pyro.distributions as dist
        import torch

        log_shapes, repairs = torch.from_numpy(_LOG_SHAPES), torch.from_numpy(self.repairs_h)
        number = repairs.new_tensor
        rate = pyro.sample("failure_rate", dist.Gamma(number(_PRIOR_FAILURES), _PRIOR_UPTIME_H))
        pyro.sample("failures", dist.Poisson(rate * self.uptime_h), obs=number(len(repairs)))
        index = pyro.sample("shape_index", dist.Categorical(logits=-(log_shapes**2) / 2))
        mttr = pyro.sample("mttr_h", dist.InverseGamma(number(_PRIOR_REPAIRS), _PRIOR_DOWNTIME_H))
        if len(repairs):
            shape = log_shapes[index].exp()[..., None]
            each = dist.Gamma(shape.expand(*index.shape, len(repairs)), shape / mttr[..., None])
            pyro.sample("repairs_h", each.to_event(1), obs=repairs)

    def posterior(self) -> tuple["Tensor", "Tensor"]:
        """Draw the failure rate per hour and the mean repair time from the exact posterior."""
        import pyro
        import pyro.distributions as dist
        import torch

        log_shapes, repairs = torch.from_numpy(_LOG_SHAPES), torch.from_numpy(self.repairs_h)
        shapes, count = log_shapes.exp(), len(repairs)
        failures = repairs.new_tensor(_PRIOR_FAILURES + count)
        rate = pyro.sample("failure_rate", dist.Gamma(failures, _PRIOR_UPTIME_H + self.uptime_h))
        weight = _PRIOR_REPAIRS + count * shapes
        downtime = _PRIOR_DOWNTIME_H + repairs.sum() * shapes
        evidence = count * (shapes * log_shapes - shapes.lgamma()) + shapes * repairs.log().sum()
        evidence += weight.lgamma() - weight * downtime.log()
        index = pyro.sample("shape_index", dist.Categorical(logits=evidence - log_shapes**2 / 2))
        return rate, pyro.sample("mttr_h", dist.InverseGamma(weight[index], downtime[index]))
