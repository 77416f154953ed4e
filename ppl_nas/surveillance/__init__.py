"""From radar or ADS-B reports to tracks, encounters and counts (ATC-344, section 3).

The studies in ``ppl_nas.studies.surveillance`` run the whole chain. Here are its settings, and the
two steps that are useful alone::

    reports = simulate_radar(flights, sensors, faults=RadarFaults(missed_scan=0.2), seed=1)
    aircraft = fuse_radar(read_tracks(reports, sensors=sensors))
    extract_encounters("states.csv", settings=TrackSettings(vertical_sigma_s=5))
"""

from ppl_nas.surveillance.radar.fusion import fuse_radar
from ppl_nas.surveillance.radar.simulation import RadarFaults, simulate_radar
from ppl_nas.surveillance.settings import TrackSettings

__all__ = ["RadarFaults", "TrackSettings", "fuse_radar", "simulate_radar"]
