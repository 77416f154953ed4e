"""MIT Lincoln Laboratory's encounter models (ATC-344)."""

from ppl_nas.models.encounters.model import EncounterModel
from ppl_nas.models.encounters.variables import Variable

__all__ = ["EncounterModel", "Variable"]
