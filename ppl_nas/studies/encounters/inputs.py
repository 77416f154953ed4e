"""Turn what a caller asks for into a sampler."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl_nas.core.errors import InputError
from ppl_nas.core.provenance import Source
from ppl_nas.inference.sampling.conditioning import Conditioning
from ppl_nas.io.encounters.catalogue import as_encounter_model
from ppl_nas.io.encounters.sets import is_encounter_set, read_encounter_set, read_prescribed_track
from ppl_nas.io.files import PathLike
from ppl_nas.models.encounters.limits import DURATION_S
from ppl_nas.models.encounters.model import EncounterModel
from ppl_nas.models.encounters.prescribed import PrescribedTrack
from ppl_nas.models.encounters.process import ASSUMED_ALTITUDE_FT, Process, aircraft_count
from ppl_nas.models.encounters.recorded import EncounterSet
from ppl_nas.studies.encounters.drawn import Sampler
from ppl_nas.studies.encounters.model_sampler import Given, ModelSampler
from ppl_nas.studies.encounters.pair_sampler import PairSampler
from ppl_nas.studies.encounters.proposals import report_proposal, user_proposal
from ppl_nas.studies.encounters.recorded_sampler import RecordedSampler

ModelInput = EncounterModel | PathLike


@dataclass(frozen=True, eq=False)
class Population:
    """Which encounters are meant: a model or a set, and what narrows it."""

    model: EncounterModel | EncounterSet
    intruder: EncounterModel | None
    prescribed: PrescribedTrack | None
    given: Given | None

    @classmethod
    def of(
        cls,
        model: ModelInput | EncounterSet,
        intruder: ModelInput | None,
        prescribed: PrescribedTrack | PathLike | None,
        given: Given | None,
    ) -> "Population":
        if isinstance(model, str | os.PathLike) and is_encounter_set(model):
            model = read_encounter_set(model)
        if prescribed is not None and not isinstance(prescribed, PrescribedTrack):
            prescribed = read_prescribed_track(prescribed)
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"given is a dict such as {{'L': 2}}, not {given!r}")
        if isinstance(model, EncounterSet) and (intruder or prescribed or given):
            raise InputError("an encounter set is flown as it is: nothing can be given or added")
        if intruder is not None and prescribed is not None:
            raise InputError("give an intruder or a prescribed track, not both")
        own = model if isinstance(model, EncounterSet) else as_encounter_model(model)
        other = None if intruder is None else as_encounter_model(intruder)
        population = cls(own, other, prescribed, given)
        if population.paired and prescribed is not None and prescribed.aircraft == 2:
            raise InputError("against a single-aircraft model, the prescribed aircraft is 1")
        return population

    @property
    def paired(self) -> bool:
        """Whether the encounters are uncorrelated."""
        single = isinstance(self.model, EncounterModel) and aircraft_count(self.model) == 1
        return self.intruder is not None or (single and self.prescribed is not None)

    @property
    def ownship(self) -> int | None:
        """The aircraft that is equipped first; ``None`` where the two play the same part."""
        if self.paired or isinstance(self.model, EncounterSet):
            return 0
        return None if self.prescribed is None else self.prescribed.aircraft - 1

    def sampler(
        self,
        *,
        importance: bool = False,
        proposal: Mapping[str, Any] | None = None,
        conditioning: Conditioning = "exact",
        duration_s: int = DURATION_S,
    ) -> Sampler:
        model = self.model
        if isinstance(model, EncounterSet):
            return RecordedSampler(model)
        if self.paired:
            if proposal is not None or conditioning != "exact" or duration_s != DURATION_S:
                raise InputError("paired models take no proposal, duration or way of conditioning")
            own, intruder = self.prescribed or model, self.intruder or model
            return PairSampler(own, intruder, self.given, importance)
        process = Process(model, duration_s, self.prescribed)
        proposals = None
        if importance:
            proposals = (
                report_proposal(model) if proposal is None else user_proposal(model, proposal)
            )
        return ModelSampler(process, self.given, conditioning, proposals)

    @property
    def sources(self) -> tuple[Source, ...]:
        parts = (self.model, self.intruder, self.prescribed)
        sources = [part.source for part in parts if part is not None and part.source]
        if isinstance(self.model, EncounterModel) and self.prescribed is None:
            process = Process(self.model)
            if process.aircraft and process.layers is None:
                notice = (
                    f"The model gives no altitudes, so {ASSUMED_ALTITUDE_FT:,.0f} ft is assumed."
                )
                sources.append(Source("altitude", notice=notice))
        return tuple(sources)

    @property
    def settings(self) -> dict[str, object]:
        settings: dict[str, object] = {}
        if isinstance(self.model, EncounterModel):
            settings["alpha"] = self.model.alpha
            if self.model.edited:
                settings["edited_tables"] = sorted(self.model.edited)
        if self.given:
            settings["given"] = {name: np.asarray(v).tolist() for name, v in self.given.items()}
        if self.prescribed is not None:
            settings["prescribed_aircraft"] = 1 + (self.ownship or 0)
        return settings

    def digest(self) -> str:
        """A hash of the contents, since objects made or edited in Python have no file."""
        arrays: list[Any] = []
        for part in (self.model, self.intruder, self.prescribed):
            if isinstance(part, EncounterModel):
                families = part._probabilities(part.initial + part.transition)
                arrays += [repr((part.variables, [(f.variable, f.parents) for f in families]))]
                arrays += [family.table for family in families]
            elif isinstance(part, EncounterSet):
                paths = (path for encounter in part.encounters for path in encounter)
                arrays += [array for path in paths for array in (path.time_s, path.position_ft)]
            elif part is not None:
                arrays += [part.north_ft, part.east_ft, part.altitude_ft]
        digest = hashlib.sha256(repr(self.settings).encode())
        for array in arrays:
            digest.update(np.asarray(array).tobytes())
        return digest.hexdigest()
