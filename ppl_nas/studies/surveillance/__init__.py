"""From recorded surveillance to encounters, to a model, and back to the data.

::

    radar = read_tracks("reports.csv", sensors="sensors.csv")
    extract_encounters(radar).write("encounters.csv")
    fitted = fit_encounter_model(radar, prior="cor_v1", prior_weight=0.01)
    fitted.write("model.txt")
    validate_encounter_model(fitted.model, radar, seed=1)
"""

from ppl_nas.studies.surveillance.extract import ExtractionResult, extract_encounters
from ppl_nas.studies.surveillance.fit import FitResult, HeldOutScore, fit_encounter_model
from ppl_nas.studies.surveillance.traffic import Stage, Traffic
from ppl_nas.studies.surveillance.validate import (
    HistogramComparison,
    RateComparison,
    ValidationResult,
    validate_encounter_model,
)

__all__ = [
    "ExtractionResult",
    "FitResult",
    "HeldOutScore",
    "HistogramComparison",
    "RateComparison",
    "Stage",
    "Traffic",
    "ValidationResult",
    "extract_encounters",
    "fit_encounter_model",
    "validate_encounter_model",
]
