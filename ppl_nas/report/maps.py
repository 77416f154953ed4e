"""Plain maps of latitude and longitude. They have no coastlines, which would need a download."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppl_nas.core.arrays import Floats
from ppl_nas.report.blocks import Json
from ppl_nas.report.drawing import axis, figure, floats
from ppl_nas.report.live import Ovals

NM_PER_DEGREE = 60.0
# A bivariate normal has 95% of its mass within this many standard deviations.
SIGMAS_FOR_95 = math.sqrt(-2 * math.log(0.05))


@dataclass(frozen=True)
class Sheet:
    """A map around a longitude; others are kept within 180° of it, across the date line too."""

    lon: float

    @staticmethod
    def around(lon: ArrayLike) -> "Sheet":
        return Sheet(float(np.angle(np.exp(1j * np.radians(floats(lon))).sum(), deg=True)))

    def x(self, lon: ArrayLike) -> Floats:
        near: Floats = (floats(lon) - self.lon + 180) % 360 - 180 + self.lon
        return near

    def ellipses(
        self,
        lat: Floats,
        lon: Floats,
        north_nm: Floats,
        east_nm: Floats,
        correlation: ArrayLike = 0,
    ) -> Json:
        """The ``x`` and ``y`` of outlines that reach this far north and east of their centres."""
        rho = floats(correlation)
        north = north_nm / NM_PER_DEGREE
        east = east_nm / NM_PER_DEGREE / np.maximum(np.cos(np.radians(lat)), 0.01)
        return {
            "x": Ovals(self.x(lon).round(4), east.round(4), np.zeros(len(lat))),
            "y": Ovals(
                lat.round(4), (north * rho).round(4), (north * np.sqrt(1 - rho**2)).round(4)
            ),
        }

    def figure(
        self, traces: Sequence[Any], lat: ArrayLike, lon: ArrayLike, margin: float, **layout: Any
    ) -> Json:
        """A map that holds these points, and ``margin`` degrees of latitude around them."""
        x, y = self.x(lon), floats(lat)
        stretch = 1 / max(math.cos(math.radians((y.min() + y.max()) / 2)), 0.05)
        across = [x.min() - margin * stretch, x.max() + margin * stretch]
        up = [y.min() - margin, y.max() + margin]
        return figure(
            traces,
            axis("Longitude (° east)", range=across),
            axis("Latitude (° north)", range=up, scaleanchor="x", scaleratio=stretch),
            **layout,
        )


def joined(rows: ArrayLike) -> Floats:
    """Many lines as one, with a gap after each."""
    lines = floats(rows)
    return np.column_stack([lines, np.full(len(lines), np.nan)]).ravel()
