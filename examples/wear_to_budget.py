"""From wear to budget: gauge readings, transition matrices, a policy, and airport availability.

The readings are simulated. The damage model, the costs and the traffic are assumed.
"""

import numpy as np
import pyro
import pyro.distributions as dist

from ppl_nas import Model
from ppl_nas.fixtures import fixture_path
from ppl_nas.inference.filtering import ParticleFilter
from ppl_nas.inference.simulation import simulate
from ppl_nas.inference.transitions import estimate_transitions
from ppl_nas.io.airport import read_airport
from ppl_nas.models.maintenance import Equipment, MaintenanceProblem, UserCost
from ppl_nas.studies.airport import assess_availability
from ppl_nas.studies.maintenance import solve_maintenance

CONDITIONS = ["good", "worn", "failed"]


class Drift(Model):
    """A localizer's course error, as a share of its tolerance. Time is in years."""

    parameters = ("rate",)
    noise = {"error": 0.08**2}

    def initial(self):
        return {"error": 0.0, "rate": pyro.sample("rate", dist.LogNormal(-1.5, 0.7))}

    def transition(self, state, dt, inputs):
        return {"error": state["error"] + state["rate"] * dt}

    def observe(self, state, inputs):
        pyro.sample("gauge", dist.Normal(state["error"], 0.03))


def transitions(rate, seed):
    """Yearly moves at one wear rate, as [condition, action, next], for leave and replace."""
    paths = simulate(Drift(), range(15), n=1000, given={"rate": rate}, seed=seed).states["error"]
    conditions = np.maximum.accumulate(np.digitize(paths, [0.5, 1.0]) + 1, axis=1)
    wear = estimate_transitions(conditions, conditions=CONDITIONS, alpha=np.triu(np.ones((3, 3))))
    return np.stack([wear.mean[:, 0], np.tile([1.0, 0.0, 0.0], (3, 1))], axis=1)


tracker = ParticleFilter(Drift(), particles=2000, seed=1)
tracker.run(simulate(Drift(), [0.5, 1, 1.5, 2], given={"rate": 0.2}, seed=1).readings())
rates = tracker.posterior.resample(60, seed=1)["rate"]
draws = np.array([transitions(rate, seed) for seed, rate in enumerate(rates)])

localizer = Equipment(
    "localizer",
    conditions=CONDITIONS,
    actions=["leave", "replace"],
    transitions=draws.mean(axis=0),
    cost=[[0, 40_000], [0, 40_000], [0, 60_000]],
    unavailability={"good": 0.001, "worn": 0.007, "failed": 0.05},
)
airport = read_airport(fixture_path("single_runway.toml"))
passengers = UserCost(airport, flights_per_h=30, seats=150, load_factor=0.7)
plan = solve_maintenance(MaintenanceProblem([localizer], budget=9_000, user_cost=passengers))
availability = assess_availability(
    airport, unavailability=plan.unavailability_under({"localizer": draws})
)
print("Simulated readings; assumed wear, costs and traffic.", plan, availability, sep="\n\n")
