"""The encounters of an imported set, each once and equally weighted."""

import numpy as np

from ppl_nas.core.arrays import Floats
from ppl_nas.core.batching import Batch
from ppl_nas.core.units import FT_PER_NM
from ppl_nas.models.encounters.process import Rows
from ppl_nas.models.encounters.recorded import EncounterSet
from ppl_nas.models.encounters.separation import miss_distances
from ppl_nas.models.encounters.tracks import states_from_positions
from ppl_nas.studies.encounters.drawn import Drawn


class RecordedSampler:
    """Resamples the waypoints to whole seconds, over the time that both aircraft share."""

    self_normalised, aircraft = False, 2

    def __init__(self, encounters: EncounterSet) -> None:
        self._set = encounters

    def draw(self, batch: Batch) -> Drawn:
        indices = np.arange(batch.start, batch.start + batch.size)
        times = [self._set._shared_seconds(index) for index in indices.tolist()]

        def states(rows: Rows) -> Floats:
            positions = [
                [path.positions_at(times[i - batch.start]) for path in self._set.encounters[i]]
                for i in indices[rows]
            ]
            return states_from_positions(np.array(positions))

        durations = np.array([len(own) - 1 for own in times])
        values = {"hmd": np.empty(batch.size), "vmd": np.empty(batch.size)}
        drawn = Drawn(values, np.zeros(batch.size), states, durations=durations)
        for rows in drawn.chunks(256):
            range_ft, values["vmd"][rows] = miss_distances(states(rows))
            values["hmd"][rows] = range_ft / FT_PER_NM
        return drawn
