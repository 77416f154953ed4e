"""What stands between the logic and the aircraft."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppl_nas.core.arrays import Floats
from ppl_nas.core.compiling import kernel
from ppl_nas.core.errors import InputError
from ppl_nas.models.avoidance.view import Advisory

Response = Callable[[Advisory], tuple[Advisory, Floats | float]]
"""From the advisory on display to the one being flown, and the vertical acceleration in g."""

_SENSE, _RATE, _TURN, _ACCELERATION, _WAITED = range(5)


@dataclass(frozen=True, kw_only=True)
class Pilot:
    """Follows an advisory after a delay, or with probability ``no_response`` never does.

    The ``revised`` figures apply when an advisory changes while one is being flown. Delays are
    rounded up to whole seconds. Subclass and override :meth:`start` for other behaviour.
    """

    delay_s: float = 5.0
    acceleration_g: float = 0.25
    revised_delay_s: float = 2.5
    revised_acceleration_g: float = 0.35
    no_response: float = 0.0

    def __post_init__(self) -> None:
        if not all(0 <= delay < math.inf for delay in (self.delay_s, self.revised_delay_s)):
            raise InputError("a pilot's delays must be zero or more, and finite")
        if not all(0 < g < math.inf for g in (self.acceleration_g, self.revised_acceleration_g)):
            raise InputError("a pilot's accelerations must be positive and finite")
        if not 0 <= self.no_response <= 1:
            raise InputError(f"no_response is a probability, not {self.no_response}")

    def start(self, n: int, rng: np.random.Generator) -> Response:
        """The function that is told each second's advisory, as arrays, and says what is flown."""
        first_delays = np.where(rng.random(n) < self.no_response, np.inf, self.delay_s)
        settings = np.array(
            [self.revised_delay_s, self.acceleration_g, self.revised_acceleration_g]
        )
        memory = np.zeros((5, n))
        memory[_ACCELERATION] = self.acceleration_g
        flown = Advisory(memory[_SENSE], memory[_RATE], memory[_TURN]), memory[_ACCELERATION]

        def respond(advisory: Advisory) -> tuple[Advisory, Floats]:
            sense, rate, turn = map(np.asarray, advisory)
            _respond(sense, rate, turn, first_delays, settings, memory)
            return flown

        return respond


@kernel
def _respond(
    sense: Floats,
    rate: Floats,
    turn: Floats,
    first_delays: Floats,
    settings: Floats,
    memory: Floats,
) -> None:
    revised_delay, first_g, revised_g = settings[0], settings[1], settings[2]
    for i in range(len(sense)):
        differs = (sense[i] != memory[_SENSE, i]) | (turn[i] != memory[_TURN, i])
        differs |= (sense[i] != 0) & (rate[i] != memory[_RATE, i])
        waited = memory[_WAITED, i]
        if differs:
            flying = memory[_SENSE, i] != 0 or memory[_TURN, i] != 0
            if waited >= (revised_delay if flying else first_delays[i]):
                memory[_SENSE, i], memory[_RATE, i], memory[_TURN, i] = sense[i], rate[i], turn[i]
                memory[_ACCELERATION, i] = revised_g if flying and sense[i] != 0 else first_g
                # While flying, the count runs on, so an advisory that keeps changing is followed.
                if not flying:
                    waited = -1.0
        memory[_WAITED, i] = waited + 1 if differs else 0.0
