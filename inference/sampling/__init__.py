"""Sampling, conditioning and reweighting, for any pgmpy network or Pyro program.

::

    def program():
        return {"far": pyro.sample("x", dist.Normal(0.0, 1.0)) > 4}

    sample = importance_sampling(program, 10_000, {"x": dist.Normal(2.0, 3.0)}, seed=1)
    sample.probability("far")
"""

from ppl_nas.inference.sampling.methods import (
    importance_sampling,
    likelihood_weighting,
    sample_network,
)

__all__ = ["importance_sampling", "likelihood_weighting", "sample_network"]
