"""Four unbiased ways to choose which particles go on."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ppl_nas.core.arrays import Floats, Ints
from ppl_nas.core.errors import InputError, unknown
from ppl_nas.core.seeding import resolve_seed


def _at(weights: Floats, points: Floats) -> Ints:
    total = np.cumsum(weights)
    found = np.searchsorted(total, points * total[-1], side="right")
    rows: Ints = np.minimum(found, np.flatnonzero(weights)[-1])
    return rows


def _systematic(weights: Floats, random: np.random.Generator) -> Ints:
    return _at(weights, (np.arange(len(weights)) + random.random()) / len(weights))


def _stratified(weights: Floats, random: np.random.Generator) -> Ints:
    return _at(weights, (np.arange(len(weights)) + random.random(len(weights))) / len(weights))


def _multinomial(weights: Floats, random: np.random.Generator) -> Ints:
    return _at(weights, np.sort(random.random(len(weights))))


def _residual(weights: Floats, random: np.random.Generator) -> Ints:
    copies, remainder = np.divmod(len(weights) * weights, 1)
    sure = np.repeat(np.arange(len(weights)), copies.astype(np.int64))
    if len(sure) == len(weights):
        return sure
    return np.sort(np.concatenate([sure, _at(remainder, random.random(len(weights) - len(sure)))]))


SCHEMES: dict[str, Callable[[Floats, np.random.Generator], Ints]] = {
    "systematic": _systematic,
    "stratified": _stratified,
    "residual": _residual,
    "multinomial": _multinomial,
}


def resample(weights: ArrayLike, *, scheme: str = "systematic", seed: int | None = None) -> Ints:
    """As many indices as there are weights, each appearing in proportion to its weight."""
    if scheme not in SCHEMES:
        raise unknown("resampling scheme", scheme, SCHEMES)
    values = np.asarray(weights, dtype=np.float64)
    if values.ndim != 1 or not (values >= 0).all() or not 0 < values.sum() < np.inf:
        raise InputError("weights must be a list of finite numbers, none negative and not all zero")
    return SCHEMES[scheme](values / values.sum(), np.random.default_rng(resolve_seed(seed)))


def normalise(log_weights: Floats) -> tuple[Floats, float]:
    """Weights that sum to one, and the log of what they summed to."""
    largest = log_weights.max()
    weights = np.exp(log_weights - largest)
    total = weights.sum()
    return weights / total, float(largest + np.log(total))


def effective_size(log_weights: Floats) -> float:
    """How many equally weighted particles these are worth."""
    return float(1 / np.square(normalise(log_weights)[0]).sum())
