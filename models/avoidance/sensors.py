"""What stands between the truth and the logic."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppl_nas.core.arrays import Floats
from ppl_nas.core.compiling import kernel
from ppl_nas.core.errors import InputError
from ppl_nas.models.avoidance.view import View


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
        biases = self.bias_sd_ft * rng.standard_normal((2, n))
        tracker = np.empty((2, n))
        # Coarser reports need heavier smoothing; the pair is Benedict and Bordner's.
        gain = 1.0 if self.step_ft == 0 else 0.5 if self.step_ft <= 25 else 0.3
        settings = np.array([self.step_ft, gain, gain**2 / (2 - gain)])
        started = False

        def measure(view: View) -> View:
            nonlocal started
            own, intruder, bias = view.own, view.intruder, biases[1 - aircraft]
            if not started:
                # As if tracked for some time already, with no transient from a cold start.
                tracker[:] = (
                    intruder.altitude_ft + bias - intruder.climb_fpm / 60,
                    intruder.climb_fpm,
                )
                started = True
            altitude_ft, climb_fpm = _track(intruder.altitude_ft, bias, settings, tracker)
            return view._replace(
                own=own._replace(altitude_ft=own.altitude_ft + biases[aircraft]),
                intruder=intruder._replace(altitude_ft=altitude_ft, climb_fpm=climb_fpm),
            )

        return measure


@kernel
def _track(
    true_ft: Floats, bias: Floats, settings: Floats, tracker: Floats
) -> tuple[Floats, Floats]:
    """One step of an alpha-beta tracker on the reported altitude."""
    step, alpha, beta = settings[0], settings[1], settings[2]
    reported, climb = true_ft + bias, np.empty(len(true_ft))
    if step > 0:
        for i in range(len(reported)):
            reported[i] = step * np.floor(reported[i] * (1 / step) + 0.5)
    for i in range(len(reported)):
        predicted = tracker[0, i] + tracker[1, i] * (1 / 60)
        surprise = reported[i] - predicted
        tracker[0, i] = predicted + alpha * surprise
        tracker[1, i] = climb[i] = tracker[1, i] + 60 * beta * surprise
    return reported, climb
