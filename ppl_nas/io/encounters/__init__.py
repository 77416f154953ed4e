"""Encounter models in MIT Lincoln Laboratory's format.

::

    fetch_encounter_models(["cor_v1"])
    model = read_encounter_model("cor_v1")
    write_encounter_model(model, "copy.txt")
"""

from ppl_nas.io.encounters.catalogue import fetch_encounter_models, read_encounter_model
from ppl_nas.io.encounters.parameter_file import write_encounter_model

__all__ = ["fetch_encounter_models", "read_encounter_model", "write_encounter_model"]
