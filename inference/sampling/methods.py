"""The public sampling methods, for a pgmpy network or a Pyro program."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ppl_nas.core.arrays import Floats
from ppl_nas.core.errors import InputError, require_count, unknown, warn
from ppl_nas.core.networks import States, from_pgmpy
from ppl_nas.core.sample import WeightedSample
from ppl_nas.core.seeding import resolve_seed
from ppl_nas.inference.sampling.conditioning import ConditionalSampler, distributions_of
from ppl_nas.inference.sampling.diagnostics import doubt_about_weights
from ppl_nas.inference.sampling.forward import Codes, ForwardSampler

if TYPE_CHECKING:
    from pgmpy.models import DiscreteBayesianNetwork


def sample_network(
    network: "DiscreteBayesianNetwork",
    n: int,
    *,
    given: Mapping[str, Any] | None = None,
    method: Literal["exact", "rejection"] = "exact",
    seed: int | None = None,
) -> WeightedSample:
    """Equally weighted samples of a pgmpy network, in its own state names.

    ``given`` maps a variable to one state, or to a probability for each state. The other
    variables follow their conditional distribution. ``exact`` rejects nothing.
    """
    if method not in ("exact", "rejection"):
        raise unknown("method", method, ("exact", "rejection"))
    require_count("n", n)
    families, states = from_pgmpy(network)
    sampler = ConditionalSampler(families, distributions_of(given, states), method)
    return _named(*sampler.draw(n, np.random.default_rng(resolve_seed(seed))), states)


def likelihood_weighting(
    target: "DiscreteBayesianNetwork | Callable[[], Any]",
    n: int,
    *,
    given: Mapping[str, Any] | None = None,
    vectorised: bool = True,
    seed: int | None = None,
) -> WeightedSample:
    """Hold the ``given`` variables, draw the rest, and weight by the likelihood of the given.

    ``target`` is a pgmpy network, for which ``given`` is as in :func:`sample_network`, or a Pyro
    program without arguments. A program runs once inside a plate of ``n``; pass
    ``vectorised=False`` for one that branches on its draws.
    """
    if callable(target):
        return importance_sampling(target, n, {}, given=given, vectorised=vectorised, seed=seed)
    require_count("n", n)
    families, states = from_pgmpy(target)
    sampler = ConditionalSampler(families, distributions_of(given, states), "weighting")
    return _checked(_named(*sampler.draw(n, np.random.default_rng(resolve_seed(seed))), states))


def importance_sampling(
    target: "DiscreteBayesianNetwork | Callable[[], Any]",
    n: int,
    proposal: Mapping[str, Any],
    *,
    given: Mapping[str, Any] | None = None,
    vectorised: bool = True,
    seed: int | None = None,
) -> WeightedSample:
    """Draw some variables from ``proposal`` and weight back to the target.

    ``proposal`` maps a network's variable to a probability for each state, or a program's site
    to a Pyro distribution. ``given`` maps variables to observed values. With nothing observed,
    the weights are exact likelihood ratios and estimates are unbiased.
    """
    require_count("n", n)
    given, seed = given or {}, resolve_seed(seed)
    for name in proposal.keys() & given.keys():
        raise InputError(f"{name} is both given and proposed")
    if callable(target):
        from ppl_nas.inference.sampling.programs import run_weighted

        return _checked(run_weighted(target, n, given, proposal, seed, vectorised))
    families, states = from_pgmpy(target)
    held = distributions_of({**proposal, **given}, states)
    for family in families:
        name = family.variable
        if name in given and held[name].max() < 1:
            raise InputError(f"importance sampling needs one given state of {name}")
        if name in proposal and family.rows[:, held[name] == 0].any():
            warn(f"the proposal for {name} misses states that the model gives; estimates omit them")
    rng = np.random.default_rng(seed)
    drawn = {name: rng.choice(len(q), n, p=q) for name, q in held.items()}
    codes, log_weights = ForwardSampler(families).draw(n, rng, drawn)
    for name, q in held.items():
        log_weights -= np.log(q[drawn[name]])
    return _checked(_named(codes, log_weights, states, self_normalised=bool(given)))


def _named(
    codes: Codes, log_weights: Floats, states: States, self_normalised: bool = True
) -> WeightedSample:
    values = {name: np.asarray(own)[codes[name]] for name, own in states.items()}
    return WeightedSample(values, log_weights, self_normalised=self_normalised)


def _checked(sample: WeightedSample) -> WeightedSample:
    if sample.effective_size == 0:
        raise InputError(
            f"all {len(sample):,} samples have weight zero: what is given is impossible or very "
            "rare, or the proposal misses the model"
        )
    if doubt := doubt_about_weights(sample):
        warn(doubt)
    return sample
