"""Score predictions of remaining life against the truth.

>>> relative_accuracy([9.0, 5.0], [10.0, 4.0]).tolist()
[0.9, 0.75]
>>> coverage([8, 5], [12, 6], [10, 4])
0.5
>>> rmad([8.0, 9.0, 10.0, 11.0, 12.0])
10.0

The definitions are those of Saxena and others, "Metrics for Offline Evaluation of Prognostic
Performance" (2010). A prediction is a number, or a :class:`WeightedSample` of one quantity.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ppl_nas.core.arrays import Bools, Floats
from ppl_nas.core.errors import InputError
from ppl_nas.core.readings import as_numbers
from ppl_nas.core.sample import WeightedSample

__all__ = [
    "alpha_lambda",
    "convergence",
    "coverage",
    "prognostic_horizon",
    "relative_accuracy",
    "rmad",
]

Predictions = Sequence[WeightedSample | float] | Floats


def relative_accuracy(predicted: ArrayLike, true: ArrayLike) -> Floats:
    """1 - |predicted - true| / true. It is negative for an error larger than the truth."""
    estimate, truth = _aligned(predicted, true)
    if not (truth > 0).all():
        raise InputError("relative accuracy needs a true remaining life above zero")
    return 1 - np.abs(estimate - truth) / truth


def coverage(lower: ArrayLike, upper: ArrayLike, true: ArrayLike) -> float:
    """The share of intervals, ends included, that hold the truth."""
    low, high, truth = _aligned(lower, upper, true)
    return float(np.mean((low <= truth) & (truth <= high)))


def alpha_lambda(
    times: ArrayLike,
    predictions: Predictions,
    end_of_life: float,
    *,
    tolerance: float = 0.2,
    mass: float = 0.5,
) -> Bools:
    """For each time, whether ``mass`` of the prediction is within ``tolerance`` of the truth.

    ``tolerance`` is α, a share of the true remaining life, so the band narrows with time. A time's
    λ is its share of the way from the first prediction to the end of life.
    """
    remaining = end_of_life - _before(times, end_of_life)
    return _inside(predictions, remaining, tolerance * remaining, mass)


def prognostic_horizon(
    times: ArrayLike,
    predictions: Predictions,
    end_of_life: float,
    *,
    tolerance: float = 0.1,
    mass: float = 0.5,
) -> float:
    """How long before the end the predictions enter, for good, a band around the truth.

    The band's half-width is ``tolerance`` times the whole life. Zero if the last one is outside.
    """
    remaining = end_of_life - _before(times, end_of_life)
    inside = _inside(predictions, remaining, np.full_like(remaining, tolerance * end_of_life), mass)
    stays = np.logical_and.accumulate(inside[::-1])[::-1]
    return float(remaining[stays].max(initial=0.0))


def convergence(times: ArrayLike, errors: ArrayLike) -> float:
    """The distance from (first time, 0) to the centroid of the area under the absolute error.

    Each error holds until the next time. The sooner the error dies away, the smaller this is.
    """
    time, error = _aligned(_before(times, math.inf), errors)
    height = np.abs(error[:-1])
    areas = np.diff(time) * height
    if not areas.any():
        return 0.0
    middles = (time[1:] + time[:-1]) / 2 - time[0]
    return math.hypot(areas @ middles, areas @ height / 2) / float(areas.sum())


def rmad(values: ArrayLike, weights: ArrayLike | None = None) -> float:
    """The median absolute deviation in percent of the median's size; NaN if the median is zero."""
    column, share = _aligned(values, 1.0 if weights is None else weights)
    if column.ndim != 1 or (share < 0).any() or not share.any():
        raise InputError("the RMAD needs a list of values, and weights that are not negative")
    return float(column_rmads(column[:, None], share)[0])


def column_rmads(values: Floats, weights: Floats | None = None) -> Floats:
    """The RMAD of each column."""
    weights = np.ones(len(values)) if weights is None else weights
    found = np.full(values.shape[1], math.nan)
    for index, column in enumerate(values[weights > 0].T):
        centre = _median(column, weights[weights > 0])
        if 0 < abs(centre) < math.inf:
            found[index] = (
                100 * _median(np.abs(column - centre), weights[weights > 0]) / abs(centre)
            )
    return found


def _median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    total = np.cumsum(weights[order])
    middle = np.searchsorted(total, total[-1] / 2 * np.array([1 - 1e-12, 1 + 1e-12]))
    return float(values[order[middle]].mean())


def _inside(predictions: Predictions, truth: Floats, width: Floats, mass: float) -> Bools:
    if len(predictions) != len(truth):
        raise InputError(f"there are {len(predictions)} predictions for {len(truth)} times")
    if not (0 < mass <= 1 and (width > 0).all()):
        raise InputError("the tolerance must be positive, and the mass above 0 and at most 1")
    shares = []
    for prediction, true, reach in zip(predictions, truth, width, strict=True):
        if not isinstance(prediction, WeightedSample):
            prediction = WeightedSample({"life": _aligned([prediction])[0]})
        if len(prediction.values) != 1:
            raise InputError("a predicted life must be a sample of one quantity")
        (life,) = prediction.values.values()
        shares.append(prediction.weights @ (np.abs(life - true) <= reach * (1 + 1e-12)))
    return np.array(shares) >= mass - 1e-12


def _before(times: ArrayLike, end_of_life: float) -> Floats:
    time = as_numbers("the times", times)
    if time.ndim != 1 or not (np.diff(time) > 0).all() or not (time < end_of_life).all():
        raise InputError("the times must rise, and come before the end of life")
    return time


def _aligned(*parts: ArrayLike) -> tuple[Floats, ...]:
    try:
        arrays = np.broadcast_arrays(*(np.asarray(part, dtype=np.float64) for part in parts))
    except ValueError:
        raise InputError("a metric needs lists of numbers of the same length") from None
    if not arrays[0].size or any(np.isnan(array).any() for array in arrays):
        raise InputError("a metric needs at least one value, and none that is NaN")
    return tuple(arrays)
