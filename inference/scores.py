"""The Bayesian score of a network's structure: the log probability of the counts under it."""

import math
from collections.abc import Iterable

from scipy.special import gammaln

from ppl_nas.core.errors import InputError
from ppl_nas.core.networks import Family


def family_score(family: Family, alpha: float = 1.0) -> float:
    """Cooper and Herskovits's term for one family of counts (ATC-344, equation J-7), in nats."""
    if not 0 < alpha < math.inf:
        raise InputError(f"a score needs a positive, finite alpha, not {alpha}")
    counts, row_prior = family.rows, alpha * family.bins
    cells = gammaln(counts + alpha) - gammaln(alpha)
    rows = gammaln(row_prior) - gammaln(counts.sum(axis=1) + row_prior)
    return math.fsum(cells.sum(axis=1) + rows)


def network_score(families: Iterable[Family], alpha: float = 1.0) -> float:
    """The sum of the families' scores."""
    return math.fsum(family_score(family, alpha) for family in families)
