"""A new model from nothing: simulated, filtered, predicted, reported, and fitted by Pyro's NUTS.

Corrosion whose depth grows as the root of time. The readings are simulated.
"""

import pyro
import pyro.distributions as dist
from pyro.infer import MCMC, NUTS

from ppl_nas import Model, label, seeded
from ppl_nas.inference.simulation import as_program, simulate
from ppl_nas.report import write_report
from ppl_nas.studies.prognostics import prognose


class Corrosion(Model):
    parameters = ("rate",)

    def initial(self):
        return {"depth_mm": 0.1, "rate": pyro.sample("rate", dist.LogNormal(-2.0, 0.8))}

    def transition(self, state, dt, inputs):
        return {"depth_mm": (state["depth_mm"] ** 2 + state["rate"] * dt).sqrt()}

    def observe(self, state, inputs):
        pyro.sample("probe", dist.Normal(state["depth_mm"], 0.05))

    @label
    def failed(self, state):
        return state["depth_mm"] > 2.0


readings = simulate(Corrosion(), [2, 4, 6, 8], given={"rate": 0.2}, seed=2).readings()

prognosis = prognose(Corrosion(), readings, seed=1)
write_report(prognosis, "corrosion.html")

with seeded(1):
    chain = MCMC(
        NUTS(as_program(Corrosion(), readings)), 150, warmup_steps=50, disable_progbar=True
    )
    chain.run()
rates = chain.get_samples()["rate"]
print(
    prognosis, f"Rate by NUTS: {rates.mean():.3f} ± {rates.std():.3f} (simulated at 0.2)", sep="\n"
)
