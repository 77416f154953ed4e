"""Small models with known answers."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest

from ppl_nas import Label, Model, Readings, label


class Line(Model):
    """Linear and Gaussian: a level drifts at an unknown rate, and two gauges read it."""

    parameters = ("rate",)

    def __init__(self, variance=0.0, parameters=("rate",)):
        self.noise = {"level": variance}
        self.parameters = parameters

    def initial(self):
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        return {"level": level, "rate": pyro.sample("rate", dist.Normal(0.5, 0.5))}

    def transition(self, state, dt, inputs):
        return {"level": state["level"] + (state["rate"] + inputs.get("push", 0.0)) * dt}

    def observe(self, state, inputs):
        pyro.sample("fine", dist.Normal(state["level"], 0.3))
        pyro.sample("coarse", dist.Normal(2 * state["level"], 1.0))

    @label
    def failed(self, state):
        return Label.above("level", 20.0)(state)


def kalman_filter(readings, variance):
    """The exact final mean and covariance of (level, rate), and the log-evidence."""
    mean, covariance, evidence, now = np.array([0.0, 0.5]), np.diag([1.0, 0.25]), 0.0, 0.0
    for index in range(len(readings)):
        time, values, inputs = readings.row(index)
        move = np.array([[1, time - now], [0, 1]])
        mean = move @ mean + [inputs.get("push", 0.0) * (time - now), 0]
        covariance = move @ covariance @ move.T + np.diag([variance * (time - now), 0])
        now = time
        for name, scale, sd in (("fine", 1, 0.3), ("coarse", 2, 1.0)):
            if not np.isnan(values[name]):
                spread = scale**2 * covariance[0, 0] + sd**2
                residual = values[name] - scale * mean[0]
                gain = scale * covariance[0] / spread
                evidence -= (residual**2 / spread + np.log(2 * np.pi * spread)) / 2
                mean, covariance = (
                    mean + gain * residual,
                    covariance - np.outer(gain, gain) * spread,
                )
    return mean, covariance, evidence


@pytest.fixture(scope="session")
def line():
    return Line


@pytest.fixture(scope="session")
def kalman():
    return kalman_filter


@pytest.fixture(scope="session")
def gauges():
    """Irregular times, an input, and gaps in each sensor."""
    return Readings(
        [0.0, 0.4, 1.0, 3.5, 4.0, 6.2, 7.0, 9.0],
        {
            "fine": [0.4, 0.5, None, 3.3, None, 5.2, 6.1, 7.3],
            "coarse": [0.1, None, 2.9, 6.0, None, 11.3, None, 15.4],
        },
        inputs={"push": [0, 0, 0.3, 0.3, 0, -0.1, 0, 0]},
    )


@pytest.fixture(scope="session")
def valve():
    from ppl_nas.models.valve import Valve

    return Valve()
