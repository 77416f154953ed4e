"""Collision risk, unequipped and with the reference logic."""

from ppl_nas.io.encounters.catalogue import ILLUSTRATIVE, as_encounter_model
from ppl_nas.studies.encounters import describe_model, estimate_risk
from ppl_nas.studies.encounters.inputs import ModelInput
from ppl_nas.studies.result import Result


def run(seed: int, model: ModelInput = ILLUSTRATIVE) -> dict[str, Result]:
    model = as_encounter_model(model)
    return {
        "encounter-model": describe_model(model),
        "collision-risk": estimate_risk(model, 200_000, seed=seed),
        "avoidance-logic": estimate_risk(
            model, 150_000, method="adaptive", logic="tcas-like", seed=seed
        ),
    }
