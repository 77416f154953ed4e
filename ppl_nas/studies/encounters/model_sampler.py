"""Encounters from one model, with what is given and what is proposed."""

from collections.abc import Mapping, Sequence

import numpy as np

from ppl_nas.core.batching import Batch
from ppl_nas.core.errors import InputError
from ppl_nas.inference.sampling.conditioning import (
    ConditionalSampler,
    Conditioning,
    distributions_of,
)
from ppl_nas.models.encounters.process import Process
from ppl_nas.studies.encounters.drawn import Drawn
from ppl_nas.studies.encounters.proposals import Proposal

Given = Mapping[str, int | Sequence[float]]
"""For each variable, its bin, or a probability for each of its bins."""


class ModelSampler:
    """Samples the initial network, then the values within bins and the manoeuvres."""

    def __init__(
        self,
        process: Process,
        given: Given | None = None,
        conditioning: Conditioning = "exact",
        proposals: Mapping[str, Proposal] | None = None,
    ) -> None:
        model = process.model
        self.process, self.aircraft = process, process.aircraft
        self._proposals = proposals or {}
        named = model._by_name(given or {})
        fixed = process.prescribed_bins()
        for name in (named.keys() | self._proposals.keys()) & fixed.keys():
            raise InputError(f"{name} is fixed by the prescribed track")
        bins = {variable.name: range(1, variable.bins + 1) for variable in model.variables}
        distributions = distributions_of({**named, **fixed}, bins)
        families = model._probabilities(model.initial)
        self._bins = ConditionalSampler(families, distributions, conditioning)
        self.self_normalised = self._bins.weighted
        self.families = self._bins.families

    def draw(self, batch: Batch) -> Drawn:
        rng = np.random.default_rng(batch.seed)
        proposed = {name: p.draw(batch.size, rng) for name, p in self._proposals.items()}
        if not proposed:
            codes, log_weights = self._bins.draw(batch.size, rng)
        else:
            held = {name: own for name, (own, _, _) in proposed.items()}
            codes, log_weights = self._bins.forward.draw(batch.size, rng, held)
            log_weights += sum(correction for _, _, correction in proposed.values())
        known = {name: values for name, (_, values, _) in proposed.items() if values is not None}
        flights = self.process.realise(codes, rng, known)
        return Drawn(flights.values, log_weights, flights.states, flights)
