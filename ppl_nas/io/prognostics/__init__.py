"""Files for prognostics: tables of readings, the valve's constants, and saved filters.

::

    valve = Valve(read_valve_constants("valve.toml"))
    tracker = ParticleFilter(valve, seed=1)
    tracker.run(read_readings("cycles.csv", valve))
    write_filter(tracker.save(), "valve.filter")
    tracker = ParticleFilter.resume(valve, read_filter("valve.filter"))
"""

from ppl_nas.io.prognostics.constants import read_valve_constants
from ppl_nas.io.prognostics.readings import read_fleet, read_readings
from ppl_nas.io.prognostics.saved_filter import read_filter, write_filter

__all__ = ["read_filter", "read_fleet", "read_readings", "read_valve_constants", "write_filter"]
