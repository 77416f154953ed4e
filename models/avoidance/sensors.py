"""What stands between the truth and the logic."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppl_nas.core.arrays import Floats
from ppl_nas.core.compiling import kernel
from ppl_nas.core.errors import InputError
from ppl_nas.models.avoidance.view import AircraftState, View


@dataclass(frozen=True, kw_only=True)
class Sensor:
    """Altimeters with a constant error, and an intruder that reports its altitude in steps.

    Each aircraft's bias is normal with ``bias_sd_ft``; the default is an assumption. The
    intruder's vertical rate is tracked from its reports. Horizontal positions are exact.
    Subclass and override :meth:`start` for other errors.
    """

    bias_sd_ft: float = 50.0
    step_ft: float = 25.0

    def __post_init__(self) -> None:
        if not (0 <= self.bias_sd_ft < math.inf and 0 <= self.step_ft < math.inf):
            raise InputError("a sensor's bias and step must be zero or more, and finite")

    def start(self, n: int, aircraft: int, rng: np.random.Generator) -> Callable[[View], View]:
        """The function that turns each second's true view into the measured one.

        ``aircraft`` is 0 or 1. Both get generators in the same state, so that they can agree on
        an error that they share.
        """
        biases, settings = self._biases(n, rng), self._settings()
        tracker = np.full((2, n), np.nan)

        def measure(view: View) -> View:
            own, other = view.own, view.intruder
            reported, climb = track(
                other.altitude_ft, other.climb_fpm, biases[1 - aircraft], settings, tracker
            )
            own = AircraftState(*own[:2], own.altitude_ft + biases[aircraft], *own[3:])
            other = AircraftState(*other[:2], reported, *other[3:5], climb)
            return View(view.time_s, own, other, view.intruder_sense)

        return measure

    def _biases(self, n: int, rng: np.random.Generator) -> Floats:
        return self.bias_sd_ft * rng.standard_normal((2, n))

    def _settings(self) -> Floats:
        # Coarser reports need heavier smoothing; the pair of gains is Benedict and Bordner's.
        gain = 1.0 if self.step_ft == 0 else 0.5 if self.step_ft <= 25 else 0.3
        return np.array([self.step_ft, gain, gain**2 / (2 - gain)])


@kernel
def track(
    true_ft: Floats, true_fpm: Floats, bias: Floats, settings: Floats, tracker: Floats
) -> tuple[Floats, Floats]:
    """The reported altitude, and its rate by an alpha-beta ``tracker``, which starts as NaN."""
    step, alpha, beta, n = settings[0], settings[1], settings[2], len(true_ft)
    reported, climb = np.empty(n), np.empty(n)
    # As if tracked for some time already, with no transient from a cold start.
    for i in range(n if np.isnan(tracker[0, 0]) else 0):
        tracker[0, i], tracker[1, i] = true_ft[i] + bias[i] - true_fpm[i] / 60, true_fpm[i]
    per_step = 1 / step
    for i in range(n):
        biased = true_ft[i] + bias[i]
        reported[i] = step * np.floor(biased * per_step + 0.5) if step > 0 else biased
    for i in range(n):
        predicted = tracker[0, i] + tracker[1, i] * (1 / 60)
        surprise = reported[i] - predicted
        tracker[0, i] = predicted + alpha * surprise
        tracker[1, i] = climb[i] = tracker[1, i] + 60 * beta * surprise
    return reported, climb
