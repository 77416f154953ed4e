"""DO-365 well clear, Phase I.

It is lost when the height is at most 450 ft and either the range is at most D = 0.66 NM, or the
predicted miss distance is at most D and modified tau, (D² - r²) / (s·v), is 35 s or less.
"""

from typing import TYPE_CHECKING

import numpy as np

from ppl_nas.core.arrays import Bools, Floats
from ppl_nas.core.compiling import inline_kernel, kernel
from ppl_nas.core.errors import InputError
from ppl_nas.core.units import FT_PER_NM
from ppl_nas.models.encounters.recorded import FPS_TO_RATES, Waypoints

if TYPE_CHECKING:
    import pandas as pd

DISTANCE_FT = 0.66 * FT_PER_NM
HEIGHT_FT = 450.0
TAU_S = 35.0


@inline_kernel
def _is_lost(x: float, y: float, z: float, u: float, v: float) -> bool:
    beyond, closing = x * x + y * y - DISTANCE_FT**2, -(x * u + y * v)
    on_course = (x * v - y * u) ** 2 <= DISTANCE_FT**2 * (u * u + v * v)
    return (abs(z) <= HEIGHT_FT) & ((beyond <= 0) | (on_course & (beyond <= TAU_S * closing)))


@kernel
def loses_well_clear(lanes: Floats) -> Bools:
    """Whether each pair of tracks is not well clear at some whole second."""
    n, last = lanes.shape[3], lanes.shape[1] - 1
    lost = np.zeros(n, dtype=np.int64)
    for t in range(last + 1):
        a, b = (t, t + 1) if t < last else (t - 1, t)
        first, second = lanes[0], lanes[1]
        for i in range(n):
            x, y = second[t, 0, i] - first[t, 0, i], second[t, 1, i] - first[t, 1, i]
            u = second[b, 0, i] - first[b, 0, i] - (second[a, 0, i] - first[a, 0, i])
            v = second[b, 1, i] - first[b, 1, i] - (second[a, 1, i] - first[a, 1, i])
            lost[i] |= _is_lost(x, y, second[t, 2, i] - first[t, 2, i], u, v)
    return lost > 0


def well_clear_history(own: Waypoints, intruder: Waypoints) -> "pd.DataFrame":
    """Separation at each of the ownship's times at which the intruder is known.

    ``modified_tau_s`` is NaN unless the aircraft are closing from outside D. ``time_to_loss_s``
    assumes that both hold their velocity; it is 0 while well clear is lost, and infinite if it
    never will be.
    """
    import pandas as pd

    times = own.time_s[(own.time_s >= intruder.time_s[0]) & (own.time_s <= intruder.time_s[-1])]
    if not len(times):
        raise InputError("the two aircraft share no time")
    x, y, z = (intruder.positions_at(times) - own.positions_at(times)).T
    u, v, w = ((intruder.velocities_at(times) - own.velocities_at(times)) / FPS_TO_RATES).T
    beyond, closing, speed = x * x + y * y - DISTANCE_FT**2, -(x * u + y * v), u * u + v * v
    with np.errstate(divide="ignore", invalid="ignore"):
        tau = np.where((beyond >= 0) & (closing > 0), beyond / closing, np.nan)
        # About closest approach: within D for ±inside, and tau is 35 s at -ahead.
        nearest, inside = closing / speed, np.sqrt(closing**2 - speed * beyond) / speed
        ahead = TAU_S / 2 + np.sqrt(TAU_S**2 / 4 + inside**2)
        always = np.where(beyond <= 0, np.inf, -np.inf)
        enter = np.where(speed > 0, nearest - ahead, -always)
        leave = np.where(speed > 0, nearest + inside, always)
        level = np.where(np.abs(z) <= HEIGHT_FT, np.inf, -np.inf)
        enter = np.maximum(enter, np.where(w != 0, -z / w - HEIGHT_FT / np.abs(w), -level))
        leave = np.minimum(leave, np.where(w != 0, -z / w + HEIGHT_FT / np.abs(w), level))
        first = np.maximum(enter, 0.0)
        time_to_loss = np.where(first <= leave, first, np.inf)
    return pd.DataFrame(
        {
            "time_s": times,
            "range_nm": np.hypot(x, y) / FT_PER_NM,
            "height_ft": np.abs(z),
            "modified_tau_s": tau,
            "time_to_loss_s": time_to_loss,
            "well_clear": time_to_loss > 0,
        }
    )
