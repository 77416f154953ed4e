"""Named tensors as the rows of one matrix, on scales that have no bounds."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.poutine.util import prune_subsample_sites
from torch.distributions import biject_to, constraints

from ppl_nas.core.arrays import Floats
from ppl_nas.core.errors import InputError, unknown
from ppl_nas.core.labels import State
from ppl_nas.core.model import Model
from ppl_nas.core.stepping import initial_state


class Coordinates:
    """Maps entries shaped like ``example``, each within its bounds, to and from a matrix."""

    def __init__(self, example: State, bounds: Mapping[str, tuple[float, float]]) -> None:
        self._shapes = {name: example[name].shape[1:] for name in bounds}
        self._maps = {name: _onto(*pair) for name, pair in bounds.items()}
        self.names = [
            name + (str(list(index)) if index else "")
            for name, shape in self._shapes.items()
            for index in np.ndindex(*shape)
        ]
        boxed = [math.isfinite(upper - lower) for lower, upper in bounds.values()]
        sizes = np.array([shape.numel() for shape in self._shapes.values()], dtype=np.int64)
        self.boxed = np.repeat(np.array(boxed, dtype=bool), sizes)

    def natural(self, values: State) -> Floats:
        """The entries side by side, as they are."""
        n = len(next(iter(values.values())))
        columns = [values[name].reshape(n, -1).numpy() for name in self._maps]
        return np.concatenate([np.empty((n, 0)), *columns], axis=1)

    def pack(self, values: State) -> Floats:
        """The entries side by side, unbounded."""
        return self.natural({**values, **{k: to.inv(values[k]) for k, to in self._maps.items()}})

    def unpack(self, points: Floats) -> dict[str, torch.Tensor]:
        """The inverse of :meth:`pack`."""
        return {name: self._maps[name](part) for name, part in self._split(points).items()}

    def log_jacobian(self, points: Floats) -> Floats:
        """What a log density of the entries gains when it becomes one of the points."""
        total = np.zeros(len(points))
        for name, part in self._split(points).items():
            terms = self._maps[name].log_abs_det_jacobian(part, self._maps[name](part))
            total += terms.reshape(len(points), -1).sum(dim=1).numpy()
        return total

    def _split(self, points: Floats) -> dict[str, torch.Tensor]:
        parts = (
            torch.from_numpy(points).split([shape.numel() for shape in self._shapes.values()], 1)
            if self._shapes
            else ()
        )
        return {
            name: part.reshape(len(points), *shape).contiguous()
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }


def traced_start(
    model: Model, n: int, draws: State | None = None
) -> tuple[dict[str, torch.Tensor], dict[str, Any]]:
    """An initial state and the sample sites behind it, which take the given ``draws``."""
    with poutine.block(), poutine.trace() as tracer, poutine.condition(data=dict(draws or {})):
        state = initial_state(model, n)
    sites = prune_subsample_sites(tracer.trace).nodes
    return state, {name: site for name, site in sites.items() if site["type"] == "sample"}


def site_bounds(site: Mapping[str, Any]) -> tuple[float, float] | None:
    """The interval that holds a site's values; ``None`` unless they fill a box."""
    support = site["fn"].support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if site["is_observed"] or support.is_discrete or support.event_dim:
        return None
    lower = torch.as_tensor(getattr(support, "lower_bound", -math.inf)).min()
    upper = torch.as_tensor(getattr(support, "upper_bound", math.inf)).max()
    return float(lower), float(upper)


def parameter_bounds(
    model: Model, state: State, sites: Mapping[str, Any]
) -> dict[str, tuple[float, float]]:
    """Each parameter's bounds: its prior's if it is drawn directly, or else its sign's."""
    bounds = {}
    for name in model.parameters:
        if name not in state:
            raise unknown("state entry in parameters", name, state)
        if not state[name].is_floating_point():
            raise InputError(f"the parameter {name!r} must be continuous, not {state[name].dtype}")
        own = [site_bounds(site) for site in sites.values() if site["value"] is state[name]]
        positive = bool((state[name] > 0).all())
        bounds[name] = (own and own[0]) or (0.0 if positive else -math.inf, math.inf)
    return bounds


def _onto(lower: float, upper: float) -> Any:
    if lower > -math.inf and upper < math.inf:
        return biject_to(constraints.interval(lower, upper))
    if lower > -math.inf:
        return biject_to(constraints.greater_than(lower))
    return biject_to(constraints.less_than(upper) if upper < math.inf else constraints.real)
