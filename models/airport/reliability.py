"""The Bayesian model of one piece of equipment's failures and repairs, in Pyro.

    failure rate λ ~ Gamma(1/2, 1 h)            failures ~ Poisson(λ × uptime)
    shape k ~ LogNormal(0, 1), on a grid        each repair has mean m and variance m² / k
    with even odds, repairs are
        gamma,      and m ~ InverseGamma(1, 2 h)
        log-normal, and m ~ LogNormal(log 3 h, 2)

Unavailability is λm / (1 + λm). Repair times are seldom exponential, and assuming so would make
intervals too narrow. Given the family and k the model is conjugate, so the posterior is exact.
"""

import math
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
_PRIOR_LOG_MTTR, _PRIOR_LOG_VARIANCE = math.log(3.0), 4.0
_LOG_SHAPES = np.linspace(-4.0, 4.0, 81)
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
        family = pyro.sample("log_normal", dist.Bernoulli(number(0.5))).bool()
        index = pyro.sample("shape_index", dist.Categorical(logits=-(log_shapes**2) / 2))
        prior = dist.InverseGamma(number(_PRIOR_REPAIRS), _PRIOR_DOWNTIME_H)
        gamma_mean = pyro.sample("gamma_mttr_h", prior)[..., None]
        prior = dist.LogNormal(number(_PRIOR_LOG_MTTR), _PRIOR_LOG_VARIANCE**0.5)
        log_mean = pyro.sample("log_normal_mttr_h", prior).log()[..., None]
        if len(repairs):
            shape = log_shapes[index].exp()[..., None].expand(*index.shape, len(repairs))
            variance = (1 / shape).log1p()
            gamma = dist.Gamma(shape, shape / gamma_mean).to_event(1)
            log_normal = dist.LogNormal(log_mean - variance / 2, variance.sqrt()).to_event(1)
            pyro.sample("gamma_repairs_h", gamma.mask(~family), obs=repairs)
            pyro.sample("log_normal_repairs_h", log_normal.mask(family), obs=repairs)

    def posterior(self) -> tuple["Tensor", "Tensor"]:
        """Draw the failure rate per hour and the mean repair time from the exact posterior."""
        import pyro
        import pyro.distributions as dist
        import torch

        gamma_evidence, weight, downtime = map(torch.from_numpy, self._if_gamma())
        log_evidence, centre, precision = map(torch.from_numpy, self._if_log_normal())
        evidence = torch.stack([gamma_evidence, log_evidence]) - torch.tensor(_LOG_SHAPES**2 / 2)
        failures = weight.new_tensor(_PRIOR_FAILURES + len(self.repairs_h))
        rate = pyro.sample("failure_rate", dist.Gamma(failures, _PRIOR_UPTIME_H + self.uptime_h))
        odds = evidence.logsumexp(dim=1).diff()[0]
        family = pyro.sample("log_normal", dist.Bernoulli(logits=odds)).bool()
        index = pyro.sample("shape_index", dist.Categorical(logits=evidence[family.long()]))
        # The family that was not drawn has seen no data, and keeps its prior.
        gamma = dist.InverseGamma(
            weight[index].where(~family, _PRIOR_REPAIRS),
            downtime[index].where(~family, _PRIOR_DOWNTIME_H),
        )
        log_normal = dist.LogNormal(
            centre[index].where(family, _PRIOR_LOG_MTTR),
            precision[index].where(family, 1 / _PRIOR_LOG_VARIANCE).rsqrt(),
        )
        means = pyro.sample("log_normal_mttr_h", log_normal), pyro.sample("gamma_mttr_h", gamma)
        return rate, torch.where(family, *means)

    def _if_gamma(self) -> tuple[Floats, Floats, Floats]:
        """For each shape: the log evidence, and the inverse-gamma posterior of the mean."""
        from scipy.special import gammaln

        shapes, count = np.exp(_LOG_SHAPES), len(self.repairs_h)
        weight = _PRIOR_REPAIRS + count * shapes
        downtime = _PRIOR_DOWNTIME_H + self.repairs_h.sum() * shapes
        evidence = count * (shapes * _LOG_SHAPES - gammaln(shapes))
        evidence += (shapes - 1) * np.log(self.repairs_h).sum()
        evidence += _PRIOR_REPAIRS * math.log(_PRIOR_DOWNTIME_H) - gammaln(_PRIOR_REPAIRS)
        return evidence + gammaln(weight) - weight * np.log(downtime), weight, downtime

    def _if_log_normal(self) -> tuple[Floats, Floats, Floats]:
        """For each shape: the log evidence, and the centre and precision of the log of the mean."""
        variance, logs = np.log1p(np.exp(-_LOG_SHAPES)), np.log(self.repairs_h)
        gaps = logs[:, None] + variance / 2 - _PRIOR_LOG_MTTR
        precision = 1 / _PRIOR_LOG_VARIANCE + len(logs) / variance
        shift = gaps.sum(axis=0) / variance / precision
        misfit = np.square(gaps).sum(axis=0) / variance - precision * shift**2
        width = len(logs) * np.log(2 * np.pi * variance) + np.log(_PRIOR_LOG_VARIANCE * precision)
        return -logs.sum() - (misfit + width) / 2, _PRIOR_LOG_MTTR + shift, precision
