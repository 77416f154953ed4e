"""Weighted runs of a Pyro program, with chosen sites observed or drawn from a proposal."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample

from ppl_nas.core.errors import InputError, unknown, warn
from ppl_nas.core.sample import WeightedSample
from ppl_nas.core.seeding import seeded

Program = Callable[[], Any]

PLATE = "weighted_samples"


class _Substitute(Messenger):
    """Gives sites their evidence or proposed values as the program reaches them."""

    def __init__(self, evidence: Mapping[str, Any], proposal: Mapping[str, Any]) -> None:
        super().__init__()
        self._evidence, self._proposal = evidence, proposal
        self.log_corrections: dict[str, torch.Tensor] = {}
        self.uncovered: set[str] = set()

    def _pyro_sample(self, msg: Any) -> None:
        name, target = msg["name"], msg["fn"]
        if msg["infer"].get("_deterministic") and name in (*self._evidence, *self._proposal):
            raise InputError(
                f"{name} is computed, not drawn, so it cannot be given or proposed; name a site "
                "that it depends on, or select() the samples afterwards"
            )
        if name in self._evidence:
            value = _observed(name, self._evidence[name], target)
            correction = torch.zeros(target.batch_shape)
        elif name in self._proposal:
            if not hasattr(self._proposal[name], "log_prob"):
                raise InputError(f"the proposal for {name} must be a Pyro distribution")
            proposal = self._proposal[name].expand(target.batch_shape)
            if proposal.support.is_discrete != target.support.is_discrete:
                raise InputError(f"{name} and its proposal must both be discrete, or neither")
            value = proposal.sample()
            correction = -proposal.log_prob(value)
            if not _covers(proposal, target.sample()):
                self.uncovered.add(name)
        else:
            return
        possible = target.support.check(value)
        if not possible.all():
            # Weight zero; the program goes on with a value that it can digest.
            mask = possible.reshape(possible.shape + (1,) * target.event_dim)
            value = torch.where(mask, value, target.sample())
        self.log_corrections[name] = torch.where(possible, correction, -torch.inf)
        msg["value"], msg["is_observed"] = value, True


def _observed(name: str, given: Any, target: Any) -> torch.Tensor:
    exact, dtype = torch.as_tensor(given, dtype=torch.float64), target.sample().dtype
    if not dtype.is_floating_point and (exact != exact.round()).any():
        raise InputError(f"{name} takes whole numbers, not {given}")
    return exact.to(dtype).expand(target.shape())


def _covers(proposal: Any, values: torch.Tensor) -> bool:
    if not proposal.support.check(values).all():
        return False
    log_density = proposal.log_prob(values)
    # torch raises a state's probability of zero to the machine epsilon, in single precision too.
    least = math.log(2 * torch.finfo(torch.float32).eps)
    return bool((log_density > (least if proposal.has_enumerate_support else -math.inf)).all())


def run_weighted(
    program: Program,
    n: int,
    evidence: Mapping[str, Any],
    proposal: Mapping[str, Any],
    seed: int,
    vectorised: bool,
) -> WeightedSample:
    """The program's sites, and the entries of a dict that it returns, with their weights."""
    substitute = _Substitute(evidence, proposal)
    with seeded(seed), torch.no_grad():
        if vectorised:
            try:
                runs = [_run(program, substitute, n)]
            except RuntimeError as error:
                raise InputError(
                    f"the program cannot draw all samples at once ({error}); if it branches on "
                    "its draws, pass vectorised=False"
                ) from error
        else:
            runs = [_run(program, substitute, None) for _ in range(n)]
    seen = dict.fromkeys(name for values, _, _ in runs for name in values)
    for name in (*evidence, *proposal):
        if name not in seen:
            raise unknown("sample site", name, seen)
    for name in evidence:
        if not all(name in values for values, _, _ in runs):
            warn(f"only some runs reach {name}; the others are kept as if nothing were given")
    for name in sorted(substitute.uncovered):
        warn(f"the proposal for {name} misses values that the model gives; estimates omit them")
    # A site that only some runs reach has no column.
    columns = {
        name: torch.cat([values[name] for values, _, _ in runs]).numpy()
        for name in seen
        if all(name in values for values, _, _ in runs)
    }
    log_weights = torch.cat([weights for _, weights, _ in runs]).numpy()
    return WeightedSample(columns, log_weights, self_normalised=any(run[2] for run in runs))


def _plate_depth(program: Program) -> int:
    sites = poutine.trace(program).get_trace().nodes.values()
    frames = [frame for site in sites for frame in site.get("cond_indep_stack", ())]
    return max((-frame.dim for frame in frames if frame.dim is not None), default=0)


def _run(
    program: Program, substitute: _Substitute, n: int | None
) -> tuple[dict[str, torch.Tensor], torch.Tensor, bool]:
    """Values and log weights with a leading sample dimension, and whether any site was data."""
    substitute.log_corrections = {}
    if n is None:
        with poutine.trace() as tracer, substitute:
            returned = program()
    else:
        depth = _plate_depth(program)
        with poutine.trace() as tracer, substitute, pyro.plate(PLATE, n, dim=-1 - depth):
            returned = program()
    size = n or 1
    values, log_weights, has_data = {}, torch.zeros(size), False
    sites: Mapping[str, Any] = tracer.trace.nodes
    for name, site in sites.items():
        if site["type"] != "sample" or site_is_subsample(site):
            continue
        is_record = site["infer"].get("_deterministic", False)
        if site["is_observed"] and not is_record:
            term = site["fn"].log_prob(site["value"]) * site["scale"]
            if site["mask"] is not None:
                term = torch.where(torch.as_tensor(site["mask"]), term, 0.0)
            term = term + substitute.log_corrections.get(name, 0.0)
            log_weights += term.reshape(size, -1).sum(dim=1)
            has_data |= name not in substitute._proposal
        if is_record or not site["is_observed"] or name in substitute.log_corrections:
            values[name] = site["value"]
    values |= returned if isinstance(returned, Mapping) else {}
    return {name: _by_sample(value, n) for name, value in values.items()}, log_weights, has_data


def _by_sample(value: Any, n: int | None) -> torch.Tensor:
    tensor = torch.as_tensor(value)
    if n is None or tensor.dim() == 0 or len(tensor) != n:
        return tensor.expand(n or 1, *tensor.shape)
    # Drop the dimensions that only made room for the program's own plates.
    while tensor.dim() > 1 and tensor.shape[1] == 1:
        tensor = tensor.squeeze(1)
    return tensor
