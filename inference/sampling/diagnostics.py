"""Whether importance weights can be trusted."""

import numpy as np

from ppl_nas.core.arrays import Floats
from ppl_nas.core.sample import WeightedSample

LEAST_EFFECTIVE_SIZE = 100
HEAVY_TAIL = 0.7


def tail_index(weights: Floats) -> float:
    """Hill's estimate of the weights' Pareto shape. From 0.5 up their variance is infinite."""
    positive = np.sort(weights[weights > 0])
    tail = int(min(len(positive) / 5, 3 * np.sqrt(len(positive))))
    return float(np.log(positive[-tail:] / positive[-tail - 1]).mean()) if tail >= 5 else 0.0


def doubt_about_weights(sample: WeightedSample) -> str | None:
    """A reason not to trust the sample's standard errors, if there is one."""
    size = sample.effective_size
    if size < min(LEAST_EFFECTIVE_SIZE, len(sample) / 2):
        return (
            f"the weights cannot be trusted: {len(sample):,} samples are worth {size:.1f} equally "
            "weighted ones; draw more, or sample nearer the target"
        )
    shape = tail_index(sample.weights)
    if shape > HEAVY_TAIL:
        return (
            f"the weights cannot be trusted: their tail is heavy (Pareto shape {shape:.2f}), so "
            "standard errors are too small for any quantity that is not zero in that tail"
        )
    return None
