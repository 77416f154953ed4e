"""Gaussian smoothing (ATC-344, section 3.3)."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ppl_nas.core.arrays import Floats, Ints
from ppl_nas.core.compiling import kernel

REACH_SIGMAS = 4.0


@kernel
def smooth_reports(starts: Ints, time_s: Floats, values: Floats, sigma_s: float) -> Floats:
    """Each row from a straight line fitted to its track with the weights of equation 2.

    Among evenly spaced reports this is equation 1. At a missed scan or a track's end, that plain
    mean would drag the aircraft along its path by up to four seconds of flight; a line does not.
    """
    smoothed = values.copy()
    weights = np.zeros(len(time_s))
    for track in range(len(starts) - 1):
        low = high = starts[track]
        for i in range(starts[track], starts[track + 1]):
            while time_s[i] - time_s[low] > REACH_SIGMAS * sigma_s:
                low += 1
            while high < starts[track + 1] and time_s[high] - time_s[i] <= REACH_SIGMAS * sigma_s:
                high += 1
            total = first_moment = second_moment = 0.0
            for j in range(low, high):
                lag = time_s[j] - time_s[i]
                weights[j] = weight = math.exp(-0.5 * (lag / sigma_s) ** 2)
                total += weight
                first_moment += weight * lag
                second_moment += weight * lag * lag
            determinant = total * second_moment - first_moment**2
            if determinant <= 1e-12:
                continue
            for axis in range(values.shape[1]):
                shift = 0.0
                for j in range(low, high):
                    gain = weights[j] * (second_moment - first_moment * (time_s[j] - time_s[i]))
                    shift += gain * (values[j, axis] - values[i, axis])
                smoothed[i, axis] += shift / determinant
    return smoothed


def smooth_series(values: Floats, sigma_s: float) -> Floats:
    """Equation 1 along the last axis of 1 Hz values. NaN has no weight, and stays NaN."""
    known = np.isfinite(values)
    parts = np.stack([np.where(known, values, 0.0), known])
    sums, weights = gaussian_filter1d(parts, sigma_s, mode="constant", truncate=REACH_SIGMAS)
    return np.asarray(sums / np.where(known, weights, np.nan))
