"""Two short degradation models: a fatigue crack, and a battery's capacity.

::

    model = ParisCrack.fitted(other_specimens, critical_length=49.8)
    prognose(model, readings)  # readings of the sensor "length"

Each is meant to be read, and copied as the start of a model of your own.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from ppl_nas.core.arrays import Floats
from ppl_nas.core.errors import InputError
from ppl_nas.core.labels import Label, State
from ppl_nas.core.model import DamageMode, Model, Values
from ppl_nas.core.readings import Readings

__all__ = ["CapacityFade", "ParisCrack"]

STEPS_IN_LIFE = 100
NOISE_SEGMENTS = 6


@dataclass(kw_only=True)
class ParisCrack(Model):
    """Paris's law at constant load: da/dN = rate × (a / initial_length) ^ (exponent / 2).

    The state's ``growth`` is ln(a / initial_length), and wanders by ``roughness``, a variance per
    cycle. The sensor is ``length``. The prior of ln(rate) and the exponent is bivariate normal.
    Any units of length and cycles will do; the defaults are illustrative, in mm and cycles.
    """

    initial_length: float = 10.0
    critical_length: float = 50.0
    median_rate: float = 4e-5
    log_rate_sd: float = 0.3
    mean_exponent: float = 3.5
    exponent_sd: float = 0.3
    correlation: float = 0.0
    roughness: float = 5e-9
    sensor_sd: float = 0.1
    step: float = 2500.0

    parameters = ("rate", "exponent")

    def __post_init__(self) -> None:
        _require_positive(self, but=("mean_exponent", "correlation", "roughness"))
        if not (self.critical_length > self.initial_length and abs(self.correlation) < 1):
            raise InputError("a crack must start below its critical length, with |correlation| < 1")
        self._end = math.log(self.critical_length / self.initial_length)
        self.noise = {"growth": self.roughness}
        self.damage = {"crack": DamageMode("growth", limit=self._end, rate="rate")}
        self.limits = {"length": self.critical_length}
        self.units = {"time": "cycles", "growth": "ln(length / initial length)"}
        self.horizon = 10 * STEPS_IN_LIFE * self.step

    def initial(self) -> Values:
        rate = pyro.sample("rate", dist.LogNormal(math.log(self.median_rate), self.log_rate_sd))
        lean = self.correlation * (rate / self.median_rate).log() / self.log_rate_sd
        spread = self.exponent_sd * math.sqrt(1 - self.correlation**2)
        prior = dist.Normal(self.mean_exponent + self.exponent_sd * lean, spread)
        return {"growth": 0.0, "rate": rate, "exponent": pyro.sample("exponent", prior)}

    def transition(self, state: State, dt: float, inputs: State) -> Values:
        def after(growth: torch.Tensor, time: float) -> torch.Tensor:
            speed = (
                state["rate"] / self.initial_length * (growth * (state["exponent"] / 2 - 1)).exp()
            )
            # Paris's law reaches infinity in finite time, so stop well past failure.
            return (state["growth"] + speed * time).clamp(max=self._end + 2)

        return {"growth": after(after(state["growth"], dt / 2), dt)}

    def observe(self, state: State, inputs: State) -> None:
        length = self.initial_length * state["growth"].exp()
        pyro.sample("length", dist.Normal(length, self.sensor_sd))

    @property
    def labels(self) -> dict[str, Label]:
        """``failed``: the crack is past its critical length."""
        return {"failed": Label.above("growth", self._end)}

    @classmethod
    def fitted(cls, specimens: Iterable[Readings], *, critical_length: float) -> "ParisCrack":
        """The prior and noise of a population, from four or more specimens that start at time 0.

        Each specimen gets its own least-squares curve; the prior is their mean and covariance.
        """
        curves = [_curve(specimen) for specimen in specimens]
        if len(curves) < 4:
            raise InputError(f"a prior needs at least 4 specimens, not {len(curves)}")
        start = float(np.mean([lengths[0] for _, lengths in curves]))
        if not critical_length > start:
            raise InputError(f"the critical length must be above the initial one, {start:g}")
        fits = np.array([_fit_specimen(times, lengths, start) for times, lengths in curves])
        log_rate, exponent, roughness, sensor_variance = fits.mean(axis=0).tolist()
        # The spread of a new specimen, allowing for the error in the population's mean.
        spread = fits[:, :2].std(axis=0, ddof=1) * math.sqrt(1 + 1 / len(fits))
        life = _cycles_to(np.array([math.log(critical_length / start)]), exponent)[0]
        return cls(
            initial_length=start,
            critical_length=critical_length,
            median_rate=math.exp(log_rate),
            log_rate_sd=float(spread[0]),
            mean_exponent=exponent,
            exponent_sd=float(spread[1]),
            correlation=float(np.corrcoef(fits[:, :2].T)[0, 1]),
            roughness=roughness,
            sensor_sd=math.sqrt(sensor_variance),
            step=float(life * start / math.exp(log_rate) / STEPS_IN_LIFE),
        )


@dataclass(kw_only=True)
class CapacityFade(Model):
    """A battery loses capacity with each cycle, and faster the more that it has lost.

    ``capacity``, a share of the rating, is both state and sensor. The input ``stress`` scales the
    loss. The defaults are illustrative.
    """

    end_capacity: float = 0.8
    median_fade: float = 4e-4
    sensor_sd: float = 0.004

    parameters = ("fade", "acceleration")
    input_names = ("stress",)
    step = 10.0

    def __post_init__(self) -> None:
        _require_positive(self)
        self.damage = {
            "fade": DamageMode("capacity", healthy=1, limit=self.end_capacity, rate="fade")
        }
        self.limits = {"capacity": self.end_capacity}
        self.units = {"time": "cycles", "capacity": "of rating", "fade": "per cycle"}
        self.loadings = {"average": {}, "worst_case": {"stress": 1.5}}
        self.horizon = float(math.ceil(1 / self.median_fade))

    def initial(self) -> Values:
        return {
            "capacity": pyro.sample("start", dist.Normal(1.0, 0.01)),
            "fade": pyro.sample("fade", dist.LogNormal(math.log(self.median_fade), 0.7)),
            "acceleration": pyro.sample("acceleration", dist.LogNormal(math.log(5.0), 0.7)),
        }

    def transition(self, state: State, dt: float, inputs: State) -> Values:
        lost, knee = 1 - state["capacity"], state["acceleration"]
        exposure = state["fade"] * inputs.get("stress", 1.0) * dt
        lost = lost + (lost + 1 / knee) * (knee * exposure).expm1()
        return {"capacity": (1 - lost).clamp(min=0)}

    def observe(self, state: State, inputs: State) -> None:
        pyro.sample("capacity", dist.Normal(state["capacity"], self.sensor_sd))

    @property
    def labels(self) -> dict[str, Label]:
        """``failed``: the capacity is under ``end_capacity``."""
        return {"failed": Label.below("capacity", self.end_capacity)}


def _require_positive(model: ParisCrack | CapacityFade, but: tuple[str, ...] = ()) -> None:
    for name in (entry.name for entry in fields(model)):
        value = getattr(model, name)
        if not math.isfinite(value) or (value <= 0 and name not in but):
            raise InputError(f"{name} cannot be {value}")


def _curve(specimen: Readings) -> tuple[Floats, Floats]:
    lengths = specimen.sensors.get("length", np.full(len(specimen), math.nan))
    times, lengths = specimen.times[lengths > 0], lengths[lengths > 0]
    if len(times) < 5 or times[0] != 0 or lengths[-1] <= lengths[0]:
        raise InputError("each specimen needs 5 or more growing values of 'length', from time 0")
    return times, lengths


def _cycles_to(growth: Floats, exponent: float) -> Floats:
    """The time to reach ``growth``, for a rate of one initial length per cycle."""
    power = exponent / 2 - 1 or 1e-12
    return -np.expm1(-power * growth) / power


def _fit_specimen(times: Floats, lengths: Floats, start: float) -> tuple[float, ...]:
    """ln(rate), exponent, roughness and the sensor's variance."""
    from scipy.optimize import minimize_scalar

    growth, share = np.log(lengths / start), np.gradient(times)

    def lag(exponent: float) -> tuple[Floats, float]:
        """How late the specimen is on a curve that ends where it does, and that curve's speed."""
        curve = _cycles_to(growth, exponent)
        return times - curve * times[-1] / curve[-1], curve[-1] / times[-1]

    exponent = minimize_scalar(lambda m: share @ lag(m)[0] ** 2, bounds=(0, 15)).x
    late, speed = lag(exponent)
    pace = speed * np.exp((exponent / 2 - 1) * growth)
    # Long segments, as the lag is correlated over short ones. The fit took 2 degrees of freedom.
    marks = np.unique(np.searchsorted(times, np.linspace(0, times[-1], NOISE_SEGMENTS + 1)))
    exposure = np.diff(np.cumsum(share / pace**2)[marks])
    roughness = np.sum(np.diff(late[marks]) ** 2 / exposure) / max(len(marks) - 3, 1)
    sensor_variance = np.mean(np.diff(late * pace * lengths, 2) ** 2) / 6
    return math.log(speed * start), exponent, roughness, sensor_variance
