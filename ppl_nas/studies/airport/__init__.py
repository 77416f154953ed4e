"""How available an airport is, for arrivals and for departures, and which upgrade pays.

result = assess_availability("airport.toml")
result.arrivals.availability, result.arrivals.independent
assess_availability("airport.toml", unavailability=analyse_outages(log)).arrivals.interval
"""

from ppl_nas.studies.airport.assessment import assess_availability
from ppl_nas.studies.airport.results import Availability, AvailabilityResult, UpgradeEffect

__all__ = ["Availability", "AvailabilityResult", "UpgradeEffect", "assess_availability"]
